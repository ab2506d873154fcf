//! Asks the kernel which pages were written, by `userfaultfd`'s asynchronous write protection (Linux 6.7).
//!
//! The kernel resolves the faults itself, so there is no signal and `read()` into a watched page works. Every failure
//! only means that the caller has to compare instead.

use std::ffi::c_int;

use vkreplay_formats::pages;

use super::spans::Span;

const USER_MODE_ONLY: c_int = 1;
const API: u64 = 0xAA;
const FEATURE_WP_UNPOPULATED: u64 = 1 << 13;
const FEATURE_WP_ASYNC: u64 = 1 << 15;
const REGISTER_MODE_WP: u64 = 2;
const UFFDIO_API: u64 = 0xC018_AA3F;
const UFFDIO_REGISTER: u64 = 0xC020_AA00;
const UFFDIO_UNREGISTER: u64 = 0x8010_AA01;
const UFFDIO_WRITEPROTECT: u64 = 0xC018_AA06;
const PAGEMAP_SCAN: u64 = 0xC060_6610;
const PROTECT_MATCHING: u64 = 1;
const CHECK_WP_ASYNC: u64 = 2;
const PAGE_IS_WRITTEN: u64 = 2;

/// `struct pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    regions: u64,
    room: u64,
    most_pages: u64,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

/// Its descriptors are never closed: the program may have closed them and given the numbers to its own files, which
/// refuse these requests.
pub struct Watch {
    faults: c_int,
    pagemap: c_int,
}

fn request<T>(descriptor: c_int, code: u64, argument: &mut T) -> Option<usize> {
    // SAFETY: each code above says how large its argument is, and the callers pass that.
    usize::try_from(unsafe { libc::ioctl(descriptor, code as _, std::ptr::from_mut(argument)) }).ok()
}

impl Watch {
    pub fn open() -> Option<Self> {
        // SAFETY: the path is a string, and only a descriptor that was just opened is closed.
        unsafe {
            let faults = libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | USER_MODE_ONLY) as c_int;
            if faults < 0 {
                return None;
            }
            let pagemap = request(faults, UFFDIO_API, &mut [API, FEATURE_WP_ASYNC | FEATURE_WP_UNPOPULATED, 0])
                .map(|_| libc::open(c"/proc/self/pagemap".as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC))
                .filter(|pagemap| *pagemap >= 0);
            if pagemap.is_none() {
                libc::close(faults);
            }
            Some(Self { faults, pagemap: pagemap? })
        }
    }

    /// Starts watching whole pages, given by their addresses.
    pub fn add(&self, pages: &Span) -> bool {
        let (start, length) = (pages.start as u64, pages.len() as u64);
        request(self.faults, UFFDIO_REGISTER, &mut [start, length, REGISTER_MODE_WP, 0])
            .and_then(|_| request(self.faults, UFFDIO_WRITEPROTECT, &mut [start, length, 1]))
            .is_some()
    }

    pub fn remove(&self, pages: &Span) {
        request(self.faults, UFFDIO_UNREGISTER, &mut [pages.start as u64, pages.len() as u64]);
    }

    /// Hands on those of `pages` that were written since they were last handed on. False if it cannot tell.
    pub fn take_written(&self, pages: Span, mut written: impl FnMut(Span)) -> bool {
        let mut regions = [[0u64; 3]; 256];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            flags: PROTECT_MATCHING | CHECK_WP_ASYNC,
            start: pages.start as u64,
            end: pages.end as u64,
            regions: regions.as_mut_ptr() as u64,
            room: regions.len() as u64,
            all_of: PAGE_IS_WRITTEN,
            returned: PAGE_IS_WRITTEN,
            ..Scan::default()
        };
        while scan.start < scan.end {
            let Some(count) = request(self.pagemap, PAGEMAP_SCAN, &mut scan).filter(|_| scan.walk_end > scan.start)
            else {
                return false;
            };
            regions.iter().take(count).for_each(|[start, end, _]| written(*start as usize..*end as usize));
            scan.start = scan.walk_end;
        }
        true
    }
}

/// A stretch of memory whose whole pages are watched.
pub struct Watched {
    watch: &'static Watch,
    base: usize,
    /// By their addresses.
    pages: Span,
}

impl Watched {
    pub fn new(watch: &'static Watch, base: usize, size: usize) -> Option<Self> {
        let page = pages::size();
        let watched = Self { watch, base, pages: base.next_multiple_of(page)..(base + size) / page * page };
        (!watched.pages.is_empty() && watch.add(&watched.pages)).then_some(watched)
    }

    /// Hands on, as offsets and in order, all that may have been written in the pages that `span` touches.
    pub fn take_written(&self, span: Span, mut written: impl FnMut(Span)) -> bool {
        let (page, base) = (pages::size(), self.base);
        let (start, end) = (base + span.start, base + span.end);
        let pages = super::spans::overlap(&(start / page * page..end.next_multiple_of(page)), &self.pages);
        let mut offsets = |addresses: Span| {
            if !addresses.is_empty() {
                written(addresses.start - base..addresses.end - base);
            }
        };
        offsets(start..pages.start.min(end));
        let can_tell = self.watch.take_written(pages.clone(), &mut offsets);
        offsets(pages.end..end);
        can_tell
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.watch.remove(&self.pages);
    }
}
