//! Asks Linux which pages a process has touched, with no signal. The layer tracks mapped memory by this, and `doctor`
//! says what it will find.
//!
//! # Design
//!
//! With the asynchronous write protection of `userfaultfd` ([`Faults`], Linux 6.7) the kernel resolves write faults itself
//! and notes the page, so `read()` into one works. The [`Pagemap`] then tells which pages those are. Without it, a page
//! of shared memory is touched if it is in the page tables again after it was taken out. Every failure only means that
//! the caller has to find another way.

mod faults;
mod ioctl;
mod pagemap;

pub use faults::{Fault, Faults};
pub use pagemap::{Pagemap, free_swap, unmap_pages};

/// Opens both, if the kernel can tell this process which of its pages were written.
pub fn open_write_tracking() -> std::io::Result<(Faults, Pagemap)> {
    Ok((Faults::open()?, Pagemap::open()?))
}
