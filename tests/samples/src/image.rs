//! Images, their views, layouts and copies.

use crate::{Buffer, Commands, Gpu, ImageUsage, Layout, Memory, Usage};
use ash::vk::{self, AccessFlags as Access, Format, ImageAspectFlags as Aspect};

#[derive(Clone, Copy)]
pub struct Image {
    pub raw: vk::Image,
    pub format: Format,
    pub extent: vk::Extent3D,
}

impl Image {
    /// Both directions of transfer.
    pub const COPIED: ImageUsage =
        ImageUsage::from_raw(ImageUsage::TRANSFER_SRC.as_raw() | ImageUsage::TRANSFER_DST.as_raw());

    /// A plain 2D image of words.
    pub fn info(width: u32, height: u32, usage: ImageUsage) -> vk::ImageCreateInfo<'static> {
        vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(Format::R32_UINT)
            .extent(vk::Extent3D { width, height, depth: 1 })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(usage)
    }

    /// Every subresource.
    pub fn range(&self) -> vk::ImageSubresourceRange {
        let aspect = match self.format {
            Format::D16_UNORM | Format::D32_SFLOAT => Aspect::DEPTH,
            Format::D24_UNORM_S8_UINT | Format::D32_SFLOAT_S8_UINT => Aspect::DEPTH | Aspect::STENCIL,
            _ => Aspect::COLOR,
        };
        vk::ImageSubresourceRange::default()
            .aspect_mask(aspect)
            .level_count(vk::REMAINING_MIP_LEVELS)
            .layer_count(vk::REMAINING_ARRAY_LAYERS)
    }

    pub fn view_info(&self) -> vk::ImageViewCreateInfo<'static> {
        vk::ImageViewCreateInfo::default()
            .image(self.raw)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(self.format)
            .subresource_range(self.range())
    }

    /// A copy of one colour subresource to or from tightly packed texels that start at word `first`.
    pub fn region(&self, level: u32, layer: u32, first: usize) -> vk::BufferImageCopy {
        let [width, height, depth] =
            [self.extent.width, self.extent.height, self.extent.depth].map(|side| (side >> level).max(1));
        let image_subresource = vk::ImageSubresourceLayers {
            aspect_mask: Aspect::COLOR,
            mip_level: level,
            base_array_layer: layer,
            layer_count: 1,
        };
        let image_extent = vk::Extent3D { width, height, depth };
        vk::BufferImageCopy { buffer_offset: first as u64 * 4, image_subresource, image_extent, ..Default::default() }
    }

    /// As [`Image::region`], for another aspect of the first subresource.
    pub fn aspect_region(&self, aspect: Aspect, first: usize) -> vk::BufferImageCopy {
        let mut region = self.region(0, 0, first);
        region.image_subresource.aspect_mask = aspect;
        region
    }
}

impl Gpu {
    pub fn unbound_image(&self, info: vk::ImageCreateInfo) -> (Image, vk::MemoryRequirements) {
        let raw = self.own(raw!(self.device.create_image(&info, None)));
        (Image { raw, format: info.format, extent: info.extent }, raw!(self.device.get_image_memory_requirements(raw)))
    }

    pub fn bind_image(&self, image: &Image, memory: vk::DeviceMemory, offset: u64) {
        raw!(self.device.bind_image_memory(image.raw, memory, offset)).expect("binding an image");
    }

    /// An image in device-local memory of its own, in the undefined layout.
    pub fn image(&self, info: vk::ImageCreateInfo) -> Image {
        let (image, needs) = self.unbound_image(info);
        self.bind_image(&image, self.allocate(needs, Memory::Device), 0);
        image
    }

    pub fn view(&self, image: &Image) -> vk::ImageView {
        self.own(raw!(self.device.create_image_view(&image.view_info(), None)))
    }

    /// Replaces the first subresource with `words` and leaves the image in `layout`.
    pub fn store_image(&self, image: &Image, words: &[u32], layout: Layout) {
        self.store_regions(image, words, &[image.region(0, 0, 0)], layout);
    }

    pub fn store_regions(&self, image: &Image, words: &[u32], regions: &[vk::BufferImageCopy], layout: Layout) {
        let staging = self.mapped(words, Usage::empty());
        self.run(|commands| {
            commands.transition(image, Layout::UNDEFINED, Layout::TRANSFER_DST_OPTIMAL);
            commands.to_image(&staging, image, Layout::TRANSFER_DST_OPTIMAL, regions);
            commands.transition(image, Layout::TRANSFER_DST_OPTIMAL, layout);
        });
        self.free(staging);
    }
}

impl Commands<'_> {
    pub fn transition(self, image: &Image, from: Layout, to: Layout) {
        self.transition_part(image, image.range(), from, to);
    }

    pub fn transition_part(self, image: &Image, range: vk::ImageSubresourceRange, from: Layout, to: Layout) {
        let barrier = vk::ImageMemoryBarrier::default()
            .src_access_mask(Access::MEMORY_WRITE)
            .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE)
            .old_layout(from)
            .new_layout(to)
            .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .image(image.raw)
            .subresource_range(range);
        self.barriers(&[], &[], &[barrier]);
    }

    pub fn to_image(self, buffer: &Buffer, image: &Image, layout: Layout, regions: &[vk::BufferImageCopy]) {
        raw!(self.gpu.device.cmd_copy_buffer_to_image(self.raw, buffer.raw, image.raw, layout, regions));
        self.barrier();
    }

    pub fn to_buffer(self, image: &Image, layout: Layout, buffer: &Buffer, regions: &[vk::BufferImageCopy]) {
        raw!(self.gpu.device.cmd_copy_image_to_buffer(self.raw, image.raw, layout, buffer.raw, regions));
        self.barrier();
    }
}
