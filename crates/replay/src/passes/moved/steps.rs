//! What recorded commands do, as far as it bears on the bytes of descriptors.

use ash::vk;
use vkreplay_formats::Command;

use super::regions::Region;

/// Secondary command buffers are followed this deep.
pub const MOST_NESTING: usize = 32;
/// A batch is followed this far, since secondaries that execute others can multiply their commands without end.
pub const MOST_COMMANDS: usize = 1 << 24;

pub fn binds_descriptors(command: Command) -> bool {
    use Command::*;
    matches!(command, CmdBindDescriptorBuffersEXT | CmdBindResourceHeapEXT | CmdBindSamplerHeapEXT)
}

#[derive(Clone)]
pub enum Origin {
    /// The command's arguments.
    Host,
    Copy(Region),
    Device,
}

#[derive(Clone)]
pub enum Step {
    /// A descriptor buffer or a heap is bound.
    BindDescriptors,
    /// A shader that stores by address is bound.
    BindStoringShader,
    Write(Region, Origin),
    /// Something is written that no command names: by address, or through a linear image or a sparse buffer.
    WriteUnnamed,
    Execute(vk::CommandBuffer),
}

/// The steps of some command buffers, with those of their secondaries in their places.
pub fn gather<'a>(
    command_buffers: impl Iterator<Item = vk::CommandBuffer>,
    of: impl Fn(vk::CommandBuffer) -> &'a [Step],
) -> Vec<&'a Step> {
    let mut all = Vec::new();
    for commands in command_buffers {
        let mut open = vec![of(commands).iter()];
        while let Some(steps) = open.last_mut() {
            let Some(step) = steps.next() else {
                open.pop();
                continue;
            };
            all.push(step);
            if let Step::Execute(secondary) = step
                && open.len() < MOST_NESTING
                && all.len() < MOST_COMMANDS
            {
                open.push(of(*secondary).iter());
            }
        }
    }
    all
}
