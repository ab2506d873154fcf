//! What a trace's objects and descriptors hold at each call, worked out with no driver.

#![forbid(unsafe_code)]

pub mod text;
