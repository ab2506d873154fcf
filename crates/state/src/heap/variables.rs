//! What the variables of a shader are to Vulkan.

use ash::vk::DescriptorType as Type;
use vkreplay_spirv::heap::{Class, Variable};

use super::mapping::{Backing, Mapping, resource};
use crate::set::TENSOR;

pub fn descriptor_type(class: Class) -> Type {
    match class {
        Class::Sampler => Type::SAMPLER,
        Class::SampledImage => Type::SAMPLED_IMAGE,
        Class::StorageImage => Type::STORAGE_IMAGE,
        Class::InputAttachment => Type::INPUT_ATTACHMENT,
        Class::UniformTexelBuffer => Type::UNIFORM_TEXEL_BUFFER,
        Class::StorageTexelBuffer => Type::STORAGE_TEXEL_BUFFER,
        Class::UniformBuffer => Type::UNIFORM_BUFFER,
        Class::StorageBuffer => Type::STORAGE_BUFFER,
        Class::AccelerationStructure => Type::ACCELERATION_STRUCTURE_KHR,
        Class::Tensor => TENSOR,
    }
}

/// The [`resource`] bits that a variable may be mapped by, the likeliest first. Drivers differ in what they take for
/// read-only, and a variable that is used has a mapping.
fn resource_bits(variable: &Variable) -> [u32; 2] {
    let either =
        |read_only, writable| if variable.is_read_only { [read_only, writable] } else { [writable, read_only] };
    match variable.class {
        _ if variable.is_combined => [resource::COMBINED_SAMPLED_IMAGE, resource::SAMPLED_IMAGE],
        Class::Sampler => [resource::SAMPLER; 2],
        Class::SampledImage | Class::UniformTexelBuffer => [resource::SAMPLED_IMAGE; 2],
        Class::StorageImage | Class::StorageTexelBuffer | Class::InputAttachment => {
            either(resource::READ_ONLY_IMAGE, resource::READ_WRITE_IMAGE)
        }
        Class::UniformBuffer => [resource::UNIFORM_BUFFER; 2],
        Class::StorageBuffer => either(resource::READ_ONLY_STORAGE_BUFFER, resource::READ_WRITE_STORAGE_BUFFER),
        Class::AccelerationStructure => [resource::ACCELERATION_STRUCTURE; 2],
        Class::Tensor => [resource::TENSOR; 2],
    }
}

/// Whether Vulkan lets such a variable have this backing. A mapping may be meant for another entry point's.
fn can_have(variable: &Variable, backing: &Backing) -> bool {
    match (backing, variable.class) {
        (Backing::Descriptors(_), _) => true,
        _ if variable.count != Some(1) => false,
        (Backing::HeapData { .. } | Backing::Data(_), class) => class == Class::UniformBuffer,
        (_, class) => matches!(class, Class::UniformBuffer | Class::StorageBuffer | Class::AccelerationStructure),
    }
}

/// The index of the mapping that a variable has, and the distance of its binding from that one's first.
pub fn mapping_of<'a>(
    variable: &Variable,
    mappings: impl Iterator<Item = &'a Mapping> + Clone,
) -> Option<(usize, u32)> {
    resource_bits(variable).into_iter().find_map(|bit| {
        let mut possible = mappings.clone().enumerate().filter(|(_, mapping)| can_have(variable, &mapping.backing));
        possible.find_map(|(index, mapping)| Some((index, mapping.element_of(variable.set, variable.binding, bit)?)))
    })
}
