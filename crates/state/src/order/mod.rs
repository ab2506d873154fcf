//! The order in which submitted work runs.
//!
//! [`Submission`] reads the batches of every command that gives a queue work.

mod submission;

pub use submission::{Batch, BatchInfo, SemaphoreOperation, Submission};
