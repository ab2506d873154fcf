//! Asks the kernel which pages the program touched, with no signal.
//!
//! With `userfaultfd`'s asynchronous write protection (Linux 6.7) the kernel resolves write faults itself and notes the
//! page, so `read()` into one works. Without it, a page of shared memory is touched if it is in the page tables again
//! after it was taken out. Every failure only means that the caller has to find another way.

use std::ffi::c_int;
use std::io;

use linux_raw_sys::{general as sys, ioctl};
use vkreplay_formats::pages;

use super::spans::Span;

// `linux-raw-sys` leaves out the constants that are made of other macros.
const PAGEMAP_SCAN: u32 = 0xC060_6610;
const USERFAULTFD_IOC_NEW: u32 = 0xAA00;
const WRITEPROTECT_MODE_WP: u64 = 1;
const CONTINUE_MODE_DONTWAKE: u64 = 1;
const CONTINUE_MODE_WP: u64 = 2;

fn request<T>(descriptor: c_int, code: u32, argument: &mut T) -> io::Result<usize> {
    // SAFETY: each code says how large its argument is, and the callers pass the kernel's structure for it.
    let returned = unsafe { libc::ioctl(descriptor, code as _, std::ptr::from_mut(argument)) };
    usize::try_from(returned).map_err(|_| io::Error::last_os_error())
}

fn range(pages: &Span) -> sys::uffdio_range {
    sys::uffdio_range { start: pages.start as u64, len: pages.len() as u64 }
}

/// The whole pages that a span of addresses or offsets touches.
pub fn pages_around(span: &Span) -> Span {
    let page = pages::size();
    if span.is_empty() { 0..0 } else { span.start / page * page..span.end.next_multiple_of(page) }
}

/// A `userfaultfd`. It is never closed: the program may have closed it and given the number to a file of its own,
/// which refuses these requests. All spans are whole pages, given by their addresses.
#[derive(Clone, Copy)]
pub struct Faults {
    descriptor: c_int,
    /// Whether a system call that meets a trapped page waits for it. Without privilege it fails instead.
    pub traps_system_calls: bool,
}

/// A thread's access to a trapped page.
pub struct Fault {
    pub address: usize,
    pub is_write: bool,
}

impl Faults {
    pub fn open() -> io::Result<Self> {
        // SAFETY: neither request takes a pointer, and only a descriptor that was just opened is closed.
        unsafe {
            let create = |flags: c_int| libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | flags) as c_int;
            let restricted = create(sys::UFFD_USER_MODE_ONLY as c_int);
            if restricted < 0 {
                return Err(io::Error::last_os_error());
            }
            let from_device = || {
                let device = std::fs::File::options().read(true).write(true).open("/dev/userfaultfd").ok()?;
                Some(libc::ioctl(std::os::fd::AsRawFd::as_raw_fd(&device), USERFAULTFD_IOC_NEW as _, libc::O_CLOEXEC))
            };
            let full = Some(create(0)).filter(|full| *full >= 0).or_else(from_device).filter(|full| *full >= 0);
            full.inspect(|_| _ = libc::close(restricted));
            let descriptor = full.unwrap_or(restricted);
            let features = sys::UFFD_FEATURE_WP_ASYNC | sys::UFFD_FEATURE_WP_UNPOPULATED;
            let mut api = sys::uffdio_api { api: sys::UFFD_API.into(), features: features.into(), ioctls: 0 };
            request(descriptor, ioctl::UFFDIO_API, &mut api).inspect_err(|_| _ = libc::close(descriptor))?;
            Ok(Self { descriptor, traps_system_calls: full.is_some() })
        }
    }

    fn register(self, pages: &Span, mode: u32) -> bool {
        let mut register = sys::uffdio_register { range: range(pages), mode: mode.into(), ioctls: 0 };
        request(self.descriptor, ioctl::UFFDIO_REGISTER, &mut register).is_ok()
    }

    /// Has writes noted from the first time that a page is protected.
    pub fn watch(self, pages: &Span) -> bool {
        self.register(pages, sys::UFFDIO_REGISTER_MODE_WP)
    }

    /// Also stops each access to a page of shared memory that is not in the page tables, until [`Faults::admit`].
    pub fn trap(self, pages: &Span) -> bool {
        self.register(
            pages,
            sys::UFFDIO_REGISTER_MODE_WP | sys::UFFDIO_REGISTER_MODE_MISSING | sys::UFFDIO_REGISTER_MODE_MINOR,
        )
    }

    pub fn forget(self, pages: &Span) {
        let _ = request(self.descriptor, ioctl::UFFDIO_UNREGISTER, &mut range(pages));
    }

    /// Protects pages whether or not they are in the page tables, so that reading one is not taken for a write.
    pub fn protect(self, pages: &Span) -> bool {
        let mut protect = sys::uffdio_writeprotect { range: range(pages), mode: WRITEPROTECT_MODE_WP };
        request(self.descriptor, ioctl::UFFDIO_WRITEPROTECT, &mut protect).is_ok()
    }

    /// Puts trapped pages that exist back into the page tables.
    pub fn admit(self, mut pages: Span, are_protected: bool) {
        let mode = CONTINUE_MODE_DONTWAKE | if are_protected { CONTINUE_MODE_WP } else { 0 };
        while !pages.is_empty() {
            let mut admit = sys::uffdio_continue { range: range(&pages), mode, mapped: 0 };
            let _ = request(self.descriptor, ioctl::UFFDIO_CONTINUE, &mut admit);
            // It stops at a page that is there already.
            pages.start += usize::try_from(admit.mapped).unwrap_or(0).max(pages::size());
        }
    }

    /// Has the threads that wait for these pages try again.
    pub fn wake(self, pages: &Span) {
        let _ = request(self.descriptor, ioctl::UFFDIO_WAKE, &mut range(pages));
    }

    /// Gives the calling thread a table of descriptors of its own, with only this one and standard error. A program
    /// that closes what it does not know then cannot leave its own threads waiting for ever.
    pub fn keep_for_this_thread(self) -> bool {
        let close = |first: c_int, last: c_int, flags: u32| {
            // SAFETY: the first call unshares the table, so only this thread's copies are closed.
            unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) == 0 }
        };
        let has_own = self.descriptor > 2 && close(self.descriptor + 1, c_int::MAX, libc::CLOSE_RANGE_UNSHARE);
        has_own && close(0, 1, 0) && (self.descriptor == 3 || close(3, self.descriptor - 1, 0))
    }

    /// Waits for the next access to a trapped page.
    pub fn next(self) -> Option<Fault> {
        // SAFETY: all zeros is a message, the kernel writes no more than one, and only faults were asked for.
        unsafe {
            let mut message: sys::uffd_msg = std::mem::zeroed();
            while libc::read(self.descriptor, (&raw mut message).cast(), size_of_val(&message)) <= 0 {
                (io::Error::last_os_error().kind() == io::ErrorKind::Interrupted).then_some(())?;
            }
            let fault = message.arg.pagefault;
            let is_write = fault.flags & u64::from(sys::UFFD_PAGEFAULT_FLAG_WRITE) != 0;
            Some(Fault { address: fault.address as usize, is_write })
        }
    }
}

/// `/proc/self/pagemap`, which is never closed either. Its methods hand on pages in order, and are false if they cannot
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
    pub fn take_present(self, pages: Span, mut touched: impl FnMut(Span)) -> bool {
        self.present(pages, |present| {
            unmap_pages(&present);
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
pub fn unmap_pages(pages: &Span) {
    // SAFETY: the callers pass only views of the arena, where this changes nothing that a program can see.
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

/// How the program's writes are found.
#[derive(Clone, Copy)]
pub enum Method {
    Protect(Faults, Pagemap),
    Presence(Pagemap),
    /// All that is mapped is looked at.
    Compare,
}

impl Method {
    pub fn faults(self) -> Option<Faults> {
        if let Self::Protect(faults, _) = self { Some(faults) } else { None }
    }

    pub fn pagemap(self) -> Option<Pagemap> {
        match self {
            Self::Protect(_, pagemap) | Self::Presence(pagemap) => Some(pagemap),
            Self::Compare => None,
        }
    }

    /// Hands on the pages of the arena that were touched. False if it cannot tell.
    pub fn take_touched(self, pages: Span, touched: impl FnMut(Span)) -> bool {
        match self {
            Self::Protect(_, pagemap) => pagemap.take_written(pages, touched),
            Self::Presence(pagemap) => pagemap.take_present(pages, touched),
            Self::Compare => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::arena::Arena;
    use super::*;

    /// Kernels before 6.7 have no other way, and this one may not be among them.
    #[test]
    fn reading_the_page_map_finds_the_touched_pages() {
        let (mut arena, page) = (Arena::default(), pages::size());
        let slot = arena.allocate(40 << 20, 1, Method::Compare).unwrap();
        let touched = [0, 1, 9000].map(|index| slot.view.start + index * page % slot.view.len());
        // SAFETY: the addresses are inside the slot.
        touched.iter().for_each(|address| unsafe { (*address as *mut u8).write(1) });
        let mut found = Vec::new();
        assert!(Pagemap::open().unwrap().read_present(slot.view.clone(), |pages| found.push(pages)));
        assert_eq!(found, [touched[0]..touched[1] + page, touched[2]..touched[2] + page]);
    }
}
