//! The objects that the tracker has seen, and what it knows of each.

pub mod image;
pub mod memory;
pub mod saved;
pub mod sparse;
pub mod state;
mod table;

pub use self::saved::Key;
pub use self::table::{Object, Objects, may_die_after_recording};
