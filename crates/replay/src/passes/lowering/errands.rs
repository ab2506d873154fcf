//! Work of replay's own that has to be done before the trace goes on, on one of the program's queues.

use std::collections::VecDeque;

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout};

use crate::Result;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Issuer, Outgoing};
use crate::setup::DevicePlan;

#[derive(Default)]
pub struct Errands {
    family: u32,
    /// Then all later work comes after an errand without anyone waiting for it.
    is_only_queue: bool,
    running: VecDeque<Errand>,
}

struct Errand {
    pool: vk::CommandPool,
    fence: vk::Fence,
    staging: Option<HostBuffer>,
}

impl Errands {
    /// On a graphics queue if the program has one. `None` for a device without queues.
    pub fn plan(plan: &DevicePlan<'_>) -> Option<Self> {
        let queues = plan.info.queue_create_infos().to_raw();
        let has_graphics = |queue: &&vk::DeviceQueueCreateInfo| {
            let family = plan.captured.queue_families.get(queue.queue_family_index as usize);
            queue.flags.is_empty() && family.is_some_and(|family| family.queue_flags.contains(vk::QueueFlags::GRAPHICS))
        };
        let chosen = queues.iter().find(has_graphics).or(queues.first())?;
        Some(Self {
            is_only_queue: queues.len() == 1 && chosen.queue_count == 1,
            ..Self::on(chosen.queue_family_index)
        })
    }

    /// Each is waited for.
    pub fn on(family: u32) -> Self {
        Self { family, ..Self::default() }
    }

    /// `record` gives the buffer that its commands read, if there is one.
    pub fn run(
        &mut self,
        below: &mut Below<'_>,
        record: impl FnOnce(vk::CommandBuffer, &mut Below<'_>) -> Result<Option<HostBuffer>>,
    ) -> Result<()> {
        let pool = below.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(self.family))?;
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = below.allocate_command_buffers(&info)?[0];
        below.begin_command_buffer(commands, &Default::default())?;
        let staging = record(commands, below)?;
        below.end_command_buffer(commands)?;
        let (fence, queue) = (below.create_fence(&Default::default())?, below.get_device_queue(self.family, 0)?);
        below.queue_submit(queue, &[vk::SubmitInfo::default().command_buffers(&[commands])], fence)?;
        self.running.push_back(Errand { pool, fence, staging });
        self.retire(!self.is_only_queue, below)
    }

    /// Frees those that have finished, or waits for all.
    pub fn retire(&mut self, waits: bool, below: &mut Below<'_>) -> Result<()> {
        while let Some(oldest) = self.running.front()
            && below.wait_for_fences(&[oldest.fence], true, if waits { u64::MAX } else { 0 })? == vk::Result::SUCCESS
            && let Some(Errand { pool, fence, staging }) = self.running.pop_front()
        {
            below.destroy(fence)?;
            below.destroy(pool)?;
            staging.into_iter().for_each(|staging| staging.destroy(below.driver()));
        }
        Ok(())
    }
}

/// Changes a layout, after all earlier work and before all later.
pub fn transition(
    commands: vk::CommandBuffer,
    image: vk::Image,
    range: vk::ImageSubresourceRange,
    [old, new]: [Layout; 2],
    below: &mut Below<'_>,
) -> Result<()> {
    let barrier = vk::ImageMemoryBarrier::default()
        .src_access_mask(Access::MEMORY_WRITE)
        .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE)
        .old_layout(old)
        .new_layout(new)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .image(image)
        .subresource_range(range);
    let all = vk::PipelineStageFlags::ALL_COMMANDS;
    below.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &[barrier])
}
