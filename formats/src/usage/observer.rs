//! Gathers a [`Usage`] from calls, at next to no cost for those that a program makes by the million.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::derived::Derived;
use super::{HIDDEN_EXTENSIONS, Seen, Usage, note};
use crate::codec::value::Kind;
use crate::schema::{COMMANDS, Class, Command, STRUCTS, Shape, Ty};
use crate::{Call, Decoder, Value, typed};

const REMEMBERED_CALLS: usize = 4096;
/// Every device dispatches this many groups along each axis.
const GUARANTEED_GROUPS: u32 = 0xFFFF;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attention {
    /// Its arguments can tell nothing that the command itself, or an earlier call, does not.
    None,
    Dispatch,
    IndirectDraw,
    /// Looked into unless a call with the same arguments is remembered.
    Once,
    Always,
    /// Looked into where the layer made it.
    Implied,
}

fn attention(command: Command) -> Attention {
    use Command::*;
    match command {
        CmdDispatch => Attention::Dispatch,
        CmdDrawIndirect | CmdDrawIndexedIndirect => Attention::IndirectDraw,
        GetPhysicalDeviceProperties2 | EnumerateDeviceExtensionProperties => Attention::Implied,
        CmdBlitImage | CmdBlitImage2 | DestroyImage => Attention::Always,
        WriteResourceDescriptorsEXT | WriteSamplerDescriptorsEXT => Attention::Once,
        AllocateDescriptorSets
        | CmdBindDescriptorSets
        | CmdBindDescriptorSets2
        | CmdBindPipeline
        | CmdBindVertexBuffers
        | CmdBindVertexBuffers2
        | CmdCopyBuffer
        | CmdDraw
        | CmdDrawIndexed
        | CmdPushConstants
        | CmdPushConstants2
        | CmdPushDataEXT
        | CmdPushDescriptorSet
        | CmdPushDescriptorSet2
        | CmdPushDescriptorSetWithTemplate
        | CmdPushDescriptorSetWithTemplate2
        | CmdSetDescriptorBufferOffsetsEXT
        | CmdSetDescriptorBufferOffsets2EXT
        | CmdSetScissor
        | CmdSetScissorWithCount
        | CmdUpdateBuffer
        | UpdateDescriptorSets
        | UpdateDescriptorSetWithTemplate => Attention::None,
        _ => match command.def().class {
            Class::Query | Class::Destroy => Attention::None,
            Class::Create => Attention::Always,
            Class::Record | Class::Early | Class::Action => Attention::Once,
        },
    }
}

pub struct Observer {
    attention: Box<[Attention; Command::COUNT]>,
    /// Hashes of calls that were looked into.
    remembered: Vec<u64>,
    decoder: Decoder,
    members: Members,
    derived: Derived,
}

impl Default for Observer {
    fn default() -> Self {
        Self {
            attention: Box::new(std::array::from_fn(|index| attention(COMMANDS[index].command))),
            remembered: vec![0; REMEMBERED_CALLS],
            decoder: Decoder::default(),
            members: Members(vec![None; STRUCTS.len() + COMMANDS.len()]),
            derived: Derived::default(),
        }
    }
}

impl Observer {
    #[inline(always)]
    pub fn observe(&mut self, call: &Call<'_>) {
        let attention = self.attention[call.command as usize];
        let is_plain = attention == Attention::None
            || (attention == Attention::Dispatch
                && matches!(call.words, [_, x, y, z] if x | y | z <= GUARANTEED_GROUPS));
        if !is_plain {
            self.look_into(call, attention);
        }
    }

    #[inline(never)]
    fn look_into(&mut self, call: &Call<'_>, attention: Attention) {
        let key = match (attention, call.words) {
            // Those that stand for the world outside the program ask nothing of a device.
            (Attention::Once, _) if call.implied => return,
            (Attention::Implied, _) if !call.implied => return,
            (Attention::IndirectDraw, [_, _, _, _, count, _]) => Some(std::slice::from_ref(count)),
            (Attention::Once | Attention::Dispatch, [_, arguments @ ..]) => Some(arguments),
            _ => None,
        };
        if let Some(key) = key {
            let hash = xxh3_64_with_seed(bytemuck::cast_slice(key), call.command as u64);
            if std::mem::replace(&mut self.remembered[hash as usize % REMEMBERED_CALLS], hash) == hash {
                return;
            }
        }
        let Ok(call) = self.decoder.typed(call) else { return };
        if let typed::Call::EnumerateDeviceExtensionProperties(list) = call {
            if list.layer_name().bytes() == HIDDEN_EXTENSIONS.to_bytes() {
                list.properties().iter().for_each(|it| self.derived.usage.note_hidden(it.extension_name().bytes()));
            }
        } else if !call.value().failed() && !self.derived.tells_nothing_new(call) {
            self.members.add(call.value(), &mut self.derived);
            self.derived.call(call);
        }
    }

    pub fn finish(self) -> Usage {
        let structs = STRUCTS.iter().map(|def| (def.name, def.fields));
        let owners = structs.chain(COMMANDS.iter().map(|def| (def.name, def.inputs)));
        let members = owners.zip(self.members.0).filter_map(|((owner, fields), seen)| {
            let members = fields.iter().zip(seen?).filter(|(_, seen)| seen.peak != 0);
            Some((owner.to_owned(), members.map(|(field, seen)| (field.name.to_owned(), seen)).collect()))
        });
        Usage { members: members.collect(), ..self.derived.usage }
    }
}

/// What each field has held, for the structures and then the commands.
struct Members(Vec<Option<Vec<Seen>>>);

impl Members {
    fn add(&mut self, owner: Value<'_>, derived: &mut Derived) {
        let (index, fields) = match owner.kind() {
            Kind::Struct(id) => {
                derived.structure(id, owner);
                (id as usize, id.def().fields.len())
            }
            Kind::Call(command) => (STRUCTS.len() + command as usize, owner.fields().count()),
            _ => return,
        };
        let all = self.0[index].get_or_insert_with(|| vec![Seen::default(); fields]);
        for ((field, value), seen) in owner.fields().zip(all) {
            match (field.ty, field.shape) {
                (Ty::Enum(_), _) => value.iter().map(Value::u32).filter(|value| *value != 0).for_each(|value| {
                    seen.peak = seen.peak.max(value.into());
                    note(&mut seen.values, value);
                }),
                (Ty::Flags(_) | Ty::Flags64(_), _) => value.iter().for_each(|flags| seen.peak |= flags.u64()),
                (Ty::Bool | Ty::Handle(_), _) => seen.peak |= u64::from(value.iter().any(Value::bool)),
                (Ty::U16 | Ty::U32 | Ty::U64 | Ty::Size, Shape::Inline) => seen.peak = seen.peak.max(value.u64()),
                (Ty::F32, Shape::Inline) => seen.peak = seen.peak.max(value.f32().abs().to_bits().into()),
                _ => {}
            }
        }
        for (_, value) in owner.fields().filter(|(field, _)| matches!(field.ty, Ty::Struct(_))) {
            value.iter().flat_map(Value::iter).for_each(|inner| {
                self.add(inner, derived);
                inner.chain().for_each(|link| self.add(link, derived));
            });
        }
    }
}
