//! Regression runs over traces: suites, baselines, reports and bisection.
//!
//! # Design
//!
//! A [`Suite`] lists traces and their settings. [`run()`] gives each trace to a judge, which has it replayed, compares
//! the hashes with the baseline and runs a failure again. The [`Results`] are plain data: the JSON, the JUnit file and
//! the page are all made from them alone, so [`merge()`] only has to join lists.
//!
//! The runner never loads a driver. Every replay happens in a worker, a process of its own that notes each call before
//! making it, so a crash or a hang costs one result and still has a place.
//!
//! Two things need more than pictures: [`bisect`], and traces that show none. For those a pre-scan works out from the
//! trace what each draw may write, and a prober in the worker adds copies of that to the program's command buffers.
//!
//! # Safety
//!
//! Unsafe code is confined to the worker. Names and logs come from traces and drivers, and are escaped where they are
//! written out.

#![deny(unsafe_code)]

mod baseline;
pub mod bisect;
mod context;
mod device;
mod error;
mod files;
mod judge;
mod merge;
mod picture;
mod prescan;
mod probe;
mod report;
mod results;
mod run;
mod shard;
pub mod shims;
mod suite;
mod texels;
mod text;
mod timing;
mod worker;

pub use context::Options;
pub use device::Device;
pub use error::Error;
pub use merge::merge;
pub use picture::{Difference, Picture, Tolerance};
pub use report::{Report, write_junit};
pub use results::{Case, Place, Results, Status, Verdict};
pub use run::run;
pub use shard::Shard;
pub use suite::{Frames, Settings, Suite};
pub use text::shell_word;
pub use timing::FrameTimes;
pub use worker::{WORKER_COMMAND, serve};
