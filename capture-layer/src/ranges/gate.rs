//! Keeps the program's threads away from the queues and the objects while a snapshot reads them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use vkreplay_formats::Command;
use vkreplay_formats::schema::Class;

use crate::capture::lock;

#[derive(Default)]
pub struct Gate {
    inside: AtomicUsize,
    is_closed: AtomicBool,
    /// Held for as long as the gate is closed.
    keeper: Mutex<()>,
}

/// A call that is under way.
pub struct Pass<'a>(&'a Gate);

pub struct Closed<'a> {
    gate: &'a Gate,
    _keeper: MutexGuard<'a, ()>,
}

/// Whether a command may disturb a snapshot. The others only make something new, or may wait for very long.
pub fn is_gated(command: Command) -> bool {
    use Command::*;
    match command {
        WaitForFences | WaitSemaphores | WaitForPresentKHR | WaitForPresent2KHR | DeferredOperationJoinKHR => false,
        AcquireNextImageKHR | AcquireNextImage2KHR | GetQueryPoolResults => false,
        QueueWaitIdle | DeviceWaitIdle => true,
        _ => !matches!(command.def().class, Class::Record | Class::Create | Class::Query),
    }
}

impl Gate {
    #[inline]
    pub fn enter(&self) -> Pass<'_> {
        loop {
            self.inside.fetch_add(1, SeqCst);
            let pass = Pass(self);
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
        while self.inside.load(SeqCst) > 0 {
            if since.elapsed() > patience {
                return None;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        Some(closed)
    }
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.inside.fetch_sub(1, SeqCst);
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
        let stuck = gate.enter();
        assert!(gate.close(Duration::ZERO).is_none());
        drop((gate.enter(), stuck));
        assert!(gate.close(Duration::ZERO).is_some());
    }
}
