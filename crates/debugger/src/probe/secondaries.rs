//! A render pass cannot be ended inside a secondary command buffer, so their calls move into the primary ones.

use std::collections::HashMap;

use vkreplay_formats::typed::Call as Typed;
use vkreplay_formats::{Call, Command, Decoder, Id};
use vkreplay_replay::{Error, Result};

use crate::call::{OwnedCall, dispatched_on};

const MOST_CALLS: usize = 1 << 24;

#[derive(Default)]
pub struct Secondaries {
    /// With the calls of those that they execute in their place.
    held: HashMap<Id, Vec<OwnedCall>>,
    decoder: Decoder,
}

impl Secondaries {
    /// Takes in a `vkBeginCommandBuffer`.
    pub fn begin(&mut self, call: &Call) -> Result<()> {
        self.held.remove(&dispatched_on(call));
        if let Typed::BeginCommandBuffer(begin) = self.decoder.typed(call)?
            && begin.begin_info().inheritance_info().is_some()
        {
            self.held.insert(begin.command_buffer(), Vec::new());
        }
        Ok(())
    }

    /// Takes in a command. Gives what its command buffer gets in its place, or `None` if that is the command itself.
    pub fn record(&mut self, call: &Call) -> Result<Option<Vec<OwnedCall>>> {
        let (commands, mut moved) = (dispatched_on(call), None::<Vec<OwnedCall>>);
        if call.command == Command::CmdExecuteCommands
            && let Typed::CmdExecuteCommands(execute) = self.decoder.typed(call)?
        {
            let calls = || execute.command_buffers().iter().filter_map(|it| self.held.get(&it));
            if calls().chain(self.held.get(&commands)).map(Vec::len).sum::<usize>() > MOST_CALLS {
                return Err(Error::invalid("command buffers execute each other without end"));
            }
            let moved = moved.insert(calls().flatten().cloned().collect());
            moved.iter_mut().for_each(|it| it.move_to(commands, call.thread));
        }
        let Some(held) = self.held.get_mut(&commands) else { return Ok(moved) };
        held.extend(moved.unwrap_or_else(|| vec![call.into()]));
        Ok(Some(Vec::new()))
    }
}
