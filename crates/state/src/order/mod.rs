//! The order in which submitted work runs.
//!
//! [`Submission`] reads the batches of every command that gives a queue work. [`Scheduler`] says which of them can run,
//! given all that has been submitted or signalled so far.

mod scheduler;
mod submission;
#[cfg(test)]
mod tests;

pub use scheduler::{BlockingWait, SEMAPHORE_COMMANDS, Scheduler, initial_timeline_value};
pub use submission::{Batch, BatchInfo, SemaphoreOperation, Submission};
