//! Makes a block of calls compress better: each short call is stored as its difference, word by word, from the
//! previous call with the same first word. Offsets and counters that step evenly turn into repeats.

use crate::record::{kind, length};

const LONGEST: usize = 256;
const SLOTS: usize = 1024;
/// Words that are worked on at once, which is all of most calls. What goes past a call's end is overwritten by the next.
const STRIDE: usize = 12;

#[inline(always)]
fn stride(words: &[u32], at: usize) -> [u32; STRIDE] {
    *words[at..].first_chunk().expect("there is a stride of room at the end")
}

/// Leaves `from` as it was.
#[inline(always)]
fn convert<const UNDO: bool>(from: &mut Vec<u32>, to: &mut Vec<u32>) {
    let end = from.len();
    from.resize(end + STRIDE, 0);
    to.resize(end + STRIDE, 0);
    let (source, target) = (&from[..], &mut to[..end + STRIDE]);
    let (mut latest, mut at) = ([(0u32, 0u32); SLOTS], 0);
    while at < end {
        let (head, size) = (source[at], length(source[at]));
        let is_short_call = head & kind::MASK >= kind::FIRST_CALL && size <= LONGEST.min(end - at);
        let slot = is_short_call.then(|| std::mem::replace(&mut latest[head as usize % SLOTS], (head, at as u32)));
        if let Some((_, previous)) = slot.filter(|(known, _)| *known == head) {
            target[at] = head;
            let mut word = 1;
            while word < size {
                let own = stride(source, at + word);
                let raw = stride(if UNDO { target } else { source }, previous as usize + word);
                let step = if UNDO { u32::wrapping_add } else { u32::wrapping_sub };
                let converted: [u32; STRIDE] = std::array::from_fn(|at| step(own[at], raw[at]));
                target[at + word..][..STRIDE].copy_from_slice(&converted);
                word += STRIDE;
            }
        } else {
            let record = at..end.min(at + size);
            target[record.clone()].copy_from_slice(&source[record]);
        }
        at += size;
    }
    from.truncate(end);
    to.truncate(end);
}

pub fn apply(raw: &mut Vec<u32>, filtered: &mut Vec<u32>) {
    convert::<false>(raw, filtered);
}

pub fn undo(filtered: &mut Vec<u32>, raw: &mut Vec<u32>) {
    convert::<true>(filtered, raw);
}
