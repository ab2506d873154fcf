//! Holds what a trace needs against what a device offers.

use std::collections::BTreeSet;
use std::rc::Rc;

use ash::vk;
use vkreplay_formats::schema::{EnumId, StructId};
use vkreplay_needs::{Image, Needs};
use vkreplay_profile::{Profile, names};

use crate::driver::Physical;

/// Something that a trace needs and a pass provides, so that the device need not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lowered {
    /// With its features and its other names.
    Extension(&'static str),
    Feature(&'static str),
    Limit(&'static str),
    /// A structure in a `pNext` chain.
    Structure(StructId),
    Format(vk::Format),
}

impl Lowered {
    /// As [`Needs`] has it.
    fn name(self) -> String {
        match self {
            Self::Extension(name) | Self::Feature(name) | Self::Limit(name) => name.to_owned(),
            Self::Structure(id) => id.def().name.to_owned(),
            Self::Format(format) => vkreplay_needs::format_name(format),
        }
    }
}

/// The two sides, and what the passes put between them.
pub struct Fit {
    pub needs: Rc<Needs>,
    /// What the real device offers to its instance.
    pub offer: Profile,
    /// The names of all that is [`Lowered`].
    lowered: BTreeSet<String>,
    /// The features that the passes need from below.
    pub(super) added_features: BTreeSet<&'static str>,
}

impl Fit {
    pub(super) fn new(needs: Rc<Needs>, real: &Physical) -> Self {
        let offer = real.query().profile(vk::api_version_minor(real.instance.api_version));
        Self { needs, offer, lowered: BTreeSet::new(), added_features: BTreeSet::new() }
    }

    pub(crate) fn lower(&mut self, lowered: Lowered) {
        self.lowered.insert(lowered.name());
    }

    pub(crate) fn add_feature(&mut self, feature: &'static str) {
        self.added_features.insert(feature);
    }

    /// Whether a pass provides this, or an extension that this is a feature or another name of.
    pub(super) fn is_lowered(&self, name: &str) -> bool {
        let is_extension = |other: &&str| names::minor_version(other).is_none();
        let holders = names::feature_structs().filter(|def| def.fields.iter().any(|field| field.name == name));
        let bundles = names::BUNDLED_FEATURES.iter().filter(|(feature, _)| *feature == name);
        let providers = holders.flat_map(|def| def.providers).chain(bundles.map(|(_, provider)| provider));
        self.lowered.contains(name)
            || providers
                .copied()
                .chain(names::equivalents(name))
                .filter(is_extension)
                .any(|it| self.lowered.contains(it))
    }

    /// All that the device lacks and no pass provides, a line each.
    pub(super) fn lacking(&self, real: &Physical) -> Vec<String> {
        let mut lines = self.needs.lacking(&self.offer, &|name| self.is_lowered(name));
        let images = self.needs.images.iter();
        let images = images.filter(|image| !self.is_lowered(&vkreplay_needs::format_name(image.format())));
        lines.extend(images.filter_map(|image| self.shortfall(real, image)));
        lines
    }

    /// What the device lacks for these images, with their [`Fit::supported_usage`].
    pub fn shortfall(&self, real: &Physical, image: &Image) -> Option<String> {
        let mut question = image.question().usage(self.supported_usage(image));
        // Flags that the device does not know are lacking under their own names.
        question.flags &=
            !vk::ImageCreateFlags::from_raw(self.offer.unknown_bits(EnumId::ImageCreateFlagBits.def()) as u32);
        if self.is_lowered("sparseBinding") {
            question.flags &= !vk::ImageCreateFlags::SPARSE_BINDING;
        }
        let is_known = self.offer.formats.as_ref().is_none_or(|formats| formats.contains_key(&question.format));
        image.shortfall(is_known.then(|| real.query().image_limits(&question)).flatten())
    }

    /// The usage of these images, less what they never use and the device does not allow.
    pub fn supported_usage(&self, image: &Image) -> vk::ImageUsageFlags {
        let question = image.question();
        let features = self.offer.format(question.format)[usize::from(question.tiling != vk::ImageTiling::LINEAR)];
        let usage = question.usage & !self.offer.unknown_image_usage();
        match usage & !(vkreplay_profile::unsupported_usage(usage, features) & image.spare_usage) {
            _ if question.flags.contains(vk::ImageCreateFlags::EXTENDED_USAGE) => usage,
            left if left.is_empty() => usage,
            left => left,
        }
    }
}
