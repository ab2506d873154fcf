//! What each of the program's threads keeps between calls.

use std::cell::{Cell, UnsafeCell};
use std::ffi::c_void;
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering, compiler_fence};

use vkreplay_formats::container::journal::{Order, Producer};
use vkreplay_formats::record::{MEMORY_WRITE_BYTES, kind, memory_write_head};
use vkreplay_formats::{Command, Id};

use crate::capture::Capture;
use crate::hot::Target;
use crate::latch::Claim;
use crate::ranges::{Ranges, Seats, written};
use crate::shield::{self, Shield};

pub struct Thread {
    pub capture: &'static Capture,
    /// `None` once the capture has stopped.
    pub producer: Option<Producer>,
    pub target: Target,
    /// Its places at the gates, when only some frames are wanted.
    pub seats: Option<Seats>,
    /// The words of the call at hand.
    pub words: Vec<u32>,
    /// The ids that the call at hand ends.
    pub ended: Vec<u32>,
}

/// What a thread's key leads to.
struct State {
    /// Whether the thread is inside a call.
    is_lent: Cell<bool>,
    shield: Shield,
    claim: Claim,
    thread: UnsafeCell<Thread>,
}

/// A pthread key and no `thread_local!`: that allocates at its first use, before there is a shield, and its destructor
/// runs before the program's exit handlers.
static KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: u32 = u32::MAX;

/// The calling thread's state, from its first call on. The reference must stay on that thread.
#[inline(always)]
fn state() -> Option<&'static State> {
    let key = Some(KEY.load(Ordering::Relaxed)).filter(|key| *key != NO_KEY)?;
    // SAFETY: the key exists, and its value is null or a box that is freed only as the thread ends, outside any call.
    unsafe { libc::pthread_getspecific(key).cast::<State>().as_ref() }
}

/// The calling thread's shield, if it is inside a call.
#[inline]
pub fn shield() -> Option<&'static Shield> {
    state().filter(|state| state.is_lent.get()).map(|state| &state.shield)
}

/// Where the calling thread notes the latch that it takes, if it is inside a call.
#[inline]
pub fn claim() -> Option<&'static Claim> {
    state().filter(|state| state.is_lent.get()).map(|state| &state.claim)
}

/// Sole use of the calling thread's state. A call made from inside another, as by a driver, gets none.
pub struct Lease(&'static State);

impl Lease {
    /// The state, if the thread has some.
    #[inline(always)]
    pub fn existing() -> Option<Self> {
        let state = state().filter(|state| !state.is_lent.get())?;
        state.is_lent.set(true);
        // A signal's handler may look at it after any later instruction.
        compiler_fence(Ordering::SeqCst);
        Some(Self(state))
    }

    #[inline]
    pub fn take(capture: &'static Capture) -> Option<Self> {
        Self::existing().or_else(|| {
            state().is_none().then(|| Shield::around(|| create(capture)))?;
            Self::existing()
        })
    }
}

impl std::ops::Deref for Lease {
    type Target = Thread;

    #[inline(always)]
    fn deref(&self) -> &Thread {
        // SAFETY: there is one lease at most, and nothing else reaches the thread while that is in use.
        unsafe { &*self.0.thread.get() }
    }
}

impl std::ops::DerefMut for Lease {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Thread {
        // SAFETY: there is one lease at most, and nothing else reaches the thread while that is in use.
        unsafe { &mut *self.0.thread.get() }
    }
}

impl Drop for Lease {
    #[inline(always)]
    fn drop(&mut self) {
        compiler_fence(Ordering::SeqCst);
        self.0.is_lent.set(false);
        self.0.shield.lower();
    }
}

impl State {
    /// Gives up the call that the thread was ended in, if any. That call is not in the trace unless it was published.
    fn abandon_call(&self) {
        if !self.is_lent.get() {
            return;
        }
        // SAFETY: the call that has the lease never runs again.
        let thread = unsafe { &mut *self.thread.get() };
        self.claim.give_up();
        if self.shield.is_up() {
            thread.capture.fail("a thread was ended inside the layer, by a signal that the layer does not hold back");
        }
        thread.target = Target::NONE;
        thread.producer.iter_mut().for_each(Producer::abandon_record);
        thread.seats.inspect(Seats::leave);
        self.is_lent.set(false);
    }
}

/// For a thread whose stack is being unwound by force. It takes no lock and allocates nothing, as a rule.
pub fn abandon_call() {
    state().inspect(|state| state.abandon_call());
}

#[cold]
fn create(capture: &'static Capture) {
    static HAS_KEY: Once = Once::new();
    extern "C" fn free(state: *mut c_void) {
        Shield::around(|| {
            // SAFETY: the pointer came from a box, and the key no longer leads to it.
            let state = unsafe { Box::from_raw(state.cast::<State>()) };
            state.abandon_call();
            state.thread.into_inner().seats.inspect(Seats::give_up);
        });
    }
    HAS_KEY.call_once(|| {
        let mut key = 0;
        // SAFETY: the pointer is to a live key, and the library that holds `free` is never unloaded.
        match unsafe { libc::pthread_key_create(&mut key, Some(free)) } {
            0 => KEY.store(key, Ordering::Release),
            _ => capture.fail("the process has no key left for a thread's own data"),
        }
    });
    let Some(key) = Some(KEY.load(Ordering::Acquire)).filter(|key| *key != NO_KEY) else { return };
    let producer = || capture.journal.producer().map_err(|error| cannot_record(&error));
    let mut producer = capture.is_recording().then(|| capture.guard(producer)).flatten();
    producer.iter_mut().for_each(|producer| producer.before_locking = shield::raise);
    let (seats, words, ended) = (capture.ranges.as_ref().map(Ranges::seats), Vec::new(), Vec::new());
    let thread = Thread { capture, producer, target: Target::NONE, seats, words, ended }.into();
    let state = Box::new(State { is_lent: false.into(), shield: Shield::default(), claim: Claim::default(), thread });
    // SAFETY: the key exists, and its value is what `free` and `state` take it for.
    unsafe { libc::pthread_setspecific(key, Box::into_raw(state).cast()) };
}

/// Leaves the calling thread's state behind, as a forked child must.
pub fn forget() {
    if state().is_some() {
        // SAFETY: the key exists, since it led to a state.
        unsafe { libc::pthread_setspecific(KEY.load(Ordering::Relaxed), std::ptr::null()) };
    }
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
        if self.producer.is_some() {
            shield::raise();
            self.producer = None;
        }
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

    /// Publishes each write that it is given: the allocation, the offset and the bytes. It is for one hold of the lock
    /// of mapped memory, so one step puts them all after every other thread's.
    pub fn writes(&mut self) -> impl FnMut(Id, usize, &[u8]) {
        let (capture, mut order) = (self.capture, Order::Step);
        let is_waiting = capture.ranges.as_ref().zip(self.seats).is_some_and(|(it, seats)| it.stays_waiting(seats));
        move |memory, offset, bytes| {
            let (start, reach) = (offset as u64, capture.objects.slot(memory).filter(|_| is_waiting));
            if bytes.is_empty()
                || reach.is_some_and(|slot| written::is_within(&slot.word, start..start + bytes.len() as u64))
            {
                return;
            }
            self.record(|producer, _| match std::mem::replace(&mut order, Order::AfterSteps) {
                Order::AfterSteps if bytes.len() <= MEMORY_WRITE_BYTES => {
                    let head = memory_write_head(memory, start, bytes.len());
                    producer.publish(Order::AfterSteps, kind::MEMORY_WRITE, &head, bytes)
                }
                _ => producer.publish_memory_write(memory, start, bytes),
            });
        }
    }
}
