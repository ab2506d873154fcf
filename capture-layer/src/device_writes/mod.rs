//! What work on the device can write to host-visible memory: the [`stores`] of each shader, and the [`recording`] of
//! each command buffer.

pub mod pointers;
pub mod recording;
pub mod stores;
