//! Replay's own submissions, which copy presented images. They go through the lower passes, which know the real queues.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;

use super::picture::Picture;
use super::queues::Queue;
use super::screen::{Arriving, Screen};
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Issuer, Outgoing};
use crate::{Error, Result};

/// Copies that may be unfinished before replay waits for the oldest.
const MOST_IN_FLIGHT: usize = 4;

pub const COLOUR: vk::ImageSubresourceLayers = vk::ImageSubresourceLayers {
    aspect_mask: vk::ImageAspectFlags::COLOR,
    mip_level: 0,
    base_array_layer: 0,
    layer_count: 1,
};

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
        let stages = vec![Stage::ALL_COMMANDS; self.waits.len()];
        let info = vk::SubmitInfo::default()
            .wait_semaphores(self.waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(self.commands)
            .signal_semaphores(self.signals);
        below.queue_submit(queue, &[info], self.fence)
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
        let waited = below.wait_for_fences(&[self.fence], true, u64::MAX);
        waited.and(screen.collect_through(below.device(), self.fence))
    }

    /// Makes all earlier writes visible to the `next` accesses, with a transition if there is one.
    pub fn barrier(
        &self,
        next: (Stage, Access),
        transition: Option<(vk::Image, [Layout; 2])>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (stage, access) = next;
        let memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE).dst_access_mask(access);
        let change = transition.map(|(image, [old_layout, new_layout])| vk::ImageMemoryBarrier {
            src_access_mask: Access::MEMORY_WRITE,
            dst_access_mask: access,
            old_layout,
            new_layout,
            src_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            dst_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
            image,
            subresource_range: first_subresource(),
            ..Default::default()
        });
        let flags = vk::DependencyFlags::empty();
        below.cmd_pipeline_barrier(self.commands, Stage::ALL_COMMANDS, stage, flags, &[memory], &[], change.as_slice())
    }

    pub fn submit(&mut self, queue: Queue, with: Submission<'_>, below: &mut Below<'_>) -> Result<()> {
        below.end_command_buffer(self.commands)?;
        Submission { commands: &[self.commands], fence: self.fence, ..with }.submit(queue.handle, below)?;
        self.submitted = true;
        Ok(())
    }
}

/// The first level and layer of a colour image.
pub fn first_subresource() -> vk::ImageSubresourceRange {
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
        let begin = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        below.reset_fences(&[job.fence])?;
        below.begin_command_buffer(job.commands, &begin)?;
        Ok(job)
    }

    fn create_job(&mut self, family: u32, below: &mut Below<'_>) -> Result<Job> {
        let pool = match self.pools.entry(family) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
                let info = vk::CommandPoolCreateInfo::default().flags(flags).queue_family_index(family);
                *entry.insert(below.create_command_pool(&info)?)
            }
        };
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = below.allocate_command_buffers(&info)?[0];
        let fence = below.create_fence(&vk::FenceCreateInfo::default())?;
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
        let region = vk::BufferImageCopy::default().image_subresource(COLOUR).image_extent(source.extent.into());
        let readable = if layout == Layout::GENERAL { layout } else { Layout::TRANSFER_SRC_OPTIMAL };
        let change = |layouts| (readable != layout).then_some((image, layouts));
        job.barrier(
            (Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE),
            change([layout, readable]),
            below,
        )?;
        below.cmd_copy_image_to_buffer(job.commands, image, readable, buffer, &[region])?;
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
        for job in self.jobs {
            job.buffer.into_iter().for_each(|buffer| buffer.destroy(below.driver()));
            below.destroy(job.fence)?;
        }
        self.pools.into_values().try_for_each(|pool| below.destroy(pool))?;
        finished
    }
}
