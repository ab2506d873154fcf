//! Timeline semaphores that the program has destroyed, and that the driver gets back a little later.
//!
//! Where Mesa emulates timelines, its queue thread still touches a semaphore after it has signalled the submission's
//! fence. A program seldom destroys the semaphore soon enough to hang that thread, but a replay has nothing else to do.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ash::vk;
use vkreplay_formats::Command;

use crate::Result;
use crate::pass::Below;

const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Retired(VecDeque<(vk::Semaphore, Instant)>);

impl Retired {
    /// # Safety
    /// The semaphore must be live, and all work that uses it done.
    pub unsafe fn add(&mut self, semaphore: vk::Semaphore, below: &mut Below<'_>) -> Result<()> {
        self.0.push_back((semaphore, Instant::now()));
        self.destroy_older_than(GRACE, below)
    }

    pub fn destroy_older_than(&mut self, age: Duration, below: &mut Below<'_>) -> Result<()> {
        let due = self.0.partition_point(|(_, since)| since.elapsed() >= age);
        // SAFETY: only this list still has the semaphores.
        self.0
            .drain(..due)
            .try_for_each(|(semaphore, _)| unsafe { below.destroy_raw(Command::DestroySemaphore, semaphore) })
    }
}
