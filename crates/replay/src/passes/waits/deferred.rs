//! Timeline semaphores that the program has destroyed, and that replay destroys a little later.
//!
//! Where Mesa emulates timelines, its queue thread still touches a semaphore after it has signalled the submission's
//! fence. A program seldom destroys the semaphore soon enough to hang that thread, but a replay has nothing else to do.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ash::vk;

use crate::Result;
use crate::pass::{Below, Issuer};

const DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct DeferredSemaphores(VecDeque<(vk::Semaphore, Instant)>);

impl DeferredSemaphores {
    pub fn add(&mut self, semaphore: vk::Semaphore, below: &mut Below<'_>) -> Result<()> {
        self.0.push_back((semaphore, Instant::now()));
        self.destroy_older_than(DELAY, below)
    }

    pub fn destroy_older_than(&mut self, age: Duration, below: &mut Below<'_>) -> Result<()> {
        let due = self.0.partition_point(|(_, since)| since.elapsed() >= age);
        self.0.drain(..due).try_for_each(|(semaphore, _)| below.destroy(semaphore))
    }
}
