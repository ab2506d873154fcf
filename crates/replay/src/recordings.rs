//! What a pass keeps for each recording of a command buffer.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Args;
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

/// [`ByCommandBuffer`] for untyped arguments.
#[derive(Default)]
pub struct Recordings<T>(ByCommandBuffer<T>);

impl<T: Default> Recordings<T> {
    pub fn of(&mut self, commands: u64) -> &mut T {
        self.0.of(Handle::from_raw(commands))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut()
    }

    /// # Safety
    /// As [`Pass::call_raw`](pass::Pass::call_raw).
    pub unsafe fn forward(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<Vec<T>> {
        // SAFETY: the arguments are this command's, and writable.
        forward(&mut self.0, unsafe { Call::decoded(command, args) }, below)
    }
}
