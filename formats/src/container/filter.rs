//! Makes a block of calls compress better: each short call is stored as its difference, word by word, from the
//! previous call with the same first word. Offsets and counters that step evenly turn into repeats.

use crate::record::{kind, length};

const LONGEST: usize = 256;
const SLOTS: usize = 1024;

/// Calls `combine(current, previous, payload_words)` with the positions of the payloads of each such pair of calls.
#[inline(always)]
fn pairs<W: AsRef<[u32]>>(words: &mut W, mut combine: impl FnMut(&mut W, usize, usize, usize)) {
    let mut latest = [(0u32, 0u32); SLOTS];
    let mut at = 0;
    while let Some(&head) = words.as_ref().get(at) {
        let size = length(head);
        if at + size > words.as_ref().len() {
            return;
        }
        if head & kind::MASK >= kind::FIRST_CALL && size <= LONGEST {
            let slot = &mut latest[head as usize % SLOTS];
            if slot.0 == head {
                combine(words, at + 1, slot.1 as usize + 1, size - 1);
            }
            *slot = (head, at as u32);
        }
        at += size;
    }
}

/// Sets `to[i] = step(to[i], from[i])`, four words at a time: the runs are too short for a general vector loop.
#[inline(always)]
fn zip(to: &mut [u32], from: &[u32], step: impl Fn(u32, u32) -> u32) {
    let ((to, to_rest), (from, from_rest)) = (to.as_chunks_mut::<4>(), from.as_chunks::<4>());
    for (to, from) in to.iter_mut().zip(from) {
        *to = std::array::from_fn(|lane| step(to[lane], from[lane]));
        std::hint::black_box(());
    }
    for (to, from) in to_rest.iter_mut().zip(from_rest) {
        *to = step(*to, *from);
    }
}

pub fn apply(mut raw: &[u32], filtered: &mut Vec<u32>) {
    filtered.clear();
    filtered.extend_from_slice(raw);
    pairs(&mut raw, |raw, current, previous, size| {
        zip(&mut filtered[current..][..size], &raw[previous..][..size], u32::wrapping_sub);
    });
}

pub fn undo(words: &mut Vec<u32>) {
    pairs(words, |words, current, previous, size| {
        let (before, after) = words.split_at_mut(current);
        zip(&mut after[..size], &before[previous..][..size], u32::wrapping_add);
    });
}
