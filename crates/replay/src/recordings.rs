//! What a pass keeps for each recording of a command buffer.

use rustc_hash::FxHashMap as HashMap;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::Result;
use crate::pass::{self, Below};

#[derive(Default)]
pub struct Recordings<T> {
    /// By command buffer, with its pool.
    all: HashMap<u64, (u64, T)>,
}

/// The commands to give to [`Recordings::forward`].
pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(command, AllocateCommandBuffers | BeginCommandBuffer | FreeCommandBuffers | DestroyCommandPool)
}

impl<T: Default> Recordings<T> {
    pub fn of(&mut self, commands: u64) -> &mut T {
        &mut self.all.entry(commands).or_default().1
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.all.values_mut().map(|(_, recording)| recording)
    }

    /// Sends a call down, and gives the recordings that it ends. The device is done with them.
    ///
    /// # Safety
    /// As [`Pass::call`](pass::Pass::call).
    pub unsafe fn forward(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<Vec<T>> {
        let mut ended = Vec::new();
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::AllocateCommandBuffers => {
                    let (info, out) = (*pass::pointee::<vk::CommandBufferAllocateInfo>(args[1])?, args[2]);
                    pass::check(command, below.forward_raw(command, args)?)?;
                    for commands in raw::slice(out as *const u64, info.command_buffer_count) {
                        self.all.insert(*commands, (info.command_pool.as_raw(), T::default()));
                    }
                    return Ok(ended);
                }
                Command::BeginCommandBuffer => ended.push(std::mem::take(self.of(args[0]))),
                Command::FreeCommandBuffers => {
                    let freed = raw::slice(args[3] as *const u64, args[2] as u32).iter();
                    ended.extend(freed.filter_map(|commands| Some(self.all.remove(commands)?.1)));
                }
                Command::DestroyCommandPool => {
                    ended.extend(self.all.extract_if(|_, (pool, _)| *pool == args[1]).map(|(_, (_, it))| it));
                }
                _ => {}
            }
            pass::check(command, below.forward_raw(command, args)?)?;
        }
        Ok(ended)
    }
}
