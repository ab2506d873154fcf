//! All the shadows of a process, and the steps that concern more than one.
//!
//! There is one tracker for all devices, since they can import the same memory and the kernel tells of a write only
//! once. Its lock is never held while the driver's side is read back.

mod demand;
mod imports;
mod mappings;
mod piece;
mod pull;
mod scan;
mod scanner;
mod stand_ins;
mod state;
mod streams;
mod work;

pub use self::mappings::MapRequest;
pub use self::piece::{Key, Piece};
pub use self::state::SharedTracker;
pub use self::work::Plan;
