//! What a Vulkan device offers: its version, extensions, features, limits and formats.
//!
//! # Design
//! A [`Profile`] comes from a file of `vulkaninfo --json`, from the built-in `portable`, or from a live device. The
//! capture layer [narrows](narrow) the driver's answers to one, and the replayer holds a trace's needs against one.
//!
//! Features and properties go by their member's name alone, since Vulkan repeats each in an extension's structure and
//! in a version's. Structures are walked through the schema's tables, so a newer registry needs no change here.
//!
//! # Safety
//! Only [`narrow`] and [`query`] are unsafe. They touch C structures at the offsets that the schema gives.

#![deny(unsafe_code)]

mod json;
pub mod names;
#[allow(unsafe_code)]
pub mod narrow;
mod portable;
mod properties;
#[allow(unsafe_code)]
pub mod query;
#[rustfmt::skip]
#[path = "generated/registry.rs"]
mod registry;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use ash::vk;
use vkreplay_formats::schema::{EnumDef, EnumId};

/// The features of one format: with linear tiling, with optimal tiling, and in buffers.
pub type FormatFeatures = [vk::FormatFeatureFlags2; 3];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    pub name: String,
    /// The `N` of Vulkan 1.`N`.
    pub minor_version: u32,
    pub extensions: BTreeSet<String>,
    pub features: BTreeSet<&'static str>,
    /// By `name`, `name[index]` or `name.member`. What is not here is not constrained.
    pub properties: BTreeMap<String, f64>,
    /// A format that is not listed is not supported. `None` where the profile says nothing of formats.
    pub formats: Option<BTreeMap<vk::Format, FormatFeatures>>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use the profile {path:?}: {cause}")]
pub struct Error {
    path: PathBuf,
    cause: String,
}

impl Profile {
    /// The built-in profile for `portable`, and otherwise the file of this name.
    pub fn load(name: &OsStr) -> Result<Self, Error> {
        if name == "portable" {
            return Ok(portable::profile());
        }
        let parsed = match vkreplay_text::read(Path::new(name)) {
            Ok(text) => json::parse(&text),
            Err(vkreplay_text::Error::Io(error)) => {
                Err(format!("{error}; give `portable`, or the file that `vulkaninfo --json` writes on the target"))
            }
            Err(error) => Err(error.to_string()),
        };
        parsed.map_err(|cause| Error { path: name.into(), cause })
    }

    /// Whether the device has this version (`VK_VERSION_1_3`) or extension.
    pub fn has(&self, provider: &str) -> bool {
        names::minor_version(provider).map_or_else(|| self.extensions.contains(provider), |v| v <= self.minor_version)
    }

    /// Whether the device has what any of these bring.
    pub fn provides(&self, providers: &[&str]) -> bool {
        providers.is_empty() || providers.iter().any(|provider| self.has(provider))
    }

    /// Whether the device has a feature, as a member of some structure or as part of a version or an extension.
    pub fn has_feature(&self, feature: &str) -> bool {
        self.features.contains(feature)
            || names::BUNDLED_FEATURES.iter().any(|(name, provider)| *name == feature && self.has(provider))
    }

    /// The usages that come with versions and extensions which the device does not have.
    pub fn unknown_image_usage(&self) -> vk::ImageUsageFlags {
        vk::ImageUsageFlags::from_raw(self.unknown_bits(EnumId::ImageUsageFlagBits.def()) as u32)
    }

    /// The bits of a flags type that come with versions and extensions which the device does not have.
    pub fn unknown_bits(&self, flags: &EnumDef) -> u64 {
        let unknown = flags.values.iter().filter(|bit| bit.value.count_ones() == 1 && !self.provides(bit.providers));
        unknown.fold(0, |all, bit| all | bit.value as u64)
    }

    pub fn property(&self, name: &str) -> Option<f64> {
        self.properties.get(name).copied()
    }

    pub fn format(&self, format: vk::Format) -> FormatFeatures {
        match &self.formats {
            Some(formats) => formats.get(&format).copied().unwrap_or_default(),
            None => [vk::FormatFeatureFlags2::from_raw(u64::MAX); 3],
        }
    }
}

/// The bits of an image's `usage` that a format with these `features` does not allow.
pub fn unsupported_usage(usage: vk::ImageUsageFlags, features: vk::FormatFeatureFlags2) -> vk::ImageUsageFlags {
    use vk::{FormatFeatureFlags2 as Feature, ImageUsageFlags as Usage};
    let allowed_by = [
        (Usage::TRANSFER_SRC, Feature::TRANSFER_SRC),
        (Usage::TRANSFER_DST, Feature::TRANSFER_DST),
        (Usage::SAMPLED, Feature::SAMPLED_IMAGE),
        (Usage::STORAGE, Feature::STORAGE_IMAGE),
        (Usage::COLOR_ATTACHMENT, Feature::COLOR_ATTACHMENT),
        (Usage::DEPTH_STENCIL_ATTACHMENT, Feature::DEPTH_STENCIL_ATTACHMENT),
        (Usage::INPUT_ATTACHMENT, Feature::COLOR_ATTACHMENT | Feature::DEPTH_STENCIL_ATTACHMENT),
        (Usage::HOST_TRANSFER_EXT, Feature::HOST_IMAGE_TRANSFER_EXT),
    ];
    let lacking = allowed_by.into_iter().filter(|(_, any_of)| !features.intersects(*any_of));
    lacking.fold(Usage::empty(), |all, (bit, _)| all | bit) & usage
}
