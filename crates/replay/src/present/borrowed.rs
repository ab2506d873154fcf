//! The program's semaphores and fences that replay's own submissions use.
//!
//! An acquire or a present is no submission to the program, which may destroy what it gave them without waiting for any
//! queue. The driver gets such an object back only once those submissions are done. Replay does not wait for that, as
//! the queue may itself be waiting for the rest of the trace.

use std::collections::VecDeque;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;

use super::copies::Submission;
use crate::Result;
use crate::pass::{Below, Issuer, Outgoing};

type Object = (vk::ObjectType, u64);

fn object<H: Handle>(handle: H) -> Object {
    (H::TYPE, handle.as_raw())
}

#[derive(Default)]
pub struct Borrowed {
    /// The queues that have been given each object.
    users: FxHashMap<Object, Vec<vk::Queue>>,
    /// What the program has destroyed, oldest first, with a fence behind the work on each of its queues.
    destroyed: VecDeque<(Object, Vec<vk::Fence>)>,
}

impl Borrowed {
    pub fn note(&mut self, queue: vk::Queue, semaphores: &[vk::Semaphore], fences: &[vk::Fence]) {
        let objects = semaphores.iter().copied().map(object).chain(fences.iter().copied().map(object));
        for object in objects.filter(|(_, handle)| *handle != 0) {
            let queues = self.users.entry(object).or_default();
            if !queues.contains(&queue) {
                queues.push(queue);
            }
        }
    }

    /// Takes over the destruction of an object, if it is one of these.
    pub fn destroy_later(&mut self, handle: impl Handle, below: &mut Below<'_>) -> Result<bool> {
        let object = object(handle);
        let Some(queues) = self.users.remove(&object) else { return Ok(false) };
        let mut fences = Vec::new();
        let submitted = queues.into_iter().try_for_each(|queue| {
            let fence = below.create_fence(&vk::FenceCreateInfo::default())?;
            fences.push(fence);
            Submission { fence, ..Submission::default() }.submit(queue, below)
        });
        self.destroyed.push_back((object, fences));
        submitted.and_then(|()| self.destroy_finished(below)).map(|()| true)
    }

    pub fn destroy_finished(&mut self, below: &mut Below<'_>) -> Result<()> {
        while let Some((_, fences)) = self.destroyed.front()
            && below.wait_for_fences(fences, true, 0)? == vk::Result::SUCCESS
        {
            self.destroy_oldest(below)?;
        }
        Ok(())
    }

    /// For the end of the device, whose queues wait for nothing any more.
    pub fn destroy_all(&mut self, below: &mut Below<'_>) -> Result<()> {
        if self.destroyed.is_empty() {
            return Ok(());
        }
        let idle = below.device_wait_idle();
        idle.and((0..self.destroyed.len()).try_for_each(|_| self.destroy_oldest(below)))
    }

    /// Its fences must be signalled, or the device lost.
    fn destroy_oldest(&mut self, below: &mut Below<'_>) -> Result<()> {
        let Some(((ty, handle), fences)) = self.destroyed.pop_front() else { return Ok(()) };
        below.destroy_as(ty, handle)?;
        fences.into_iter().try_for_each(|fence| below.destroy(fence))
    }
}
