//! Hints to the processor's caches. They access nothing, so any address will do.

#[cfg(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64"))]
use std::arch::asm;

#[inline(always)]
pub fn prefetch_for_reading<T>(place: *const T) {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    // SAFETY: a prefetch changes nothing and never faults.
    unsafe {
        asm!("prefetcht0 [{}]", in(reg) place.addr(), options(nostack, nomem, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes nothing and never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) place.addr(), options(nostack, nomem, preserves_flags));
    }
    let _ = place;
}

/// Also takes the line from the other cores.
#[inline(always)]
pub fn prefetch_for_writing<T>(place: *const T) {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    // SAFETY: a prefetch changes nothing and never faults; processors without this one ignore it.
    unsafe {
        asm!("prefetchw [{}]", in(reg) place.addr(), options(nostack, nomem, preserves_flags));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes nothing and never faults.
    unsafe {
        asm!("prfm pstl1keep, [{}]", in(reg) place.addr(), options(nostack, nomem, preserves_flags));
    }
    let _ = place;
}
