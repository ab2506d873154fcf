//! Cuts frames out of a run, with a snapshot of the state that they start from.
//!
//! # Design
//!
//! A snapshot is made of ordinary calls and memory writes, so whatever reads a trace reads a snapshot too. The layer
//! and `vkreplay trim` go through the same four steps, and differ only in their [`Driver`]:
//!
//! 1. A [`Tracker`] follows the records and keeps what it takes to make the live objects again. It calls no driver,
//!    so it may lag behind on another thread.
//! 2. [`SnapshotHooks`] see a few calls just before the driver does. They hold back work that waits for a later signal,
//!    which would block the queue that a snapshot reads through. [`InputCopies`] keeps the inputs of acceleration
//!    structures.
//! 3. [`take()`] reads the devices and writes everything that is live into a draft, and the frames follow it there.
//!    The draft is a valid trace, so a crash inside the frames loses nothing.
//! 4. [`prune()`] copies the draft without what the frames cannot reach, and with identical contents stored once. The
//!    [`Plan`] tells it what each part of the snapshot is needed for.
//!
//! Imports run one way, in this order: `prune` and `take`; `plan`; `tracker`; `vulkan`, which makes calls on a device
//! or into the trace; `objects`; and the small modules beside them. What a call means comes from `vkreplay-state`.
//!
//! # Safety
//!
//! The tracker and the pruning are safe code. The calls that read a device take their handles and sizes from the
//! records, which the same driver has already been given.

mod backlog;
mod binds;
mod build;
mod copier;
mod devices;
mod driver;
mod generated;
mod hooks;
mod input_pool;
mod inputs;
mod narrow;
mod need;
mod objects;
mod plan;
mod prune;
mod references;
mod take;
mod tracker;
pub mod usage;
mod vulkan;
mod words;

pub use backlog::is_submission;
pub use copier::Copier;
pub use driver::{Driver, Error, Reading};
pub use hooks::SnapshotHooks;
pub use inputs::InputCopies;
pub use plan::{Plan, UnreadImage};
pub use prune::prune;
pub use take::take;
pub use tracker::Tracker;
pub use words::{OwnedCall, call_of};

/// The file of a range that is not the first: `trace.bin` and frame 300 give `trace-frame300.bin`.
pub fn later_range_path(path: &std::path::Path, first_frame: u64) -> std::path::PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-frame{first_frame}"));
    name.extend(path.extension().into_iter().flat_map(|extension| [".".as_ref(), extension]));
    path.with_file_name(name)
}
