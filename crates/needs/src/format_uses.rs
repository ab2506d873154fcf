//! Holds what a trace does with its images' formats against what a device can do with them.

use ash::vk::{self, FormatFeatureFlags2 as Feature};
use vkreplay_profile::Profile;

use crate::formats::{Tiled, format_name};
use crate::needs::Needs;
use crate::survey::Uses;

/// Format features that a device lacks, a line each.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct LackingFeatures {
    /// The calls show that the trace relies on these.
    pub certain: Vec<String>,
    /// Only the shaders decide that, as when they combine an image with a sampler.
    pub possible: Vec<String>,
}

/// These two have no bit in the older query, where a feature of the device stands for them.
fn unsaid(device: &Profile) -> Feature {
    match device.provides(vkreplay_formats::StructId::FormatProperties3.def().providers) {
        true => Feature::empty(),
        false => Feature::STORAGE_READ_WITHOUT_FORMAT | Feature::STORAGE_WRITE_WITHOUT_FORMAT,
    }
}

fn lacking(device: &Profile, (format, tiling): Tiled, wanted: Feature) -> Feature {
    let ([linear, optimal, _], unsaid) = (device.format(format), unsaid(device));
    match tiling {
        vk::ImageTiling::LINEAR => wanted & !linear & !unsaid,
        vk::ImageTiling::OPTIMAL => wanted & !optimal & !unsaid,
        _ => Feature::empty(),
    }
}

impl Needs {
    /// Whether it takes a [`Survey`](crate::Survey) to say that the device can do all that is done with the formats.
    pub fn may_lack_format_features(&self, device: &Profile) -> bool {
        self.conceivable_features.iter().any(|(tiled, features)| !lacking(device, *tiled, *features).is_empty())
    }

    /// What the device cannot do with storage texel buffers, and a shader may. A line for each format.
    pub fn doubtful_texel_buffers(&self, device: &Profile) -> impl Iterator<Item = String> {
        let stored = self.format_features.iter().filter(|(_, it)| it.contains(Feature::STORAGE_TEXEL_BUFFER));
        stored.filter_map(|(format, _)| {
            let lacking = self.formatless_storage & !device.format(*format)[2] & !unsaid(device);
            (!lacking.is_empty()).then(|| format!("texel buffers of {} with {lacking:?}", format_name(*format)))
        })
    }

    /// `is_excused` picks the formats that are stood in for, or refused already.
    pub fn lacking_format_features(
        &self,
        uses: &Uses,
        device: &Profile,
        is_excused: &dyn Fn(vk::Format) -> bool,
    ) -> LackingFeatures {
        let mut lines = LackingFeatures::default();
        for (&tiled, &certain) in uses.features.iter().filter(|((format, _), _)| !is_excused(*format)) {
            let follow_ups = [
                (Feature::SAMPLED_IMAGE, Feature::SAMPLED_IMAGE_FILTER_LINEAR | Feature::SAMPLED_IMAGE_FILTER_MINMAX),
                (Feature::STORAGE_IMAGE, Feature::STORAGE_READ_WITHOUT_FORMAT | Feature::STORAGE_WRITE_WITHOUT_FORMAT),
                (Feature::STORAGE_IMAGE, Feature::STORAGE_IMAGE_ATOMIC),
                (Feature::COLOR_ATTACHMENT, self.unseen_blending),
            ];
            let follow_ups = follow_ups.into_iter().filter(|(basis, _)| certain.contains(*basis));
            let possible = follow_ups.fold(Feature::empty(), |all, (_, more)| all | more)
                & self.conceivable_features.get(&tiled).copied().unwrap_or_default();
            // What the capturing device lacked too, the program either never did or got away with.
            let captured = uses.captured.get(&tiled).map_or(u32::MAX, |features| features.as_raw());
            let captured = Feature::from_raw(u64::from(captured) | u64::MAX << 31);
            for (features, lines) in [(certain, &mut lines.certain), (possible & !certain, &mut lines.possible)] {
                let lacking = lacking(device, tiled, features & captured);
                let tiling = if tiled.1 == vk::ImageTiling::LINEAR { "linear images of " } else { "" };
                lines.extend(
                    (!lacking.is_empty()).then(|| format!("{tiling}{} with {lacking:?}", format_name(tiled.0))),
                );
            }
        }
        lines
    }
}
