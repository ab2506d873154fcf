//! Counts the reads of uncached memory, which on a real card are slower by one or two orders of magnitude.
//!
//! With `TEST_DISCRETE_READS=FILE`, the host gets such memory through a second mapping whose pages are trapped. Each
//! present adds a line to the file: the bytes of the pages that were first touched by a read, since the last present.
//! The pages are trapped again at each submission. The driver below must keep its memory in shared mappings.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, Mutex};

use crate::refuse;

const PAGE: usize = 4096;
const UFFDIO_API: u64 = 0xC018_AA3F;
const UFFDIO_REGISTER: u64 = 0xC020_AA00;
const UFFDIO_CONTINUE: u64 = 0xC020_AA07;
const UFFDIO_WAKE: u64 = 0x8010_AA02;
const USER_MODE_ONLY: i32 = 1;
const MISSING_AND_MINOR: u64 = 1 | 4;
const FAULT_IS_WRITE: u64 = 1;

static LOG: LazyLock<Option<std::ffi::OsString>> = LazyLock::new(|| std::env::var_os("TEST_DISCRETE_READS"));
static READ: AtomicUsize = AtomicUsize::new(0);
/// The start, the size and the device's address of each mapping.
static VIEWS: Mutex<Vec<[usize; 3]>> = Mutex::new(Vec::new());

static FAULTS: LazyLock<i32> = LazyLock::new(|| {
    // SAFETY: the request's argument is three words.
    let faults = unsafe {
        let faults = libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | USER_MODE_ONLY) as i32;
        if libc::ioctl(faults, UFFDIO_API as _, [0xAAu64, 0, 0].as_mut_ptr()) != 0 {
            refuse("counting reads takes userfaultfd");
        }
        faults
    };
    std::thread::spawn(move || serve(faults));
    faults
});

fn serve(faults: i32) {
    let mut message = [0u64; 4];
    // SAFETY: a message is four words, each request has the words that it is given, and the device's page is mapped for
    // as long as its view is listed.
    unsafe {
        while libc::read(faults, message.as_mut_ptr().cast(), size_of_val(&message)) != 0 {
            let page = message[2] as usize / PAGE * PAGE;
            let views = VIEWS.lock().unwrap();
            if let Some([start, _, device]) =
                views.iter().find(|[start, size, _]| (*start..start + size).contains(&page))
            {
                // The page has to exist.
                ((device + page - start) as *const u8).read_volatile();
                READ.fetch_add(if message[1] & FAULT_IS_WRITE == 0 { PAGE } else { 0 }, Ordering::Relaxed);
                libc::ioctl(faults, UFFDIO_CONTINUE as _, [page as u64, PAGE as u64, 0, 0].as_mut_ptr());
            }
            libc::ioctl(faults, UFFDIO_WAKE as _, [page as u64, PAGE as u64].as_mut_ptr());
        }
    }
}

/// The host's mapping of an allocation.
pub struct View {
    pub start: usize,
    pages: [usize; 3],
}

impl View {
    /// `None` unless reads are counted.
    pub unsafe fn new(device_side: usize, size: usize) -> Option<Self> {
        LOG.as_ref()?;
        let first = device_side / PAGE * PAGE;
        let size = (device_side + size).next_multiple_of(PAGE) - first;
        let view = libc::mremap(first as *mut _, 0, size, libc::MREMAP_MAYMOVE) as usize;
        if libc::ioctl(*FAULTS, UFFDIO_REGISTER as _, [view as u64, size as u64, MISSING_AND_MINOR, 0].as_mut_ptr())
            != 0
        {
            refuse("counting reads takes a driver whose memory is shared pages");
        }
        VIEWS.lock().unwrap().push([view, size, first]);
        Some(Self { start: view + device_side - first, pages: [view, size, first] })
    }
}

impl Drop for View {
    fn drop(&mut self) {
        VIEWS.lock().unwrap().retain(|pages| *pages != self.pages);
        // SAFETY: the mapping is this view's.
        unsafe { libc::munmap(self.pages[0] as *mut _, self.pages[1]) };
    }
}

pub fn trap_again() {
    for [start, size, _] in VIEWS.lock().unwrap().iter() {
        // SAFETY: shared pages keep their contents.
        unsafe { libc::madvise(*start as *mut _, *size, libc::MADV_DONTNEED) };
    }
}

pub fn report() {
    if let Some(path) = &*LOG {
        let mut log = std::fs::File::options().create(true).append(true).open(path).expect("the log of reads opens");
        writeln!(log, "{}", READ.swap(0, Ordering::Relaxed)).expect("the log of reads is writable");
    }
}
