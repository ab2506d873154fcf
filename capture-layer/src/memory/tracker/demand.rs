//! The thread that serves faults on [trapped pages](crate::memory::shadow), so that only what the program looks at is read.

use std::sync::mpsc;

use vkreplay_kernel::{Fault, Faults};

use super::piece::Key;
use super::state::{SharedTracker, Tracker};
use crate::memory::spans::{Span, pages_around};
use crate::worker;

/// What one fault brings in. It doubles for as long as the program goes straight on.
const FIRST_WINDOW: usize = 32 << 10;
const LARGEST_WINDOW: usize = 256 << 10;

/// False if the thread cannot be had.
pub fn start(shared: &'static SharedTracker, faults: Faults) -> bool {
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
            if shared.capture.guard(|| bring_in(shared, &fault, &last, faults)).is_none() {
                faults.forget(&page);
            }
            faults.wake(&last);
        }
    };
    worker::spawn("vkreplay-faults", serve).is_ok() && reported.recv() == Ok(true)
}

fn bring_in(shared: &'static SharedTracker, fault: &Fault, window: &Span, faults: Faults) -> Result<(), String> {
    loop {
        let mut tracker = shared.lock();
        let Some((key, pages)) = tracker.trapped_at(window) else { return Ok(()) };
        if tracker.admit(key, &pages, fault.is_write, faults)? {
            return Ok(());
        }
        let stale = tracker.stale(key, pages);
        drop(tracker);
        shared.pull(key, &stale)?;
    }
}

impl Tracker {
    /// The trapped shadow that the first of `addresses` is in, with the pages that it has of them.
    fn trapped_at(&self, addresses: &Span) -> Option<(Key, Span)> {
        let (key, part) = self.views_in(addresses).pop().filter(|(_, part)| part.start == addresses.start)?;
        let shadow = self.shadows.get(&key).filter(|shadow| shadow.is_trapped())?;
        Some((key, shadow.contents.as_ref()?.offsets(&part)))
    }

    fn admit(&mut self, key: Key, pages: &Span, is_write: bool, faults: Faults) -> Result<bool, String> {
        self.shadows.get_mut(&key).map_or(Ok(true), |shadow| shadow.admit(pages, is_write, faults))
    }
}
