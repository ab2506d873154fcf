//! What a trace's objects and descriptors hold at each call, worked out with no driver.

#![forbid(unsafe_code)]

mod draws;
pub mod layout;
pub mod set;
pub mod text;

pub use draws::draw_bind_point;
