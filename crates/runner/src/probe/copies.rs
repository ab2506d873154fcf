//! Copies of targets, recorded into one of the program's command buffers, and the memory that they land in.

use std::thread;
use std::time::{Duration, Instant};

use ash::vk::{self, AccessFlags as Access, Handle, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Id;
use vkreplay_replay::driver::Driver;
use vkreplay_replay::host_buffer::{self, HostBuffer};
use vkreplay_replay::pass::{Below, Issuer, Outgoing};
use vkreplay_replay::{Error, Replayer, Result};

use super::plan::{Image, Target};

/// A multiple of every texel's size, as the offset of a copy must be.
const ALIGNMENT: u64 = 96;
const POLL: Duration = Duration::from_micros(200);

pub(super) struct Copies {
    device: Id,
    commands: Id,
    memory: HostBuffer,
    /// Set by the last command of the recording.
    done: vk::Event,
    /// What multisampled images are resolved into.
    resolved: Vec<(vk::Image, vk::DeviceMemory)>,
}

impl Copies {
    /// Gives a target a place after the `bytes` that are taken.
    pub fn reserve(bytes: &mut u64, target: &Target) -> u64 {
        let offset = bytes.checked_next_multiple_of(ALIGNMENT).unwrap_or(u64::MAX);
        *bytes = offset.saturating_add(target.bytes());
        offset
    }

    pub fn new(device: Id, commands: Id, bytes: u64, replayer: &mut Replayer) -> Result<Self> {
        replayer.on_device(device, |below| {
            let memory = HostBuffer::new(below.driver(), bytes, vk::BufferUsageFlags::TRANSFER_DST)?;
            let done = below.driver().create_event(&Default::default())?;
            Ok(Self { device, commands, memory, done, resolved: Vec::new() })
        })
    }

    /// Copies a target to its reserved place, outside any render pass. False if the target is not there.
    pub fn record(&mut self, target: &Target, offset: u64, replayer: &mut Replayer) -> Result<bool> {
        let (Target::Buffer { id, .. } | Target::Image(Image { id, .. })) = *target;
        let Some(source) = replayer.handle(Id(id)) else { return Ok(false) };
        self.recording(replayer, |copies, recorder| match target {
            &Target::Buffer { size, .. } => {
                let (source, region) =
                    (vk::Buffer::from_raw(source), vk::BufferCopy::default().dst_offset(offset).size(size));
                recorder.barrier(None)?;
                recorder.below.cmd_copy_buffer(recorder.commands, source, copies.memory.buffer, &[region])?;
                recorder.barrier(None)
            }
            Target::Image(image) => copies.copy_image(image, vk::Image::from_raw(source), offset, recorder),
        })?;
        Ok(true)
    }

    /// Comes last in the recording.
    pub fn end(&mut self, replayer: &mut Replayer) -> Result<()> {
        self.recording(replayer, |copies, recorder| {
            recorder.barrier(None)?;
            recorder.below.cmd_set_event(recorder.commands, copies.done, Stage::ALL_COMMANDS)
        })
    }

    /// Waits until the recording has run, and says whether it did so within `limit`.
    pub fn wait(&self, limit: Duration, replayer: &mut Replayer) -> Result<bool> {
        let started = Instant::now();
        replayer.on_device(self.device, |below| {
            while below.driver().get_event_status(self.done)? != vk::Result::EVENT_SET {
                if started.elapsed() > limit {
                    return Ok(false);
                }
                thread::sleep(POLL);
            }
            below.driver().reset_event(self.done)?;
            Ok(true)
        })
    }

    pub fn contents(&mut self, target: &Target, offset: u64) -> &[u8] {
        let bytes = &mut self.memory.bytes()[offset as usize..][..target.bytes() as usize];
        if matches!(target, Target::Image(image) if image.has_undefined_byte()) {
            bytes.iter_mut().skip(3).step_by(4).for_each(|byte| *byte = 0);
        }
        bytes
    }

    /// The device must be done with the recording.
    pub fn destroy(self, replayer: &mut Replayer) -> Result<()> {
        replayer.on_device(self.device, |below| {
            self.destroy_on(below.driver());
            Ok(())
        })
    }

    /// For a recording that the device may still be running, or may be unable to finish yet.
    pub fn destroy_with_device(self, replayer: &mut Replayer) -> Result<()> {
        replayer.on_teardown(self.device, |driver| self.destroy_on(driver))
    }

    fn destroy_on(self, driver: &Driver) {
        // These fail only where the driver lacks the command, and all are core.
        for (image, memory) in self.resolved {
            _ = driver.destroy(image);
            _ = driver.destroy(memory);
        }
        _ = driver.destroy(self.done);
        self.memory.destroy(driver);
    }

    fn recording(
        &mut self,
        replayer: &mut Replayer,
        work: impl FnOnce(&mut Self, &mut Recorder) -> Result<()>,
    ) -> Result<()> {
        let commands = replayer
            .handle(self.commands)
            .map(vk::CommandBuffer::from_raw)
            .ok_or_else(|| Error::invalid("a command buffer is freed while it records"))?;
        replayer.on_device(self.device, |below| work(self, &mut Recorder { commands, below }))
    }

    fn copy_image(&mut self, image: &Image, source: vk::Image, offset: u64, recorder: &mut Recorder) -> Result<()> {
        const READ: Layout = Layout::TRANSFER_SRC_OPTIMAL;
        const WRITE: Layout = Layout::TRANSFER_DST_OPTIMAL;
        let (first_layer, layers, first_slice, depth) = match image.is_volume {
            true => (0, 1, image.first_layer, image.layers),
            false => (image.first_layer, image.layers, 0, 1),
        };
        let extent = vk::Extent3D { width: image.width, height: image.height, depth };
        let part = |mip_level, base_array_layer| vk::ImageSubresourceLayers {
            aspect_mask: image.aspect(),
            mip_level,
            base_array_layer,
            layer_count: layers,
        };
        let change = |(handle, part): (vk::Image, vk::ImageSubresourceLayers), old, new| {
            let range = vk::ImageSubresourceRange {
                aspect_mask: vk::ImageAspectFlags::from_raw(image.layout_aspects),
                base_mip_level: part.mip_level,
                level_count: 1,
                base_array_layer: part.base_array_layer,
                layer_count: layers,
            };
            Some(
                vk::ImageMemoryBarrier::default()
                    .image(handle)
                    .subresource_range(range)
                    .old_layout(old)
                    .new_layout(new),
            )
        };
        let (original, layout) = ((source, part(image.level, first_layer)), Layout::from_raw(image.layout));
        let mut copied = original;
        recorder.barrier(change(original, layout, READ))?;
        if image.is_multisampled {
            copied = (self.resolve_target(image, recorder.below)?, part(0, 0));
            let region =
                vk::ImageResolve::default().src_subresource(original.1).dst_subresource(copied.1).extent(extent);
            recorder.barrier(change(copied, Layout::UNDEFINED, WRITE))?;
            recorder.below.cmd_resolve_image(recorder.commands, source, READ, copied.0, WRITE, &[region])?;
            recorder.barrier(change(copied, WRITE, READ))?;
        }
        let region =
            vk::BufferImageCopy::default().buffer_offset(offset).image_subresource(copied.1).image_extent(extent);
        let region = region.image_offset(vk::Offset3D { x: 0, y: 0, z: first_slice as i32 });
        recorder.below.cmd_copy_image_to_buffer(recorder.commands, copied.0, READ, self.memory.buffer, &[region])?;
        recorder.barrier(change(original, READ, layout))
    }

    fn resolve_target(&mut self, image: &Image, below: &Below) -> Result<vk::Image> {
        use vk::ImageUsageFlags as Usage;
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(image.format())
            .extent(vk::Extent3D { width: image.width, height: image.height, depth: 1 })
            .mip_levels(1)
            .array_layers(image.layers)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST);
        let made = below.driver().create_image(&info)?;
        let memory = host_buffer::allocate_for_image(below.driver(), made)?;
        self.resolved.push((made, memory));
        below.driver().bind_image_memory(made, memory, 0)?;
        Ok(made)
    }
}

/// Orders all that a command buffer holds so far with all that follows.
pub(super) fn barrier(commands: Id, replayer: &mut Replayer) -> Result<()> {
    let handle = vk::CommandBuffer::from_raw(replayer.handle(commands).unwrap_or_default());
    replayer.on_device(commands, |below| Recorder { commands: handle, below }.barrier(None))
}

/// Records through the passes, which may stand in for the trace's objects and layouts.
struct Recorder<'a, 'b> {
    commands: vk::CommandBuffer,
    below: &'a mut Below<'b>,
}

impl Recorder<'_, '_> {
    fn barrier(&mut self, image: Option<vk::ImageMemoryBarrier>) -> Result<()> {
        let (before, after) = (Access::MEMORY_WRITE, Access::MEMORY_READ | Access::MEMORY_WRITE | Access::HOST_READ);
        let memory = vk::MemoryBarrier::default().src_access_mask(before).dst_access_mask(after);
        let image = image.map(|image| vk::ImageMemoryBarrier {
            src_access_mask: before,
            dst_access_mask: after,
            src_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            dst_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            ..image
        });
        let (from, to) = (Stage::ALL_COMMANDS, Stage::ALL_COMMANDS | Stage::HOST);
        self.below.cmd_pipeline_barrier(self.commands, from, to, Default::default(), &[memory], &[], image.as_slice())
    }
}
