//! `userfaultfd`.

use std::ffi::c_int;
use std::io;

use linux_raw_sys::{general as sys, ioctl};
use vkreplay_formats::pages;

use crate::ioctl::{Span, request};

// `linux-raw-sys` leaves out the constants that are made of other macros.
const USERFAULTFD_IOC_NEW: u32 = libc::_IO(sys::USERFAULTFD_IOC, 0) as u32;
const WRITEPROTECT_MODE_WP: u64 = 1;
const CONTINUE_MODE_DONTWAKE: u64 = 1;
const CONTINUE_MODE_WP: u64 = 2;

fn range(pages: &Span) -> sys::uffdio_range {
    sys::uffdio_range { start: pages.start as u64, len: pages.len() as u64 }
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
