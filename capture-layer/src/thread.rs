//! What each of the program's threads keeps between calls.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::OnceLock;

use vkreplay_formats::container::journal::{Order, Producer};
use vkreplay_formats::record::kind;
use vkreplay_formats::{Command, Id};

use crate::capture::Capture;
use crate::hot::Target;

pub struct Thread {
    pub capture: &'static Capture,
    /// `None` once the capture has stopped.
    pub producer: Option<Producer>,
    pub target: Target,
    /// The words of the call at hand.
    pub words: Vec<u32>,
    /// The ids that the call at hand ends.
    pub ended: Vec<u32>,
}

thread_local! {
    /// Null before the thread's first call and [`BUSY`] inside one. It has no destructor, since those run before the
    /// program's exit handlers; a pthread key frees the state instead.
    static STATE: Cell<*mut Thread> = const { Cell::new(std::ptr::null_mut()) };
}

const BUSY: *mut Thread = std::ptr::without_provenance_mut(1);

/// Sole use of the calling thread's state. A call made from inside another, as by a driver, gets none.
pub struct Lease {
    cell: *const Cell<*mut Thread>,
    thread: *mut Thread,
}

impl Lease {
    /// The state, if the thread has some.
    #[inline(always)]
    pub fn existing() -> Option<Self> {
        let (cell, thread) = STATE.with(|cell| (std::ptr::from_ref(cell), cell.get()));
        (thread.addr() > BUSY.addr()).then(|| {
            // SAFETY: the cell lives as long as its thread, which a lease cannot leave.
            unsafe { (*cell).set(BUSY) };
            Self { cell, thread }
        })
    }

    #[inline]
    pub fn take(capture: &'static Capture) -> Option<Self> {
        Self::existing().or_else(|| {
            STATE.get().is_null().then(|| create(capture))?;
            Self::existing()
        })
    }
}

impl std::ops::Deref for Lease {
    type Target = Thread;

    #[inline(always)]
    fn deref(&self) -> &Thread {
        // SAFETY: the state lives until its thread ends, and the cell says that it is lent.
        unsafe { &*self.thread }
    }
}

impl std::ops::DerefMut for Lease {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Thread {
        // SAFETY: as in `deref`.
        unsafe { &mut *self.thread }
    }
}

impl Drop for Lease {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the cell lives as long as its thread, which a lease cannot leave.
        unsafe { (*self.cell).set(self.thread) };
    }
}

#[cold]
fn create(capture: &'static Capture) {
    static KEY: OnceLock<Option<libc::pthread_key_t>> = OnceLock::new();
    extern "C" fn free(_: *mut c_void) {
        let thread = STATE.replace(std::ptr::null_mut());
        if thread.addr() > BUSY.addr() {
            // SAFETY: the pointer came from a box, is not lent, and is now out of reach.
            drop(unsafe { Box::from_raw(thread) });
        }
    }
    let producer = || capture.journal.producer().map_err(|error| cannot_record(&error));
    let producer = capture.is_recording().then(|| capture.guard(producer)).flatten();
    let thread = Thread { capture, producer, target: Target::NONE, words: Vec::new(), ended: Vec::new() };
    STATE.set(Box::into_raw(Box::new(thread)));
    // SAFETY: the key is used only once it exists, and its value is never followed.
    unsafe {
        let key = KEY.get_or_init(|| {
            let mut key = 0;
            (libc::pthread_key_create(&mut key, Some(free)) == 0).then_some(key)
        });
        key.map(|key| libc::pthread_setspecific(key, BUSY.cast()));
    }
}

/// Leaves the calling thread's state behind, as a forked child must.
pub fn forget() {
    STATE.set(std::ptr::null_mut());
}

fn cannot_record(error: &std::io::Error) -> String {
    format!("cannot write the trace ({error}); make room or choose another VKREPLAY_OUTPUT")
}

impl Thread {
    /// Uses the journal, for as long as the capture records.
    #[inline]
    pub fn record<T>(&mut self, write: impl FnOnce(&mut Producer, &mut Vec<u32>) -> std::io::Result<T>) -> Option<T> {
        let producer = self.producer.as_mut().filter(|_| self.capture.is_recording());
        match producer.map(|producer| write(producer, &mut self.words)) {
            Some(Ok(value)) => return Some(value),
            Some(Err(error)) if self.capture.is_recording() => self.capture.fail(cannot_record(&error)),
            _ => {}
        }
        self.producer = None;
        None
    }

    /// Publishes `self.words` as a call, or as the rest of one.
    #[inline]
    pub fn publish_call(&mut self, order: Order, command: Command, flags: u32) {
        if let Some(ranges) = &self.capture.ranges {
            ranges.escort.observe(command, &self.words);
        }
        self.record(|producer, words| {
            let flags = flags | producer.spill(words)?;
            producer.publish(order, kind::call(command) | flags, words, &[])
        });
    }

    #[inline]
    pub fn leave_driver(&self) {
        if let Some(producer) = &self.producer {
            producer.leave_driver();
        }
    }

    pub fn publish(&mut self, kind: u32, payload: &[u32]) {
        self.record(|producer, _| producer.publish(Order::Step, kind, payload, &[]));
    }

    /// Publishes each write that it is given: the allocation, the offset and the bytes.
    pub fn writes(&mut self) -> impl FnMut(Id, usize, &[u8]) {
        |memory, offset, bytes| {
            _ = self.record(|producer, _| producer.publish_memory_write(memory, offset as u64, bytes))
        }
    }
}
