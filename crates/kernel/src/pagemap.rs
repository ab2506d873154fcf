//! What is in the page tables.

use std::ffi::c_int;
use std::io;

use linux_raw_sys::general as sys;
use vkreplay_formats::pages;

use crate::ioctl::{Span, request};

// `linux-raw-sys` leaves out the constants that are made of other macros.
const PAGEMAP_SCAN: u32 = libc::_IOWR::<sys::pm_scan_arg>(b'f' as u32, 16) as u32;

/// `/proc/self/pagemap`, which is never closed, for the same reason as [`Faults`](crate::Faults). Its methods hand on pages in order, and are false if they cannot
/// tell. Those that take pages hand on the ones that were touched since they were last taken.
#[derive(Clone, Copy)]
pub struct Pagemap {
    descriptor: c_int,
    identity: (u64, u64),
}

fn identity(descriptor: c_int) -> Option<(u64, u64)> {
    // SAFETY: all zeros is a `stat`, which the call only writes to.
    unsafe {
        let mut found: libc::stat64 = std::mem::zeroed();
        (libc::fstat64(descriptor, &mut found) == 0).then_some((found.st_dev, found.st_ino))
    }
}

impl Pagemap {
    pub fn open() -> io::Result<Self> {
        let descriptor = std::os::fd::IntoRawFd::into_raw_fd(std::fs::File::open("/proc/self/pagemap")?);
        Ok(Self { descriptor, identity: identity(descriptor).ok_or_else(io::Error::last_os_error)? })
    }

    fn scan(self, pages: Span, flags: u32, all_of: u32, any_of: u32, mut found: impl FnMut(Span)) -> bool {
        let mut regions = [const { std::mem::MaybeUninit::<sys::page_region>::uninit() }; 256];
        let mut scan = sys::pm_scan_arg {
            size: size_of::<sys::pm_scan_arg>() as u64,
            flags: flags.into(),
            start: pages.start as u64,
            end: pages.end as u64,
            walk_end: 0,
            vec: regions.as_mut_ptr() as u64,
            vec_len: regions.len() as u64,
            max_pages: 0,
            category_inverted: 0,
            category_mask: all_of.into(),
            category_anyof_mask: any_of.into(),
            return_mask: all_of.into(),
        };
        while scan.start < scan.end {
            let scanned = request(self.descriptor, PAGEMAP_SCAN, &mut scan).ok();
            let Some(count) = scanned.filter(|_| scan.walk_end > scan.start) else { return false };
            // SAFETY: the kernel has filled in as many regions as it returned.
            let filled = regions.iter().take(count).map(|region| unsafe { region.assume_init_ref() });
            filled.for_each(|region| found(region.start as usize..region.end as usize));
            scan.start = scan.walk_end;
        }
        true
    }

    /// For watched pages. One that has never been protected counts as written once it is in the page tables, and
    /// stretches without page tables cost next to nothing.
    pub fn take_written(self, pages: Span, written: impl FnMut(Span)) -> bool {
        let exists = sys::PAGE_IS_PRESENT | sys::PAGE_IS_SWAPPED;
        self.scan(pages, sys::PM_SCAN_WP_MATCHING | sys::PM_SCAN_CHECK_WPASYNC, sys::PAGE_IS_WRITTEN, exists, written)
    }

    /// The same pages, which stay as they are.
    pub fn written(self, pages: Span, written: impl FnMut(Span)) -> bool {
        let exists = sys::PAGE_IS_PRESENT | sys::PAGE_IS_SWAPPED;
        self.scan(pages, sys::PM_SCAN_CHECK_WPASYNC, sys::PAGE_IS_WRITTEN, exists, written)
    }

    /// For watched pages that have all been protected, which the kernel goes through five times as fast.
    pub fn take_unprotected(self, pages: Span, written: impl FnMut(Span)) -> bool {
        self.scan(pages, sys::PM_SCAN_WP_MATCHING | sys::PM_SCAN_CHECK_WPASYNC, sys::PAGE_IS_WRITTEN, 0, written)
    }

    /// For shared memory, on any kernel. A read counts as a touch too.
    ///
    /// # Safety
    /// As [`unmap_pages`].
    pub unsafe fn take_present(self, pages: Span, mut touched: impl FnMut(Span)) -> bool {
        self.present(pages, |present| {
            // SAFETY: they are among `pages`, which are shared.
            unsafe { unmap_pages(&present) };
            touched(present);
        })
    }

    /// Hands on the pages that are in the page tables, and leaves them there.
    pub fn present(self, pages: Span, mut found: impl FnMut(Span)) -> bool {
        self.scan(pages.clone(), 0, sys::PAGE_IS_PRESENT, 0, &mut found) || self.read_present(pages, found)
    }

    fn read_present(self, pages: Span, mut present: impl FnMut(Span)) -> bool {
        const PRESENT: u64 = 1 << 63;
        if identity(self.descriptor) != Some(self.identity) {
            return false;
        }
        let (page, mut entries) = (pages::size(), vec![0u64; 8192]);
        for start in pages.clone().step_by(entries.len() * page) {
            let count = entries.len().min((pages.end - start) / page);
            let place = (start / page) as i64 * 8;
            // SAFETY: the buffer has room for `count` entries.
            if unsafe { libc::pread64(self.descriptor, entries.as_mut_ptr().cast(), count * 8, place) } as usize
                != count * 8
            {
                return false;
            }
            let mut at = start;
            for run in entries[..count].chunk_by(|one, next| (one ^ next) & PRESENT == 0) {
                if run[0] & PRESENT != 0 {
                    present(at..at + run.len() * page);
                }
                at += run.len() * page;
            }
        }
        true
    }
}

/// Takes pages of shared memory out of the page tables. They keep their contents.
///
/// # Safety
/// The pages must be shared memory: private ones would lose their contents.
pub unsafe fn unmap_pages(pages: &Span) {
    // SAFETY: for shared memory this changes nothing that a program can see.
    unsafe { libc::madvise(pages.start as *mut _, pages.len(), libc::MADV_DONTNEED) };
}

/// The bytes of swap space that are free.
pub fn free_swap() -> u64 {
    // SAFETY: all zeros is a `sysinfo`, which the call only writes to.
    let found = unsafe {
        let mut found: libc::sysinfo = std::mem::zeroed();
        libc::sysinfo(&mut found);
        found
    };
    found.freeswap as u64 * u64::from(found.mem_unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Kernels before 6.7 have no other way, and this one may not be among them.
    #[test]
    fn reading_the_page_map_finds_the_touched_pages() {
        let (mut memory, page) = (memmap2::MmapMut::map_anon(40 << 20).unwrap(), pages::size());
        // A kernel without huge pages refuses the advice, and does not need it.
        let _ = memory.advise(memmap2::Advice::NoHugePage);
        let all = memory.as_ptr().addr()..memory.as_ptr().addr() + memory.len();
        let touched = [0, 1, 9000].map(|index| all.start + index * page % all.len());
        touched.iter().for_each(|address| memory[address - all.start] = 1);
        let mut found = Vec::new();
        assert!(Pagemap::open().unwrap().read_present(all, |pages| found.push(pages)));
        assert_eq!(found, [touched[0]..touched[1] + page, touched[2]..touched[2] + page]);
    }
}
