//! What Vulkan calls mean: their effects, and the state that they leave behind. Nothing here needs a driver.
//!
//! # Design
//!
//! Each concept has one module, which the layer, snapshots, replay's passes, the inspector and `bisect` share. A module
//! holds the rules of its concept and takes no lock. Its user owns the state and decides when to consult it.

#![forbid(unsafe_code)]

pub mod addresses;
pub mod effects;
pub mod generated_commands;
pub mod heap;
pub mod image;
pub mod layout;
pub mod objects;
pub mod opaque;
pub mod order;
pub mod ranges;
pub mod recording;
pub mod render_pass;
pub mod set;
pub mod sharing;
