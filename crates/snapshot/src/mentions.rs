//! What a call can reach.

use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::{Class, Ty};
use vkreplay_formats::{Command, Id, StructId, Value};
use vkreplay_spirv::{Capability, Module, Op};
use vkreplay_state::ranges::RangeIndex;

use crate::plan::Need;
use crate::tracker::objects::Key;

/// Calls `reach` with each need of a call. `key` finds the object of the snapshot that an id stands for, if any.
pub fn needs_of(
    command: Command,
    call: Value<'_>,
    buffers: &RangeIndex<Key>,
    key: impl Fn(Id) -> Option<Key>,
    mut reach: impl FnMut(Need),
) {
    let is_shallow = leaves_contents_alone(command);
    call.walk(&mut |owner, field, value| match (field.ty, owner.kind()) {
        (Ty::Handle(_) | Ty::AnyHandle(_), kind) => {
            let is_shallow = is_shallow || is_barrier(kind) || matches!(field.name, "dstSet" | "descriptorSet");
            let need = if is_shallow { Need::Exists } else { Need::Contents };
            value.ids().filter_map(&key).map(need).for_each(&mut reach);
        }
        (Ty::Address, _) => {
            let need = if is_shallow || field.name == "scratchData" { Need::Exists } else { Need::Contents };
            let holders = value.iter().flat_map(|address| buffers.holding(address.u64(), 1));
            holders.map(|holder| need(holder.key)).for_each(&mut reach);
        }
        _ if field.name == "pCode" => shader_needs(value.words(), &mut reach),
        (_, Kind::Struct(StructId::AccelerationStructureGeometryInstancesDataKHR)) => {
            reach(Need::Structures);
            if field.name == "arrayOfPointers" && value.bool() {
                reach(Need::Pointers);
            }
        }
        _ => {}
    });
    match command {
        Command::CmdBindDescriptorBuffersEXT => reach(Need::DescriptorBuffers),
        // The addresses of its binding tables are in a buffer.
        Command::CmdTraceRaysIndirect2KHR => reach(Need::Pointers),
        Command::CmdCopyMemoryToAccelerationStructureKHR => reach(Need::Structures),
        _ => {}
    }
}

/// What the shaders in a call can reach beside their descriptors.
pub fn shader_needs_of(call: Value<'_>, reach: &mut impl FnMut(Need)) {
    call.walk(&mut |_, field, code| {
        if field.name == "pCode" {
            shader_needs(code.words(), reach);
        }
    });
}

fn leaves_contents_alone(command: Command) -> bool {
    use Command::*;
    match command {
        GetDescriptorEXT => false,
        BeginCommandBuffer | ResetCommandBuffer | SetDebugUtilsObjectNameEXT | SetDebugUtilsObjectTagEXT => true,
        _ => matches!(command.def().class, Class::Destroy | Class::Query),
    }
}

fn is_barrier(kind: Kind) -> bool {
    use StructId::*;
    matches!(kind, Kind::Struct(BufferMemoryBarrier | BufferMemoryBarrier2 | ImageMemoryBarrier | ImageMemoryBarrier2))
}

/// A shader that turns numbers into pointers can compute any address, so it reaches all that has one.
fn shader_needs(code: &[u32], reach: &mut impl FnMut(Need)) {
    let Ok(module) = Module::parse(code) else { return };
    if module.declares(Capability::PhysicalStorageBufferAddresses) {
        reach(Need::Pointers);
    }
    if module.instructions().any(|instruction| instruction.op == Some(Op::ConvertUToAccelerationStructureKHR)) {
        reach(Need::Structures);
    }
}
