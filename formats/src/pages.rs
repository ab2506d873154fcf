//! Zeroing a software driver's memory without touching it, which the layer and the replayer both do.

use std::ops::Range;
use std::sync::LazyLock;

#[inline]
pub fn size() -> usize {
    // SAFETY: no pointers.
    static SIZE: LazyLock<usize> = LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize });
    *SIZE
}

/// Whether the pages at these addresses are anonymous and private: the kernel takes this advice for no other kind.
pub fn are_private(pages: Range<usize>) -> bool {
    // SAFETY: the advice only concerns forks, and is taken back at once.
    let advise = |advice| unsafe { libc::madvise(pages.start as *mut _, pages.len(), advice) } == 0;
    advise(libc::MADV_WIPEONFORK) & advise(libc::MADV_KEEPONFORK)
}

/// Zeroes memory that only this process's threads use.
pub fn zero(bytes: &mut [u8]) {
    if !give_back(bytes) {
        bytes.fill(0);
    }
}

/// Zeroes such memory by giving its whole pages back to the kernel, so that they cost nothing until they are written.
/// False if that cannot be done, or is not worth it.
pub fn give_back(bytes: &mut [u8]) -> bool {
    /// Less is quicker to write.
    const WORTH_A_CALL: usize = 1 << 20;
    let (start, page) = (bytes.as_mut_ptr().expose_provenance(), size());
    let pages = start.next_multiple_of(page)..(start + bytes.len()) / page * page;
    // SAFETY: the pages lie inside `bytes`, and read as zeros once they are given back in the way for their kind.
    let advise = |advice| unsafe { libc::madvise(pages.start as *mut _, pages.len(), advice) } == 0;
    if pages.len() < WORTH_A_CALL {
        return false;
    }
    // An emulator may take the advice and do nothing, which a marked byte shows.
    let mark = &raw mut bytes[pages.start - start];
    // SAFETY: the byte is one of `bytes`.
    let is_zeroed = unsafe {
        mark.write_volatile(1);
        let is_advised = advise(if are_private(pages.clone()) { libc::MADV_DONTNEED } else { libc::MADV_REMOVE });
        let is_zeroed = is_advised && mark.read_volatile() == 0;
        if !is_zeroed {
            mark.write_volatile(0);
        }
        is_zeroed
    };
    if !is_zeroed {
        return false;
    }
    bytes[..pages.start - start].fill(0);
    bytes[pages.end - start..].fill(0);
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn zeroes_exactly_the_slice() {
        for length in [100, 3 << 20] {
            let mut bytes = vec![1u8; length + 10];
            super::zero(&mut bytes[5..][..length]);
            assert!(bytes == [&[1; 5], &vec![0; length][..], &[1; 5]].concat());
        }
    }
}
