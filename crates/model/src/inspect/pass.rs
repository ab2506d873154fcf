//! One reading of a trace, up to a draw.

use std::rc::Rc;

use ash::vk::{self, ObjectType};
use vkreplay_formats::container::Ending;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Command, Decoder, Id, Malformed, Record, Value};
use vkreplay_spirv::{Capability, Module};
use vkreplay_state::objects::dispatched_on;
use vkreplay_state::order::Submission;
use vkreplay_state::recording::{self, Recordings};

use super::history::Watch;
use super::memory::{Memory, Region, Scope};
use super::query::{Answer, Query};
use super::report::History;
use super::run::{FoundDraw, Machine, expose};
use super::schedule::Work;
use crate::mapped::code_of;
use crate::object::Place;
use crate::recording::Recording;
use crate::state::State;

pub(super) struct Pass {
    machine: Machine,
    decoder: Decoder,
    /// Each is shared only once it has ended.
    recordings: Recordings<Id, Option<Rc<Recording>>>,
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
        let (decoder, recordings, dictionary, schedule) = Default::default();
        Self {
            machine: Machine { query, state, memory, dictionary, schedule, watch, shaders_use_addresses: false },
            decoder,
            recordings,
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
    pub fn take(&mut self, record: Option<Record>, frame: u64) -> Result<Option<FoundDraw>, Malformed> {
        match record {
            Some(Record::Call(call)) => {
                let mut decoder = std::mem::take(&mut self.decoder);
                let found_draw = self.call(&call, decoder.typed(&call)?, frame);
                self.decoder = decoder;
                return found_draw;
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

    fn call(
        &mut self,
        call: &vkreplay_formats::Call,
        typed: Call<Value>,
        frame: u64,
    ) -> Result<Option<FoundDraw>, Malformed> {
        let place = Place { call: call.number, frame, command: call.command };
        if !call.implied {
            self.latest = place;
        }
        if call.command.def().class == Class::Record {
            self.record(typed, place, call.words.len())?;
            return self.machine.state.check_size().map(|()| None);
        }
        let state = &mut self.machine.state;
        let follows_memory = self.machine.memory.follows_any();
        state.apply(typed, (place, call.words.len()), |state, update| {
            if follows_memory {
                expose(state, update);
            }
        })?;
        for ended in &state.objects.ended {
            self.recordings.remove(ended.id);
            self.machine.memory.forget(ended.id);
            self.machine.schedule.forget(ended.id);
        }
        self.note(typed, place);
        self.machine.after_change(place)?;
        let is_idle = matches!(call.command, Command::DeviceWaitIdle) && !typed.value().failed();
        self.machine.run_ready(is_idle)
    }

    fn record(&mut self, call: Call<Value>, place: Place, words: usize) -> Result<(), Malformed> {
        if let Call::CmdExecuteCommands(call) = call {
            return self.recordings.execute(call, |primary, secondary| {
                let both = primary.as_mut().and_then(Rc::get_mut).zip(secondary.as_ref());
                both.map_or(Ok(()), |(primary, secondary)| primary.execute(secondary, place))
            });
        }
        let open = dispatched_on(call).and_then(|(_, id)| self.recordings.open(id)?.as_mut());
        if let Some(recording) = open.and_then(Rc::get_mut) {
            recording.record(call, (place, words), &self.machine.state.objects);
        }
        Ok(())
    }

    fn note(&mut self, call: Call<Value>, place: Place) {
        let Machine { state, schedule, dictionary, shaders_use_addresses, .. } = &mut self.machine;
        match call {
            Call::BeginCommandBuffer(begin) => {
                if let Some(object) = state.objects.of::<vk::CommandBuffer>(begin.command_buffer()) {
                    self.recordings.observe(call);
                    let mut recording = Recording::new(object.clone(), &state.objects);
                    recording.bind_heaps(call, place);
                    *self.recordings.of(object.id) = Some(Rc::new(recording));
                }
            }
            _ if recording::follows(place.command) => _ = self.recordings.observe(call),
            Call::GetDescriptorEXT(call) => dictionary.learn(call, place, &state.objects),
            Call::WriteResourceDescriptorsEXT(_) | Call::WriteSamplerDescriptorsEXT(_) => {
                dictionary.learn_for_heaps(call, place, &state.objects);
            }
            Call::CreateSemaphore(_) | Call::SignalSemaphore(_) => schedule.batches.observe(call),
            Call::SetEvent(call) => schedule.set_event(call.event(), true),
            Call::ResetEvent(call) => schedule.set_event(call.event(), false),
            _ if place.command.def().class == Class::Create => {
                *shaders_use_addresses = *shaders_use_addresses || has_shader_with_addresses(call);
            }
            _ => self.submit(call, place),
        }
    }

    fn submit(&mut self, call: Call<Value>, place: Place) {
        let counts = place.frame == self.machine.query.frame && !self.in_snapshot;
        let Some(submission) = Submission::of(call) else { return };
        for batch in submission.batches() {
            let recordings =
                batch.command_buffers().filter_map(|id| self.recordings.executable(id)?.as_ref()).map(|recording| {
                    let first = counts.then_some(self.draws + 1);
                    self.draws += if counts { recording.draws } else { 0 };
                    (recording.clone(), first)
                });
            let work = Work { submitted_by: place, recordings: recordings.collect() };
            self.machine.schedule.batches.hold(submission.queue(), batch, work);
        }
    }
}

/// Whether a call gives the code of a shader that can reach memory by device address.
fn has_shader_with_addresses(call: Call<Value>) -> bool {
    let has_such_code = |stage: view::PipelineShaderStageCreateInfo<Value>| {
        stage.chained::<view::ShaderModuleCreateInfo>().is_some_and(|module| uses_addresses(module.code()))
    };
    match call {
        Call::CreateShaderModule(call) => uses_addresses(call.create_info().code()),
        Call::CreateShadersEXT(call) => call.create_infos().iter().any(|info| uses_addresses(code_of(info))),
        Call::CreateComputePipelines(call) => call.create_infos().iter().map(|info| info.stage()).any(has_such_code),
        Call::CreateGraphicsPipelines(call) => call.create_infos().iter().flat_map(|it| it.stages()).any(has_such_code),
        Call::CreateRayTracingPipelinesKHR(call) => {
            call.create_infos().iter().flat_map(|it| it.stages()).any(has_such_code)
        }
        Call::CreateRayTracingPipelinesNV(call) => {
            call.create_infos().iter().flat_map(|it| it.stages()).any(has_such_code)
        }
        _ => false,
    }
}

fn uses_addresses(code: &[u32]) -> bool {
    Module::parse(code).is_ok_and(|module| module.declares(Capability::PhysicalStorageBufferAddresses))
}
