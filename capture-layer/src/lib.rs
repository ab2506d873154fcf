//! The Vulkan layer that records a program's calls.
//!
//! # Design
//!
//! Every command has a generated entry point. The three dozen hottest write their record straight into the calling
//! thread's ring ([`hot`]); the rest go through [`intercept`], which encodes from the tables and runs the hooks. A
//! thread of our own ([`drain`]) merges the rings and compresses them.
//!
//! Handles are not wrapped: [`objects`] maps them to the trace's ids. Mapped memory is a shadow that [`memory`] keeps
//! in step with the driver's, with no signal handler.
//!
//! # Safety
//!
//! The layer lives in someone else's process. It reads only what Vulkan lets a driver read, and trusts the program
//! for that as a driver does. Every step of our own runs inside [`capture::Capture::guard`], so a failure or a panic
//! ends the capture with one message while the program's call still reaches the driver, once. A thread may be
//! ended from outside at any instruction: [`shield`] says what that asks of the code.

mod capture;
mod chain;
mod details;
mod drain;
mod frames;
mod generated;
mod hot;
mod implied;
mod intercept;
mod latch;
mod loader;
mod memory;
mod names;
mod objects;
mod offer;
mod output;
mod owner;
mod pinning;
mod program;
mod ranges;
mod raw_texels;
mod readback;
mod settings;
mod shield;
mod target;
mod thread;
mod updates;
