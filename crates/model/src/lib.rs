//! What a trace's objects and descriptors hold at each call, worked out with no driver.
//!
//! # Design
//!
//! Vulkan's rules for layouts, sets and commands are `vkreplay_state`'s. Here a table of objects follows the calls of a
//! trace, for two consumers:
//!
//! | entry | answers | also follows |
//! | --- | --- | --- |
//! | [`inspect()`] | what is bound at one draw | command buffers, the order in which work runs, memory contents |
//! | [`Checker`] | which calls misuse descriptors | which command buffers need which sets, and which are pending |
//!
//! Ids are used again after their object is destroyed, so descriptors and command buffers share the object itself. It
//! outlives its destruction for as long as they refer to it, and says which call destroyed it.
//!
//! # Safety
//!
//! There is no unsafe code. An invalid call changes what it can and nothing else. Whatever holds memory is charged to a
//! ledger, and a trace that runs it past [`MODEL_BYTES`] is refused.

#![forbid(unsafe_code)]

mod budget;
mod check;
mod device;
mod inspect;
mod mapped;
mod object;
mod objects;
mod recording;
mod state;
pub mod text;

pub use budget::MODEL_BYTES;
pub use check::{Checker, Finding};
pub use inspect::{Answer, Query, Slot, inspect, report};
pub use object::{Named, Place};
