//! The Vulkan calls that a snapshot makes, with one body of code for a real device and for the trace.

pub mod device;
pub mod multisample;
pub mod trace;
pub mod transitions;
pub mod upload;
