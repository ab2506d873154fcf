//! Decides which calls go to the [recording threads](super::recording_threads), and when those must be flushed.

use std::num::NonZero;

use ash::vk::ObjectType;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Id, Record};

use super::Replayer;
use super::recording_threads::RecordingThreads;
use crate::{Recording, Result, crash};

const MOST_THREADS: usize = 8;

// These read the words undecoded, since decoding is the work that is handed over. A test holds the positions.

/// The sets of a `vkCmdBindDescriptorSets`.
#[inline(always)]
fn bound_sets(call: &Call<'_>) -> impl Iterator<Item = Id> {
    let (count, sets) = if let [_, _, _, _, count, _, sets @ ..] = call.words { (*count, sets) } else { (0, &[][..]) };
    sets.iter().take(count as usize).copied().map(Id)
}

/// The pool of a `vkResetCommandPool` or a `vkResetDescriptorPool`.
fn reset_pool(call: &Call<'_>) -> Id {
    Id(call.words.get(1).copied().unwrap_or(0))
}

impl Replayer {
    #[cold]
    pub(super) fn switch_thread(&mut self, call: &Call<'_>) -> Result<()> {
        let Some(busy) = self.balance.switch_to(call) else { return Ok(()) };
        if self.options.recording == Recording::Automatic {
            let count = busy.min(std::thread::available_parallelism().map_or(1, NonZero::get)).min(MOST_THREADS);
            self.balance.parallel = count > 1 && self.balance.should_spread() && self.recorders.start(count);
            if !self.balance.parallel {
                return self.flush_recording();
            }
        }
        Ok(())
    }

    /// Gives a call to its recording thread, if no pass needs to see it.
    #[inline(always)]
    pub(super) fn hand_over(&mut self, call: &Call<'_>) -> Result<bool> {
        let (command, id) = (call.command, Id(call.words.first().copied().unwrap_or(0)));
        let Some(buffer) = self.objects.get(id).filter(|object| object.ty == ObjectType::COMMAND_BUFFER) else {
            return Ok(false);
        };
        let Some(Some(chain)) = self.chains.get(buffer.owner as usize) else { return Ok(false) };
        let functions = &chain.shared.driver.table;
        let records = command.def().class == Class::Record && command != Command::CmdExecuteCommands
            || command == Command::EndCommandBuffer;
        let is_plain = call.returned && !call.implied && call.words.len() <= RecordingThreads::CALL_WORDS;
        if !records || !is_plain || chain.shared.routes[command as usize] != 0 || functions.get(command).is_none() {
            return Ok(false);
        }
        match command {
            Command::CmdBindDescriptorSets => {
                bound_sets(call).for_each(|set| self.recorders.note_sets_of(self.objects.parent(set)));
            }
            Command::CmdBindDescriptorSets2 => self.recorders.note_sets_of(Id::NULL),
            _ => {}
        }
        if !self.recorders.continue_with(id, call) {
            let (pool, table) = (self.objects.parent(id), &self.objects.table);
            self.recorders.switch_to(id, pool, (buffer.owner, functions), table, self.position)?;
            return Ok(self.recorders.continue_with(id, call));
        }
        Ok(true)
    }

    /// Flushes those recording threads whose calls must come before a record that the engine carries out itself.
    pub(super) fn flush_before(&mut self, record: &Record<'_>) -> Result<()> {
        use Command::*;
        let call = match record {
            Record::MemoryWrite { .. } => return Ok(()),
            Record::Call(call) if call.command != CmdExecuteCommands => call,
            _ => return self.flush_recording(),
        };
        let first = Id(call.words.first().copied().unwrap_or(0));
        if self.objects.get(first).is_some_and(|object| object.ty == ObjectType::COMMAND_BUFFER) {
            return self.flush_pool(Some(self.objects.parent(first)));
        }
        let pool = reset_pool(call);
        match (call.command, call.command.def().class) {
            // Each of the program's threads resets its own pools while the others record.
            (ResetCommandPool, _) => self.flush_pool(Some(pool)),
            (ResetDescriptorPool, _) if !self.recorders.may_bind_sets_of(pool) => Ok(()),
            (AllocateCommandBuffers | CreateDevice, _) => self.flush_recording(),
            // A set that is bound may be updated only where Vulkan lets that happen during recording too.
            (UpdateDescriptorSets | UpdateDescriptorSetWithTemplate, _) | (_, Class::Create | Class::Query) => Ok(()),
            _ => self.flush_recording(),
        }
    }

    pub(super) fn flush_recording(&mut self) -> Result<()> {
        if self.recorders.are_idle() { Ok(()) } else { self.flush_pool(None) }
    }

    fn flush_pool(&mut self, pool: Option<Id>) -> Result<()> {
        let outcome = self.recorders.flush(pool, &self.objects.table);
        crash::enter(self.position);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};
    use vkreplay_formats::typed::{Outgoing, Recorder};

    use super::*;

    #[test]
    fn undecoded_words_are_read_where_the_encoder_puts_them() {
        let mut recorder = Recorder::new(Id(1));
        let (commands, layout, sets) = (Handle::from_raw(2), Handle::from_raw(3), [4, 5].map(Handle::from_raw));
        recorder.cmd_bind_descriptor_sets(commands, vk::PipelineBindPoint::COMPUTE, layout, 6, &sets, &[7]).unwrap();
        recorder.reset_command_pool(Handle::from_raw(8), vk::CommandPoolResetFlags::RELEASE_RESOURCES).unwrap();
        recorder.reset_descriptor_pool(Handle::from_raw(9), Default::default()).unwrap();
        let calls: Vec<_> = recorder.calls().collect();
        assert_eq!(Vec::from_iter(bound_sets(&calls[0])), [Id(4), Id(5)]);
        assert_eq!([reset_pool(&calls[1]), reset_pool(&calls[2])], [Id(8), Id(9)]);
    }
}
