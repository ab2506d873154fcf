//! A bound on the model's memory. A few bytes of a trace can stand for a great deal of state.

use std::cell::Cell;
use std::rc::Rc;

/// The bytes that the model may hold, by its own estimate.
pub const MODEL_BYTES: usize = 2 << 30;

/// The sum of the live [`Charge`]s.
#[derive(Clone, Default)]
pub(crate) struct Ledger(Rc<Cell<usize>>);

impl Ledger {
    pub fn total(&self) -> usize {
        self.0.get()
    }

    pub fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge { ledger: self.clone(), bytes: 0 };
        charge.set(bytes);
        charge
    }
}

/// Counts bytes for as long as what holds them lives.
pub(crate) struct Charge {
    ledger: Ledger,
    bytes: usize,
}

impl Charge {
    pub fn set(&mut self, bytes: usize) {
        self.ledger.0.set(self.ledger.total() - self.bytes + bytes);
        self.bytes = bytes;
    }

    pub fn add(&mut self, bytes: usize) {
        self.set(self.bytes + bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
