//! Copies between buffers and images with a stand-in format. Buffers keep the captured form of depth values, so each
//! such copy goes through a conversion on the device, after which the program's compute state is bound again.

use std::collections::HashMap;

use ash::vk::{self, AccessFlags as Access, Handle, PipelineStageFlags as Stage};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_needs::Needs;

use super::convert::{Converter, Direction, Job};
use crate::driver::Driver;
use crate::held::{self, HeldCalls};
use crate::pass::{self, Below};
use crate::{Error, Result, slots};

/// As many as fit the least `maxStorageBufferRange`.
const MOST_TEXELS: u64 = 1 << 25;
const GROUPS: u32 = 256;

pub fn is_copy(command: Command) -> bool {
    matches!(command, CmdCopyBufferToImage | CmdCopyBufferToImage2 | CmdCopyImageToBuffer | CmdCopyImageToBuffer2)
}

/// Any of the four commands.
pub struct Copy {
    commands: vk::CommandBuffer,
    buffer: vk::Buffer,
    pub image: vk::Image,
    layout: vk::ImageLayout,
    pub to_image: bool,
    regions: Vec<vk::BufferImageCopy>,
}

impl Copy {
    /// # Safety
    /// `args` must be the command's.
    pub unsafe fn read(command: Command, args: &Args) -> Result<Self> {
        let plain = |it: &vk::BufferImageCopy2<'_>| vk::BufferImageCopy {
            buffer_offset: it.buffer_offset,
            buffer_row_length: it.buffer_row_length,
            buffer_image_height: it.buffer_image_height,
            image_subresource: it.image_subresource,
            image_offset: it.image_offset,
            image_extent: it.image_extent,
        };
        // SAFETY: the caller's promise.
        let (buffer, image, layout, regions) = unsafe {
            let wide = |regions, count| raw::slice(regions, count).iter().map(plain).collect();
            match command {
                CmdCopyBufferToImage2 => {
                    let it = pass::pointee::<vk::CopyBufferToImageInfo2>(args[1])?;
                    (it.src_buffer, it.dst_image, it.dst_image_layout, wide(it.p_regions, it.region_count))
                }
                CmdCopyImageToBuffer2 => {
                    let it = pass::pointee::<vk::CopyImageToBufferInfo2>(args[1])?;
                    (it.dst_buffer, it.src_image, it.src_image_layout, wide(it.p_regions, it.region_count))
                }
                _ => {
                    let [buffer, image, layout] =
                        if command == CmdCopyBufferToImage { [1, 2, 3] } else { [3, 1, 2] }.map(|at| args[at]);
                    let regions = raw::slice(args[5] as *const vk::BufferImageCopy, args[4] as u32).to_vec();
                    (
                        Handle::from_raw(buffer),
                        Handle::from_raw(image),
                        vk::ImageLayout::from_raw(layout as i32),
                        regions,
                    )
                }
            }
        };
        let to_image = matches!(command, CmdCopyBufferToImage | CmdCopyBufferToImage2);
        Ok(Self { commands: Handle::from_raw(args[0]), buffer, image, layout, to_image, regions })
    }

    /// Copies one region between the image and this buffer.
    unsafe fn with(&self, buffer: vk::Buffer, mut region: vk::BufferImageCopy, below: &mut Below<'_>) -> Result<()> {
        let (commands, image, layout, region) = (self.commands, self.image, self.layout.as_raw(), &raw mut region);
        // SAFETY: the caller promises that the region fits both.
        unsafe {
            match self.to_image {
                true => below.run(CmdCopyBufferToImage, &slots![commands, buffer, image, layout, 1, region]),
                false => below.run(CmdCopyImageToBuffer, &slots![commands, image, layout, buffer, 1, region]),
            }
        }
    }
}

#[derive(Default)]
struct Recording {
    /// The calls that set the compute state.
    state: HeldCalls,
    jobs: Vec<Job>,
}

#[derive(Default)]
pub struct Copies {
    /// Whether the trace both copies between buffers and images and has compute state to lose.
    restores: bool,
    converter: Converter,
    recordings: HashMap<vk::CommandBuffer, Recording>,
}

/// Parts of a region that each fit one conversion and lie in one layer, with their rows' distance in the buffer.
fn bands(region: vk::BufferImageCopy, texel_bytes: u64) -> impl Iterator<Item = (vk::BufferImageCopy, u64)> {
    let vk::Extent3D { width, height, .. } = region.image_extent;
    let pitch = u64::from(region.buffer_row_length.max(width)) * texel_bytes;
    let rows = (MOST_TEXELS / u64::from(width.max(1))).max(1) as u32;
    (0..region.image_subresource.layer_count).flat_map(move |layer| {
        (0..height).step_by(rows as usize).map(move |row| {
            let mut band = region;
            let skipped = u64::from(layer) * u64::from(region.buffer_image_height.max(height)) + u64::from(row);
            band.buffer_offset = band.buffer_offset.wrapping_add(skipped.wrapping_mul(pitch));
            band.image_subresource.base_array_layer = band.image_subresource.base_array_layer.wrapping_add(layer);
            band.image_subresource.layer_count = 1;
            band.image_offset.y = band.image_offset.y.wrapping_add(row as i32);
            band.image_extent.height = rows.min(height - row);
            (band, pitch)
        })
    })
}

impl Copies {
    pub fn new(needs: &Needs) -> Self {
        let uses = |start: &str| needs.used.iter().any(|name| name.starts_with(start));
        let restores = uses("vkCmdDispatch") && (uses("vkCmdCopyBufferToImage") || uses("vkCmdCopyImageToBuffer"));
        Self { restores, ..Self::default() }
    }

    pub fn watches(&self, command: Command) -> bool {
        matches!(command, BeginCommandBuffer | FreeCommandBuffers) || (self.restores && sets_state(command).is_some())
    }

    /// # Safety
    /// `args` must be the command's.
    pub unsafe fn watch(&mut self, command: Command, args: &Args, below: &Below<'_>) {
        // SAFETY: the caller's promise. A command buffer that is begun or freed is not in use.
        unsafe {
            let ended = match command {
                BeginCommandBuffer => &[Handle::from_raw(args[0])][..],
                FreeCommandBuffers => raw::slice(args[3] as *const vk::CommandBuffer, args[2] as u32),
                _ => &[],
            };
            let recordings = ended.iter().filter_map(|commands| self.recordings.remove(commands));
            recordings.flat_map(|it| it.jobs).for_each(|job| job.destroy(below.driver()));
            let is_compute = args[1] as i32 == vk::PipelineBindPoint::COMPUTE.as_raw();
            if self.restores && sets_state(command).is_some_and(|has_bind_point| is_compute || !has_bind_point) {
                self.recordings.entry(Handle::from_raw(args[0])).or_default().state.push(command, args);
            }
        }
    }

    /// # Safety
    /// The copy must be valid for the captured format.
    pub unsafe fn record(&mut self, copy: &Copy, direction: Direction, below: &mut Below<'_>) -> Result<()> {
        let limits = below.driver().physical.properties.limits;
        let mut has_converted = false;
        // SAFETY: the caller's promise, and each held call was valid in this command buffer.
        unsafe {
            for region in &copy.regions {
                let (layers, extent) = (region.image_subresource.layer_count, region.image_extent);
                if region.image_subresource.aspect_mask != vk::ImageAspectFlags::DEPTH {
                    copy.with(copy.buffer, *region, below)?;
                } else if layers > limits.max_image_array_layers || extent.width.max(extent.height) > 1 << 16 {
                    return Err(Error::lacking("this depth format, for a copy of so many layers or texels"));
                } else {
                    let texel_bytes = direction.texel_bytes()[usize::from(!copy.to_image)];
                    bands(*region, texel_bytes).try_for_each(|band| self.convert(copy, band, direction, below))?;
                    has_converted = true;
                }
            }
            let recording = self.recordings.get(&copy.commands).filter(|_| has_converted);
            for (command, args) in recording.map_or(&[][..], |recording| recording.state.calls()) {
                let args = held::deep_copy(*command, args, below.arena());
                below.call(*command, &args)?;
            }
        }
        Ok(())
    }

    unsafe fn convert(
        &mut self,
        copy: &Copy,
        (band, pitch): (vk::BufferImageCopy, u64),
        direction: Direction,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (commands, width, height) =
            (copy.commands, u64::from(band.image_extent.width), u64::from(band.image_extent.height));
        let pipeline = self.converter.pipeline(direction, below.driver())?;
        let mut job = Job::default();
        let prepared = self.converter.prepare(&mut job, direction, width * height, below.driver());
        let (set, buffers) = (job.set, Vec::from_iter(job.buffers.iter().map(|it| it.buffer)));
        self.recordings.entry(commands).or_default().jobs.push(job);
        prepared?;
        let packed = vk::BufferImageCopy { buffer_offset: 0, buffer_row_length: 0, buffer_image_height: 0, ..band };
        let row_bytes = width * direction.texel_bytes()[usize::from(!copy.to_image)];
        let (runs, size) = if pitch == row_bytes { (1, row_bytes * height) } else { (height, row_bytes) };
        let run = |index: u64| {
            let (own, packed) = (band.buffer_offset.wrapping_add(index * pitch), index * size);
            let (src_offset, dst_offset) = if copy.to_image { (own, packed) } else { (packed, own) };
            vk::BufferCopy { src_offset, dst_offset, size }
        };
        let mut runs: Vec<_> = (0..runs).map(run).collect();
        let (count, runs) = (runs.len(), runs.as_mut_ptr());
        // SAFETY: the job's buffers hold the band, packed, and its objects are the driver's own.
        unsafe {
            let barrier = |api: &ash::Device| {
                let stages = Stage::TRANSFER | Stage::COMPUTE_SHADER;
                let written = Access::TRANSFER_WRITE | Access::SHADER_WRITE;
                let barrier = vk::MemoryBarrier::default().src_access_mask(written);
                let barrier = barrier.dst_access_mask(written | Access::TRANSFER_READ | Access::SHADER_READ);
                api.cmd_pipeline_barrier(commands, stages, stages, Default::default(), &[barrier], &[], &[]);
            };
            barrier(&below.driver().api);
            match copy.to_image {
                true => below.run(CmdCopyBuffer, &slots![commands, copy.buffer, buffers[0], count, runs])?,
                false => copy.with(buffers[0], packed, below)?,
            }
            let (api, compute) = (&below.driver().api, vk::PipelineBindPoint::COMPUTE);
            barrier(api);
            api.cmd_bind_pipeline(commands, compute, pipeline);
            api.cmd_bind_descriptor_sets(commands, compute, self.converter.layout, 0, &[set], &[]);
            api.cmd_dispatch(commands, GROUPS, 1, 1);
            barrier(api);
            match copy.to_image {
                true => copy.with(buffers[1], packed, below),
                false => below.run(CmdCopyBuffer, &slots![commands, buffers[1], copy.buffer, count, runs]),
            }
        }
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(&mut self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            self.recordings.drain().flat_map(|(_, it)| it.jobs).for_each(|job| job.destroy(driver));
            std::mem::take(&mut self.converter).destroy(driver);
        }
    }
}

/// Whether a command can set what a conversion disturbs, and then whether its first argument is the bind point.
fn sets_state(command: Command) -> Option<bool> {
    match command {
        CmdBindPipeline | CmdBindDescriptorSets | CmdPushDescriptorSet | CmdSetDescriptorBufferOffsetsEXT => Some(true),
        CmdBindDescriptorBufferEmbeddedSamplersEXT => Some(true),
        CmdBindDescriptorSets2 | CmdPushDescriptorSet2 | CmdSetDescriptorBufferOffsets2EXT => Some(false),
        CmdPushDescriptorSetWithTemplate | CmdPushDescriptorSetWithTemplate2 | CmdBindShadersEXT => Some(false),
        CmdBindDescriptorBuffersEXT | CmdBindDescriptorBufferEmbeddedSamplers2EXT => Some(false),
        _ => None,
    }
}
