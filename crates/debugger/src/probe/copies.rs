//! Copies of targets, recorded into one of the program's command buffers, and the memory that they land in.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use ash::vk::{self, Handle, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Id;
use vkreplay_replay::driver::Driver;
use vkreplay_replay::host_buffer::{self, HostBuffer};
use vkreplay_replay::pass::{Below, Issuer, Outgoing};
use vkreplay_replay::{Error, Replayer, Result};

use super::plan::{Image, Target};
use crate::call::full_barrier;

/// A multiple of every texel's size, as the offset of a copy must be.
const ALIGNMENT: u64 = 96;
const POLL: Duration = Duration::from_micros(200);

pub(super) struct Copies {
    device: Id,
    commands: Id,
    memory: HostBuffer,
    /// Set by the last command of the recording.
    done: vk::Event,
    /// What images are resolved or decoded into.
    scratch: HashMap<Image, (vk::Image, vk::DeviceMemory)>,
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
            Ok(Self { device, commands, memory, done, scratch: HashMap::new() })
        })
    }

    /// Copies a target to its reserved place, outside any render pass. False if the target is not there.
    pub fn record(&mut self, target: &Target, offset: u64, replayer: &mut Replayer) -> Result<bool> {
        let (Target::Buffer { id, .. } | Target::Image(Image { id, .. })) = *target;
        let Some(source) = replayer.handle(Id(id)) else { return Ok(false) };
        self.recording(replayer, |copies, recorder| match target {
            &Target::Buffer { offset: src_offset, size, .. } => {
                let (source, region) =
                    (vk::Buffer::from_raw(source), vk::BufferCopy { src_offset, dst_offset: offset, size });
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
        for (image, memory) in self.scratch.into_values() {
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
        let (commands, layout) = (recorder.commands, Layout::from_raw(image.layout));
        let (mut handle, mut copied) = (source, *image);
        recorder.barrier(Some(image.transition(source, layout, READ)))?;
        if image.is_multisampled || image.decoded_as.is_some() {
            copied = image.scratch();
            handle = self.scratch_image(copied, recorder.below)?;
            recorder.barrier(Some(copied.transition(handle, Layout::UNDEFINED, WRITE)))?;
            if image.is_multisampled {
                recorder.below.cmd_resolve_image(
                    commands,
                    source,
                    READ,
                    handle,
                    WRITE,
                    &[image.region_into(&copied)],
                )?;
            } else {
                let (regions, filter) = ([image.blit_into(&copied)], vk::Filter::NEAREST);
                recorder.below.cmd_blit_image(commands, source, READ, handle, WRITE, &regions, filter)?;
            }
            recorder.barrier(Some(copied.transition(handle, WRITE, READ)))?;
        }
        let regions = [copied.buffer_region().buffer_offset(offset)];
        recorder.below.cmd_copy_image_to_buffer(commands, handle, READ, self.memory.buffer, &regions)?;
        recorder.barrier(Some(image.transition(source, READ, layout)))
    }

    fn scratch_image(&mut self, shape: Image, below: &Below) -> Result<vk::Image> {
        if let Some((image, _)) = self.scratch.get(&shape) {
            return Ok(*image);
        }
        let made = below.driver().create_image(&shape.create_info())?;
        let memory = host_buffer::allocate_for_image(below.driver(), made)?;
        self.scratch.insert(shape, (made, memory));
        below.driver().bind_image_memory(made, memory, 0)?;
        Ok(made)
    }
}

/// Records through the passes, which may stand in for the trace's objects and layouts.
struct Recorder<'a, 'b> {
    commands: vk::CommandBuffer,
    below: &'a mut Below<'b>,
}

impl Recorder<'_, '_> {
    fn barrier(&mut self, image: Option<vk::ImageMemoryBarrier>) -> Result<()> {
        full_barrier(&mut *self.below, self.commands, image)
    }
}
