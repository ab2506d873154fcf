//! What a program asks an opaque descriptor for.

use ash::vk::{self, DescriptorType as Type, ObjectType};
use vkreplay_formats::typed::{Key, Source, Structure, view};

use crate::layout::by_handle;
use crate::set::{Content, TENSOR, TENSOR_VIEW};

/// `VK_OBJECT_TYPE_TENSOR_ARM`.
const TENSOR_OBJECT: ObjectType = ObjectType::from_raw(1_000_460_000);

/// The arguments of `vkGetDescriptorEXT`, or of a descriptor for a heap. What does not apply is zero, and so is all of a
/// null descriptor but its type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub ty: Type,
    /// A [`Key::key`].
    pub sampler: u64,
    /// The [`Key::key`] of an image view or a tensor view.
    pub view: u64,
    /// For a heap: the [`Key::key`] of an image or a tensor.
    pub image: u64,
    /// For a heap: a hash that tells views of one image apart, or samplers.
    pub details: u64,
    pub layout: vk::ImageLayout,
    /// Of a buffer or an acceleration structure.
    pub address: u64,
    pub range: u64,
    pub format: vk::Format,
}

impl Request {
    pub fn parse<S: Source>(info: view::DescriptorGetInfoEXT<S>) -> Self {
        let none = Self { ty: info.ty(), ..Self::default() };
        let image = |info| match Content::image(none.ty, info, by_handle) {
            Content::Image { sampler, view, layout } => {
                Self { sampler: sampler.unwrap_or(0), view: view.unwrap_or(0), layout, ..none }
            }
            _ => none,
        };
        let buffer = |info: view::DescriptorAddressInfoEXT<S>| Self {
            address: info.address(),
            range: info.range(),
            format: info.format(),
            ..none
        };
        let request = match none.ty {
            Type::SAMPLER => info.sampler().map(|sampler| Self { sampler: sampler.key(), ..none }),
            Type::COMBINED_IMAGE_SAMPLER => info.combined_image_sampler().map(image),
            Type::SAMPLED_IMAGE => info.sampled_image().map(image),
            Type::STORAGE_IMAGE => info.storage_image().map(image),
            Type::INPUT_ATTACHMENT => info.input_attachment_image().map(image),
            Type::UNIFORM_TEXEL_BUFFER => info.uniform_texel_buffer().map(buffer),
            Type::STORAGE_TEXEL_BUFFER => info.storage_texel_buffer().map(buffer),
            Type::UNIFORM_BUFFER => info.uniform_buffer().map(buffer),
            Type::STORAGE_BUFFER => info.storage_buffer().map(buffer),
            TENSOR => info
                .chained::<view::DescriptorGetTensorInfoARM>()
                .map(|it| Self { view: it.tensor_view().key(), ..none }),
            _ => info.acceleration_structure().map(|address| Self { address, ..none }),
        };
        request.unwrap_or(none)
    }

    /// The type of object that [`address`](Self::address) lies in, for the types of descriptor that have one.
    pub fn addressed_type(&self) -> Option<ObjectType> {
        match self.ty {
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Some(ObjectType::BUFFER),
            Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => Some(ObjectType::BUFFER),
            Type::ACCELERATION_STRUCTURE_KHR => Some(ObjectType::ACCELERATION_STRUCTURE_KHR),
            Type::ACCELERATION_STRUCTURE_NV => Some(ObjectType::ACCELERATION_STRUCTURE_NV),
            _ => None,
        }
    }

    /// The sampler and the view, or for a heap the image, each after its type. Either may be zero.
    pub fn handles(&self) -> [(ObjectType, u64); 2] {
        let resource = match (self.image, self.ty) {
            (0, TENSOR) => (TENSOR_VIEW, self.view),
            (0, _) => (ObjectType::IMAGE_VIEW, self.view),
            (tensor, TENSOR) => (TENSOR_OBJECT, tensor),
            (image, _) => (ObjectType::IMAGE, image),
        };
        [(ObjectType::SAMPLER, self.sampler), resource]
    }
}
