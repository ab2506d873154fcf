//! What a device offers, and the questions that it answers.

use std::collections::{BTreeMap, BTreeSet};

use ash::vk;
use vkreplay_formats::schema::{EnumDef, EnumId};

use crate::names;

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

impl Profile {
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
