//! Dummy resources for null descriptors. Each image has one texel, and the shape that its shader declares.

use std::collections::BTreeMap;

use ash::vk::{self, Format, ImageUsageFlags as Usage, ImageViewType as View};

use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};
use crate::passes::lowering::shaders::{Numbers, Shape};
use crate::{Result, host_buffer};

/// The size of a dummy buffer. Every device allows it, and reads past it are robust.
pub const BUFFER_BYTES: u64 = 16 << 10;

/// By SPIR-V's numbers for them, from 1.
#[rustfmt::skip]
const STORAGE_FORMATS: [Format; 41] = [
    Format::R32G32B32A32_SFLOAT, Format::R16G16B16A16_SFLOAT, Format::R32_SFLOAT, Format::R8G8B8A8_UNORM,
    Format::R8G8B8A8_SNORM, Format::R32G32_SFLOAT, Format::R16G16_SFLOAT, Format::B10G11R11_UFLOAT_PACK32,
    Format::R16_SFLOAT, Format::R16G16B16A16_UNORM, Format::A2B10G10R10_UNORM_PACK32, Format::R16G16_UNORM,
    Format::R8G8_UNORM, Format::R16_UNORM, Format::R8_UNORM, Format::R16G16B16A16_SNORM, Format::R16G16_SNORM,
    Format::R8G8_SNORM, Format::R16_SNORM, Format::R8_SNORM, Format::R32G32B32A32_SINT, Format::R16G16B16A16_SINT,
    Format::R8G8B8A8_SINT, Format::R32_SINT, Format::R32G32_SINT, Format::R16G16_SINT, Format::R8G8_SINT,
    Format::R16_SINT, Format::R8_SINT, Format::R32G32B32A32_UINT, Format::R16G16B16A16_UINT, Format::R8G8B8A8_UINT,
    Format::R32_UINT, Format::A2B10G10R10_UINT_PACK32, Format::R32G32_UINT, Format::R16G16_UINT, Format::R8G8_UINT,
    Format::R16_UINT, Format::R8_UINT, Format::R64_UINT, Format::R64_SINT,
];

/// A format that suits a shader's declaration, in an image or in a texel buffer.
pub fn format(shape: Shape) -> Format {
    let declared = STORAGE_FORMATS.get((shape.format as usize).wrapping_sub(1)).copied();
    declared.unwrap_or(match shape.numbers {
        Numbers::Float => Format::R8G8B8A8_UNORM,
        Numbers::Signed => Format::R8G8B8A8_SINT,
        Numbers::Unsigned => Format::R8G8B8A8_UINT,
    })
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DummyImage {
    pub image: vk::Image,
    pub view: vk::ImageView,
    /// It has no border, and its comparison always fails, so it gives zero like a null descriptor.
    pub sampler: vk::Sampler,
    pub depth: bool,
    memory: vk::DeviceMemory,
}

impl DummyImage {
    pub fn range(&self) -> vk::ImageSubresourceRange {
        let aspect = if self.depth { vk::ImageAspectFlags::DEPTH } else { vk::ImageAspectFlags::COLOR };
        vk::ImageSubresourceRange::default().aspect_mask(aspect).level_count(1).layer_count(vk::REMAINING_ARRAY_LAYERS)
    }

    /// Makes the objects in turn, so that after a failure those that exist can be destroyed.
    fn create(&mut self, driver: &Driver, shape: Shape, storage: bool) -> Result<()> {
        self.depth = shape.depth && !storage;
        let is_cube = matches!(shape.view, View::CUBE | View::CUBE_ARRAY);
        let info = vk::ImageCreateInfo::default()
            .flags(if is_cube { vk::ImageCreateFlags::CUBE_COMPATIBLE } else { vk::ImageCreateFlags::empty() })
            .image_type(match shape.view {
                View::TYPE_1D | View::TYPE_1D_ARRAY => vk::ImageType::TYPE_1D,
                View::TYPE_3D => vk::ImageType::TYPE_3D,
                _ => vk::ImageType::TYPE_2D,
            })
            .format(if self.depth { Format::D16_UNORM } else { format(shape) })
            .extent(vk::Extent3D { width: 1, height: 1, depth: 1 })
            .mip_levels(1)
            .array_layers(if is_cube { 6 } else { 1 })
            .samples(if shape.multisampled { vk::SampleCountFlags::TYPE_4 } else { vk::SampleCountFlags::TYPE_1 })
            .usage(Usage::TRANSFER_DST | if storage { Usage::STORAGE } else { Usage::SAMPLED });
        let clamp = vk::SamplerAddressMode::CLAMP_TO_EDGE;
        let sampler =
            vk::SamplerCreateInfo::default().address_mode_u(clamp).address_mode_v(clamp).address_mode_w(clamp);
        self.image = driver.create_image(&info)?;
        self.memory = host_buffer::allocate_for_image(driver, self.image)?;
        driver.bind_image_memory(self.image, self.memory, 0)?;
        let view = vk::ImageViewCreateInfo::default().image(self.image).view_type(shape.view).format(info.format);
        self.view = driver.create_image_view(&view.subresource_range(self.range()))?;
        self.sampler = driver.create_sampler(&sampler.compare_enable(self.depth))?;
        Ok(())
    }
}

#[derive(Default)]
pub struct DummyImages(BTreeMap<(Shape, bool, bool), DummyImage>);

impl DummyImages {
    /// One that is written to is never one that is only read, so what is read stays zero.
    pub fn get(&mut self, driver: &Driver, shape: Shape, storage: bool, written: bool) -> Result<DummyImage> {
        let dummy = self.0.entry((shape, storage, written)).or_default();
        if *dummy == DummyImage::default() {
            dummy.create(driver, shape, storage)?;
        }
        Ok(*dummy)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The device must be done with them.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        self.0.into_values().try_for_each(|dummy| {
            driver.destroy(dummy.sampler)?;
            driver.destroy(dummy.view)?;
            driver.destroy(dummy.image)?;
            driver.destroy(dummy.memory)
        })
    }
}
