//! Whether the program knows that the device has nothing left to do.

use std::collections::BTreeMap;

use ash::vk;

/// The queues whose work may be unfinished, each with the fence of its latest submission.
#[derive(Default)]
pub struct Busy(BTreeMap<vk::Queue, vk::Fence>);

/// What a wait has shown to be finished.
#[derive(Clone, Copy)]
pub enum Finished<'a> {
    Fences(&'a [vk::Fence]),
    Queue(vk::Queue),
    Device,
    /// Something that does not say so of a whole queue.
    Other,
}

impl Busy {
    pub fn submit(&mut self, queue: vk::Queue, fence: vk::Fence) {
        self.0.insert(queue, fence);
    }

    pub fn finish(&mut self, finished: Finished<'_>) {
        self.0.retain(|queue, fence| match finished {
            Finished::Fences(fences) => !fences.contains(fence),
            Finished::Queue(idle) => idle != *queue,
            Finished::Device => false,
            Finished::Other => true,
        });
    }

    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }
}
