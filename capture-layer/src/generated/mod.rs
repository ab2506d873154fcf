//! The generator's output. Only this file, which gathers it, is written by hand.
//!
//! Each entry point has the signature that the registry gives its command, and hands on the program's own arguments.

#![allow(non_snake_case, clippy::all, clippy::undocumented_unsafe_blocks)]

#[rustfmt::skip]
pub mod entry_points;

mod prelude {
    pub use std::mem::transmute;

    pub use ash::vk::ObjectType;
    pub use vkreplay_formats::Command;
    pub use vkreplay_formats::dispatch::{Function, Slot};

    pub use crate::hot::HotCall;
    pub use crate::intercept::intercept;
}
