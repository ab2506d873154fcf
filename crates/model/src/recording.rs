//! What a command buffer holds that bears on descriptors and on the contents of buffers.

use std::rc::Rc;

use ash::vk::{self, PipelineBindPoint as Point};
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Id, Malformed, Value};
use vkreplay_state::effects::{self, BufferWrite, Contents, Effect};
use vkreplay_state::heap;
use vkreplay_state::set::{self, SetCommand, Write};

use crate::budget::Charge;
use crate::object::{Detail, Obj, Place, ResolvedLayout};
use crate::objects::Objects;

/// Secondary command buffers inside one another.
const MOST_NESTED: u32 = 32;
/// Steps in a command buffer, counting those of its secondaries each time that they run.
const MOST_STEPS: u64 = 1 << 26;

/// The bind points of a command that binds sets.
pub(crate) fn points_of(command: &SetCommand<Value>, objects: &Objects) -> Vec<Point> {
    let of_template = |id| match objects.of::<vk::DescriptorUpdateTemplate>(id)?.detail {
        Detail::Template(point) => Some(point),
        _ => None,
    };
    command.points.resolve(of_template).collect()
}

/// What a [`SetCommand`] puts at its set numbers, kept until its command buffer runs.
pub(crate) enum Supply {
    Sets(Vec<Option<Obj>>, Vec<u32>),
    Push(Vec<Write<Obj>>),
    /// For each set, the index of a descriptor buffer and an offset.
    Offsets(Vec<(u32, u64)>),
    EmbeddedSamplers,
}

pub(crate) struct Bind {
    pub points: Vec<Point>,
    pub resolved: ResolvedLayout,
    pub first: u32,
    pub supply: Supply,
}

/// Where the bytes of a transfer come from.
pub(crate) enum Source {
    Buffer(Obj, u64),
    Bytes(Rc<[u8]>),
    Word([u8; 4]),
    /// Only the device knows.
    Device,
}

pub(crate) struct Transfer {
    pub buffer: Obj,
    pub offset: u64,
    pub size: u64,
    pub source: Source,
}

pub(crate) enum Step {
    BindPipeline(Point, Option<Obj>),
    BindShaders(Vec<(vk::ShaderStageFlags, Option<Obj>)>),
    Bind(Box<Bind>),
    /// The address of each.
    BindDescriptorBuffers(Vec<u64>),
    BindHeap(heap::Kind, Box<heap::Bind>),
    /// At an offset in bytes.
    PushData(u32, Box<[u8]>),
    /// The address of the ray generation shader's record, if the next ray trace has it as an argument.
    GenerationRecord(Option<u64>),
    Draw(Point),
    Execute(Rc<Recording>),
    Transfer(Box<Transfer>),
    /// An indirect copy, which may write any buffer that has an address.
    WriteAnyAddress,
    SetEvent(Id, bool),
}

pub(crate) struct Recording {
    pub command_buffer: Obj,
    pub steps: Vec<(Step, Place)>,
    /// Its draws and those of its secondaries.
    pub draws: u64,
    /// Whether it or a secondary writes to a buffer or an event.
    pub has_effects: bool,
    /// The events that it waits for without having set them.
    pub awaited_events: Vec<Id>,
    set_events: std::collections::BTreeSet<Id>,
    nesting: u32,
    nested_steps: u64,
    charge: Charge,
}

impl Recording {
    pub fn new(command_buffer: Obj, objects: &Objects) -> Self {
        let (steps, awaited_events, set_events) = Default::default();
        let charge = objects.ledger.charge(size_of::<Self>());
        Self {
            command_buffer,
            steps,
            draws: 0,
            has_effects: false,
            awaited_events,
            set_events,
            nesting: 0,
            nested_steps: 0,
            charge,
        }
    }

    /// Takes in a command of `words` words, but for the secondaries that it [executes](Self::execute).
    pub fn record(&mut self, call: Call<Value>, (place, words): (Place, usize), objects: &Objects) {
        let before = self.steps.len() + self.awaited_events.len();
        self.steps.extend(binding(call, objects).map(|step| (step, place)));
        self.bind_heaps(call, place);
        effects::each(call, |effect| {
            if let Some(step) = self.step(effect, objects) {
                self.draws += u64::from(matches!(step, Step::Draw(_)));
                self.has_effects |= matches!(step, Step::Transfer(_) | Step::WriteAnyAddress | Step::SetEvent(..));
                self.steps.push((step, place));
            }
        });
        let added = self.steps.len() + self.awaited_events.len() - before;
        if added > 0 {
            self.charge.add(added * size_of::<(Step, Place)>() + words * 16);
        }
    }

    /// Takes in the heaps that a command binds, or that `vkBeginCommandBuffer` lets it inherit.
    pub fn bind_heaps(&mut self, call: Call<Value>, place: Place) {
        let step = |(kind, info)| (Step::BindHeap(kind, Box::new(heap::Bind::parse(info))), place);
        self.steps.extend(heap::binds(call).map(step));
    }

    fn step(&mut self, effect: Effect<Value>, objects: &Objects) -> Option<Step> {
        let find = |address, size| {
            objects.buffer_at(&self.command_buffer.device, address, size).map(|(buffer, offset)| (buffer.id, offset))
        };
        Some(match effect.by_buffer(find) {
            Effect::Draw(point) => Step::Draw(point),
            Effect::WriteBuffer(write) => Step::Transfer(Box::new(transfer(write, objects)?)),
            Effect::WriteFromAddress(address) => {
                let (buffer, offset) = objects.buffer_at(&self.command_buffer.device, address, 1)?;
                let (buffer, size) = (buffer.clone(), vk::WHOLE_SIZE);
                Step::Transfer(Box::new(Transfer { buffer, offset, size, source: Source::Device }))
            }
            Effect::WriteAnyAddress => Step::WriteAnyAddress,
            Effect::SetEvent(event) => {
                self.set_events.insert(event);
                Step::SetEvent(event, true)
            }
            Effect::ResetEvent(event) => Step::SetEvent(event, false),
            Effect::WaitForEvent(event) if !self.set_events.contains(&event) => {
                self.awaited_events.push(event);
                return None;
            }
            _ => return None,
        })
    }

    pub fn execute(&mut self, secondary: &Rc<Recording>, place: Place) -> Result<(), Malformed> {
        self.nesting = self.nesting.max(secondary.nesting + 1);
        self.nested_steps += secondary.nested_steps + secondary.steps.len() as u64;
        if self.nesting > MOST_NESTED || self.nested_steps > MOST_STEPS {
            return Err(Malformed::Limit("the commands that one command buffer executes"));
        }
        self.draws += secondary.draws;
        self.has_effects |= secondary.has_effects;
        self.steps.push((Step::Execute(secondary.clone()), place));
        self.charge.add(2 * size_of::<(Step, Place)>());
        Ok(())
    }
}

fn transfer(write: BufferWrite<Value>, objects: &Objects) -> Option<Transfer> {
    let buffer = |id| objects.of::<vk::Buffer>(id).cloned();
    let mut size = write.size;
    let source = match write.contents {
        Contents::Bytes(bytes) => Source::Bytes(bytes.into()),
        Contents::Word(word) => Source::Word(word.to_le_bytes()),
        Contents::Buffer(from, offset) => buffer(from).map_or(Source::Device, |from| Source::Buffer(from, offset)),
        Contents::QueryResults(copy) if copy.queries.range.len() == 1 => {
            let pool = objects.of::<vk::QueryPool>(copy.queries.pool).map(|pool| &pool.detail);
            if let Some(&Detail::QueryPool(Some(values))) = pool {
                size = effects::result_size(values, copy.flags);
            }
            Source::Device
        }
        _ => Source::Device,
    };
    Some(Transfer { buffer: buffer(write.buffer)?, offset: write.offset, size, source })
}

/// The step of a command that binds shaders or descriptors.
fn binding(call: Call<Value>, objects: &Objects) -> Option<Step> {
    Some(match call {
        Call::CmdBindPipeline(call) => {
            Step::BindPipeline(call.pipeline_bind_point(), objects.of::<vk::Pipeline>(call.pipeline()).cloned())
        }
        Call::CmdBindShadersEXT(call) => {
            let shader = |index| objects.of::<vk::ShaderEXT>(call.shaders().at(index)).cloned();
            Step::BindShaders(call.stages().iter().enumerate().map(|(index, stage)| (stage, shader(index))).collect())
        }
        Call::CmdBindDescriptorBuffersEXT(call) => {
            Step::BindDescriptorBuffers(call.binding_infos().iter().map(|info| info.address()).collect())
        }
        Call::CmdPushDataEXT(call) => {
            Step::PushData(call.push_data_info().offset(), call.push_data_info().data().address().into())
        }
        Call::CmdTraceRaysKHR(call) => Step::GenerationRecord(Some(call.raygen_shader_binding_table().device_address)),
        Call::CmdTraceRaysIndirectKHR(call) => {
            Step::GenerationRecord(Some(call.raygen_shader_binding_table().device_address))
        }
        Call::CmdTraceRaysIndirect2KHR(_) => Step::GenerationRecord(None),
        _ => Step::Bind(Box::new(bind(&SetCommand::of(call)?, objects)?)),
    })
}

fn bind(command: &SetCommand<Value>, objects: &Objects) -> Option<Bind> {
    let supply = match command.supply {
        set::Supply::Sets { sets, dynamic_offsets } => {
            let sets = sets.iter().map(|set| objects.of::<vk::DescriptorSet>(set).cloned());
            Supply::Sets(sets.collect(), dynamic_offsets.to_vec())
        }
        set::Supply::Push(writes) => {
            Supply::Push(writes.iter().map(|write| Write::parse(write, |ty, key| objects.resolve(ty, key))).collect())
        }
        set::Supply::Offsets { buffer_indices, offsets } => {
            Supply::Offsets(buffer_indices.iter().zip(offsets).collect())
        }
        set::Supply::EmbeddedSamplers => Supply::EmbeddedSamplers,
    };
    let resolved = objects.resolve_layout(command.layout, command.layout_info)?;
    Some(Bind { points: points_of(command, objects), resolved, first: command.first_set, supply })
}
