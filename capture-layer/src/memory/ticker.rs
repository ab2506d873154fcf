//! Brings the device's writes to a program that watches its mapping and makes no call.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Memory;
use super::busy::Finished;

const SHORTEST: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_millis(250);
/// It sleeps at least this many times as long as it works.
const REST: u32 = 16;

/// Runs until the device is gone. A program that waits by Vulkan's means keeps it asleep.
pub fn run(memory: &Weak<Memory>) {
    let (mut pause, mut seen) = (SHORTEST, 0);
    loop {
        std::thread::sleep(pause);
        let Some(memory) = memory.upgrade().filter(|memory| !memory.capture.is_exiting()) else { return };
        let started = Instant::now();
        let pulls = memory.pulls.load(Ordering::Relaxed);
        if std::mem::replace(&mut seen, pulls) != pulls {
            pause = SHORTEST;
        } else {
            memory.capture.guard(|| {
                memory.pull_mapped(Finished::Other);
                Ok(())
            });
            pause = (pause * 2).min(LONGEST).max(started.elapsed() * REST);
        }
    }
}
