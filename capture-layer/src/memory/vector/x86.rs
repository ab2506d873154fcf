//! AVX2, for 32 and 64 bits.

#[cfg(target_arch = "x86")]
use std::arch::x86 as arch;
#[cfg(target_arch = "x86_64")]
use std::arch::x86_64 as arch;

use super::plain::{BLOCK, search};

#[target_feature(enable = "avx2")]
pub unsafe fn search_avx2(one: *const u8, other: *const u8, mut at: usize, end: usize) -> (usize, u64) {
    use arch::{_mm256_cmpeq_epi8, _mm256_loadu_si256 as load, _mm256_movemask_epi8};
    search!(one, other, at, end, |one: *const u8, other: *const u8| {
        let equal = |at| _mm256_movemask_epi8(_mm256_cmpeq_epi8(load(one.add(at).cast()), load(other.add(at).cast())));
        !(u64::from(equal(0) as u32) | u64::from(equal(32) as u32) << 32)
    })
}

/// Streaming loads fetch write-combined memory a cache line at a time, where ordinary ones go over the bus one by one.
#[target_feature(enable = "avx2")]
pub unsafe fn stream(from: *const u8, to: *mut u8, size: usize) {
    use arch::{_mm_mfence, _mm256_storeu_si256, _mm256_stream_load_si256};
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
