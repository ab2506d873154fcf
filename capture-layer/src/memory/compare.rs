//! Comparing and copying stretches of memory while other threads or a device write to them.

use std::sync::atomic::{AtomicU64, Ordering};

use super::spans::{Span, overlap};
use super::vector::{BLOCK, Search, best_search, differing_bytes};

/// How closely runs follow the bytes that differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    Bytes,
    /// Whole aligned words of 32 bits, as far as they are inside the span.
    Words,
    /// A run goes on over gaps of up to a block.
    Loose,
    /// The whole span is one run if anything in it differs.
    Whole,
}

/// Hands `found` each longest run of differing bytes in `span`, in order.
///
/// # Safety
/// Both pointers must be readable over `span`.
pub unsafe fn differences(one: *const u8, other: *const u8, span: Span, grain: Grain, found: impl FnMut(Span)) {
    // SAFETY: both pointers are readable over the span.
    unsafe { differences_by(best_search(), [one, other], span, grain, found) }
}

unsafe fn differences_by(
    search: Search,
    [one, other]: [*const u8; 2],
    span: Span,
    grain: Grain,
    mut found: impl FnMut(Span),
) {
    let (mut at, mut run, gap) = (span.start, 0..0, if grain == Grain::Loose { BLOCK } else { 0 });
    while at < span.end {
        // SAFETY: only bytes of the span are read.
        let (block, mut bits) = unsafe {
            match search(one, other, at, span.end) {
                (rest, 0) => (rest, differing_bytes(one.add(rest), other.add(rest), span.end - rest)),
                block => block,
            }
        };
        if bits != 0 && grain == Grain::Whole {
            return found(span);
        }
        while bits != 0 {
            let first = bits.trailing_zeros();
            let count = if gap > 0 { 64 - bits.leading_zeros() - first } else { (bits >> first).trailing_ones() };
            let mut next = block + first as usize..block + (first + count) as usize;
            if grain == Grain::Words {
                next = overlap(&(next.start / 4 * 4..next.end.next_multiple_of(4)), &span);
            }
            if run.is_empty() {
                run = next;
            } else if next.start <= run.end + gap {
                run.end = next.end;
            } else {
                found(std::mem::replace(&mut run, next));
            }
            bits &= u64::MAX.checked_shl(first + count).unwrap_or(0);
        }
        at = block + BLOCK;
    }
    if !run.is_empty() {
        found(run);
    }
}

/// All ones in each byte of `word` that is not zero.
fn nonzero_bytes(word: u64) -> u64 {
    const LOW: u64 = u64::from_ne_bytes([0x7F; 8]);
    (((((word & LOW) + LOW) | word) & !LOW) >> 7) * 0xFF
}

/// Copies to `reference` and `program` each byte in which `device` differs from `reference` and `program` does not.
/// The program may be writing to the others. False if `device` has no byte that differs.
///
/// # Safety
/// The three must be aligned to 8 bytes, and valid over `span` rounded out to multiples of 8.
pub unsafe fn merge(device: *const u8, reference: *mut u8, program: *mut u8, span: Span) -> bool {
    let mut has_changed = false;
    let merge_run = |run: Span| {
        has_changed = true;
        for at in (run.start / 8 * 8..run.end).step_by(8) {
            let inside =
                (u64::MAX << (run.start.saturating_sub(at) * 8)) & (u64::MAX >> ((at + 8).saturating_sub(run.end) * 8));
            // SAFETY: the word is aligned and inside all three. Only the program's is used by other threads.
            unsafe {
                let (new, old) = (device.add(at).cast::<u64>().read(), reference.add(at).cast::<u64>().read());
                let changed = nonzero_bytes(new ^ old) & inside.to_le();
                let (mut taken, word) = (0, AtomicU64::from_ptr(program.add(at).cast()));
                let _ = word.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |seen| {
                    taken = changed & !nonzero_bytes(seen ^ old);
                    (taken != 0).then_some(seen & !taken | new & taken)
                });
                reference.add(at).cast::<u64>().write(old & !taken | new & taken);
            }
        }
    };
    // SAFETY: both are readable over the span.
    unsafe { differences(device, reference, span, Grain::Loose, merge_run) };
    has_changed
}

/// As [`merge`], where the program cannot be writing: a command has written every byte of `span`.
///
/// # Safety
/// As [`merge`].
pub unsafe fn replace(device: *const u8, reference: *mut u8, program: *mut u8, span: Span) -> bool {
    // SAFETY: the three are valid over the span, and nothing else writes there.
    unsafe {
        let [new, old, seen] =
            [device, reference, program].map(|base| std::slice::from_raw_parts(base.add(span.start), span.len()));
        if new == old || seen != old {
            return new != old && merge(device, reference, program, span);
        }
        [reference, program]
            .into_iter()
            .for_each(|to| to.add(span.start).copy_from_nonoverlapping(new.as_ptr(), new.len()));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::vector::search_anywhere;

    #[test]
    fn every_search_finds_exactly_the_runs() {
        let runs = [3..4, 60..200, 201..202, 258..322, 990..997];
        let (zeros, mut changed) = ([0u8; 1000], [0u8; 1000]);
        runs.iter().chain(&[0..2, 998..1000]).for_each(|run| changed[run.clone()].fill(7));
        for search in [search_anywhere, best_search()] {
            let find = |grain| {
                let (mut found, both) = (Vec::new(), [zeros.as_ptr(), changed.as_ptr()]);
                // SAFETY: the span is inside both arrays.
                unsafe { differences_by(search, both, 2..998, grain, |run| found.push(run)) };
                found
            };
            assert_eq!(find(Grain::Bytes), runs);
            assert_eq!(find(Grain::Words), [2..4, 60..204, 256..324, 988..998]);
            assert_eq!(find(Grain::Whole), Vec::from_iter(Some(2..998)));
            assert_eq!(find(Grain::Loose), [3..322, 990..997]);
        }
    }

    #[test]
    fn every_search_gives_each_byte_its_own_bit() {
        for (search, at) in
            [search_anywhere, best_search()].into_iter().flat_map(|it| (0..BLOCK).map(move |at| (it, at)))
        {
            let (zeros, mut changed) = ([0u8; 3 * BLOCK], [0u8; 3 * BLOCK]);
            changed[BLOCK + at] = 1 << (at % 8);
            // SAFETY: both arrays have that length.
            assert_eq!(unsafe { search(zeros.as_ptr(), changed.as_ptr(), 0, 3 * BLOCK) }, (BLOCK, 1 << at));
        }
    }

    #[test]
    fn a_merge_keeps_what_the_program_changed_and_what_lies_outside() {
        let word = |bytes: &[u8; 8]| u64::from_ne_bytes(*bytes);
        let [device, mut reference, mut program] = [b"DD.DD.DD", b"........", b"..P.P..."].map(word);
        let (to_reference, to_program) = ((&raw mut reference).cast(), (&raw mut program).cast());
        // SAFETY: each is one aligned word.
        assert!(unsafe { merge((&raw const device).cast(), to_reference, to_program, 1..7) });
        assert_eq!([reference, program], [b".D.D..D.", b".DPDP.D."].map(word));
    }
}
