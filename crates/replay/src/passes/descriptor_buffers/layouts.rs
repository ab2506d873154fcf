//! Where the descriptors of a set lie, on the captured device and on the real one.

use std::ops::Range;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type};
use vkreplay_formats::codec::raw;
use vkreplay_state::ranges::sized;

/// One device's descriptor sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    /// By the number of each of Vulkan 1.0's types.
    core: [u64; 11],
    structure: u64,
    /// An array of combined descriptors has all its images first, then all its samplers.
    splits_arrays: bool,
}

impl Sizes {
    pub fn new(of: &vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'_>, is_robust: bool) -> Self {
        let either = |plain, robust| if is_robust { robust } else { plain };
        let core = [
            of.sampler_descriptor_size,
            of.combined_image_sampler_descriptor_size,
            of.sampled_image_descriptor_size,
            of.storage_image_descriptor_size,
            either(of.uniform_texel_buffer_descriptor_size, of.robust_uniform_texel_buffer_descriptor_size),
            either(of.storage_texel_buffer_descriptor_size, of.robust_storage_texel_buffer_descriptor_size),
            either(of.uniform_buffer_descriptor_size, of.robust_uniform_buffer_descriptor_size),
            either(of.storage_buffer_descriptor_size, of.robust_storage_buffer_descriptor_size),
            0,
            0,
            of.input_attachment_descriptor_size,
        ];
        // Vulkan allows 256 bytes. The captured sizes are not to be trusted.
        let limited = |size: usize| size.min(4096) as u64;
        let splits_arrays = of.combined_image_sampler_descriptor_single_array == vk::FALSE;
        Self { core: core.map(limited), structure: limited(of.acceleration_structure_descriptor_size), splits_arrays }
    }

    pub fn of(&self, ty: Type) -> u64 {
        match ty {
            Type::ACCELERATION_STRUCTURE_KHR | Type::ACCELERATION_STRUCTURE_NV => self.structure,
            Type::INLINE_UNIFORM_BLOCK => 1,
            _ => self.core.get(ty.as_raw() as usize).copied().unwrap_or(0),
        }
    }
}

/// Where one device keeps a binding in its set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    pub offset: u64,
    pub stride: u64,
    /// The start and the size of the samplers, if they follow the images.
    samplers: Option<(u64, u64)>,
}

impl Placement {
    pub fn new(binding: &Binding, offset: u64, sizes: &Sizes) -> Self {
        if binding.ty == Type::COMBINED_IMAGE_SAMPLER && sizes.splits_arrays {
            let stride = sizes.of(Type::SAMPLED_IMAGE);
            let start = offset.saturating_add(stride * u64::from(binding.count));
            return Self { offset, stride, samplers: Some((start, sizes.of(Type::SAMPLER))) };
        }
        Self { offset, stride: binding.types.iter().map(|ty| sizes.of(*ty)).max().unwrap_or(0), samplers: None }
    }

    /// The bytes of some elements, in one piece or two.
    pub fn pieces(&self, elements: &Range<u32>) -> [Range<u64>; 2] {
        let (first, count) = (u64::from(elements.start), elements.len() as u64);
        let piece = |(start, stride): (u64, u64)| sized(start.saturating_add(first * stride), count * stride);
        [piece((self.offset, self.stride)), self.samplers.map_or(0..0, piece)]
    }
}

#[derive(Debug)]
pub struct Binding {
    pub number: u32,
    pub ty: Type,
    /// Bytes for an inline uniform block, and the upper bound where the count is variable.
    pub count: u32,
    /// Those that its descriptors can have.
    pub types: Vec<Type>,
    pub flags: BindingFlags,
    pub has_immutable_samplers: bool,
    /// Unknown until the trace says.
    pub captured: Option<Placement>,
    pub real: Placement,
}

impl Binding {
    /// Its elements that lie within the first `length` captured bytes of the set.
    pub fn count_within(&self, length: u64) -> u32 {
        let Some(placement) = self.captured.filter(|placement| placement.stride != 0) else { return 0 };
        let (start, stride) = placement.samplers.unwrap_or((placement.offset, placement.stride));
        (length.saturating_sub(start) / stride.max(1)).min(self.count.into()) as u32
    }

    pub fn is_variable(&self) -> bool {
        self.flags.contains(BindingFlags::VARIABLE_DESCRIPTOR_COUNT)
    }
}

#[derive(Debug, Default)]
pub struct Layout {
    pub handle: vk::DescriptorSetLayout,
    /// Tells it from a later layout with the same handle.
    pub serial: u64,
    /// Sorted by number, and without those of no elements.
    pub bindings: Vec<Binding>,
    pub real_size: u64,
}

impl Layout {
    /// # Safety
    /// The create info must be valid.
    pub unsafe fn new(info: &vk::DescriptorSetLayoutCreateInfo<'_>, serial: u64) -> Self {
        // SAFETY: the caller's promise.
        let mut bindings: Vec<_> = unsafe {
            let flags = raw::find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo>(info.p_next);
            let flags = flags.map_or(&[][..], |it| raw::slice(it.p_binding_flags, it.binding_count));
            let lists = raw::find::<vk::MutableDescriptorTypeCreateInfoEXT>(info.p_next);
            let lists = lists.map_or(&[][..], |it| {
                raw::slice(it.p_mutable_descriptor_type_lists, it.mutable_descriptor_type_list_count)
            });
            let binding = |(index, given): (usize, &vk::DescriptorSetLayoutBinding<'_>)| Binding {
                number: given.binding,
                ty: given.descriptor_type,
                count: given.descriptor_count,
                types: match lists.get(index).filter(|_| given.descriptor_type == Type::MUTABLE_EXT) {
                    Some(list) => raw::slice(list.p_descriptor_types, list.descriptor_type_count).to_vec(),
                    None => vec![given.descriptor_type],
                },
                flags: flags.get(index).copied().unwrap_or_default(),
                has_immutable_samplers: !given.p_immutable_samplers.is_null(),
                captured: None,
                real: Placement::default(),
            };
            raw::slice(info.p_bindings, info.binding_count).iter().enumerate().map(binding).collect()
        };
        bindings.retain(|binding| binding.count != 0);
        bindings.sort_by_key(|binding| binding.number);
        Self { serial, bindings, ..Self::default() }
    }

    pub fn captured_size(&self) -> u64 {
        let pieces = self.bindings.iter().filter_map(|binding| Some(binding.captured?.pieces(&(0..binding.count))));
        pieces.flatten().map(|piece| piece.end).max().unwrap_or(0)
    }

    /// The real bytes of a set that the end of its buffer cuts off after `length` captured ones.
    pub fn real_size_within(&self, length: u64) -> u64 {
        match self.bindings.last().filter(|binding| binding.is_variable() && binding.real.samplers.is_none()) {
            Some(last) => {
                self.real_size.saturating_sub(u64::from(last.count - last.count_within(length)) * last.real.stride)
            }
            None => self.real_size,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_array_has_its_samplers_after_all_its_images() {
        let properties = vk::PhysicalDeviceDescriptorBufferPropertiesEXT::default()
            .sampler_descriptor_size(16)
            .sampled_image_descriptor_size(32)
            .combined_image_sampler_descriptor_size(48);
        let given = [vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(Type::COMBINED_IMAGE_SAMPLER)
            .descriptor_count(4)];
        // SAFETY: the create info is valid.
        let layout = unsafe { Layout::new(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&given), 1) };
        let pieces = |single| {
            let sizes = Sizes::new(&properties.combined_image_sampler_descriptor_single_array(single), false);
            Placement::new(&layout.bindings[0], 100, &sizes).pieces(&(1..2))
        };
        assert_eq!(pieces(false), [132..164, 244..260]);
        assert_eq!(pieces(true), [148..196, 0..0]);
    }
}
