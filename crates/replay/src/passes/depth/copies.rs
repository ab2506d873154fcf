//! Copies between buffers and images with a stand-in format. Buffers keep the captured form of depth values, so each
//! such copy goes through a conversion on the device, after which the program's compute state is bound again.

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::typed::{Decoded, HeldCalls, List};
use vkreplay_needs::Needs;
use vkreplay_state::effects::{self, Kinds};
use vkreplay_state::set::{BindPoints, SetCommand};

use super::convert::{Converter, Direction, Job};
use crate::driver::Driver;
use crate::pass::{Below, Call, Outgoing, SUCCESS, view};
use crate::recordings::{self, ByCommandBuffer};
use crate::{Error, Result};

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
    pub fn of(call: Call<'_>) -> Option<Self> {
        let plain = |regions: List<Decoded<'_>, view::BufferImageCopy2>| {
            Vec::from_iter(regions.iter().map(|it| vk::BufferImageCopy {
                buffer_offset: it.buffer_offset(),
                buffer_row_length: it.buffer_row_length(),
                buffer_image_height: it.buffer_image_height(),
                image_subresource: it.image_subresource(),
                image_offset: it.image_offset(),
                image_extent: it.image_extent(),
            }))
        };
        let (commands, buffer, image, layout, regions) = match call {
            Call::CmdCopyBufferToImage(it) => {
                (it.command_buffer(), it.src_buffer(), it.dst_image(), it.dst_image_layout(), it.regions().to_vec())
            }
            Call::CmdCopyImageToBuffer(it) => {
                (it.command_buffer(), it.dst_buffer(), it.src_image(), it.src_image_layout(), it.regions().to_vec())
            }
            Call::CmdCopyBufferToImage2(call) => {
                let it = call.copy_buffer_to_image_info();
                (call.command_buffer(), it.src_buffer(), it.dst_image(), it.dst_image_layout(), plain(it.regions()))
            }
            Call::CmdCopyImageToBuffer2(call) => {
                let it = call.copy_image_to_buffer_info();
                (call.command_buffer(), it.dst_buffer(), it.src_image(), it.src_image_layout(), plain(it.regions()))
            }
            _ => return None,
        };
        let to_image = matches!(call.command(), CmdCopyBufferToImage | CmdCopyBufferToImage2);
        Some(Self { commands, buffer, image, layout, to_image, regions })
    }

    /// Copies one region between the image and this buffer.
    fn with(&self, buffer: vk::Buffer, region: vk::BufferImageCopy, below: &mut Below<'_>) -> Result<()> {
        match self.to_image {
            true => below.cmd_copy_buffer_to_image(self.commands, buffer, self.image, self.layout, &[region]),
            false => below.cmd_copy_image_to_buffer(self.commands, self.image, self.layout, buffer, &[region]),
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
    recordings: ByCommandBuffer<Recording>,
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
        let used = || COMMANDS.iter().filter(|def| needs.used.contains(def.name)).map(|def| def.command);
        // A higher pass has turned those that take addresses into ones that take buffers.
        let copies = |command| is_copy(command) || matches!(command, CmdCopyMemoryToImageKHR | CmdCopyImageToMemoryKHR);
        // Binding a set also unbinds the heaps that draws use.
        let has_state = needs.mentions(vkreplay_state::heap::EXTENSION)
            || used().any(|command| effects::kinds(command).contains(Kinds::DISPATCH));
        let restores = used().any(copies) && has_state;
        Self { restores, ..Self::default() }
    }

    pub fn watches(&self, command: Command) -> bool {
        recordings::follows(command) || (self.restores && sets_state(command))
    }

    /// Sends a call down, and notes what it does to a recording.
    pub fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if recordings::follows(call.command()) {
            let discarded = recordings::forward(&mut self.recordings, call, below)?;
            discarded.into_iter().flat_map(|it| it.jobs).try_for_each(|job| job.destroy(below.driver()))?;
            return Ok(SUCCESS);
        }
        if self.restores
            && may_set_compute_state(call)
            && let Some(commands) = call.command_buffer()
        {
            self.recordings.of(commands).state.push(call);
        }
        below.forward(call)
    }

    pub fn record(&mut self, copy: &Copy, direction: Direction, below: &mut Below<'_>) -> Result<()> {
        let limits = below.driver().physical.properties.limits;
        let mut has_converted = false;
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
        if !has_converted {
            return Ok(());
        }
        self.recordings.of(copy.commands).state.iter().try_for_each(|call| below.send(call).map(drop))
    }

    fn convert(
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
        self.recordings.of(commands).jobs.push(job);
        prepared?;
        let packed = vk::BufferImageCopy { buffer_offset: 0, buffer_row_length: 0, buffer_image_height: 0, ..band };
        let row_bytes = width * direction.texel_bytes()[usize::from(!copy.to_image)];
        let (runs, size) = if pitch == row_bytes { (1, row_bytes * height) } else { (height, row_bytes) };
        let run = |index: u64| {
            let (own, packed) = (band.buffer_offset.wrapping_add(index * pitch), index * size);
            let (src_offset, dst_offset) = if copy.to_image { (own, packed) } else { (packed, own) };
            vk::BufferCopy { src_offset, dst_offset, size }
        };
        let runs: Vec<_> = (0..runs).map(run).collect();
        let barrier = |driver: &Driver| {
            let stages = Stage::TRANSFER | Stage::COMPUTE_SHADER;
            let written = Access::TRANSFER_WRITE | Access::SHADER_WRITE;
            let barrier = vk::MemoryBarrier::default().src_access_mask(written);
            let barrier = barrier.dst_access_mask(written | Access::TRANSFER_READ | Access::SHADER_READ);
            driver.cmd_pipeline_barrier(commands, stages, stages, Default::default(), &[barrier], &[], &[])
        };
        barrier(below.driver())?;
        match copy.to_image {
            true => below.cmd_copy_buffer(commands, copy.buffer, buffers[0], &runs)?,
            false => copy.with(buffers[0], packed, below)?,
        }
        let (driver, compute) = (below.driver(), vk::PipelineBindPoint::COMPUTE);
        barrier(driver)?;
        driver.cmd_bind_pipeline(commands, compute, pipeline)?;
        driver.cmd_bind_descriptor_sets(commands, compute, self.converter.layout, 0, &[set], &[])?;
        driver.cmd_dispatch(commands, GROUPS, 1, 1)?;
        barrier(driver)?;
        match copy.to_image {
            true => copy.with(buffers[1], packed, below),
            false => below.cmd_copy_buffer(commands, buffers[1], copy.buffer, &runs),
        }
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.recordings.values_mut().flat_map(|it| it.jobs.drain(..)).try_for_each(|job| job.destroy(driver))?;
        std::mem::take(&mut self.converter).destroy(driver)
    }
}

/// Whether a command can set what a conversion disturbs.
fn sets_state(command: Command) -> bool {
    matches!(command, CmdBindPipeline | CmdBindShadersEXT | CmdBindDescriptorSets | CmdBindDescriptorSets2)
        || matches!(command, CmdPushDescriptorSet | CmdPushDescriptorSet2 | CmdBindDescriptorBuffersEXT)
        || matches!(command, CmdPushDescriptorSetWithTemplate | CmdPushDescriptorSetWithTemplate2)
        || matches!(command, CmdSetDescriptorBufferOffsetsEXT | CmdSetDescriptorBufferOffsets2EXT)
        || matches!(command, CmdBindDescriptorBufferEmbeddedSamplersEXT | CmdBindDescriptorBufferEmbeddedSamplers2EXT)
        || matches!(command, CmdBindResourceHeapEXT | CmdBindSamplerHeapEXT | CmdPushDataEXT)
}

fn may_set_compute_state(call: Call<'_>) -> bool {
    match (call, SetCommand::of(call).map(|command| command.points)) {
        (Call::CmdBindPipeline(bind), _) => bind.pipeline_bind_point() == vk::PipelineBindPoint::COMPUTE,
        (_, Some(BindPoints::One(point))) => point == vk::PipelineBindPoint::COMPUTE,
        _ => sets_state(call.command()),
    }
}
