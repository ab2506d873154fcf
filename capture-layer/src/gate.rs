//! Keeps the program's threads away from the queues and the objects while a snapshot reads them.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::{Duration, Instant};

use crate::locks::{Locked, lock};

/// What each thread needs of a capture of ranges.
#[derive(Default)]
pub struct Gates {
    /// Entered by the calls that may disturb a snapshot, and closed to take one.
    pub snapshot: Gate,
    /// Entered by the uses of a queue other than submissions, and closed to submit held work from any thread.
    pub queues: Gate,
    /// Whether a range is being written. One begins only while the snapshot's gate is closed.
    pub is_in_range: AtomicBool,
}

/// A thread's slots in the two gates.
#[derive(Clone, Copy)]
pub struct GateSlots {
    pub snapshot: &'static GateSlot,
    pub queues: &'static GateSlot,
}

impl Gates {
    pub fn assign_slots(&self) -> GateSlots {
        GateSlots { snapshot: self.snapshot.assign_slot(), queues: self.queues.assign_slot() }
    }

    /// Whether nothing that this thread publishes for the rest of its call can go into a range.
    pub fn stays_outside_ranges(&self, slots: GateSlots) -> bool {
        slots.snapshot.is_inside() && !self.is_in_range.load(SeqCst)
    }
}

impl GateSlots {
    /// For a thread that was ended inside a call.
    pub fn leave(&self) {
        [self.snapshot, self.queues].into_iter().for_each(GateSlot::leave);
    }

    pub fn free(&self) {
        [self.snapshot, self.queues].into_iter().for_each(GateSlot::free);
    }
}

#[derive(Default)]
pub struct Gate {
    /// They are never freed, and go to later threads.
    slots: Mutex<Vec<&'static GateSlot>>,
    is_closed: AtomicBool,
    /// Held for as long as the gate is closed.
    closer: Mutex<()>,
}

/// Where one thread says that it is inside. Unlike a count, that can be put right wherever the thread is ended.
#[derive(Default)]
#[repr(align(64))]
pub struct GateSlot {
    is_assigned: AtomicBool,
    is_inside: AtomicBool,
}

impl GateSlot {
    pub fn is_inside(&self) -> bool {
        self.is_inside.load(SeqCst)
    }

    #[inline]
    pub fn leave(&self) {
        self.is_inside.store(false, Release);
    }

    pub fn free(&self) {
        self.is_assigned.store(false, Release);
    }
}

/// A call that is under way.
pub struct Entered(&'static GateSlot);

pub struct Closed<'a> {
    gate: &'a Gate,
    _closer: Locked<'a, ()>,
}

impl Gate {
    pub fn assign_slot(&self) -> &'static GateSlot {
        let slots = &mut *lock(&self.slots);
        let slot = slots.iter().copied().find(|slot| !slot.is_assigned.load(SeqCst)).unwrap_or_else(|| {
            slots.push(Box::leak(Box::default()));
            slots[slots.len() - 1]
        });
        slot.is_assigned.store(true, SeqCst);
        slot
    }

    /// The slot must be one of this gate's, and not be inside.
    #[inline]
    pub fn enter(&self, slot: &'static GateSlot) -> Entered {
        loop {
            slot.is_inside.store(true, SeqCst);
            let entered = Entered(slot);
            if !self.is_closed.load(SeqCst) {
                return entered;
            }
            drop(entered);
            drop(lock(&self.closer));
        }
    }

    /// Waits for the calls that are under way; `None` if one outlasts `timeout`.
    pub fn close(&self, timeout: Duration) -> Option<Closed<'_>> {
        let (closed, since) = (Closed { gate: self, _closer: lock(&self.closer) }, Instant::now());
        self.is_closed.store(true, SeqCst);
        while lock(&self.slots).iter().any(|slot| slot.is_inside()) {
            if since.elapsed() >= timeout {
                return None;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Some(closed)
    }
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        self.0.leave();
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.gate.is_closed.store(false, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_never_returns_leaves_the_gate_open() {
        let gate = Gate::default();
        let stuck = gate.enter(gate.assign_slot());
        assert!(gate.close(Duration::ZERO).is_none());
        drop((gate.enter(gate.assign_slot()), stuck));
        assert!(gate.close(Duration::ZERO).is_some());
    }
}
