//! Replays in processes of their own, so that the command survives whatever a driver does.
//!
//! A worker is this same executable. It finds a [`Job`] in a scratch folder and appends [`Event`](protocol::Event)s to a file there as
//! they happen, so all that it saw before a crash is kept. Both ends are one build, so none of this is versioned.

#[allow(unsafe_code)]
mod identify;
mod launch;
#[allow(unsafe_code)]
mod progress;
mod protocol;
mod serve;
mod timings;

pub use launch::{Launch, Replayed, Side};
pub use protocol::{DEFAULT_TIMEOUT, Ending, Job, Task, WORKER_COMMAND};
pub use serve::serve;
pub use timings::{Executions, Work};
