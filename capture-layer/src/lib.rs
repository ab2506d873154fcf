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
//! No module imports one from a row above its own:
//!
//! | job | modules |
//! | --- | --- |
//! | the way in | [`loader`], [`intercept`], [`updates`], [`hot`], [`layer_chain`] |
//! | starting and ending | [`process`], [`unwinding`] |
//! | hooks | [`frames`], [`implied`], [`ranges`], [`creations`], [`capture_replay`], [`device_queries`], [`hidden`] |
//! | what lies outside the program | [`sharing`], [`notes`], [`names`] |
//! | each instance and device | [`layer_data`], [`memory`], [`shared_objects`], [`readback`], [`raw_texels`], [`caches`] |
//! | each call and thread | [`call`], [`thread`], [`context`], [`arguments`] |
//! | what all share | [`drain`], [`capture`], [`objects`], [`device_writes`], [`output`], [`settings`], [`gate`] |
//! | locking | [`locks`], [`spin_lock`], [`shield`] |
//!
//! # Safety
//!
//! The layer lives in someone else's process. It reads only what Vulkan lets a driver read, and trusts the program
//! for that as a driver does. That trust is given once, where [`intercept`] makes a typed call of the arguments, so
//! hooks are safe functions. The views read unaligned: under WoW64 a program's structures are aligned to only four
//! bytes, and no reference to one may be made.
//!
//! Every step of our own runs inside [`capture::Capture::guard`], so a failure or a panic ends the capture with one
//! message while the program's call still reaches the driver, once. A thread may be ended from outside at any
//! instruction: [`shield`] says what that asks of the code.

mod arguments;
mod caches;
mod call;
mod capture;
mod capture_replay;
mod context;
mod creations;
mod device_queries;
mod device_writes;
mod drain;
mod frames;
mod gate;
mod generated;
mod hidden;
mod hot;
mod implied;
mod intercept;
mod layer_chain;
mod layer_data;
mod loader;
mod locks;
mod log;
mod memory;
mod names;
mod notes;
mod object_info;
mod objects;
mod open_file;
mod output;
mod outputs;
mod process;
mod program;
mod ranges;
mod raw_texels;
mod readback;
mod settings;
mod shared_objects;
mod sharing;
mod shield;
mod spin_lock;
mod target;
mod thread;
mod thread_key;
mod unwinding;
mod updates;
mod worker;
mod written;
