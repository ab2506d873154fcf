//! Making a request of a descriptor.

use std::ffi::c_int;
use std::io;

/// The addresses of whole pages.
pub type Span = std::ops::Range<usize>;

pub fn request<T>(descriptor: c_int, code: u32, argument: &mut T) -> io::Result<usize> {
    // SAFETY: each code says how large its argument is, and the callers pass the kernel's structure for it.
    let returned = unsafe { libc::ioctl(descriptor, code as _, std::ptr::from_mut(argument)) };
    usize::try_from(returned).map_err(|_| io::Error::last_os_error())
}
