//! Capturing only some frames.
//!
//! Until a range begins, the writing thread gives the records to a tracker instead of a file ([`writer`]). The thread
//! that ends the frame before a range closes the [gate](crate::gate), has the writing thread take the snapshot, and goes
//! on ([`control`]).

mod control;
mod driver;
mod key;
mod presented;
mod schedule;
mod snapshot_hooks;
mod writer;

pub use self::control::Ranges;
pub use self::schedule::Schedule;
pub use self::writer::RangeWriter;
