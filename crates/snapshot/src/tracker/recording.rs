//! What was recorded into a command buffer, kept as it was encoded.

use ash::vk;
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::{Call, Command};

use crate::build::Builds;
use crate::words::call_of;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// Never begun, reset, or used up by its one submission.
    #[default]
    Empty,
    Recording,
    Executable,
}

/// The calls from `vkBeginCommandBuffer` on. Nothing is decoded until it is submitted, and then only the effects.
#[derive(Default)]
pub struct Recording {
    pub stage: Stage,
    pub is_secondary: bool,
    pub usage: vk::CommandBufferUsageFlags,
    /// Each call's command and length, and then its words.
    words: Vec<u32>,
    /// Where the tracker's clock changed, and to what. That tells which object an id stood for.
    times: Vec<(usize, u64)>,
    /// Where the commands are that change what the tracker follows.
    effects: Vec<usize>,
    /// For each `vkCmdBuildAccelerationStructuresKHR`, what each of its builds is made from.
    pub builds: Vec<Builds>,
}

fn has_effect(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CmdBeginRenderPass
            | CmdBeginRenderPass2
            | CmdBuildAccelerationStructuresIndirectKHR
            | CmdBuildAccelerationStructuresKHR
            | CmdCopyAccelerationStructureKHR
            | CmdCopyBuffer
            | CmdCopyBuffer2
            | CmdCopyMemoryToAccelerationStructureKHR
            | CmdCopyQueryPoolResults
            | CmdExecuteCommands
            | CmdPipelineBarrier
            | CmdPipelineBarrier2
            | CmdFillBuffer
            | CmdUpdateBuffer
            | CmdResetEvent
            | CmdResetEvent2
            | CmdResetQueryPool
            | CmdSetEvent
            | CmdSetEvent2
            | CmdWaitEvents
            | CmdWaitEvents2
    )
}

impl Recording {
    pub fn reset(&mut self) {
        self.stage = Stage::Empty;
        self.words.clear();
        self.times.clear();
        self.effects.clear();
        self.builds.clear();
    }

    #[inline]
    pub fn push(&mut self, call: &Call<'_>, now: u64) {
        if self.times.last().is_none_or(|(_, then)| *then != now) {
            self.times.push((self.words.len(), now));
        }
        if has_effect(call.command) {
            self.effects.push(self.words.len());
        }
        self.words.extend_from_slice(&[call.command as u32, call.words.len() as u32]);
        self.words.extend_from_slice(call.words);
    }

    /// The clock at its first call and at its last.
    pub fn span(&self) -> Option<(u64, u64)> {
        Some((self.times.first()?.1, self.times.last()?.1))
    }

    fn call_at(&self, start: usize) -> Call<'_> {
        let (command, length) = (COMMANDS[self.words[start] as usize].command, self.words[start + 1] as usize);
        call_of(command, &self.words[start + 2..][..length])
    }

    /// Each call, with the clock when it was made.
    pub fn calls(&self) -> impl Iterator<Item = (Call<'_>, u64)> {
        let (mut start, mut time) = (0, 0);
        std::iter::from_fn(move || {
            let call = (start < self.words.len()).then(|| self.call_at(start))?;
            time += usize::from(self.times.get(time + 1).is_some_and(|(from, _)| *from <= start));
            start += 2 + call.words.len();
            Some((call, self.times[time].1))
        })
    }

    pub fn effects(&self) -> impl Iterator<Item = Call<'_>> {
        self.effects.iter().map(|start| self.call_at(*start))
    }
}
