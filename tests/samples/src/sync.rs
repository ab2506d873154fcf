//! Fences, semaphores, events and queries.

use crate::{Commands, Gpu};
use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use std::time::{Duration, Instant};

/// How long any wait may take before the sample gives up.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks until the answer is yes.
#[track_caller]
pub fn poll(mut ready: impl FnMut() -> bool) {
    let start = Instant::now();
    while !ready() {
        assert!(start.elapsed() < PATIENCE, "a poll never succeeded");
        std::thread::sleep(Duration::from_micros(200));
    }
}

impl Gpu {
    pub fn fence(&self, signalled: bool) -> vk::Fence {
        let flags = if signalled { vk::FenceCreateFlags::SIGNALED } else { vk::FenceCreateFlags::empty() };
        self.own(raw!(self.device.create_fence(&vk::FenceCreateInfo::default().flags(flags), None)))
    }

    /// Waits for a fence and resets it.
    pub fn finish(&self, fence: vk::Fence) {
        raw!(self.device.wait_for_fences(&[fence], true, PATIENCE.as_nanos() as u64)).expect("waiting for a fence");
        raw!(self.device.reset_fences(&[fence])).expect("resetting a fence");
    }

    pub fn wait_idle(&self) {
        raw!(self.device.device_wait_idle()).expect("waiting for the device");
    }

    pub fn semaphore(&self) -> vk::Semaphore {
        self.own(raw!(self.device.create_semaphore(&Default::default(), None)))
    }

    pub fn timeline(&self) -> vk::Semaphore {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        self.own(raw!(self.device.create_semaphore(&vk::SemaphoreCreateInfo::default().push_next(&mut kind), None)))
    }

    pub fn signal(&self, semaphore: vk::Semaphore, value: u64) {
        let info = vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(value);
        raw!(self.device.signal_semaphore(&info)).expect("signalling a semaphore");
    }

    pub fn wait_for(&self, semaphore: vk::Semaphore, value: u64) {
        let (semaphores, values) = ([semaphore], [value]);
        let info = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
        raw!(self.device.wait_semaphores(&info, PATIENCE.as_nanos() as u64)).expect("waiting for a semaphore");
    }

    pub fn event(&self) -> vk::Event {
        self.own(raw!(self.device.create_event(&Default::default(), None)))
    }

    pub fn queries(&self, kind: vk::QueryType, count: u32) -> vk::QueryPool {
        let info = vk::QueryPoolCreateInfo::default().query_type(kind).query_count(count);
        self.own(raw!(self.device.create_query_pool(&info, None)))
    }
}

impl Commands<'_> {
    /// Waits for an event that is set at `stage`, and for the writes made there.
    pub fn wait_event(self, event: vk::Event, stage: Stage) {
        let written = if stage == Stage::HOST { Access::HOST_WRITE } else { Access::MEMORY_WRITE };
        let barrier = [vk::MemoryBarrier::default().src_access_mask(written).dst_access_mask(Access::MEMORY_READ)];
        raw!(self.gpu.device.cmd_wait_events(self.raw, &[event], stage, Stage::ALL_COMMANDS, &barrier, &[], &[]));
    }
}
