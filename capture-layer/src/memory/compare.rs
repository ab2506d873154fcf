//! Finding the bytes in which two stretches of memory differ, while other threads or a device write to them.

use super::spans::Span;

/// Bytes that are compared at once.
pub const BLOCK: usize = 64;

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
    // SAFETY: the caller vouches for `count` bytes of each.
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
pub unsafe fn differences(one: *const u8, other: *const u8, span: Span, found: impl FnMut(Span)) {
    // SAFETY: the caller's promise.
    unsafe { differences_by(best_search(), one, other, span, found) }
}

unsafe fn differences_by(search: Search, one: *const u8, other: *const u8, span: Span, mut found: impl FnMut(Span)) {
    let (mut at, mut run) = (span.start, 0..0);
    while at < span.end {
        // SAFETY: only bytes of the span are read.
        let (block, mut bits) = unsafe {
            match search(one, other, at, span.end) {
                (rest, 0) => (rest, differing_bytes(one.add(rest), other.add(rest), span.end - rest)),
                block => block,
            }
        };
        while bits != 0 {
            let first = bits.trailing_zeros();
            let (start, count) = (block + first as usize, (bits >> first).trailing_ones());
            if start != run.end {
                if !run.is_empty() {
                    found(run);
                }
                run = start..start;
            }
            run.end += count as usize;
            bits &= u64::MAX.checked_shl(first + count).unwrap_or(0);
        }
        at = block + BLOCK;
    }
    if !run.is_empty() {
        found(run);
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
            let mut found = Vec::new();
            // SAFETY: the span is inside both arrays.
            unsafe { differences_by(search, zeros.as_ptr(), changed.as_ptr(), 2..998, |run| found.push(run)) };
            assert_eq!(found, runs);
        }
    }
}
