//! What each of the program's threads keeps between calls.

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::sync::atomic::{Ordering, compiler_fence};

use ash::vk::{self, Handle};
use vkreplay_formats::container::journal::{Order, Producer};
use vkreplay_formats::record::{MEMORY_WRITE_BYTES, kind, memory_write_head};
use vkreplay_formats::{Command, Id};

use crate::capture::Capture;
use crate::context::Context;
use crate::device_writes::recording::Recording;
use crate::gate::{GateSlots, Gates};
use crate::shield::{self, Protection, Shield};
use crate::{thread_key, written};

/// The command buffer that a thread recorded into last. It holds while no thread takes a step of the journal: freeing
/// the command buffer takes one, and so does recording into it from another thread.
#[derive(Clone, Copy)]
pub struct Target {
    pub handle: u64,
    pub id: Id,
    pub context: *const Context,
    pub recording: *mut Recording,
}

impl Target {
    pub const NONE: Self = Self { handle: 0, id: Id::NULL, context: std::ptr::null(), recording: std::ptr::null_mut() };

    pub fn new(context: &Context, handle: u64, id: Id) -> Self {
        Self { handle, id, context, recording: context.capture.objects.recording(id) }
    }
}

pub struct Thread {
    pub capture: &'static Capture,
    /// `None` once the capture has stopped.
    pub producer: Option<Producer>,
    pub target: Target,
    /// Set when only some frames are wanted.
    pub gate_slots: Option<GateSlots>,
    /// The words of the call at hand.
    pub words: Vec<u32>,
    /// The ids that the call at hand ends.
    pub ended: Vec<u32>,
}

/// What a thread's key leads to.
#[repr(C)]
struct State {
    protection: Protection,
    thread: UnsafeCell<Thread>,
}

/// The calling thread's state, from its first call on. The reference must stay on that thread.
#[inline(always)]
fn state() -> Option<&'static State> {
    // SAFETY: the key's value is a box of this type, which is freed only as the thread ends, outside any call.
    unsafe { thread_key::get() }
}

/// Sole use of the calling thread's state. A call made from inside another, as by a driver, gets none.
pub struct Lease(&'static State);

impl Lease {
    /// The state, if the thread has some.
    #[inline(always)]
    pub fn existing() -> Option<Self> {
        let state = state().filter(|state| !state.protection.is_in_call.get())?;
        state.protection.is_in_call.set(true);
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
        self.0.protection.is_in_call.set(false);
        self.0.protection.shield.lower();
    }
}

impl State {
    /// Gives up the call that the thread was ended in, if any. That call is not in the trace unless it was published.
    fn abandon_call(&self) {
        if !self.protection.is_in_call.get() {
            return;
        }
        // SAFETY: the call that has the lease never runs again.
        let thread = unsafe { &mut *self.thread.get() };
        self.protection.spin_lock.release();
        if self.protection.shield.is_up() {
            thread.capture.fail("a thread was ended inside the layer, by a signal that the layer does not hold back");
        }
        thread.target = Target::NONE;
        thread.producer.iter_mut().for_each(Producer::abandon_record);
        thread.gate_slots.inspect(GateSlots::leave);
        self.protection.is_in_call.set(false);
    }
}

/// For a thread whose stack is being unwound by force. It takes no lock and allocates nothing, as a rule.
pub fn abandon_call() {
    state().inspect(|state| state.abandon_call());
}

#[cold]
fn create(capture: &'static Capture) {
    extern "C" fn free(state: *mut c_void) {
        Shield::around(|| {
            // SAFETY: the pointer came from a box, and the key no longer leads to it.
            let state = unsafe { Box::from_raw(state.cast::<State>()) };
            state.abandon_call();
            state.thread.into_inner().gate_slots.inspect(GateSlots::free);
        });
    }
    if !thread_key::create(free) {
        return capture.fail("the process has no key left for a thread's own data");
    }
    let producer = || capture.journal.producer().map_err(|error| cannot_record(&error));
    let mut producer = capture.is_recording().then(|| capture.guard(producer)).flatten();
    producer.iter_mut().for_each(|producer| producer.before_locking = shield::raise);
    let (gate_slots, words, ended) = (capture.gates.as_ref().map(Gates::assign_slots), Vec::new(), Vec::new());
    let thread = Thread { capture, producer, target: Target::NONE, gate_slots, words, ended }.into();
    thread_key::set(Box::into_raw(Box::new(State { protection: Protection::default(), thread })).cast());
}

fn cannot_record(error: &std::io::Error) -> String {
    format!("cannot write the trace ({error}); make room or choose another VKREPLAY_OUTPUT")
}

impl Thread {
    /// Makes this thread the one that records into a command buffer, and says how its next record is to be ordered.
    #[inline]
    pub fn record_into(&mut self, context: &Context, command_buffer: u64) -> Order {
        let id = context.id(vk::CommandBuffer::from_raw(command_buffer));
        let me = std::ptr::from_ref(self).addr() as u64;
        self.target = Target::new(context, command_buffer, id);
        match self.capture.objects.slot(id) {
            Some(slot) if slot.word.load(Ordering::Relaxed) == me => Order::AfterSteps,
            Some(slot) => {
                slot.word.store(me, Ordering::Relaxed);
                Order::Step
            }
            None => Order::Step,
        }
    }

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
        let gates = capture.gates.as_ref().zip(self.gate_slots);
        let is_outside_ranges = gates.is_some_and(|(gates, slots)| gates.stays_outside_ranges(slots));
        move |memory, offset, bytes| {
            let (start, reach) = (offset as u64, capture.objects.slot(memory).filter(|_| is_outside_ranges));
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
