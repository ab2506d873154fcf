//! The output of `shaders/compile`. Only this file, which gathers it, is written by hand.

#[rustfmt::skip]
pub mod shaders;
