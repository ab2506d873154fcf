//! Carries out the host's copies to images, and its changes of their layouts, with commands on a queue.

use ash::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::liveness;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Decoded;

use super::errands::{Errands, transition};
use super::support::lacks;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::{Error, Result};

const EXTENSION: &str = "VK_EXT_host_image_copy";
/// A multiple of every texel block's size.
const REGION_ALIGNMENT: u64 = 96;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let Some(errands) = Errands::plan(plan).filter(|_| lacks(plan, "hostImageCopy")) else { return Ok(None) };
    plan.disable(EXTENSION);
    Ok(Some(Box::new(HostImages { errands, images: Images::default() })))
}

pub struct HostImages {
    errands: Errands,
    images: Images,
}

/// The format and the layers of each image that the host may copy.
#[derive(Default)]
struct Images(FxHashMap<vk::Image, (vk::Format, u32)>);

impl HostImages {
    /// Carries out one call on a queue of `family`, and waits for it. `shape` is the format and the layers of `image`.
    pub fn run(
        call: Call<'_>,
        family: u32,
        image: vk::Image,
        shape: (vk::Format, u32),
        below: &mut Below<'_>,
    ) -> Result<()> {
        let images = Images(FxHashMap::from_iter([(image, shape)]));
        Errands::on(family).run(below, |commands, below| images.record(call, commands, below))
    }
}

impl Images {
    fn image(&self, image: vk::Image) -> Result<(vk::Format, u32)> {
        let unknown = || Error::invalid("the host copies an image that lacks VK_IMAGE_USAGE_HOST_TRANSFER_BIT");
        self.0.get(&image).copied().ok_or_else(unknown)
    }

    /// Limits the layers of a region to those of the image, and gives the range that a barrier takes for them.
    fn range(&self, image: vk::Image, part: &mut vk::ImageSubresourceLayers) -> Result<vk::ImageSubresourceRange> {
        let (format, layers) = self.image(image)?;
        part.layer_count = part.layer_count.min(layers.saturating_sub(part.base_array_layer));
        let aspects = ImageFormat::of(format).filter(|format| format.planes.is_empty()).map(ImageFormat::aspects);
        let aspects = aspects.unwrap_or(&[vk::ImageAspectFlags::COLOR]).iter();
        let range =
            vk::ImageSubresourceRange::default().aspect_mask(aspects.fold(Default::default(), |all, it| all | *it));
        Ok(range
            .base_mip_level(part.mip_level)
            .level_count(1)
            .base_array_layer(part.base_array_layer)
            .layer_count(part.layer_count))
    }

    /// Records a copy from memory, and gives its staging buffer.
    fn upload(
        &self,
        commands: vk::CommandBuffer,
        info: view::CopyMemoryToImageInfo<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<HostBuffer> {
        if info.flags().contains(vk::HostImageCopyFlagsEXT::MEMCPY) {
            return Err(Error::lacking("hostImageCopy, for bytes in the capturing device's own layout"));
        }
        let (image, layout, regions) = (info.dst_image(), info.dst_image_layout(), info.regions().to_raw());
        let (format, layers) = self.image(image)?;
        let sizes: Vec<_> = regions.iter().map(|region| liveness::host_copy_bytes(region, format, layers)).collect();
        let total = sizes.iter().map(|size| size.next_multiple_of(REGION_ALIGNMENT)).sum();
        let (mut staging, mut offset) =
            (HostBuffer::new(below.driver(), total, vk::BufferUsageFlags::TRANSFER_SRC)?, 0);
        for (mut region, size) in regions.into_iter().zip(sizes).filter(|(_, size)| *size > 0) {
            // SAFETY: the `host_copies` pass, which is above this one, refuses a region with fewer bytes than this.
            let texels = unsafe { std::slice::from_raw_parts(region.p_host_pointer.cast(), size as usize) };
            staging.bytes()[offset as usize..][..texels.len()].copy_from_slice(texels);
            let range = self.range(image, &mut region.image_subresource)?;
            let copy = vk::BufferImageCopy {
                buffer_offset: offset,
                buffer_row_length: region.memory_row_length,
                buffer_image_height: region.memory_image_height,
                image_subresource: region.image_subresource,
                image_offset: region.image_offset,
                image_extent: region.image_extent,
            };
            transition(commands, image, range, [layout, Layout::GENERAL], below)?;
            below.cmd_copy_buffer_to_image(commands, staging.buffer, image, Layout::GENERAL, &[copy])?;
            transition(commands, image, range, [Layout::GENERAL, layout], below)?;
            offset += size.next_multiple_of(REGION_ALIGNMENT);
        }
        Ok(staging)
    }

    fn copy(
        &self,
        commands: vk::CommandBuffer,
        info: view::CopyImageToImageInfo<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (source, target, general) = (info.src_image(), info.dst_image(), Layout::GENERAL);
        for region in info.regions().to_raw() {
            let vk::ImageCopy2 { src_subresource, src_offset, dst_subresource, dst_offset, extent, .. } = region;
            let mut copy = vk::ImageCopy { src_subresource, src_offset, dst_subresource, dst_offset, extent };
            let (read, written) =
                (self.range(source, &mut copy.src_subresource)?, self.range(target, &mut copy.dst_subresource)?);
            transition(commands, source, read, [info.src_image_layout(), general], below)?;
            transition(commands, target, written, [info.dst_image_layout(), general], below)?;
            below.cmd_copy_image(commands, source, general, target, general, &[copy])?;
            transition(commands, source, read, [general, info.src_image_layout()], below)?;
            transition(commands, target, written, [general, info.dst_image_layout()], below)?;
        }
        Ok(())
    }

    fn record(&self, call: Call<'_>, commands: vk::CommandBuffer, below: &mut Below<'_>) -> Result<Option<HostBuffer>> {
        let mut staging = None;
        match call {
            Call::CopyMemoryToImage(call) => {
                staging = Some(self.upload(commands, call.copy_memory_to_image_info(), below)?)
            }
            Call::CopyImageToImage(call) => self.copy(commands, call.copy_image_to_image_info(), below)?,
            Call::TransitionImageLayout(call) => {
                for it in call.transitions().to_raw() {
                    transition(commands, it.image, it.subresource_range, [it.old_layout, it.new_layout], below)?;
                }
            }
            _ => {}
        }
        Ok(staging)
    }
}

impl Pass for HostImages {
    fn claims(&self, command: Command) -> bool {
        matches!(
            command,
            CreateImage | DestroyImage | FreeMemory | CopyMemoryToImage | CopyImageToImage | TransitionImageLayout
        )
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateImage(call) => {
                let info = call.create_info();
                if info.usage().contains(Usage::HOST_TRANSFER_EXT) {
                    let usage = info.usage() & !Usage::HOST_TRANSFER_EXT | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
                    info.edit(|info| info.usage = usage);
                    let (described, returned) = ((info.format(), info.array_layers()), below.forward(call)?);
                    self.images.0.insert(call.image(), described);
                    return Ok(returned);
                }
            }
            Call::DestroyImage(call) if self.images.0.remove(&call.image()).is_none() => {}
            // To the program each copy was over when its call returned.
            Call::DestroyImage(_) | Call::FreeMemory(_) => self.errands.retire(true, below)?,
            _ => {
                below.report.adapt("host image copies: they are made by commands on a queue");
                return self
                    .errands
                    .run(below, |commands, below| self.images.record(call, commands, below))
                    .map(|()| SUCCESS);
            }
        }
        below.forward(call)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.errands.retire(true, below)
    }
}
