//! Keeps back the submissions that wait for a later part of the trace.
//!
//! Replay shows a frame with work of its own on the program's queue, and may have to wait for that work. Behind such a
//! submission it would wait for ever, so it goes first.

use std::collections::VecDeque;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::dispatch::Args;

use super::schedule::{Schedule, Step};
use super::submissions;
use crate::pass::{Below, SUCCESS};
use crate::{Result, held};

struct Batch {
    command: Command,
    args: Args,
    _contents: Arena,
}

impl Batch {
    fn send(self, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the arguments are a whole copy, and a program destroys nothing that its submitted work names.
        unsafe { below.run(self.command, &self.args) }
    }
}

#[derive(Default)]
pub struct Backlog {
    keeps_back: bool,
    /// In the order of submission.
    batches: VecDeque<Batch>,
    steps: Vec<Step>,
}

impl Backlog {
    pub fn new(keeps_back: bool) -> Self {
        Self { keeps_back, ..Self::default() }
    }

    /// # Safety
    /// `args` must be those of one of the commands that submit work.
    pub unsafe fn submit(
        &mut self,
        schedule: &mut Schedule,
        command: Command,
        args: &mut Args,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        use Command::{AcquireNextImage2KHR, AcquireNextImageKHR, QueuePresentKHR};
        let queue = vk::Queue::from_raw(args[0]);
        self.steps.clear();
        // SAFETY: the caller's promise.
        unsafe { submissions::steps(command, args, &mut self.steps) };
        let overtakes =
            matches!(below.position.command, Some(AcquireNextImageKHR | AcquireNextImage2KHR | QueuePresentKHR));
        // A binary semaphore's signal must reach the driver before its wait does.
        let needs_kept = |step: &Step| matches!(step, Step::Wait((semaphore, _)) if schedule.holds_signal(*semaphore, (!overtakes).then_some(queue)));
        if self.keeps_back && self.steps.iter().any(needs_kept) {
            self.keeps_back = false;
            std::mem::take(&mut self.batches).into_iter().try_for_each(|batch| batch.send(below))?;
        }
        let is_behind = self.batches.iter().any(|batch| batch.args[0] == args[0]);
        if is_behind && overtakes {
            schedule.overtake(&self.steps);
        } else {
            schedule.submit(queue, self.steps.iter().copied());
            if self.keeps_back && (is_behind || schedule.is_blocked(queue)) {
                self.batches.extend(submissions::batches(command, args).map(|args| {
                    let mut contents = Arena::default();
                    // SAFETY: a part of the call is as valid as the whole.
                    let args = unsafe { held::deep_copy(command, &args, &mut contents) };
                    Batch { command, args, _contents: contents }
                }));
                return self.release(schedule, below).map(|()| SUCCESS);
            }
        }
        // SAFETY: the caller's promise.
        let returned = unsafe { below.forward_raw(command, args) }?;
        self.release(schedule, below).map(|()| returned)
    }

    /// Whether work that replay submits itself is sure not to end up behind a timeline wait.
    pub fn lets_pass(&self, schedule: &Schedule, queue: vk::Queue) -> bool {
        self.keeps_back || !schedule.is_blocked(queue)
    }

    /// Sends down the batches that the schedule has let start.
    pub fn release(&mut self, schedule: &mut Schedule, below: &mut Below<'_>) -> Result<()> {
        for queue in schedule.started() {
            let oldest = self.batches.iter().position(|batch| batch.args[0] == queue.as_raw());
            oldest.and_then(|oldest| self.batches.remove(oldest)).map_or(Ok(()), |batch| batch.send(below))?;
        }
        Ok(())
    }
}
