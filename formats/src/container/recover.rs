//! Reads what a process left in its rings when it died.

use super::merge::{Unread, merge};
use super::ring::{self, CAPACITY, CONTROL_BYTES, Control};
use crate::record::{head, kind, length};

struct DeadRing<'a> {
    control: &'a [u64],
    words: &'a [u32],
}

impl DeadRing<'_> {
    fn get(&self, word: Control) -> u64 {
        self.control[word as usize]
    }

    fn thread(&self) -> u32 {
        self.get(Control::Thread) as u32
    }

    /// A record that marks the call which the thread was inside.
    fn call_in_flight(&self) -> Option<Vec<u32>> {
        let position = self.get(Control::InFlight).checked_sub(1)?;
        if position == u64::MAX - 1 {
            return Some(vec![head(kind::OUTCOME, 0)]);
        }
        let rest = &self.words[position as usize % CAPACITY..];
        let mut call = rest.get(..length(rest[0])).filter(|_| position == self.get(Control::Head))?.to_vec();
        call[0] |= kind::UNRETURNED;
        Some(call)
    }
}

/// Hands on the records that follow the file's `blocks` blocks, in pieces, until `emit` returns false.
/// `rings` are the aligned contents of the ring blocks.
pub(super) fn recover(rings: &[&[u8]], blocks: u32, mut emit: impl FnMut(Vec<u32>) -> bool) {
    let rings: Vec<DeadRing> = (rings.iter())
        .filter_map(|bytes| {
            let (control, words) = bytes.split_at(CONTROL_BYTES);
            Some(DeadRing {
                control: bytemuck::try_cast_slice(control).ok()?,
                words: bytemuck::try_cast_slice(words).ok()?,
            })
        })
        .collect();
    // A file that lost blocks afterwards has a gap before what the rings hold.
    if rings.iter().any(|ring| ring.get(Control::TailBlocks) > blocks.into()) {
        return;
    }
    let unread = rings.iter().map(|ring| {
        let stored = ring.get(Control::NextTailBlocks) <= blocks.into();
        let tail = ring.get(if stored { Control::NextTail } else { Control::Tail });
        let spans = ring::spans(tail, ring.get(Control::Head)).map(|span| &ring.words[span]);
        Unread { thread: ring.thread(), spans, taken: 0 }
    });
    let mut goes_on = true;
    let mut emit = |thread: u32, records: &[u32]| {
        goes_on = goes_on && emit([&[head(kind::THREAD, 1), thread], records].concat());
        goes_on
    };
    // A step that is missing belongs to a call that never reached the driver, or never came back to the program.
    merge(&mut unread.collect::<Vec<_>>(), |_| true, &mut emit);
    for ring in &rings {
        if let Some(record) = ring.call_in_flight() {
            emit(ring.thread(), &record);
        }
    }
}
