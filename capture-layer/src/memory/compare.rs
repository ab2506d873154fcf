//! Comparing and copying stretches of memory while other threads or a device write to them.

use std::sync::atomic::{AtomicU64, Ordering};

use super::spans::{Span, overlap};

/// Bytes that are compared at once.
const BLOCK: usize = 64;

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

/// The first whole block from `at` on that differs, with a bit for each of its bytes that does.
type Search = unsafe fn(*const u8, *const u8, usize, usize) -> (usize, u64);

macro_rules! search {
    ($one:ident, $other:ident, $at:ident, $end:ident, $differing:expr) => {{
        while $at + BLOCK <= $end {
            // SAFETY: the block lies before the end of both stretches.
            let bits = unsafe { $differing($one.add($at), $other.add($at)) };
            if bits != 0 {
                return ($at, bits);
            }
            $at += BLOCK;
        }
        ($at, 0)
    }};
}

/// For a block or less.
unsafe fn differing_bytes(one: *const u8, other: *const u8, count: usize) -> u64 {
    // SAFETY: `count` bytes of each are readable.
    (0..count).fold(0, |bits, at| bits | u64::from(unsafe { one.add(at).read() != other.add(at).read() }) << at)
}

/// The compiler makes the test for equality of the machine's baseline vector instructions.
unsafe fn search_anywhere(one: *const u8, other: *const u8, mut at: usize, end: usize) -> (usize, u64) {
    search!(one, other, at, end, |one: *const u8, other: *const u8| {
        let [first, second] = [one, other].map(|block| block.cast::<[u64; 8]>().read_unaligned());
        let any = first.iter().zip(second).fold(0, |any, (first, second)| any | (first ^ second));
        if any == 0 { 0 } else { differing_bytes(one, other, BLOCK) }
    })
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn search_avx2(one: *const u8, other: *const u8, mut at: usize, end: usize) -> (usize, u64) {
    use std::arch::x86_64::{_mm256_cmpeq_epi8, _mm256_loadu_si256 as load, _mm256_movemask_epi8};
    search!(one, other, at, end, |one: *const u8, other: *const u8| {
        let equal = |at| _mm256_movemask_epi8(_mm256_cmpeq_epi8(load(one.add(at).cast()), load(other.add(at).cast())));
        !(u64::from(equal(0) as u32) | u64::from(equal(32) as u32) << 32)
    })
}

fn best_search() -> Search {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        return search_avx2;
    }
    search_anywhere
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

/// Copies from a driver's mapping. Streaming loads fetch write-combined memory a cache line at a time, where ordinary
/// ones go over the bus one by one.
///
/// # Safety
/// As [`std::ptr::copy_nonoverlapping`].
pub unsafe fn copy_uncached(from: *const u8, to: *mut u8, size: usize) {
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    unsafe fn stream(from: *const u8, to: *mut u8, size: usize) {
        use std::arch::x86_64::{_mm_mfence, _mm256_storeu_si256, _mm256_stream_load_si256};
        let head = from.align_offset(32).min(size);
        let tail = head + (size - head) / 32 * 32;
        // SAFETY: every access is inside the two stretches, and the streaming loads are aligned.
        unsafe {
            // They are not ordered with other loads.
            _mm_mfence();
            for at in (head..tail).step_by(32) {
                _mm256_storeu_si256(to.add(at).cast(), _mm256_stream_load_si256(from.add(at).cast()));
            }
            to.copy_from_nonoverlapping(from, head);
            to.add(tail).copy_from_nonoverlapping(from.add(tail), size - tail);
        }
    }
    // SAFETY: both stretches are valid for `size` bytes, and the processor has what `stream` uses.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            return stream(from, to, size);
        }
        to.copy_from_nonoverlapping(from, size);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
    fn a_merge_keeps_what_the_program_changed_and_what_lies_outside() {
        let word = |bytes: &[u8; 8]| u64::from_ne_bytes(*bytes);
        let [device, mut reference, mut program] = [b"DD.DD.DD", b"........", b"..P.P..."].map(word);
        let (to_reference, to_program) = ((&raw mut reference).cast(), (&raw mut program).cast());
        // SAFETY: each is one aligned word.
        assert!(unsafe { merge((&raw const device).cast(), to_reference, to_program, 1..7) });
        assert_eq!([reference, program], [b".D.D..D.", b".DPDP.D."].map(word));
    }
}
