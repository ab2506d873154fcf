//! Replays a trace on a Vulkan driver.
//!
//! # Design
//!
//! The engine reads records, turns ids into live handles through its object table, and sends each call to its device.
//! [`setup`] creates instances and devices. Between the engine and the driver every device has a chain of
//! [passes](pass::Pass), each like a small Vulkan layer that shows the captured device to whatever is above it. A pass
//! claims only the commands that it must see on this pair of devices, and a command that nobody claims goes from the
//! trace's words straight to the driver. [`passes`] has their order, and [`workarounds`] the faults of drivers.
//!
//! # Safety
//!
//! A trace is untrusted. The decoder checks counts and the object table checks ids, types and devices, so a pass reads
//! calls through typed views, in safe code. It must check everything else that it relies on: indices, offsets and
//! sizes. Whether the calls are valid Vulkan is not checked, and the driver gets them as the program made them.

pub mod buffers;
pub mod crash;
mod device_fault;
pub mod driver;
mod engine;
mod error;
mod exports;
pub mod host_buffer;
mod options;
pub mod pass;
pub mod passes;
mod pending_pipelines;
pub mod present;
pub mod recordings;
mod report;
mod requirements;
pub mod setup;
pub mod spans;
pub mod workarounds;

pub use engine::Replayer;
pub use error::{Cause, Error, Position, Result};
pub use options::{Options, Recording, Timing};
pub use report::Report;
