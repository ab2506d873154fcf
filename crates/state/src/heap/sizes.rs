//! One device's sizes and alignments of heap descriptors.

use std::ffi::CStr;

use ash::vk::DescriptorType as Type;
use vkreplay_formats::typed::{Source, view};

use crate::set::TENSOR;

/// The types of a resource heap that no vendor's extension brings.
pub const RESOURCE_TYPES: [Type; 8] = [
    Type::SAMPLED_IMAGE,
    Type::STORAGE_IMAGE,
    Type::INPUT_ATTACHMENT,
    Type::UNIFORM_TEXEL_BUFFER,
    Type::STORAGE_TEXEL_BUFFER,
    Type::UNIFORM_BUFFER,
    Type::STORAGE_BUFFER,
    Type::ACCELERATION_STRUCTURE_KHR,
];

/// Every type of heap descriptor on a device that has the extensions which `has` picks.
pub fn types(has: impl Fn(&CStr) -> bool) -> impl Iterator<Item = Type> {
    let always = RESOURCE_TYPES.into_iter().filter(|ty| *ty != Type::ACCELERATION_STRUCTURE_KHR).chain([Type::SAMPLER]);
    let others = [
        (c"VK_KHR_acceleration_structure", Type::ACCELERATION_STRUCTURE_KHR),
        (c"VK_QCOM_image_processing", Type::SAMPLE_WEIGHT_IMAGE_QCOM),
        (c"VK_QCOM_image_processing", Type::BLOCK_MATCH_IMAGE_QCOM),
        (c"VK_ARM_tensors", TENSOR),
    ];
    always.chain(others.into_iter().filter(move |(extension, _)| has(extension)).map(|(_, ty)| ty))
}

/// Vulkan allows 128 bytes. A trace's numbers are not to be trusted.
const LARGEST: u64 = 1024;
const MOST_TYPES: usize = 32;

/// The size and the alignment that the properties give for several types at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Class {
    size: u64,
    alignment: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    sampler: Class,
    image: Class,
    buffer: Class,
    /// The answers of `vkGetPhysicalDeviceDescriptorSizeEXT`.
    exact: Vec<(Type, u64)>,
}

impl Sizes {
    pub fn set_properties<S: Source>(&mut self, of: view::PhysicalDeviceDescriptorHeapPropertiesEXT<S>) {
        let class = |size: u64, alignment: u64| Class { size: size.min(LARGEST), alignment: alignment.min(LARGEST) };
        self.sampler = class(of.sampler_descriptor_size(), of.sampler_descriptor_alignment());
        self.image = class(of.image_descriptor_size(), of.image_descriptor_alignment());
        self.buffer = class(of.buffer_descriptor_size(), of.buffer_descriptor_alignment());
    }

    /// Takes in an answer of `vkGetPhysicalDeviceDescriptorSizeEXT`.
    pub fn set_exact(&mut self, ty: Type, size: u64) {
        self.exact.retain(|(other, _)| *other != ty);
        if (1..=LARGEST).contains(&size) && self.exact.len() < MOST_TYPES {
            self.exact.push((ty, size));
        }
    }

    fn class(&self, ty: Type) -> Class {
        match ty {
            Type::SAMPLER => self.sampler,
            Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE | Type::INPUT_ATTACHMENT => self.image,
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => self.image,
            Type::SAMPLE_WEIGHT_IMAGE_QCOM | Type::BLOCK_MATCH_IMAGE_QCOM => self.image,
            _ => self.buffer,
        }
    }

    /// The bytes that the driver writes and reads. A program may give it more room, and need not copy the rest.
    /// Zero if it is not known.
    pub fn of(&self, ty: Type) -> u64 {
        self.exact.iter().find(|(other, _)| *other == ty).map_or(self.class(ty).size, |(_, size)| *size)
    }

    /// A power of two.
    pub fn alignment(&self, ty: Type) -> u64 {
        self.class(ty).alignment.next_power_of_two()
    }

    /// What `OpConstantSizeOfEXT` gives.
    pub fn in_shaders(&self, ty: Type) -> u64 {
        self.class(ty).size.next_multiple_of(self.alignment(ty))
    }

    /// The descriptor at the start of the room that a call was given for it.
    pub fn descriptor<'a>(&self, ty: Type, room: &'a [u8]) -> &'a [u8] {
        &room[..room.len().min(self.of(ty) as usize)]
    }
}
