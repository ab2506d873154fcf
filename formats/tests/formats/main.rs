//! The trace file and the call encoding, through the crate's public interface.

mod codec;
mod container;
mod generate;
mod typed;
