//! The program's semaphores and fences that replay's own submissions use.
//!
//! An acquire or a present is no submission to the program, which may destroy what it gave them without waiting for any
//! queue. The driver gets such an object back only once those submissions are done. Replay does not wait for that, as
//! the queue may itself be waiting for the rest of the trace.

use std::collections::VecDeque;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;

use super::copies::Submission;
use crate::pass::{self, Below};
use crate::{Result, slots};

/// The command that destroys an object, and its handle.
type Object = (Command, u64);

#[derive(Default)]
pub struct Borrowed {
    /// The queues that have been given each object.
    users: FxHashMap<Object, Vec<vk::Queue>>,
    /// What the program has destroyed, oldest first, with a fence behind the work on each of its queues.
    destroyed: VecDeque<(Object, Vec<vk::Fence>)>,
}

impl Borrowed {
    pub fn note(&mut self, queue: vk::Queue, semaphores: &[vk::Semaphore], fences: &[vk::Fence]) {
        let semaphores = semaphores.iter().map(|semaphore| (Command::DestroySemaphore, semaphore.as_raw()));
        let objects = semaphores.chain(fences.iter().map(|fence| (Command::DestroyFence, fence.as_raw())));
        for object in objects.filter(|(_, handle)| *handle != 0) {
            let queues = self.users.entry(object).or_default();
            if !queues.contains(&queue) {
                queues.push(queue);
            }
        }
    }

    /// Takes over the destruction of an object, if it is one of these.
    pub fn destroy_later(&mut self, object: Object, below: &mut Below<'_>) -> Result<bool> {
        let Some(queues) = self.users.remove(&object) else { return Ok(false) };
        let mut markers = Vec::new();
        let marked = queues.into_iter().try_for_each(|queue| {
            // SAFETY: this is the create info of a fence.
            let fence = unsafe { below.create(Command::CreateFence, vk::FenceCreateInfo::default()) }?;
            markers.push(fence);
            Submission { fence, ..Submission::default() }.submit(queue, below)
        });
        self.destroyed.push_back((object, markers));
        marked.and_then(|()| self.destroy_finished(below)).map(|()| true)
    }

    pub fn destroy_finished(&mut self, below: &mut Below<'_>) -> Result<()> {
        while let Some((_, markers)) = self.destroyed.front_mut() {
            let args = slots![below.device(), markers.len(), markers.as_mut_ptr(), vk::TRUE, 0];
            // SAFETY: the fences are live until their entry is taken out, and the count is their number.
            let returned = unsafe { below.call(Command::WaitForFences, &args) }?;
            if returned != pass::SUCCESS {
                return pass::check(Command::WaitForFences, returned);
            }
            self.destroy_oldest(below)?;
        }
        Ok(())
    }

    /// For the end of the device, whose queues wait for nothing any more.
    pub fn destroy_all(&mut self, below: &mut Below<'_>) -> Result<()> {
        if self.destroyed.is_empty() {
            return Ok(());
        }
        // SAFETY: the call takes only the device.
        let idle = unsafe { below.run(Command::DeviceWaitIdle, &slots![below.device()]) };
        idle.and((0..self.destroyed.len()).try_for_each(|_| self.destroy_oldest(below)))
    }

    fn destroy_oldest(&mut self, below: &mut Below<'_>) -> Result<()> {
        let Some(((command, handle), markers)) = self.destroyed.pop_front() else { return Ok(()) };
        // SAFETY: both callers have seen the markers signalled or the device lost, and only this entry had the objects.
        unsafe {
            below.call(command, &slots![below.device(), handle])?;
            markers.into_iter().try_for_each(|marker| below.destroy_raw(Command::DestroyFence, marker))
        }
    }
}
