//! Puts several threads' records into one order.
//!
//! A ring's records come in runs, each after an order record with a key. An even key `2n` is the `n`th step of the
//! process's one counter. An odd key `2n + 1` is for command recording, which only reads the counter: it comes after
//! step `n` and before the next.

use crate::record::{head, kind, length, long};

pub(super) const ORDER_WORDS: usize = 3;
pub(super) const ORDER_HEAD: u32 = head(kind::ORDER, ORDER_WORDS - 1);

/// The records of one ring that are not yet merged.
pub(super) struct Unread<'a> {
    pub thread: u32,
    pub spans: [&'a [u32]; 2],
    /// Words taken so far.
    pub taken: usize,
}

impl<'a> Unread<'a> {
    fn take(&mut self, count: usize) -> &'a [u32] {
        let (taken, rest) = self.spans[0].split_at(count.min(self.spans[0].len()));
        self.spans[0] = rest;
        self.taken += taken.len();
        taken
    }

    /// The key of the next run; zero where the rest of an earlier run comes first.
    fn key(&mut self) -> Option<u64> {
        loop {
            match *self.spans[0] {
                [] if self.spans[1].is_empty() => return None,
                [] => self.spans.swap(0, 1),
                [first, ..] if first & 0xFFFF == kind::PADDING => _ = self.take(length(first)),
                [ORDER_HEAD, low, high, ..] => return Some(long(low, high).max(1)),
                _ => return Some(0),
            }
        }
    }

    /// The records up to the next that only a ring has.
    fn run(&mut self) -> &'a [u32] {
        let mut end = 0;
        while let Some(&head) = self.spans[0].get(end) {
            if end > 0 && matches!(head & 0xFFFF, kind::ORDER | kind::PADDING) {
                break;
            }
            end += length(head);
        }
        self.take(end)
    }
}

/// Hands runs to `emit` in order, until it returns false or none is left that `is_due` accepts the key of. Says
/// whether `emit` would take more.
pub(super) fn merge(
    unread: &mut [Unread<'_>],
    mut is_due: impl FnMut(u64) -> bool,
    mut emit: impl FnMut(u32, &[u32]) -> bool,
) -> bool {
    let mut keys: Vec<Option<u64>> = unread.iter_mut().map(Unread::key).collect();
    while let Some((key, index)) = keys.iter().enumerate().filter_map(|(index, key)| Some(((*key)?, index))).min() {
        let ring = &mut unread[index];
        if key == 0 {
            if !emit(ring.thread, ring.run()) {
                return false;
            }
        } else if is_due(key) {
            ring.take(ORDER_WORDS);
        } else {
            break;
        }
        keys[index] = ring.key();
    }
    true
}
