//! Comparing and copying with each processor's vector instructions.

#[cfg(target_arch = "aarch64")]
mod neon;
mod plain;
#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod x86;

#[cfg(test)]
pub use self::plain::search_anywhere;
pub use self::plain::{BLOCK, Search, differing_bytes};

pub fn best_search() -> Search {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    if is_x86_feature_detected!("avx2") {
        return x86::search_avx2;
    }
    #[cfg(target_arch = "aarch64")]
    return neon::search_neon;
    #[cfg(not(target_arch = "aarch64"))]
    plain::search_anywhere
}

/// Copies from a driver's mapping, which may be write-combined.
///
/// # Safety
/// As [`std::ptr::copy_nonoverlapping`].
pub unsafe fn copy_uncached(from: *const u8, to: *mut u8, size: usize) {
    // SAFETY: both stretches are valid for `size` bytes, and the processor has what `stream` uses.
    unsafe {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        if is_x86_feature_detected!("avx2") {
            return x86::stream(from, to, size);
        }
        to.copy_from_nonoverlapping(from, size);
    }
}
