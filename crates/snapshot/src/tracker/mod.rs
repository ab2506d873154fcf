//! Follows a stream of records, and keeps what it takes to make the live objects again.
//!
//! [`Tracker`] is declared in `tracked`. This file hands each call to the modules that it concerns.

mod creation;
mod effects;
mod execution_sets;
mod heap_descriptors;
mod opaque;
mod pending_writes;
mod queues;
pub mod recording;
mod resources;
mod sets;
mod structures;
#[cfg(test)]
mod tests;
mod tracked;
mod writers;

use vkreplay_formats::record::{kind, length};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Call as EncodedCall, Command, Id, Malformed, Record, Value};
use vkreplay_state::objects::destroyed;
use vkreplay_state::recording::{Stage, follows};

use self::heap_descriptors::Living;
use self::recording::Role;
pub use self::tracked::Tracker;
use crate::backlog::is_submission;
use crate::words::call_of;

impl Tracker {
    #[inline]
    pub fn observe(&mut self, record: Record<'_>) -> Result<(), Malformed> {
        match record {
            Record::Call(call) if !call.returned => {}
            Record::Call(call) if call.command.def().class == Class::Record => self.record(&call),
            Record::Call(call) => return self.decode(&call),
            Record::MemoryWrite { memory, offset, bytes } => {
                if let Some(memory) = self.objects.memory_mut(self.key(memory)) {
                    memory.is_mapped = true;
                    memory.mark_used(offset, bytes.len() as u64);
                }
            }
            Record::MemoryAlias(alias) => self.note_alias(alias),
            Record::FrameEnd(_) | Record::Outcome { .. } | Record::SnapshotEnd => {}
        }
        Ok(())
    }

    /// Takes commands and the usual descriptor updates off the front of whole records that this version wrote.
    ///
    /// It does what [`Tracker::observe`] would do with each. They are nearly all of a game's calls, and most are never
    /// looked at again, so this reads words and decodes nothing.
    #[inline]
    pub fn observe_commands(&mut self, records: &mut &[u32]) {
        const UPDATE: Command = Command::UpdateDescriptorSets;
        while let [head, id, ..] = **records {
            if head & 0xFFFF == kind::call(UPDATE)
                && let Some((record, rest)) = records.split_at_checked(length(head))
                && self.apply_plain_set_call(&call_of(UPDATE, &record[1..])).is_some()
            {
                *records = rest;
            } else if Role::of(head) != Role::Other
                && let Some(recording) = self.recordings.open(Id(id))
            {
                recording.push_run(id, records, self.clock);
            } else {
                return;
            }
        }
    }

    /// Keeps a command undecoded. Its first word is its command buffer.
    #[inline]
    fn record(&mut self, call: &EncodedCall<'_>) {
        let id = Id(call.words.first().copied().unwrap_or_default());
        let builds = (call.command == Command::CmdBuildAccelerationStructuresKHR).then(|| self.builds.receive(id));
        if let Some(recording) = self.recordings.open(id) {
            recording.push(call, self.clock);
            recording.builds.extend(builds);
        }
    }

    fn decode(&mut self, encoded: &EncodedCall<'_>) -> Result<(), Malformed> {
        use Command::*;
        if matches!(
            encoded.command,
            WaitForFences | GetFenceStatus | WaitSemaphores | GetSemaphoreCounterValue | GetQueryPoolResults
        ) {
            return Ok(());
        }
        if encoded.command == CreateAccelerationStructure2KHR {
            return self.with_buffer(encoded)?.map_or(Ok(()), |older| self.decode(&older.call()));
        }
        self.clock += 1;
        if self.apply_plain_set_call(encoded).is_some() {
            return Ok(());
        }
        let mut decoder = std::mem::take(&mut self.decoder);
        let outcome = decoder.typed(encoded).map(|call| self.apply(encoded, call));
        self.decoder = decoder;
        outcome
    }

    fn apply(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        let (command, def) = (call.command(), call.command().def());
        if call.value().failed() && !def.outputs_survive_errors {
            return;
        }
        self.devices.observe(call);
        self.backlog.observe(call);
        self.render_passes.observe(call);
        match call {
            Call::UpdateDescriptorSets(_) | Call::UpdateDescriptorSetWithTemplate(_) => self.update_sets(call),
            Call::UpdateIndirectExecutionSetPipelineEXT(_) | Call::UpdateIndirectExecutionSetShaderEXT(_) => {
                self.update_execution_set(encoded, call);
            }
            Call::BeginCommandBuffer(it) => self.begin_or_end(it.command_buffer(), encoded, call),
            Call::EndCommandBuffer(it) => self.begin_or_end(it.command_buffer(), encoded, call),
            Call::ResetDescriptorPool(call) => self.empty_pool(self.key(call.descriptor_pool())),
            Call::GetDescriptorEXT(call) => self.descriptors.observe(encoded, call, &self.objects),
            Call::WriteResourceDescriptorsEXT(_) | Call::WriteSamplerDescriptorsEXT(_) => {
                let living = Living { objects: &self.objects, addresses: &self.descriptors };
                self.heap_descriptors.observe(encoded, call, &living, &self.devices, self.clock);
            }
            Call::UnregisterCustomBorderColorEXT(call) => self.unregister_border_colour(call),
            _ if is_submission(command) => self.submit(encoded, call),
            _ if def.class == Class::Destroy => {
                self.recordings.observe_with(call, |_, _| ());
                destroyed(call).for_each(|(ty, id)| self.destroy(ty, id));
            }
            _ => {
                self.create(encoded, call);
                if follows(command) {
                    self.recordings.observe_with(call, |_, recording| recording.clear());
                }
                self.attach(encoded, call);
                self.bind(encoded, call);
                self.note_resource(call);
                self.note_structures(call);
                self.synchronise(call);
                self.take_host_effects(call);
            }
        }
    }

    /// These two calls are kept with the commands between them.
    fn begin_or_end(&mut self, id: Id, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        self.recordings.observe_with(call, |_, recording| recording.clear());
        if self.recordings.get(id).is_some_and(|it| matches!(it.stage, Stage::Recording | Stage::Executable)) {
            self.recordings.of(id).push(encoded, self.clock);
        }
    }
}
