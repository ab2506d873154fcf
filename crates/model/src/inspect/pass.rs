//! One reading of a trace, up to a draw.

use std::collections::HashMap;
use std::rc::Rc;

use ash::vk::ObjectType;
use vkreplay_formats::container::Ending;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Decoder, Id, Malformed, Record, Value};
use vkreplay_spirv::{Capability, Module};
use vkreplay_state::order::Submission;

use super::history::Watch;
use super::memory::{Memory, Region, Scope};
use super::report::History;
use super::run::{Machine, Sighting, expose};
use super::schedule::Work;
use super::{Answer, Query};
use crate::object::Place;
use crate::recording::Recording;
use crate::state::State;

pub(super) struct Pass {
    machine: Machine,
    decoder: Decoder,
    /// Command buffers that have begun, and those that have ended.
    open: HashMap<Id, Recording>,
    finished: HashMap<Id, Rc<Recording>>,
    latest: Place,
    in_snapshot: bool,
    /// The draws submitted in the frame that the query names.
    draws: u64,
    is_past_frame: bool,
}

impl Pass {
    pub fn new(query: Query, scope: Scope, watch: Option<Watch>, in_snapshot: bool) -> Self {
        let state = State::new(query.most_bytes);
        let memory = Memory::new(scope, &state.objects.ledger);
        let (decoder, open, finished, dictionary, schedule) = Default::default();
        Self {
            machine: Machine { query, state, memory, dictionary, schedule, watch, shaders_use_addresses: false },
            decoder,
            open,
            finished,
            latest: Place { call: 0, frame: 1, command: Command::CreateInstance },
            in_snapshot,
            draws: 0,
            is_past_frame: false,
        }
    }

    pub fn memory(&self) -> &Memory {
        &self.machine.memory
    }

    pub fn into_history(self) -> Option<History> {
        self.machine.watch.map(|watch| watch.history)
    }

    /// Whether the frame is over and did not have the draw.
    pub fn has_missed(&self) -> bool {
        self.is_past_frame && self.draws < self.machine.query.draw.max(1)
    }

    /// Why the draw was not found, by a reader that stopped in `frame`.
    pub fn miss(&self, frame: u64, ending: Ending) -> Answer {
        let frames = (frame - 1).max(1);
        match self.machine.query.frame {
            wanted if (1..=frames).contains(&wanted) || self.draws > 0 => Answer::NoSuchDraw(self.draws),
            _ => Answer::NoSuchFrame(frames, ending),
        }
    }

    /// Takes in a record, or with `None` the end of the trace.
    pub fn take(&mut self, record: Option<Record>, frame: u64) -> Result<Option<Sighting>, Malformed> {
        match record {
            Some(Record::Call(call)) => {
                let mut decoder = std::mem::take(&mut self.decoder);
                let sighting = self.call(&call, decoder.decode(&call)?, frame);
                self.decoder = decoder;
                return sighting;
            }
            Some(Record::MemoryWrite { memory, offset, bytes }) => {
                if let Some(memory) = self.machine.state.objects.get(ObjectType::DEVICE_MEMORY, memory) {
                    self.machine.memory.host_write(memory, offset, bytes, self.latest);
                    self.machine.after_change(self.latest)?;
                }
            }
            Some(Record::FrameEnd(_)) => {
                self.is_past_frame = frame >= self.machine.query.frame;
                self.in_snapshot = false;
            }
            Some(Record::SnapshotEnd) => self.in_snapshot = false,
            Some(Record::MemoryAlias(alias)) => {
                let find = |id| self.machine.state.objects.get(ObjectType::DEVICE_MEMORY, id);
                if let Some((memory, other)) = find(alias.memory).zip(find(alias.other)) {
                    let [new, old] = [(memory, alias.offset), (other, alias.other_offset)].map(|(memory, start)| {
                        Region { memory: memory.clone(), range: start..start.saturating_add(alias.size) }
                    });
                    self.machine.memory.alias(new, old);
                    self.machine.after_change(self.latest)?;
                }
            }
            Some(Record::Outcome { .. }) => {}
            None => return self.machine.run_ready(true),
        }
        Ok(None)
    }

    fn call(&mut self, call: &Call, value: Value, frame: u64) -> Result<Option<Sighting>, Malformed> {
        let place = Place { call: call.number, frame, command: call.command };
        let state = &mut self.machine.state;
        if !call.implied {
            self.latest = place;
        }
        if call.command.def().class == Class::Record {
            if let Some(recording) = self.open.get_mut(&value.get("commandBuffer").id()) {
                recording
                    .record(value, (place, call.words.len()), &state.objects, |id| self.finished.get(&id).cloned())?;
            }
            return state.check_size().map(|()| None);
        }
        let follows_memory = self.machine.memory.follows_any();
        state.apply(value, (place, call.words.len()), |state, update| {
            if follows_memory {
                expose(state, update);
            }
        })?;
        for ended in &state.objects.ended {
            self.open.remove(&ended.id);
            self.finished.remove(&ended.id);
            self.machine.memory.forget(ended.id);
            self.machine.schedule.forget(ended.id);
        }
        self.note(value, place);
        self.machine.after_change(place)?;
        let is_idle = matches!(call.command, Command::DeviceWaitIdle) && !value.failed();
        self.machine.run_ready(is_idle)
    }

    fn note(&mut self, call: Value, place: Place) {
        use Command as C;
        let Machine { state, schedule, dictionary, .. } = &mut self.machine;
        match place.command {
            C::BeginCommandBuffer => {
                if let Some(object) = state.objects.of(call.get("commandBuffer")) {
                    self.finished.remove(&object.id);
                    self.open.insert(object.id, Recording::new(object.clone(), &state.objects));
                }
            }
            C::EndCommandBuffer => {
                let id = call.get("commandBuffer").id();
                self.finished.extend(self.open.remove(&id).map(|recording| (id, Rc::new(recording))));
            }
            C::ResetCommandBuffer => _ = self.finished.remove(&call.get("commandBuffer").id()),
            C::ResetCommandPool => {
                state.objects.owned_by(call.get("commandPool").id()).for_each(|id| _ = self.finished.remove(&id));
            }
            C::GetDescriptorEXT => dictionary.learn(call, place, &state.objects),
            C::CreateSemaphore | C::SignalSemaphore => {
                call.call().into_iter().for_each(|call| schedule.batches.observe(call))
            }
            C::SetEvent | C::ResetEvent => schedule.set_event(call.get("event").id(), place.command == C::SetEvent),
            command if command.def().class == Class::Create && !self.machine.shaders_use_addresses => {
                call.walk(&mut |_, field, code| {
                    self.machine.shaders_use_addresses |= field.name == "pCode" && uses_addresses(code)
                });
            }
            _ => self.submit(call, place),
        }
    }

    fn submit(&mut self, call: Value, place: Place) {
        let counts = place.frame == self.machine.query.frame && !self.in_snapshot;
        let Some(submission) = call.call().and_then(Submission::of) else { return };
        for batch in submission.batches() {
            let recordings = batch.command_buffers().filter_map(|id| self.finished.get(&id)).map(|recording| {
                let first = counts.then_some(self.draws + 1);
                self.draws += if counts { recording.draws } else { 0 };
                (recording.clone(), first)
            });
            let work = Work { submitted_by: place, recordings: recordings.collect() };
            self.machine.schedule.batches.hold(submission.queue(), batch, work);
        }
    }
}

fn uses_addresses(code: Value) -> bool {
    Module::parse(code.words()).is_ok_and(|module| module.declares(Capability::PhysicalStorageBufferAddresses))
}
