//! Brings the device's writes to a program that watches its mapping instead of waiting.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::device::Memory;

const SHORTEST: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_millis(250);
/// While the program waits by Vulkan's means, only work that it has left alone for this long is looked at.
const FORGOTTEN: Duration = Duration::from_secs(1);
/// A program is taken to watch its mapping once work has lain this long with no wait: more than a slow frame takes.
const WITHOUT_WAITS: Duration = Duration::from_millis(150);
/// It sleeps at least this many times as long as it works.
const REST: u32 = 16;

/// Runs until the device is gone.
pub fn run(memory: &Weak<Memory>) {
    let (mut pause, mut seen, mut latest_wait) = (SHORTEST, 0, None::<Instant>);
    loop {
        std::thread::sleep(pause);
        let Some(memory) = memory.upgrade().filter(|memory| !memory.context.capture.is_exiting()) else { return };
        let (started, waits) = (Instant::now(), memory.waits.load(Ordering::Relaxed));
        if std::mem::replace(&mut seen, waits) != waits {
            latest_wait = Some(started);
        }
        let has_waited = latest_wait.is_some_and(|latest| started - latest < WITHOUT_WAITS);
        memory.context.capture.guard(|| memory.look_at_work(if has_waited { FORGOTTEN } else { WITHOUT_WAITS }));
        pause = if has_waited { SHORTEST } else { (pause * 2).min(LONGEST) }.max(started.elapsed() * REST);
    }
}
