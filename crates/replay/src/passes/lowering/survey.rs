//! Reads a trace ahead, on another device only, for what its index cannot tell: whether it has null descriptors,
//! offsets that this device does not allow, or buffers that share memory. Most have none, and then pay nothing more.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::{Command, Decoder, Id, Record, StructId, Trace, Value};
use vkreplay_model::set::{Content, Write};
use vkreplay_state::ranges::{RangeIndex, sized};

use crate::device::DevicePlan;

/// Buffers at multiples of this stay where they are on every device, so they keep sharing what they shared.
const SAFE_ALIGNMENT: u64 = 4096;

/// What this device demands of the offsets of descriptors. 1 where the capturing device demanded as much.
#[derive(Clone, Copy)]
pub struct Alignments {
    uniform: u64,
    storage: u64,
    pub texel: u64,
}

impl Alignments {
    pub fn new(plan: &DevicePlan<'_>) -> Self {
        let (captured, real) = (&plan.captured.properties.limits, &plan.real.properties.limits);
        let stricter = |captured: u64, real: u64| if real > captured && captured > 0 { real } else { 1 };
        // With this feature the program may have gone below its device's limit, by rules that differ between devices.
        let finer = plan.fit.needs.enabled_features.contains("texelBufferAlignment") && !plan.is_same_device();
        let texel = if finer { 1 } else { captured.min_texel_buffer_offset_alignment };
        Self {
            uniform: stricter(captured.min_uniform_buffer_offset_alignment, real.min_uniform_buffer_offset_alignment),
            storage: stricter(captured.min_storage_buffer_offset_alignment, real.min_storage_buffer_offset_alignment),
            texel: stricter(texel, real.min_texel_buffer_offset_alignment),
        }
    }

    pub fn of(self, ty: vk::DescriptorType) -> u64 {
        use vk::DescriptorType as Type;
        match ty {
            Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC => self.uniform,
            Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC => self.storage,
            _ => self.texel,
        }
    }
}

/// Gives `visit` the calls that `wanted` picks, until it has seen enough. Damage is left for the replay to report.
pub fn scan(trace: &Trace, wanted: impl Fn(Command) -> bool, mut visit: impl FnMut(Command, Value<'_>) -> bool) {
    let (mut records, mut decoder) = (trace.records(), Decoder::default());
    while let Ok(Some(record)) = records.next() {
        if let Record::Call(call) = record
            && wanted(call.command)
            && let Ok(value) = decoder.decode(&call)
            && !value.failed()
            && visit(call.command, value)
        {
            return;
        }
    }
}

/// What a trace has that this device cannot take.
#[derive(Clone, Copy)]
pub struct Found {
    pub null_descriptors: bool,
    pub misaligned_offsets: bool,
    pub aliased_buffers: bool,
}

/// `assumed` is taken to be there without a search.
pub fn run(plan: &DevicePlan<'_>, lacks_nulls: bool, moves_buffers: bool, assumed: Found) -> Found {
    let alignments = Alignments::new(plan);
    let stricter = alignments.uniform.max(alignments.storage).max(alignments.texel) > 1;
    let asked = [lacks_nulls, stricter, moves_buffers];
    let found = [assumed.null_descriptors, assumed.misaligned_offsets, assumed.aliased_buffers];
    let mut survey = Survey { alignments, found, sizes: Default::default(), bound: Default::default() };
    if asked.contains(&true) {
        let wanted =
            |command| is_about_memory(command) && asked[2] || is_about_descriptors(command) && asked[0] | asked[1];
        scan(plan.trace, wanted, |command, call| {
            survey.call(command, call);
            asked.iter().zip(survey.found).all(|(asked, found)| found || !asked)
        });
    }
    let [null_descriptors, misaligned_offsets, aliased_buffers] = [0, 1, 2].map(|at| asked[at] && survey.found[at]);
    Found { null_descriptors, misaligned_offsets, aliased_buffers }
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
    )
}

struct Survey {
    alignments: Alignments,
    /// Nulls, misaligned offsets and buffers that may have to part.
    found: [bool; 3],
    /// The size of each buffer, and its memory once it is bound.
    sizes: FxHashMap<Id, (u64, Option<Id>)>,
    /// The live buffers in each allocation.
    bound: FxHashMap<Id, RangeIndex<Id>>,
}

impl Survey {
    fn call(&mut self, command: Command, call: Value<'_>) {
        use Command::*;
        match command {
            CreateBuffer => {
                self.sizes.insert(call.get("pBuffer").id(), (call.get("pCreateInfo").get("size").u64(), None));
            }
            DestroyBuffer => {
                let buffer = call.get("buffer").id();
                if let Some((_, Some(memory))) = self.sizes.remove(&buffer) {
                    self.bound.entry(memory).or_default().remove(buffer);
                }
            }
            BindBufferMemory => self.bind(call),
            BindBufferMemory2 => call.get("pBindInfos").iter().for_each(|bind| self.bind(bind)),
            QueueBindSparse => {
                self.found[2] |= call.get("pBindInfo").iter().any(|it| !it.get("pBufferBinds").is_empty())
            }
            CreateBufferView => self.offset(call.get("pCreateInfo").get("offset").u64(), self.alignments.texel),
            CmdBindVertexBuffers | CmdBindVertexBuffers2 => {
                self.found[0] |= call.get("pBuffers").ids().any(|buffer| buffer == Id::NULL);
            }
            CmdBindIndexBuffer | CmdBindIndexBuffer2 => self.found[0] |= call.get("buffer").id() == Id::NULL,
            CmdBindDescriptorSets | CmdBindDescriptorSets2 => {
                let bind = call.try_get("pBindDescriptorSetsInfo").unwrap_or(call);
                let alignment = self.alignments.uniform.max(self.alignments.storage);
                bind.get("pDynamicOffsets").iter().for_each(|offset| self.offset(offset.u64(), alignment));
            }
            _ => call.walk(&mut |owner, field, _| {
                if field.name == "descriptorType" && matches!(owner.kind(), Kind::Struct(StructId::WriteDescriptorSet))
                {
                    self.write(&Write::parse(owner, |_, id| (id != Id::NULL).then_some(id)));
                }
            }),
        }
    }

    fn offset(&mut self, offset: u64, alignment: u64) {
        self.found[1] |= !offset.is_multiple_of(alignment);
    }

    fn write(&mut self, write: &Write) {
        for content in &write.contents {
            match content {
                Content::Buffer { buffer: Some(_), offset, .. } => self.offset(*offset, self.alignments.of(write.ty)),
                Content::Image { view: None, .. } => self.found[0] |= write.ty != vk::DescriptorType::SAMPLER,
                Content::Buffer { .. } | Content::Object(None) => self.found[0] = true,
                _ => {}
            }
        }
    }

    fn bind(&mut self, bind: Value<'_>) {
        let (buffer, memory, offset) =
            (bind.get("buffer").id(), bind.get("memory").id(), bind.get("memoryOffset").u64());
        let Some((size, place)) = self.sizes.get_mut(&buffer) else { return };
        let (others, range) = (self.bound.entry(memory).or_default(), sized(offset, *size));
        let may_part = |start: u64| !(start | offset).is_multiple_of(SAFE_ALIGNMENT);
        self.found[2] = self.found[2] || others.overlapping(range.clone()).any(|(_, other)| may_part(other.start));
        others.insert(buffer, range);
        *place = Some(memory);
    }
}
