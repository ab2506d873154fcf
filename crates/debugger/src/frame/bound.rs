//! Which of a command buffer's earlier commands still set state at a step.
//!
//! A command fills some slots, and counts until later ones have filled them all. Where the slots of a command are not
//! known, it gives way only to the same command for the same range. Too many commands in their order do no harm.

use std::collections::{BTreeSet, HashMap};

use ash::vk::{self, PipelineBindPoint as Point};
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Decoder, Value};
use vkreplay_state::effects::{Kinds, kinds};
use vkreplay_state::layout::bind_points;
use vkreplay_state::set::{SetCommand, Supply};

use super::objects::Kind;
use super::steps::Frame;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Slot {
    Pipeline(Point),
    Shader(vk::ShaderStageFlags),
    /// With its number, and whether it lies in a descriptor buffer.
    Set(Point, u32, bool),
    /// With its set, its binding, and its first element and their count.
    Pushed(Point, u32, [u32; 3]),
    /// A word of the push constants of a stage.
    Constant(vk::ShaderStageFlags, u32),
    VertexBuffer(u32),
    Stride(u32),
    IndexBuffer,
    /// With the arguments that say which part of the state it sets.
    Other(Command, Vec<u64>),
}

#[derive(Default)]
pub struct Bound {
    /// The step that filled each.
    slots: HashMap<Slot, usize>,
}

impl Bound {
    pub fn before(frame: &Frame, step: usize) -> Self {
        let (mut bound, mut decoder) = (Self::default(), Decoder::default());
        for earlier in frame.execution(step).first_step..step {
            let call = frame.steps[earlier].call.call();
            if kinds(call.command).intersects(Kinds::BINDS | Kinds::DYNAMIC_STATE)
                && let Ok(call) = decoder.typed(&call)
            {
                let slots = bound.slots_of(call, frame, earlier);
                bound.slots.extend(slots.into_iter().map(|slot| (slot, earlier)));
            }
        }
        bound
    }

    /// The steps that work on these bind points depends on, in order.
    pub fn steps(&self, points: &[Point]) -> BTreeSet<usize> {
        let is_needed = |slot: &Slot| match slot {
            Slot::Pipeline(point) | Slot::Set(point, ..) | Slot::Pushed(point, ..) => points.contains(point),
            Slot::Shader(stage) | Slot::Constant(stage, _) => bind_points(*stage).any(|point| points.contains(&point)),
            Slot::VertexBuffer(_) | Slot::Stride(_) | Slot::IndexBuffer => points.contains(&Point::GRAPHICS),
            Slot::Other(..) => true,
        };
        self.slots.iter().filter(|(slot, _)| is_needed(slot)).map(|(_, step)| *step).collect()
    }

    fn slots_of(&mut self, call: Call<Value>, frame: &Frame, step: usize) -> Vec<Slot> {
        let numbers = |first: u32, count: usize| first..first.saturating_add(count as u32);
        match call {
            Call::CmdBindPipeline(call) => vec![Slot::Pipeline(call.pipeline_bind_point())],
            Call::CmdBindShadersEXT(call) => call.stages().iter().map(Slot::Shader).collect(),
            Call::CmdBindIndexBuffer(_) | Call::CmdBindIndexBuffer2(_) | Call::CmdBindIndexBuffer3KHR(_) => {
                vec![Slot::IndexBuffer]
            }
            Call::CmdPushDataEXT(call) => {
                let info = call.push_data_info();
                constants(vk::ShaderStageFlags::ALL, info.offset(), info.data().address())
            }
            Call::CmdBindVertexBuffers(call) => {
                numbers(call.first_binding(), call.buffers().len()).map(Slot::VertexBuffer).collect()
            }
            Call::CmdBindVertexBuffers2(call) => {
                let strides = numbers(call.first_binding(), call.strides().len()).map(Slot::Stride);
                numbers(call.first_binding(), call.buffers().len()).map(Slot::VertexBuffer).chain(strides).collect()
            }
            Call::CmdPushConstants(call) => constants(call.stage_flags(), call.offset(), call.values()),
            Call::CmdPushConstants2(call) => {
                let info = call.push_constants_info();
                constants(info.stage_flags(), info.offset(), info.values())
            }
            Call::CmdBindDescriptorBuffersEXT(_) => {
                // Offsets into the buffers that were bound before are no longer valid.
                self.slots.retain(|slot, _| !matches!(slot, Slot::Set(_, _, true)));
                vec![Slot::Other(call.command(), Vec::new())]
            }
            _ => match SetCommand::of(call) {
                Some(command) => self.slots_of_sets(command, frame, step),
                None => vec![Slot::Other(call.command(), range_of(call))],
            },
        }
    }

    fn slots_of_sets(&mut self, command: SetCommand<Value>, frame: &Frame, step: usize) -> Vec<Slot> {
        let of_template = |id| match frame.objects.at(id, frame.steps[step].call.number()).map(|it| &it.kind) {
            Some(Kind::Template(point)) => Some(*point),
            _ => None,
        };
        let mut points = Vec::from_iter(command.points.resolve(of_template));
        // The template was destroyed in an earlier frame.
        if points.is_empty() {
            return vec![Slot::Other(Command::CmdPushDescriptorSetWithTemplate, vec![step as u64])];
        }
        let (count, in_buffer) = match command.supply {
            Supply::Sets { sets, .. } => (sets.len(), false),
            Supply::Offsets { offsets, .. } => (offsets.len(), true),
            Supply::Push(_) | Supply::EmbeddedSamplers => (1, false),
        };
        let sets = command.first_set..command.first_set.saturating_add(count as u32);
        self.slots.retain(|slot, _| match slot {
            Slot::Set(point, set, _) => !(points.contains(point) && sets.contains(set)),
            Slot::Pushed(point, set, _) => {
                matches!(command.supply, Supply::Push(_)) || !(points.contains(point) && sets.contains(set))
            }
            _ => true,
        });
        let of_point = |point| match command.supply {
            Supply::Push(writes) => Vec::from_iter(writes.iter().map(|write| {
                Slot::Pushed(
                    point,
                    sets.start,
                    [write.dst_binding(), write.dst_array_element(), write.descriptor_count()],
                )
            })),
            _ => sets.clone().map(|set| Slot::Set(point, set, in_buffer)).collect(),
        };
        points.drain(..).flat_map(of_point).collect()
    }
}

fn constants(stages: vk::ShaderStageFlags, offset: u32, values: &[u8]) -> Vec<Slot> {
    let stages = (0..32).map(|bit| vk::ShaderStageFlags::from_raw(1 << bit)).filter(|stage| stages.contains(*stage));
    stages
        .flat_map(|stage| (0..values.len() as u32 / 4).map(move |word| Slot::Constant(stage, offset / 4 + word)))
        .collect()
}

/// The arguments that say which part of its state a command sets.
fn range_of(call: Call<Value>) -> Vec<u64> {
    let mut range = Vec::new();
    call.value().walk(&mut |_, field, value| {
        let is_part = field.name.starts_with("first") || field.name.ends_with("Count");
        if is_part || matches!(field.name, "faceMask" | "offset" | "size" | "pipelineBindPoint") {
            range.push(value.u64());
        }
    });
    range
}
