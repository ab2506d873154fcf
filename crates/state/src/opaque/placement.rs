//! Where a device keeps the descriptors of a set in a descriptor buffer.

use std::ops::Range;

use ash::vk::DescriptorType as Type;
use vkreplay_formats::typed::{Source, view};

use crate::layout::Binding;
use crate::ranges::sized;
use crate::set::TENSOR;

/// Vulkan allows 256 bytes. A trace's sizes are not to be trusted.
const LARGEST: usize = 4096;

/// One device's descriptor sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    /// By the number of each of Vulkan 1.0's types.
    core: [usize; 11],
    structure: usize,
    tensor: usize,
    /// An array of combined descriptors has all its images first, then all its samplers.
    splits_arrays: bool,
}

impl Sizes {
    /// `is_robust` says whether `robustBufferAccess` is enabled.
    pub fn new<S: Source>(of: view::PhysicalDeviceDescriptorBufferPropertiesEXT<S>, is_robust: bool) -> Self {
        let either = |plain, robust| if is_robust { robust } else { plain };
        let core = [
            of.sampler_descriptor_size(),
            of.combined_image_sampler_descriptor_size(),
            of.sampled_image_descriptor_size(),
            of.storage_image_descriptor_size(),
            either(of.uniform_texel_buffer_descriptor_size(), of.robust_uniform_texel_buffer_descriptor_size()),
            either(of.storage_texel_buffer_descriptor_size(), of.robust_storage_texel_buffer_descriptor_size()),
            either(of.uniform_buffer_descriptor_size(), of.robust_uniform_buffer_descriptor_size()),
            either(of.storage_buffer_descriptor_size(), of.robust_storage_buffer_descriptor_size()),
            0,
            0,
            of.input_attachment_descriptor_size(),
        ];
        let splits_arrays = !of.combined_image_sampler_descriptor_single_array();
        Self { core, structure: of.acceleration_structure_descriptor_size(), tensor: 0, splits_arrays }
    }

    /// Adds the size of a tensor's descriptor, which another structure has.
    pub fn with_tensor(self, tensor: usize) -> Self {
        Self { tensor, ..self }
    }

    /// Zero if it is not known.
    pub fn of(&self, ty: Type) -> u64 {
        let size = match ty {
            Type::ACCELERATION_STRUCTURE_KHR | Type::ACCELERATION_STRUCTURE_NV => self.structure,
            Type::INLINE_UNIFORM_BLOCK => 1,
            TENSOR => self.tensor,
            _ => self.core.get(ty.as_raw() as usize).copied().unwrap_or(0),
        };
        if size > LARGEST { 0 } else { size as u64 }
    }
}

/// Where one device keeps a binding in its set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    offset: u64,
    /// From one element to the next. Zero if the size of its descriptors is not known.
    pub stride: u64,
    /// The start and the size of the samplers, if they follow the images.
    samplers: Option<(u64, u64)>,
}

impl Placement {
    pub fn new<R>(binding: &Binding<R>, offset: u64, sizes: &Sizes) -> Self {
        if binding.ty == Type::COMBINED_IMAGE_SAMPLER && sizes.splits_arrays {
            let stride = sizes.of(Type::SAMPLED_IMAGE);
            let start = offset.saturating_add(stride * u64::from(binding.count));
            return Self { offset, stride, samplers: Some((start, sizes.of(Type::SAMPLER))) };
        }
        Self { offset, stride: binding.types().iter().map(|ty| sizes.of(*ty)).max().unwrap_or(0), samplers: None }
    }

    /// Whether each descriptor is in two pieces.
    pub fn is_split(&self) -> bool {
        self.samplers.is_some()
    }

    /// The bytes of some elements. The second piece is empty unless the binding is split.
    pub fn pieces(&self, elements: &Range<u32>) -> [Range<u64>; 2] {
        let (first, count) = (u64::from(elements.start), elements.len() as u64);
        let piece = |(start, stride): (u64, u64)| sized(start.saturating_add(first * stride), count * stride);
        [piece((self.offset, self.stride)), self.samplers.map_or(0..0, piece)]
    }

    /// Where the bytes of `count` elements end.
    pub fn end(&self, count: u32) -> u64 {
        let [first, second] = self.pieces(&(0..count));
        first.end.max(second.end)
    }

    /// How many of `count` elements lie within the first `length` bytes of the set.
    pub fn count_within(&self, count: u32, length: u64) -> u32 {
        let (start, stride) = self.samplers.unwrap_or((self.offset, self.stride));
        if self.stride == 0 { 0 } else { (length.saturating_sub(start) / stride.max(1)).min(count.into()) as u32 }
    }
}

#[cfg(test)]
mod tests {
    use ash::vk;
    use vkreplay_formats::typed::view_of;

    use super::*;
    use crate::layout::tests::layout;

    #[test]
    fn a_split_array_has_its_samplers_after_all_its_images() {
        let properties = vk::PhysicalDeviceDescriptorBufferPropertiesEXT::default()
            .sampler_descriptor_size(16)
            .sampled_image_descriptor_size(32)
            .combined_image_sampler_descriptor_size(48);
        let layout = layout(&[(0, Type::COMBINED_IMAGE_SAMPLER, 4)]);
        let pieces = |single| {
            let properties = properties.combined_image_sampler_descriptor_single_array(single);
            let sizes = Sizes::new(view_of::<view::PhysicalDeviceDescriptorBufferPropertiesEXT, _>(&properties), false);
            Placement::new(&layout.bindings()[0], 100, &sizes).pieces(&(1..2))
        };
        assert_eq!(pieces(false), [132..164, 244..260]);
        assert_eq!(pieces(true), [148..196, 0..0]);
    }
}
