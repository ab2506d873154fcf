//! Copies of targets, recorded into one of the program's command buffers, and the memory that they land in.

use std::thread;
use std::time::{Duration, Instant};

use ash::vk::{self, AccessFlags as Access, Handle, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::{Command, Id};
use vkreplay_replay::driver::Driver;
use vkreplay_replay::host_buffer::{self, HostBuffer};
use vkreplay_replay::pass::{self, Below};
use vkreplay_replay::{Error, Replayer, Result, slots};

use super::{Image, Target};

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
            // SAFETY: the device is live.
            let done = unsafe { below.driver().api.create_event(&Default::default(), None) };
            Ok(Self {
                device,
                commands,
                memory,
                done: done.map_err(Error::from_driver(Command::CreateEvent))?,
                resolved: Vec::new(),
            })
        })
    }

    /// Copies a target to its reserved place, outside any render pass. False if the target is not there.
    pub fn record(&mut self, target: &Target, offset: u64, replayer: &mut Replayer) -> Result<bool> {
        let (Target::Buffer { id, .. } | Target::Image(Image { id, .. })) = *target;
        let Some(source) = replayer.handle(Id(id)) else { return Ok(false) };
        self.recording(replayer, |copies, recorder| match target {
            &Target::Buffer { size, .. } => {
                let mut region = vk::BufferCopy { src_offset: 0, dst_offset: offset, size };
                recorder.barrier(None)?;
                // SAFETY: the buffer is of this size, and was made a source of transfers.
                unsafe {
                    recorder.run(Command::CmdCopyBuffer, &slots![source, copies.memory.buffer, 1u32, &raw mut region])
                }?;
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
            // SAFETY: the event is this device's.
            unsafe { recorder.run(Command::CmdSetEvent, &slots![copies.done, Stage::ALL_COMMANDS.as_raw()]) }
        })
    }

    /// Waits until the recording has run, and says whether it did so within `limit`.
    pub fn wait(&self, limit: Duration, replayer: &mut Replayer) -> Result<bool> {
        let started = Instant::now();
        // SAFETY: the event is this device's.
        replayer.on_device(self.device, |below| unsafe {
            let api = &below.driver().api;
            while !api.get_event_status(self.done).map_err(Error::from_driver(Command::GetEventStatus))? {
                if started.elapsed() > limit {
                    return Ok(false);
                }
                thread::sleep(POLL);
            }
            api.reset_event(self.done).map_err(Error::from_driver(Command::ResetEvent))?;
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
        // SAFETY: all of these are this device's, and only the recording used them.
        unsafe {
            for (image, memory) in self.resolved {
                driver.api.destroy_image(image, None);
                driver.api.free_memory(memory, None);
            }
            driver.api.destroy_event(self.done, None);
            self.memory.destroy(driver);
        }
    }

    fn recording(
        &mut self,
        replayer: &mut Replayer,
        work: impl FnOnce(&mut Self, &mut Recorder) -> Result<()>,
    ) -> Result<()> {
        let commands = replayer
            .handle(self.commands)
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
            let mut region =
                vk::ImageResolve::default().src_subresource(original.1).dst_subresource(copied.1).extent(extent);
            recorder.barrier(change(copied, Layout::UNDEFINED, WRITE))?;
            let arguments = slots![source, READ.as_raw(), copied.0, WRITE.as_raw(), 1u32, &raw mut region];
            // SAFETY: the images are alike but for their samples, and in these layouts.
            unsafe { recorder.run(Command::CmdResolveImage, &arguments) }?;
            recorder.barrier(change(copied, WRITE, READ))?;
        }
        let region =
            vk::BufferImageCopy::default().buffer_offset(offset).image_subresource(copied.1).image_extent(extent);
        let mut region = region.image_offset(vk::Offset3D { x: 0, y: 0, z: first_slice as i32 });
        let arguments = slots![copied.0, READ.as_raw(), self.memory.buffer, 1u32, &raw mut region];
        // SAFETY: the region is inside the image, and its place in the buffer was reserved.
        unsafe { recorder.run(Command::CmdCopyImageToBuffer, &arguments) }?;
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
        let (driver, anywhere) = (below.driver(), [vk::MemoryPropertyFlags::empty()]);
        // SAFETY: the device is live, and the memory is made for the image.
        unsafe {
            let made = driver.api.create_image(&info, None).map_err(Error::from_driver(Command::CreateImage))?;
            let needs = driver.api.get_image_memory_requirements(made);
            let memory = host_buffer::allocate(driver, needs, &anywhere, Default::default())?;
            self.resolved.push((made, memory));
            driver.api.bind_image_memory(made, memory, 0).map_err(Error::from_driver(Command::BindImageMemory))?;
            Ok(made)
        }
    }
}

/// Orders all that a command buffer holds so far with all that follows.
pub(super) fn barrier(commands: Id, replayer: &mut Replayer) -> Result<()> {
    let handle = replayer.handle(commands).unwrap_or_default();
    replayer.on_device(commands, |below| Recorder { commands: handle, below }.barrier(None))
}

/// Records through the passes, which may stand in for the trace's objects and layouts.
struct Recorder<'a, 'b> {
    commands: u64,
    below: &'a mut Below<'b>,
}

impl Recorder<'_, '_> {
    /// # Safety
    /// As [`Below::call`], with the arguments that follow the command buffer.
    unsafe fn run(&mut self, command: Command, arguments: &[u64]) -> Result<()> {
        // SAFETY: the caller's promise.
        pass::check(command, unsafe { self.below.call(command, &[&[self.commands], arguments].concat()) }?)
    }

    fn barrier(&mut self, image: Option<vk::ImageMemoryBarrier>) -> Result<()> {
        let (before, after) = (Access::MEMORY_WRITE, Access::MEMORY_READ | Access::MEMORY_WRITE | Access::HOST_READ);
        let mut memory = vk::MemoryBarrier::default().src_access_mask(before).dst_access_mask(after);
        let (count, ignored) = (u32::from(image.is_some()), vk::QUEUE_FAMILY_IGNORED);
        let image = image.unwrap_or_default().src_access_mask(before).dst_access_mask(after);
        let mut image = image.src_queue_family_index(ignored).dst_queue_family_index(ignored);
        let (from, to) = (Stage::ALL_COMMANDS.as_raw(), (Stage::ALL_COMMANDS | Stage::HOST).as_raw());
        let arguments = slots![from, to, 0u32, 1u32, &raw mut memory, 0u32, 0u64, count, &raw mut image];
        // SAFETY: each pointer leads to as many barriers as its count says.
        unsafe { self.run(Command::CmdPipelineBarrier, &arguments) }
    }
}
