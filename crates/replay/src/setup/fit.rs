//! Holds what a trace needs against what a device offers.

use std::collections::BTreeSet;
use std::rc::Rc;

use ash::vk;
use vkreplay_formats::schema::{EnumId, StructId};
use vkreplay_needs::{Image, LackingFeatures, Needs, Sieve, Survey};
use vkreplay_profile::{Profile, names};
use vkreplay_spirv::Capability;

use super::executed::LazySurvey;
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
    Capability(Capability),
    /// A command, an enumerant or an extension of SPIR-V.
    Name(&'static str),
}

impl Lowered {
    /// As [`Needs`] has it.
    pub fn name(self) -> String {
        match self {
            Self::Extension(name) | Self::Feature(name) | Self::Limit(name) | Self::Name(name) => name.to_owned(),
            Self::Capability(capability) => vkreplay_needs::capability_name(&format!("{capability:?}")),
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
    real: Physical,
    survey: Rc<LazySurvey>,
    /// Whether `needs` are those of what the trace executes.
    is_sifted: bool,
}

impl Fit {
    pub(super) fn new(needs: Rc<Needs>, real: &Physical, survey: Rc<LazySurvey>, is_sifted: bool) -> Self {
        let offer = real.query().profile(vk::api_version_minor(real.instance.api_version));
        Self {
            needs,
            offer,
            lowered: BTreeSet::new(),
            added_features: BTreeSet::new(),
            real: real.clone(),
            survey,
            is_sifted,
        }
    }

    /// What the trace executes. The first call reads all of it.
    pub fn survey(&self) -> &Survey {
        self.survey.get()
    }

    /// What the engine puts the calls through, if it does.
    pub fn sieve(&self) -> Option<Sieve> {
        self.is_sifted.then(|| self.survey().sieve())
    }

    /// What the device cannot do with the formats of images that it can make.
    pub(super) fn lacking_format_features(&self) -> LackingFeatures {
        if !self.needs.may_lack_format_features(&self.offer) {
            return LackingFeatures::default();
        }
        let is_excused = |format| {
            let mut images = self.needs.images.iter().filter(|image| image.format() == format);
            self.is_lowered(&vkreplay_needs::format_name(format))
                || images.any(|image| self.shortfall(&self.real, image).is_some())
        };
        self.needs.lacking_format_features(&self.survey().uses, &self.offer, &is_excused)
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
        self.shortfall_with(real, image, self.supported_usage(image))
    }

    fn shortfall_with(&self, real: &Physical, image: &Image, usage: vk::ImageUsageFlags) -> Option<String> {
        let mut question = image.question().usage(usage);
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
        let usage = match usage & !(vkreplay_profile::unsupported_usage(usage, features) & image.spare_usage) {
            _ if question.flags.contains(vk::ImageCreateFlags::EXTENDED_USAGE) => usage,
            left if left.is_empty() => usage,
            left => left,
        };
        // A format may have a usage only for some images, such as those with one sample.
        let serves = |usage| self.shortfall_with(&self.real, image, usage).is_none();
        match usage & !image.spare_usage {
            least if least != usage && !least.is_empty() && !serves(usage) && serves(least) => least,
            _ => usage,
        }
    }
}
