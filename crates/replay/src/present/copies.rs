//! Replay's own submissions, which copy presented images. They go through the lower passes, which know the real queues.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::{Command, Id};

use super::screen::Arriving;
use super::{Picture, Screen};
use crate::host_buffer::HostBuffer;
use crate::pass::Below;
use crate::{Error, Result, slots};

/// Copies that may be unfinished before replay waits for the oldest.
const MOST_IN_FLIGHT: usize = 4;

pub const COLOUR: vk::ImageSubresourceLayers = vk::ImageSubresourceLayers {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    mip_level: 0,
    base_array_layer: 0,
    layer_count: 1,
};

/// A queue and its family, as the program knew them.
#[derive(Clone, Copy)]
pub struct Queue {
    pub handle: vk::Queue,
    pub family: u32,
    /// Whether it takes graphics commands.
    pub draws: bool,
}

/// An image that a frame shows.
#[derive(Clone, Copy)]
pub struct Source {
    pub id: Id,
    pub image: vk::Image,
    pub format: vk::Format,
    pub extent: vk::Extent2D,
    pub layout: Layout,
}

#[derive(Default)]
pub struct Submission<'a> {
    pub waits: &'a [vk::Semaphore],
    pub commands: &'a [vk::CommandBuffer],
    pub signals: &'a [vk::Semaphore],
    pub fence: vk::Fence,
}

impl Submission<'_> {
    pub fn submit(self, queue: vk::Queue, below: &mut Below<'_>) -> Result<()> {
        let arena = below.arena();
        let stages = arena.zeroed(self.waits.len() * size_of::<Stage>()).cast::<Stage>();
        let mut info = vk::SubmitInfo {
            wait_semaphore_count: self.waits.len() as u32,
            p_wait_semaphores: arena.copy(self.waits),
            p_wait_dst_stage_mask: stages,
            command_buffer_count: self.commands.len() as u32,
            p_command_buffers: arena.copy(self.commands),
            signal_semaphore_count: self.signals.len() as u32,
            p_signal_semaphores: arena.copy(self.signals),
            ..Default::default()
        };
        // SAFETY: each array is the arena's, so writable, and as long as its count.
        unsafe {
            (0..self.waits.len()).for_each(|at| stages.add(at).write(Stage::ALL_COMMANDS));
            below.run(Command::QueueSubmit, &slots![queue, 1, &raw mut info, self.fence])
        }
    }
}

/// One submission's command buffer and what it needs until it is done.
pub struct Job {
    family: u32,
    pub commands: vk::CommandBuffer,
    fence: vk::Fence,
    submitted: bool,
    buffer: Option<HostBuffer>,
}

impl Job {
    fn wait(&mut self, screen: &Screen, below: &mut Below<'_>) -> Result<()> {
        if !std::mem::take(&mut self.submitted) {
            return Ok(());
        }
        let mut fence = self.fence;
        // SAFETY: the fence is live and was submitted.
        let waited =
            unsafe { below.run(Command::WaitForFences, &slots![below.device(), 1, &raw mut fence, 1, u64::MAX]) };
        waited.and(screen.collect_through(below.device(), self.fence))
    }

    /// Makes all earlier writes visible to the `next` accesses, with a transition if there is one.
    pub fn barrier(
        &self,
        next: (Stage, Access),
        transition: Option<(vk::Image, [Layout; 2])>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE).dst_access_mask(next.1);
        let (image, [old_layout, new_layout]) = transition.unwrap_or_default();
        let mut change = vk::ImageMemoryBarrier {
            src_access_mask: Access::MEMORY_WRITE,
            dst_access_mask: next.1,
            old_layout,
            new_layout,
            src_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            dst_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            image,
            subresource_range: whole(),
            ..Default::default()
        };
        let (from, to, changes) = (Stage::ALL_COMMANDS.as_raw(), next.0.as_raw(), u32::from(transition.is_some()));
        let args = slots![self.commands, from, to, 0, 1, &raw mut memory, 0, 0, changes, &raw mut change];
        // SAFETY: the command buffer is recording, and both barriers outlive the call.
        unsafe { below.run(Command::CmdPipelineBarrier, &args) }
    }

    pub fn submit(&mut self, queue: Queue, with: Submission<'_>, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the command buffer is recording.
        unsafe { below.run(Command::EndCommandBuffer, &slots![self.commands]) }?;
        Submission { commands: &[self.commands], fence: self.fence, ..with }.submit(queue.handle, below)?;
        self.submitted = true;
        Ok(())
    }
}

/// The first level and layer of a colour image.
pub fn whole() -> vk::ImageSubresourceRange {
    vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1).layer_count(1)
}

#[derive(Default)]
pub struct Copies {
    pools: HashMap<u32, vk::CommandPool>,
    /// The oldest first.
    jobs: VecDeque<Job>,
}

impl Copies {
    /// A job that is recording, for a queue of this family.
    pub fn begin(&mut self, family: u32, screen: &Screen, below: &mut Below<'_>) -> Result<&mut Job> {
        let alike = |job: &Job| job.family == family;
        let oldest = self.jobs.iter().position(alike);
        let oldest = oldest.filter(|_| self.jobs.iter().filter(|job| alike(job)).count() >= MOST_IN_FLIGHT);
        let job = match oldest.and_then(|at| self.jobs.remove(at)) {
            Some(job) => job,
            None => self.create_job(family, below)?,
        };
        self.jobs.push_back(job);
        let newest = self.jobs.len() - 1;
        let job = &mut self.jobs[newest];
        job.wait(screen, below)?;
        let mut begin = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        let mut fence = job.fence;
        // SAFETY: the device is done with the fence and the command buffer, whose pool lets it be begun again.
        unsafe {
            below.run(Command::ResetFences, &slots![below.device(), 1, &raw mut fence])?;
            below.run(Command::BeginCommandBuffer, &slots![job.commands, &raw mut begin])?;
        }
        Ok(job)
    }

    fn create_job(&mut self, family: u32, below: &mut Below<'_>) -> Result<Job> {
        let mut commands = vk::CommandBuffer::null();
        // SAFETY: each create info is its command's, and one command buffer is asked for.
        let fence = unsafe {
            if let Entry::Vacant(entry) = self.pools.entry(family) {
                let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
                let info = vk::CommandPoolCreateInfo::default().flags(flags).queue_family_index(family);
                entry.insert(below.create(Command::CreateCommandPool, info)?);
            }
            let mut info =
                vk::CommandBufferAllocateInfo::default().command_pool(self.pools[&family]).command_buffer_count(1);
            below.run(Command::AllocateCommandBuffers, &slots![below.device(), &raw mut info, &raw mut commands])?;
            below.create(Command::CreateFence, vk::FenceCreateInfo::default())?
        };
        Ok(Job { family, commands, fence, submitted: false, buffer: None })
    }

    /// Starts copying an image to the host. The screen has the picture once the copy is done.
    pub fn read_back(
        &mut self,
        source: &Source,
        queue: Queue,
        waits: &[vk::Semaphore],
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Source { id, image, format, extent: vk::Extent2D { width, height }, layout } = *source;
        let texel = ImageFormat::of(format).ok_or_else(|| Error::invalid("it shows an image of an unknown format"))?;
        let size = width as usize * height as usize * texel.block_bytes as usize;
        let job = self.begin(queue.family, screen, below)?;
        if let Some(small) = job.buffer.take_if(|buffer| buffer.size() < size) {
            // The job's last copy is done.
            small.destroy(below.driver());
        }
        let host = match &mut job.buffer {
            Some(host) => host,
            none => none.insert(HostBuffer::for_reading(below.driver(), size as u64)?),
        };
        let (buffer, memory, texels) = (host.buffer, host.memory, &raw const host.bytes()[..size]);
        let mut region = vk::BufferImageCopy::default().image_subresource(COLOUR).image_extent(source.extent.into());
        let readable = if layout == Layout::GENERAL { layout } else { Layout::TRANSFER_SRC_OPTIMAL };
        let change = |layouts| (readable != layout).then_some((image, layouts));
        job.barrier(
            (Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE),
            change([layout, readable]),
            below,
        )?;
        let args = slots![job.commands, image, readable.as_raw(), buffer, 1, &raw mut region];
        // SAFETY: the buffer has room for the image's first layer.
        unsafe { below.run(Command::CmdCopyImageToBuffer, &args) }?;
        job.barrier(
            (Stage::ALL_COMMANDS | Stage::HOST, Access::MEMORY_READ | Access::MEMORY_WRITE),
            change([readable, layout]),
            below,
        )?;
        job.submit(queue, Submission { waits, ..Submission::default() }, below)?;
        let picture = Picture { frame: below.position.frame, image: id, width, height, format, texels: Vec::new() };
        let (device, api) = (below.device(), below.driver().api.fp_v1_0());
        let (wait, invalidate) = (api.wait_for_fences, api.invalidate_mapped_memory_ranges);
        // SAFETY: a job is waited for, which collects its picture, before its fence or buffer is used again or destroyed.
        unsafe { screen.expect(Arriving { picture, texels, memory, device, fence: job.fence, wait, invalidate }) };
        Ok(())
    }

    /// Waits for every job, even after one has failed.
    pub fn wait(&mut self, screen: &Screen, below: &mut Below<'_>) -> Result<()> {
        let results: Vec<_> = self.jobs.iter_mut().map(|job| job.wait(screen, below)).collect();
        results.into_iter().collect()
    }

    pub fn destroy(mut self, screen: &Screen, below: &mut Below<'_>) -> Result<()> {
        let finished = self.wait(screen, below);
        // SAFETY: the device is done with every job, or lost.
        unsafe {
            for job in self.jobs {
                job.buffer.into_iter().for_each(|buffer| buffer.destroy(below.driver()));
                below.destroy_raw(Command::DestroyFence, job.fence)?;
            }
            self.pools.into_values().try_for_each(|pool| below.destroy_raw(Command::DestroyCommandPool, pool))?;
        }
        finished
    }
}
