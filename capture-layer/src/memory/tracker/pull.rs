//! Reading the driver's side back, with no lock that a submission needs.

use std::sync::{Arc, Mutex};

use super::piece::Key;
use super::state::{SharedTracker, Tracker};
use crate::locks::lock;
use crate::log::say;
use crate::memory::spans::{Span, Spans, cut};
use crate::memory::vector::copy_uncached;

/// Merging this much is as long as a submission can be held up.
const SLICE: usize = 128 << 10;

impl Tracker {
    /// What the program can reach of `span` and has yet to see.
    pub fn stale(&self, key: Key, span: Span) -> Spans {
        let Some(shadow) = self.shadows.get(&key) else { return Spans::default() };
        shadow.mapped.within(span).flat_map(|span| shadow.results.stale.within(span)).collect()
    }
}

impl SharedTracker {
    fn reader(&self, key: Key) -> Option<Arc<Mutex<()>>> {
        self.lock().shadows.get(&key).map(|shadow| shadow.reader.clone())
    }

    /// Takes a step, such as freeing, while nothing reads the driver's side of a shadow.
    pub fn with_no_reader(&self, key: Key, step: impl FnOnce(&mut Tracker)) {
        if let Some(reader) = self.reader(key) {
            let _no_reader = lock(&reader);
            step(&mut self.lock());
        }
    }

    /// Brings the driver's bytes in `spans` to the program. The tracker must not be locked.
    pub fn pull(&self, key: Key, spans: &Spans) -> Result<(), String> {
        if spans.is_empty() {
            return Ok(());
        }
        let Some(reader) = self.reader(key) else { return Ok(()) };
        let mut copy = vec![0u64; spans.bytes().min(SLICE) / 8 + 2];
        for slice in spans.iter().flat_map(|span| cut(span, SLICE)) {
            let _only_reader = lock(&reader);
            let source = self.lock().shadows.get_mut(&key).and_then(|shadow| shadow.begin_pull(&slice));
            let Some(reach) = source else { continue };
            let source = reach.start + slice.start;
            // SAFETY: the allocation cannot be freed while its reader is held, and the copy has room.
            unsafe { copy_uncached(source as _, copy.as_mut_ptr().cast::<u8>().add(slice.start % 8), slice.len()) };
            let tracker = &mut *self.lock();
            if let Some(addresses) = tracker.contents(key).map(|contents| contents.addresses(&slice)) {
                tracker.close_windows(&addresses);
            }
            let Some(shadow) = tracker.shadows.get_mut(&key) else { continue };
            tracker.due.insert(key);
            if shadow.end_pull(&slice, &copy, tracker.scanner.method())?
                && !std::mem::replace(&mut tracker.has_warned_of_mixing, true)
            {
                say(
                    "warning: the program and a shader wrote to neighbouring bytes at once, and the trace cannot tell \
                     whose they were; check the replay of this frame",
                );
            }
        }
        Ok(())
    }
}
