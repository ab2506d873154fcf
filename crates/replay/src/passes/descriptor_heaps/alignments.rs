//! What another device demands of the address in a descriptor. A heap's descriptors cannot be given an aligned copy.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_state::opaque::Request;

use crate::setup::DevicePlan;

#[derive(Default)]
pub struct Alignments {
    /// With whether one texel's size is enough.
    by_type: Vec<(Type, u64, bool)>,
}

impl Alignments {
    pub fn new(plan: &DevicePlan<'_>) -> Self {
        let (limits, offer) = (&plan.real.properties.limits, &plan.fit.offer);
        // Software drivers read buffers word by word.
        let of_buffer =
            |least: u64| if plan.real.properties.device_type == vk::PhysicalDeviceType::CPU { 4 } else { least };
        let of_texels = |ty, bytes: &str, single: &str| {
            let least = offer.property(bytes).map_or(limits.min_texel_buffer_offset_alignment, |least| least as u64);
            (ty, least, offer.property(single).is_some_and(|single| single != 0.0))
        };
        let by_type = vec![
            (Type::UNIFORM_BUFFER, of_buffer(limits.min_uniform_buffer_offset_alignment), false),
            (Type::STORAGE_BUFFER, of_buffer(limits.min_storage_buffer_offset_alignment), false),
            of_texels(
                Type::UNIFORM_TEXEL_BUFFER,
                "uniformTexelBufferOffsetAlignmentBytes",
                "uniformTexelBufferOffsetSingleTexelAlignment",
            ),
            of_texels(
                Type::STORAGE_TEXEL_BUFFER,
                "storageTexelBufferOffsetAlignmentBytes",
                "storageTexelBufferOffsetSingleTexelAlignment",
            ),
        ];
        if plan.is_same_device() { Self::default() } else { Self { by_type } }
    }

    /// The alignment that a request does not meet.
    pub fn unmet(&self, request: &Request) -> Option<u64> {
        let &(_, least, is_texel_enough) = self.by_type.iter().find(|(ty, ..)| *ty == request.ty)?;
        let texel =
            ImageFormat::of(request.format).filter(|_| is_texel_enough).map(|format| u64::from(format.block_bytes));
        // Of a format with three components, one is enough.
        let least = texel.map_or(least, |bytes| least.min(if bytes % 3 == 0 { bytes / 3 } else { bytes })).max(1);
        (!request.address.is_multiple_of(least)).then_some(least)
    }
}
