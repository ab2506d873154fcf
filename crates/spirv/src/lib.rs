//! Reads SPIR-V, and makes shaders translate captured device addresses as they use them.
//!
//! # Design
//!
//! [`Module`] is the one reader of shaders. It borrows the words and steps over them without allocating, and a malformed
//! module is read up to its fault. Users match an [`Instruction`]'s operands against slice patterns, which also check
//! their count, with the constants of [`operands`].
//!
//! Replay leaves captured addresses in memory and in push constants, where nothing tells them from other data. Only a
//! shader knows which values are pointers, so [`relocate`] rewrites it: each access through a pointer first looks the
//! address up in a [`table`] in device memory. Pointer values themselves stay as captured, so a shader that compares,
//! hashes or stores them computes what it did in capture.
//!
//! The added code is straight-line and uses only 32-bit integers. It needs no descriptor, no push constant and no
//! feature beyond `bufferDeviceAddress`. The exception is a pointer to 8-bit or 16-bit numbers that the shader has no
//! arithmetic for: SPIR-V converts that only to a 64-bit integer, so the result then declares `Int64`.
//!
//! [`heap`] rewrites shaders that use descriptor heaps, with the same look-up.
//!
//! Shaders come from untrusted traces. This crate checks what it relies on and leaves other errors for the driver.

#![forbid(unsafe_code)]

mod builder;
pub mod heap;
mod lookup;
mod module;
pub mod operands;
mod relax;
mod relocate;
pub mod table;

pub use module::{Access, Instruction, Module};
pub use relax::Declarations;
pub use relocate::{Roots, Uses, relocate, stores_through_pointers};
pub use spirv::{BuiltIn, Capability, Decoration, Dim, ExecutionMode, Op};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a shader is not well-formed SPIR-V")]
    Malformed,
    #[error("a shader is too large to have its device addresses translated")]
    TooLarge,
}
