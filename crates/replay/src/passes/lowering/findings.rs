//! Pre-scans a trace, on another device only, for null descriptors, offsets that this device does not allow, and aliased
//! buffers. Most traces have none, and then pay nothing more.

use ash::vk::DescriptorType as Type;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Command, Id, Value};
use vkreplay_state::layout::by_id;
use vkreplay_state::ranges::{RangeIndex, sized};
use vkreplay_state::set::{Content, SetCommand, Supply, Update, contents, updates};

use super::alignments::Alignments;
use crate::passes::prescan;
use crate::setup::DevicePlan;

/// Buffers at multiples of this stay where they are on every device, so they keep sharing what they shared.
const SAFE_ALIGNMENT: u64 = 4096;

/// What a trace has that this device cannot take.
#[derive(Clone, Copy, PartialEq)]
pub struct Findings {
    pub null_descriptors: bool,
    pub misaligned_offsets: bool,
    pub aliased_buffers: bool,
}

impl Findings {
    fn among(self, asked: Self) -> Self {
        Self {
            null_descriptors: self.null_descriptors && asked.null_descriptors,
            misaligned_offsets: self.misaligned_offsets && asked.misaligned_offsets,
            aliased_buffers: self.aliased_buffers && asked.aliased_buffers,
        }
    }
}

/// `assumed` is taken to be there without a search.
pub fn search(plan: &DevicePlan<'_>, lacks_nulls: bool, moves_buffers: bool, assumed: Findings) -> Findings {
    let alignments = Alignments::new(plan);
    let is_stricter = alignments.of_any_buffer().max(alignments.texel) > 1;
    let asked =
        Findings { null_descriptors: lacks_nulls, misaligned_offsets: is_stricter, aliased_buffers: moves_buffers };
    let mut search = Search { alignments, found: assumed, buffers: Default::default(), bound: Default::default() };
    if assumed.among(asked) != asked {
        let wanted = |command| {
            is_about_memory(command) && moves_buffers || is_about_descriptors(command) && (lacks_nulls || is_stricter)
        };
        prescan::any(plan.trace, wanted, |call| {
            search.call(call);
            search.found.among(asked) == asked
        });
    }
    search.found.among(asked)
}

fn is_about_memory(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateBuffer | DestroyBuffer | BindBufferMemory | BindBufferMemory2 | QueueBindSparse)
}

fn is_about_descriptors(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        UpdateDescriptorSets
            | UpdateDescriptorSetWithTemplate
            | CreateBufferView
            | CmdPushDescriptorSet
            | CmdPushDescriptorSet2
            | CmdPushDescriptorSetWithTemplate
            | CmdPushDescriptorSetWithTemplate2
            | CmdBindDescriptorSets
            | CmdBindDescriptorSets2
            | CmdBindVertexBuffers
            | CmdBindVertexBuffers2
            | CmdBindIndexBuffer
            | CmdBindIndexBuffer2
            | CmdBindVertexBuffers3KHR
            | CmdBindIndexBuffer3KHR
    )
}

struct Search {
    alignments: Alignments,
    found: Findings,
    /// The size of each buffer, and its memory once it is bound.
    buffers: FxHashMap<Id, (u64, Option<Id>)>,
    /// The live buffers in each allocation.
    bound: FxHashMap<Id, RangeIndex<Id>>,
}

impl Search {
    fn call(&mut self, call: Call<Value<'_>>) {
        match call {
            Call::CreateBuffer(call) => drop(self.buffers.insert(call.buffer(), (call.create_info().size(), None))),
            Call::DestroyBuffer(call) => {
                if let Some((_, Some(memory))) = self.buffers.remove(&call.buffer()) {
                    self.bound.entry(memory).or_default().remove(call.buffer());
                }
            }
            Call::BindBufferMemory(call) => self.bind(call.buffer(), call.memory(), call.memory_offset()),
            Call::BindBufferMemory2(call) => {
                call.bind_infos().iter().for_each(|it| self.bind(it.buffer(), it.memory(), it.memory_offset()))
            }
            Call::QueueBindSparse(call) => {
                self.found.aliased_buffers |= call.bind_info().iter().any(|it| !it.buffer_binds().is_empty())
            }
            Call::CreateBufferView(call) => self.offset(call.create_info().offset(), self.alignments.texel),
            Call::CmdBindVertexBuffers(call) => self.any_null(call.buffers()),
            Call::CmdBindVertexBuffers2(call) => self.any_null(call.buffers()),
            Call::CmdBindIndexBuffer(call) => self.any_null([call.buffer()]),
            Call::CmdBindIndexBuffer2(call) => self.any_null([call.buffer()]),
            Call::CmdBindVertexBuffers3KHR(call) => {
                self.found.null_descriptors |= call.binding_infos().iter().any(|it| it.address_range().address() == 0)
            }
            Call::CmdBindIndexBuffer3KHR(call) => {
                self.found.null_descriptors |= call.info().address_range().address() == 0
            }
            _ => match SetCommand::of(call).map(|command| command.supply) {
                Some(Supply::Sets { dynamic_offsets, .. }) => dynamic_offsets
                    .iter()
                    .for_each(|offset| self.offset(offset.into(), self.alignments.of_any_buffer())),
                Some(Supply::Push(writes)) => writes.iter().for_each(|write| self.write(write)),
                _ => updates(call).for_each(|update| {
                    if let Update::Write(_, write) = update {
                        self.write(write);
                    }
                }),
            },
        }
    }

    fn any_null(&mut self, buffers: impl IntoIterator<Item = Id>) {
        self.found.null_descriptors |= buffers.into_iter().any(|buffer| buffer == Id::NULL);
    }

    fn offset(&mut self, offset: u64, alignment: u64) {
        self.found.misaligned_offsets |= !offset.is_multiple_of(alignment);
    }

    fn write(&mut self, write: view::WriteDescriptorSet<Value<'_>>) {
        let ty = write.descriptor_type();
        for content in contents(write, by_id) {
            match content {
                Content::Buffer { buffer: Some(_), offset, .. } => self.offset(offset, self.alignments.of(ty)),
                Content::Image { view: None, .. } => self.found.null_descriptors |= ty != Type::SAMPLER,
                Content::Buffer { .. } | Content::Object(None) => self.found.null_descriptors = true,
                _ => {}
            }
        }
    }

    fn bind(&mut self, buffer: Id, memory: Id, offset: u64) {
        let Some((size, bound_to)) = self.buffers.get_mut(&buffer) else { return };
        let (others, range) = (self.bound.entry(memory).or_default(), sized(offset, *size));
        let may_move = |start: u64| !(start | offset).is_multiple_of(SAFE_ALIGNMENT);
        self.found.aliased_buffers =
            self.found.aliased_buffers || others.overlapping(range.clone()).any(|(_, other)| may_move(other.start));
        others.insert(buffer, range);
        *bound_to = Some(memory);
    }
}
