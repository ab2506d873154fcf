//! The encoding of a call: its inputs, then its result, then its outputs, field by field in whole words.

#[allow(unsafe_code)]
pub mod arena;
#[allow(unsafe_code)]
pub mod encode;
#[allow(unsafe_code)]
pub mod hot;
#[allow(unsafe_code)]
pub mod liveness;
#[allow(unsafe_code)]
pub mod native;
#[allow(unsafe_code)]
pub mod raw;
#[allow(unsafe_code)]
pub mod template;
mod unrolled;
pub mod value;
mod words;
