//! What a pass keeps for each recording of a command buffer.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_state::recording;

use crate::Result;
use crate::pass::{self, Below, Call};

pub type ByCommandBuffer<T> = recording::Recordings<vk::CommandBuffer, T>;

/// The commands to give to [`forward`].
pub fn follows(command: Command) -> bool {
    recording::discards(command) || command == Command::AllocateCommandBuffers
}

/// Sends a call down, and gives the recordings that it discards. The device is done with them.
pub fn forward<T: Default>(all: &mut ByCommandBuffer<T>, call: Call<'_>, below: &mut Below<'_>) -> Result<Vec<T>> {
    // Only an allocation has to be read afterwards, for its outputs. A lower pass may change the others.
    let discarded = recording::discards(call.command()).then(|| all.observe(call));
    pass::check(call.command(), below.forward(call)?)?;
    Ok(discarded.unwrap_or_else(|| all.observe(call)))
}
