//! Recording and submitting. Each helper that writes ends with a full barrier, so samples need none of their own.

use crate::{Buffer, Gpu, Queue, bytes};
use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use std::sync::Mutex;

#[derive(Clone, Copy)]
pub struct Commands<'a> {
    pub gpu: &'a Gpu,
    pub raw: vk::CommandBuffer,
}

/// What [`Gpu::run`] reuses.
pub(crate) struct Scratch(vk::CommandBuffer, vk::Fence);

/// How to submit. Semaphores come with their timeline values; 0 marks a binary one.
#[derive(Default, Clone, Copy)]
pub struct Submit<'a> {
    pub queue: Option<&'a Queue>,
    pub wait: Option<(vk::Semaphore, u64)>,
    pub signal: Option<(vk::Semaphore, u64)>,
    pub fence: vk::Fence,
}

impl Submit<'_> {
    pub fn fenced(fence: vk::Fence) -> Self {
        Self { fence, ..Self::default() }
    }
}

impl Gpu {
    /// A primary command buffer for the first queue.
    pub fn commands(&self) -> Commands<'_> {
        self.commands_for(&self.queues[0], vk::CommandBufferLevel::PRIMARY)
    }

    /// A command buffer in a pool of its own, so that any thread may record it.
    pub fn commands_for(&self, queue: &Queue, level: vk::CommandBufferLevel) -> Commands<'_> {
        let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
        let info = vk::CommandPoolCreateInfo::default().flags(flags).queue_family_index(queue.family);
        let pool = self.own(raw!(self.device.create_command_pool(&info, None)));
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).level(level).command_buffer_count(1);
        Commands { gpu: self, raw: raw!(self.device.allocate_command_buffers(&info)).expect("allocating commands")[0] }
    }

    /// Records, submits and waits.
    pub fn run(&self, record: impl FnOnce(Commands)) {
        self.run_with(Submit::default(), record);
    }

    /// As [`Gpu::run`], with the semaphores of `submit`.
    pub fn run_with(&self, submit: Submit, record: impl FnOnce(Commands)) {
        let scratch = self.scratch.get_or_init(|| Mutex::new(Scratch(self.commands().raw, self.fence(false))));
        let scratch = scratch.lock().unwrap();
        Commands { gpu: self, raw: scratch.0 }.record(record).submit(Submit { fence: scratch.1, ..submit });
        self.finish(scratch.1);
    }
}

impl Commands<'_> {
    pub fn begin(self) {
        self.begin_with(&Default::default());
    }

    pub fn begin_with(self, info: &vk::CommandBufferBeginInfo) {
        raw!(self.gpu.device.begin_command_buffer(self.raw, info)).expect("beginning commands");
    }

    pub fn end(self) {
        raw!(self.gpu.device.end_command_buffer(self.raw)).expect("ending commands");
    }

    pub fn record(self, record: impl FnOnce(Self)) -> Self {
        self.begin();
        record(self);
        self.end();
        self
    }

    pub fn submit(self, submit: Submit) {
        let (waits, wait_values): (Vec<_>, Vec<_>) = submit.wait.into_iter().unzip();
        let (signals, signal_values): (Vec<_>, Vec<_>) = submit.signal.into_iter().unzip();
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let buffers = [self.raw];
        let mut info = vk::SubmitInfo::default()
            .command_buffers(&buffers)
            .wait_dst_stage_mask(&[Stage::ALL_COMMANDS])
            .wait_semaphores(&waits)
            .signal_semaphores(&signals);
        if wait_values.iter().chain(&signal_values).any(|&value| value > 0) {
            info = info.push_next(&mut values);
        }
        let queue = submit.queue.unwrap_or(&self.gpu.queues[0]).raw.lock().unwrap();
        raw!(self.gpu.device.queue_submit(*queue, &[info], submit.fence)).expect("submitting");
    }

    /// Makes every earlier write visible to later commands and to the host.
    pub fn barrier(self) {
        let all = vk::MemoryBarrier::default()
            .src_access_mask(Access::MEMORY_WRITE)
            .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE | Access::HOST_READ);
        self.barriers(&[all], &[], &[]);
    }

    pub fn barriers(
        self,
        memory: &[vk::MemoryBarrier],
        buffers: &[vk::BufferMemoryBarrier],
        images: &[vk::ImageMemoryBarrier],
    ) {
        let (from, to) = (Stage::ALL_COMMANDS, Stage::ALL_COMMANDS | Stage::HOST);
        raw!(self.gpu.device.cmd_pipeline_barrier(self.raw, from, to, Default::default(), memory, buffers, images));
    }

    /// One half of a transfer of ownership: record it on both queues.
    pub fn hand_over(self, buffer: &Buffer, from: &Queue, to: &Queue) {
        let barrier = vk::BufferMemoryBarrier::default()
            .src_access_mask(Access::MEMORY_WRITE)
            .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE)
            .src_queue_family_index(from.family)
            .dst_queue_family_index(to.family)
            .buffer(buffer.raw)
            .size(vk::WHOLE_SIZE);
        self.barriers(&[], &[barrier], &[]);
    }

    pub fn copy(self, from: &Buffer, from_word: usize, to: &Buffer, to_word: usize, count: usize) {
        let [src_offset, dst_offset, size] = [from_word, to_word, count].map(|words| words as u64 * 4);
        raw!(self.gpu.device.cmd_copy_buffer(
            self.raw,
            from.raw,
            to.raw,
            &[vk::BufferCopy { src_offset, dst_offset, size }]
        ));
        self.barrier();
    }

    pub fn fill(self, buffer: &Buffer, first: usize, count: usize, value: u32) {
        raw!(self.gpu.device.cmd_fill_buffer(self.raw, buffer.raw, first as u64 * 4, count as u64 * 4, value));
        self.barrier();
    }

    pub fn update(self, buffer: &Buffer, first: usize, words: &[u32]) {
        raw!(self.gpu.device.cmd_update_buffer(self.raw, buffer.raw, first as u64 * 4, bytes(words)));
        self.barrier();
    }

    /// Sets push constants, for a layout made by [`Gpu::pipeline_layout`].
    pub fn push(self, layout: vk::PipelineLayout, words: &[u32]) {
        raw!(self.gpu.device.cmd_push_constants(self.raw, layout, vk::ShaderStageFlags::ALL, 0, bytes(words)));
    }

    /// Binds sets for compute.
    pub fn bind_sets(self, layout: vk::PipelineLayout, first: u32, sets: &[vk::DescriptorSet], offsets: &[u32]) {
        raw!(self.gpu.device.cmd_bind_descriptor_sets(
            self.raw,
            vk::PipelineBindPoint::COMPUTE,
            layout,
            first,
            sets,
            offsets
        ));
    }

    pub fn dispatch(self, pipeline: vk::Pipeline, groups: u32) {
        raw!(self.gpu.device.cmd_bind_pipeline(self.raw, vk::PipelineBindPoint::COMPUTE, pipeline));
        raw!(self.gpu.device.cmd_dispatch(self.raw, groups, 1, 1));
        self.barrier();
    }
}
