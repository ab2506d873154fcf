//! Regression runs over traces: suites, baselines and reports.
//!
//! # Design
//!
//! A [`Suite`] lists traces and their settings. [`run()`] gives each trace to a judge, which has it replayed, compares
//! the hashes with the baseline and runs a failure again. The [`Results`] are plain data: the JSON, the JUnit file and
//! the page are all made from them alone, so [`merge()`] only has to join lists.
//!
//! The runner never loads a driver. Every replay happens in one of `vkreplay_debugger`'s workers, so a crash or a hang
//! costs one result and still has a place.
//!
//! # Safety
//!
//! Names and logs come from traces and drivers, and are escaped where they are written out.

#![forbid(unsafe_code)]

mod baseline;
mod context;
mod judge;
mod merge;
mod report;
mod results;
mod run;
mod shard;
pub mod shims;
mod suite;
mod timing;

pub use context::Options;
pub use merge::merge;
pub use report::{Report, write_junit};
pub use results::{Case, Commands, Results, Suggestion, Verdict};
pub use run::run;
pub use shard::Shard;
pub use suite::{Settings, Suite};
pub use timing::FrameTimes;
pub use vkreplay_debugger::text::shell_word;
pub use vkreplay_debugger::worker::{WORKER_COMMAND, serve};
pub use vkreplay_debugger::{Device, Difference, Error, Frames, Picture, Place, Status, Tolerance, bisect};
use vkreplay_debugger::{files, text, worker};
