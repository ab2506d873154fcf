//! Resources behind descriptors, each of which reads as one known word.

use crate::{Buffer, Gpu, Image, ImageUsage, Kind, Layout, Usage};
use ash::vk;

/// What one descriptor points to. Only the member that `kind` selects is set.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Source {
    pub kind: Kind,
    /// The word that a [`Probe`](crate::Probe) reads through it.
    pub value: u32,
    pub buffer: vk::DescriptorBufferInfo,
    pub image: vk::DescriptorImageInfo,
    pub texels: vk::BufferView,
    pub structure: vk::AccelerationStructureKHR,
}

impl From<&Buffer> for Source {
    fn from(buffer: &Buffer) -> Self {
        Self::range(Kind::STORAGE_BUFFER, buffer, 0, vk::WHOLE_SIZE)
    }
}

impl Source {
    /// The core types that compute shaders can read and that need no dynamic offset.
    pub const KINDS: [Kind; 8] = [
        Kind::SAMPLER,
        Kind::COMBINED_IMAGE_SAMPLER,
        Kind::SAMPLED_IMAGE,
        Kind::STORAGE_IMAGE,
        Kind::UNIFORM_TEXEL_BUFFER,
        Kind::STORAGE_TEXEL_BUFFER,
        Kind::UNIFORM_BUFFER,
        Kind::STORAGE_BUFFER,
    ];

    pub fn range(kind: Kind, buffer: &Buffer, offset: u64, range: u64) -> Self {
        Self { kind, buffer: vk::DescriptorBufferInfo { buffer: buffer.raw, offset, range }, ..Self::default() }
    }

    pub fn view(kind: Kind, image_view: vk::ImageView, image_layout: Layout) -> Self {
        Self {
            kind,
            image: vk::DescriptorImageInfo { image_view, image_layout, ..Default::default() },
            ..Self::default()
        }
    }

    pub fn is_buffer(kind: Kind) -> bool {
        [Kind::UNIFORM_BUFFER, Kind::STORAGE_BUFFER, Kind::UNIFORM_BUFFER_DYNAMIC, Kind::STORAGE_BUFFER_DYNAMIC]
            .contains(&kind)
    }

    /// The values of `sources`.
    pub fn values(sources: &[Self]) -> Vec<u32> {
        sources.iter().map(|source| source.value).collect()
    }
}

impl Gpu {
    /// A sampler that adds `step` (0, 1 or 2) to what a probe reads with it.
    pub fn sampler(&self, step: u32) -> vk::Sampler {
        self.own(raw!(self.device.create_sampler(&Self::sampler_info(step), None)))
    }

    pub fn sampler_info(step: u32) -> vk::SamplerCreateInfo<'static> {
        use vk::SamplerAddressMode as Mode;
        let mode = [Mode::REPEAT, Mode::MIRRORED_REPEAT, Mode::CLAMP_TO_EDGE][step as usize];
        vk::SamplerCreateInfo::default().address_mode_u(mode)
    }

    /// A new device-local resource that reads as `value`. A sampler on its own reads as `value % 3`.
    pub fn source(&self, kind: Kind, value: u32) -> Source {
        let mut source = Source { kind, value, ..Source::default() };
        match kind {
            Kind::SAMPLER => (source.value, source.image.sampler) = (value % 3, self.sampler(value % 3)),
            Kind::COMBINED_IMAGE_SAMPLER => {
                source.image =
                    self.ruler(value.wrapping_sub(value % 3), ImageUsage::SAMPLED, Layout::SHADER_READ_ONLY_OPTIMAL);
                source.image.sampler = self.sampler(value % 3);
            }
            Kind::SAMPLED_IMAGE => {
                source.image = self.ruler(value, ImageUsage::SAMPLED, Layout::SHADER_READ_ONLY_OPTIMAL)
            }
            Kind::STORAGE_IMAGE => source.image = self.ruler(value, ImageUsage::STORAGE, Layout::GENERAL),
            Kind::UNIFORM_TEXEL_BUFFER | Kind::STORAGE_TEXEL_BUFFER => {
                let buffer = self.upload(&[value; 4], Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER);
                source.texels = self.texel_view(&buffer, 0, vk::WHOLE_SIZE);
            }
            _ => source.buffer = Source::range(kind, &self.upload(&[value; 4], Usage::UNIFORM_BUFFER), 0, 16).buffer,
        }
        source
    }

    /// `count` sources whose values are the [`noise`](crate::noise()) of `seed`.
    pub fn sources(&self, kind: Kind, seed: u32, count: usize) -> Vec<Source> {
        crate::noise(seed, count).into_iter().map(|value| self.source(kind, value)).collect()
    }

    pub fn texel_view(&self, buffer: &Buffer, offset: u64, range: u64) -> vk::BufferView {
        let info = vk::BufferViewCreateInfo::default()
            .buffer(buffer.raw)
            .format(vk::Format::R32_UINT)
            .offset(offset)
            .range(range);
        self.own(raw!(self.device.create_buffer_view(&info, None)))
    }

    /// A row of four texels that count up, of which the second is `value`.
    pub fn ruler_image(&self, value: u32, usage: ImageUsage, layout: Layout) -> Image {
        let image = self.image(Image::info(4, 1, usage | ImageUsage::TRANSFER_DST));
        self.store_image(&image, &[u32::MAX, 0, 1, 2].map(|step| value.wrapping_add(step)), layout);
        image
    }

    fn ruler(&self, value: u32, usage: ImageUsage, layout: Layout) -> vk::DescriptorImageInfo {
        let image = self.ruler_image(value, usage, layout);
        vk::DescriptorImageInfo::default().image_view(self.view(&image)).image_layout(layout)
    }
}
