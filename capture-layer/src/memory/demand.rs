//! The thread that serves faults on [trapped pages](super::shadow), so that only what the program looks at is read.

use std::sync::mpsc;

use super::kernel::{Fault, Faults, pages_around};
use super::spans::Span;
use super::tracker::Tracker;
use crate::capture::{self, Capture, lock};

/// What one fault brings in. It doubles for as long as the program goes straight on.
const FIRST_WINDOW: usize = 32 << 10;
const LARGEST_WINDOW: usize = 256 << 10;

/// False if the thread cannot be had.
pub fn start(capture: &'static Capture, faults: Faults) -> bool {
    let (report, reported) = mpsc::channel();
    let serve = move || {
        let is_safe = faults.keep_for_this_thread();
        let _ = report.send(is_safe);
        let mut last = 0..0;
        while let Some(fault) = is_safe.then(|| faults.next()).flatten() {
            let page = pages_around(&(fault.address..fault.address + 1));
            let size = if last.end == page.start { (2 * last.len()).min(LARGEST_WINDOW) } else { FIRST_WINDOW };
            last = pages_around(&(page.start..page.start + size));
            // Whatever goes wrong, the program must not wait for ever.
            if capture.guard(|| bring_in(capture, &fault, &last, faults)).is_none() {
                faults.forget(&page);
            }
            faults.wake(&last);
        }
    };
    capture::spawn("vkreplay-faults", serve).is_ok() && reported.recv() == Ok(true)
}

fn bring_in(capture: &'static Capture, fault: &Fault, window: &Span, faults: Faults) -> Result<(), String> {
    loop {
        let mut tracker = lock(&capture.tracker);
        let Some((key, pages)) = tracker.trapped_at(window) else { return Ok(()) };
        if tracker.admit(key, &pages, fault.is_write, faults)? {
            return Ok(());
        }
        let stale = tracker.stale(key, pages);
        drop(tracker);
        Tracker::pull(capture, key, &stale)?;
    }
}
