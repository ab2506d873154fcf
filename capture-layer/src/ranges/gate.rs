//! Keeps the program's threads away from the queues and the objects while a snapshot reads them.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::{Duration, Instant};

use vkreplay_formats::Command;
use vkreplay_formats::schema::Class;

use crate::capture::{Locked, lock};

#[derive(Default)]
pub struct Gate {
    /// They are never freed, and go to later threads.
    seats: Mutex<Vec<&'static Seat>>,
    is_closed: AtomicBool,
    /// Held for as long as the gate is closed.
    keeper: Mutex<()>,
}

/// Where one thread says that it is inside. Unlike a count, that can be put right wherever the thread is ended.
#[derive(Default)]
#[repr(align(64))]
pub struct Seat {
    is_taken: AtomicBool,
    is_inside: AtomicBool,
}

impl Seat {
    pub fn is_inside(&self) -> bool {
        self.is_inside.load(SeqCst)
    }

    #[inline]
    pub fn leave(&self) {
        self.is_inside.store(false, Release);
    }

    pub fn give_up(&self) {
        self.is_taken.store(false, Release);
    }
}

/// A call that is under way.
pub struct Pass(&'static Seat);

pub struct Closed<'a> {
    gate: &'a Gate,
    _keeper: Locked<'a, ()>,
}

/// Whether a command may disturb a snapshot. The others only make something new, change what a snapshot takes from the
/// records alone, or may wait for very long.
pub fn is_gated(command: Command) -> bool {
    use Command::*;
    match command {
        WaitForFences | WaitSemaphores | WaitForPresentKHR | WaitForPresent2KHR | DeferredOperationJoinKHR => false,
        AcquireNextImageKHR | AcquireNextImage2KHR | GetQueryPoolResults => false,
        UpdateDescriptorSets | UpdateDescriptorSetWithTemplate => false,
        QueueWaitIdle | DeviceWaitIdle => true,
        _ => !matches!(command.def().class, Class::Record | Class::Create | Class::Query),
    }
}

impl Gate {
    pub fn seat(&self) -> &'static Seat {
        let seats = &mut *lock(&self.seats);
        let seat = seats.iter().copied().find(|seat| !seat.is_taken.load(SeqCst)).unwrap_or_else(|| {
            seats.push(Box::leak(Box::default()));
            seats[seats.len() - 1]
        });
        seat.is_taken.store(true, SeqCst);
        seat
    }

    /// The seat must be one of this gate's, and have no other pass.
    #[inline]
    pub fn enter(&self, seat: &'static Seat) -> Pass {
        loop {
            seat.is_inside.store(true, SeqCst);
            let pass = Pass(seat);
            if !self.is_closed.load(SeqCst) {
                return pass;
            }
            drop(pass);
            drop(lock(&self.keeper));
        }
    }

    /// Waits for the calls that are under way; `None` if one outlasts `patience`.
    pub fn close(&self, patience: Duration) -> Option<Closed<'_>> {
        let (closed, since) = (Closed { gate: self, _keeper: lock(&self.keeper) }, Instant::now());
        self.is_closed.store(true, SeqCst);
        while lock(&self.seats).iter().any(|seat| seat.is_inside()) {
            if since.elapsed() >= patience {
                return None;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Some(closed)
    }
}

impl Drop for Pass {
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
        let stuck = gate.enter(gate.seat());
        assert!(gate.close(Duration::ZERO).is_none());
        drop((gate.enter(gate.seat()), stuck));
        assert!(gate.close(Duration::ZERO).is_some());
    }
}
