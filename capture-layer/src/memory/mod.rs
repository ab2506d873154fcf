//! Mapped memory, tracked with no signal handler, at a cost that follows what is touched.
//!
//! The program never gets the driver's mapping but a [`shadow`] of ordinary memory.
//!
//! - What it wrote is *pushed* to the driver and into the trace before the device can look: at every submit, signal,
//!   flush and unmap. The kernel tells which pages that is ([`method`]), and the [`arena`] makes asking cheap.
//! - What the device wrote is *pulled* when the program learns that the work has come that far ([`waits`]). The
//!   [recordings](crate::device_writes) of a submission say which ranges it can write: the destinations of its
//!   [`commands`], and what its [`shaders`] reach through [`descriptors`]. Where that is very much, it is pulled on demand.
//!
//! Memory that is shared by file descriptor is the exception: see [`payloads`].
//!
//! The [`tracker`] has the shadows of the whole process, and [`Memory`] the objects of one device. A thread may hold
//! a shadow's reader while it locks the tracker; it holds no two of the other locks at once.

mod address_space;
mod allocations;
mod arena;
mod bindings;
mod commands;
mod compare;
mod descriptors;
mod device;
mod digests;
mod generated_commands;
mod hooks;
mod in_flight;
mod layouts;
mod mapping;
mod method;
mod payloads;
mod queues;
mod recent_marks;
mod resources;
mod results;
mod shaders;
mod shadow;
mod shared;
mod spans;
mod submissions;
mod ticker;
mod tracker;
mod vector;
mod waits;

pub use self::device::Memory;
pub use self::hooks::{after, before, keep_in_order};
pub use self::payloads::{Bound, Payload, Payloads};
pub use self::tracker::SharedTracker;
