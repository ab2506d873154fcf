//! Follows a stream of records, and keeps what it takes to make the live objects again.

mod aliases;
mod creation;
mod effects;
pub mod image;
pub mod objects;
pub mod opaque;
mod queues;
pub mod recording;
mod resources;
mod sets;
pub mod sparse;
pub mod state;
pub mod writers;
mod writes;

use ash::vk::{self, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::record::{kind, length};
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Decoder, Id, Malformed, Record, Value};

pub(crate) use self::effects::MOST_NESTING;
use self::objects::{Key, Object, Objects, may_die_after_recording};
use self::opaque::OpaqueDescriptors;
use self::recording::{Recording, Role, Stage};
use self::state::State;
use self::writes::KeptWrites;
use crate::backlog::{Backlog, is_submission};
use crate::build::BuildMail;
use crate::devices::Devices;
use crate::words::call_of;

/// The state of a program's Vulkan objects after the records so far. It never calls a driver.
///
/// Submitted work counts as done as soon as all that it waits for has been submitted.
#[derive(Default)]
pub struct Tracker {
    pub(crate) objects: Objects,
    pub(crate) devices: Devices,
    pub(crate) recordings: FxHashMap<Id, Recording>,
    pub(crate) backlog: Backlog,
    pub(crate) descriptors: OpaqueDescriptors,
    /// Events that submitted work waits for and that the host has yet to set.
    pub(crate) awaited_events: Vec<Id>,
    pub(crate) mail: BuildMail,
    /// Goes up with every call that does not record a command, every new object and every kept write.
    clock: u64,
    decoder: Decoder,
    effect_decoders: Vec<Decoder>,
    kept_writes: KeptWrites,
}

impl Tracker {
    #[inline]
    pub fn observe(&mut self, record: Record<'_>) -> Result<(), Malformed> {
        match record {
            Record::Call(call) if !call.returned => {}
            Record::Call(call) if call.command.def().class == Class::Record => self.record(&call),
            Record::Call(call) => return self.decode(&call),
            Record::MemoryWrite { memory, offset, bytes } => {
                if let Some(State::Memory(memory)) = self.objects.state_mut(memory) {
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
    /// looked at again.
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
                && let Some(recording) = self.recordings.get_mut(&Id(id)).filter(|it| it.stage == Stage::Recording)
            {
                recording.push_run(id, records, self.clock);
            } else {
                return;
            }
        }
    }

    /// Whether submitted work waits for the host to set an event, so that its queue cannot be read through.
    pub fn is_blocked(&self) -> bool {
        !self.awaited_events.is_empty()
    }

    /// The device that a live object belongs to.
    pub fn device_of(&self, id: Id) -> Option<Id> {
        Some(self.objects.get(self.objects.live(id)?.device)?.id)
    }

    #[inline]
    fn record(&mut self, call: &Call<'_>) {
        let id = Id(call.words.first().copied().unwrap_or_default());
        let builds = (call.command == Command::CmdBuildAccelerationStructuresKHR).then(|| self.mail.receive(id));
        if let Some(recording) = self.recordings.get_mut(&id).filter(|recording| recording.stage == Stage::Recording) {
            recording.push(call, self.clock);
            recording.builds.extend(builds);
        }
    }

    fn decode(&mut self, call: &Call<'_>) -> Result<(), Malformed> {
        use Command::*;
        if matches!(
            call.command,
            WaitForFences | GetFenceStatus | WaitSemaphores | GetSemaphoreCounterValue | GetQueryPoolResults
        ) {
            return Ok(());
        }
        self.clock += 1;
        if self.apply_plain_set_call(call).is_some() {
            return Ok(());
        }
        let mut decoder = std::mem::take(&mut self.decoder);
        let outcome = decoder.decode(call).map(|value| self.apply(call, value));
        self.decoder = decoder;
        outcome
    }

    fn apply(&mut self, call: &Call<'_>, value: Value<'_>) {
        use Command::*;
        let (command, def) = (call.command, call.command.def());
        if value.failed() && !def.outputs_survive_errors {
            return;
        }
        if Devices::COMMANDS.contains(&command) {
            self.devices.observe(command, value);
        }
        let Some(typed) = value.call() else { return };
        self.backlog.observe(typed);
        match command {
            UpdateDescriptorSets | UpdateDescriptorSetWithTemplate => self.update_sets(command, value),
            BeginCommandBuffer | EndCommandBuffer | ResetCommandBuffer => self.change_stage(call, value),
            ResetCommandPool => self.reset_command_pool(value.get("commandPool").id()),
            ResetDescriptorPool => self.empty_pool(self.key(value.get("descriptorPool"))),
            GetDescriptorEXT => self.descriptors.observe(call, value, &self.objects, self.clock),
            BindBufferMemory | BindImageMemory | BindBufferMemory2 | BindImageMemory2 => self.bind(call, value),
            BindTensorMemoryARM | BindAccelerationStructureMemoryNV => self.bind(call, value),
            _ if is_submission(command) => self.submit(call, typed),
            _ if def.class == Class::Destroy => self.destroy(command, value),
            _ => {
                self.create(call, value);
                self.attach(call, value);
                self.note_resource(command, value);
                self.synchronise(typed);
            }
        }
    }

    /// The key of a live object, or zero.
    fn key(&self, handle: Value<'_>) -> Key {
        self.objects.key(handle.id()).unwrap_or(0)
    }

    fn change_stage(&mut self, call: &Call<'_>, value: Value<'_>) {
        let Some(recording) = self.recordings.get_mut(&value.get("commandBuffer").id()) else { return };
        match call.command {
            Command::BeginCommandBuffer => {
                recording.reset();
                recording.stage = Stage::Recording;
                recording.usage = vk::CommandBufferUsageFlags::from_raw(value.get("pBeginInfo").get("flags").u32());
                recording.push(call, self.clock);
            }
            Command::EndCommandBuffer if recording.stage == Stage::Recording => {
                recording.stage = Stage::Executable;
                recording.push(call, self.clock);
            }
            _ => recording.reset(),
        }
    }

    fn reset_command_pool(&mut self, pool: Id) {
        let Some(State::Pool(pool)) = self.objects.state(pool) else { return };
        for member in pool.members.iter().filter_map(|key| self.objects.get(*key)) {
            self.recordings.get_mut(&member.id).into_iter().for_each(Recording::reset);
        }
    }

    fn destroy(&mut self, command: Command, call: Value<'_>) {
        let Some(field) = command.def().destroyed() else { return };
        for id in call.get(field.name).ids() {
            let Some(key) = self.objects.key(id) else { continue };
            self.empty_pool(key);
            if matches!(command, Command::DestroyDevice | Command::DestroyInstance) {
                self.end_descendants(key);
            }
            self.end(key);
        }
        if self.objects.is_sweep_due() {
            let needed = self.needed_objects();
            self.objects.keep_only(&needed);
        }
    }

    fn empty_pool(&mut self, pool: Key) {
        if let Some(Object { state: State::Pool(pool), .. }) = self.objects.get_mut(pool) {
            std::mem::take(&mut pool.members).into_iter().for_each(|member| self.end(member));
        }
    }

    fn end_descendants(&mut self, ancestor: Key) {
        let owner = |key: &Key| self.objects.get(*key).map(|object| object.owner);
        let descends = |key: &Key| std::iter::successors(owner(key), owner).any(|owner| owner == ancestor);
        let descendants: Vec<Key> = self.objects.iter().map(|(key, _)| key).filter(descends).collect();
        descendants.into_iter().for_each(|key| self.end(key));
    }

    fn end(&mut self, key: Key) {
        let Some(&Object { ty, id, owner, died: None, .. }) = self.objects.get(key) else { return };
        if matches!(ty, ObjectType::BUFFER | ObjectType::IMAGE) {
            self.note_end_of_resource(key);
        }
        match ty {
            ObjectType::COMMAND_BUFFER => _ = self.recordings.remove(&id),
            ObjectType::BUFFER | ObjectType::ACCELERATION_STRUCTURE_KHR => self.descriptors.forget_address(key),
            ObjectType::EVENT => self.awaited_events.retain(|awaited| *awaited != id),
            _ => {}
        }
        if let Some(Object { state: State::Pool(pool), .. }) = self.objects.get_mut(owner) {
            pool.members.remove(&key);
        }
        self.objects.kill(key, self.clock);
    }

    /// The live objects, and the dead ones that they or a command buffer may be made from.
    pub(crate) fn needed_objects(&self) -> rustc_hash::FxHashSet<Key> {
        let mut spans: Vec<(u64, u64)> = self.recordings.values().filter_map(Recording::span).collect();
        spans.sort_unstable();
        // Each end becomes the latest so far, so that one search tells whether any span meets a lifetime.
        (1..spans.len()).for_each(|index| spans[index].1 = spans[index].1.max(spans[index - 1].1));
        self.objects.needed(|born, object| {
            let begun = spans.partition_point(|(start, _)| Some(*start) < object.died);
            may_die_after_recording(object.ty) && spans[..begun].last().is_some_and(|(_, end)| *end >= born)
        })
    }
}
