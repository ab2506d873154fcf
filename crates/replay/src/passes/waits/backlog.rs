//! Which submitted work can finish without anything that is still to come in the trace.
//!
//! Replay shows a frame with work of its own on the program's queue, and may have to wait for that work. Behind a
//! submission that waits for a later call it would wait for ever, so such a submission is held back from the driver.

use ash::vk::{self, Handle};
use rustc_hash::FxHashSet;
use vkreplay_formats::Command::{AcquireNextImage2KHR, AcquireNextImageKHR, QueuePresentKHR};
use vkreplay_formats::typed::Decoded;
use vkreplay_state::order::{Scheduler, Submission};

use crate::Result;
use crate::pass::{Below, SUCCESS};
use crate::passes::batches::{self, HeldBatch};

/// A batch that cannot run yet.
pub struct Blocked {
    fence: vk::Fence,
    /// `None` if the driver has it already.
    call: Option<HeldBatch>,
}

#[derive(Default)]
pub struct Backlog {
    pub scheduler: Scheduler<Blocked>,
    /// Whether blocked batches are kept from the driver.
    holds_back: bool,
    /// The fences that are signalled or sure to be.
    signalled: FxHashSet<vk::Fence>,
    used_queues: Vec<vk::Queue>,
}

impl Backlog {
    pub fn new(holds_back: bool) -> Self {
        Self { holds_back, ..Self::default() }
    }

    pub fn submit(&mut self, submission: Submission<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let queue = submission.queue();
        if !self.used_queues.contains(&queue) {
            self.used_queues.push(queue);
        }
        if self.goes_first(submission, below)? || self.scheduler.admit(queue, submission) {
            self.set_fence(submission.fence(), true);
        } else if self.holds_back {
            batches::split(submission, below.arena(), |batch, call| {
                self.scheduler.hold(queue, batch, Blocked { fence: batch.fence, call: Some(call) })
            });
            return self.release(below).map(|()| SUCCESS);
        } else {
            for batch in submission.batches() {
                self.scheduler.hold(queue, batch, Blocked { fence: batch.fence, call: None });
            }
        }
        let returned = below.forward(submission.call())?;
        self.release(below).map(|()| returned)
    }

    /// Whether a submission goes ahead of its queue's held batches. Those that stand in for an acquire or a present
    /// do, and they use no timeline.
    fn goes_first(&mut self, submission: Submission<Decoded<'_>>, below: &mut Below<'_>) -> Result<bool> {
        let stands_in =
            matches!(below.position.command, Some(AcquireNextImageKHR | AcquireNextImage2KHR | QueuePresentKHR));
        if !(self.holds_back && stands_in && self.scheduler.is_holding()) {
            return Ok(false);
        }
        // A binary semaphore's signal must reach the driver before its wait does. Then nothing can be held back.
        let mut waits = submission.batches().flat_map(|batch| batch.waits());
        if waits.any(|wait| self.scheduler.holds_signal(wait.semaphore)) {
            self.holds_back = false;
            let mut held = self.scheduler.held_mut().filter_map(|blocked| blocked.call.take());
            held.try_for_each(|call| call.send(below))?;
        }
        Ok(self.holds_back && self.scheduler.is_blocked(submission.queue()))
    }

    /// Sends down the batches that can now run.
    pub fn release(&mut self, below: &mut Below<'_>) -> Result<()> {
        while let Some(Blocked { fence, call }) = self.scheduler.pop_ready() {
            self.set_fence(fence, true);
            call.map_or(Ok(()), |call| call.send(below))?;
        }
        Ok(())
    }

    /// Whether work that replay submits itself is sure not to end up behind a timeline wait.
    pub fn lets_pass(&self, queue: vk::Queue) -> bool {
        self.holds_back || !self.scheduler.is_blocked(queue)
    }

    /// The queues that were used and are not blocked.
    pub fn free_queues(&self) -> impl Iterator<Item = vk::Queue> {
        self.used_queues.iter().copied().filter(|queue| !self.scheduler.is_blocked(*queue))
    }

    pub fn set_fence(&mut self, fence: vk::Fence, is_signalled: bool) {
        if !is_signalled {
            self.signalled.remove(&fence);
        } else if !fence.is_null() {
            self.signalled.insert(fence);
        }
    }

    pub fn will_signal(&self, fence: vk::Fence) -> bool {
        self.signalled.contains(&fence)
    }

    /// Whether a fence belongs to a batch that cannot run yet.
    pub fn blocks(&self, fence: vk::Fence) -> bool {
        self.scheduler.held().any(|blocked| blocked.fence == fence)
    }
}
