//! What a call can reach.

use ash::vk::DescriptorType;
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::{Class, Ty};
use vkreplay_formats::typed::{Call, View, view};
use vkreplay_formats::{Command, Id, StructId, Value};
use vkreplay_spirv::{Capability, Module, Op};
use vkreplay_state::generated_commands::Token;
use vkreplay_state::heap::{Backing, Mapping, resource};
use vkreplay_state::ranges::RangeIndex;

use crate::need::Need;
use crate::objects::Key;
use crate::words::each_structure;

/// Calls `reach` with each need of a call. `key` finds the object of the snapshot that an id stands for, if any.
pub fn needs_of(
    call: Call<Value<'_>>,
    buffers: &RangeIndex<Key>,
    key: impl Fn(Id) -> Option<Key>,
    mut reach: impl FnMut(Need),
) {
    let command = call.command();
    call.value().walk(&mut |owner, field, value| {
        let need = || match leaves_contents_alone(command) || is_not_read(owner, value) {
            true => Need::Exists,
            false => Need::Contents,
        };
        match field.ty {
            Ty::Handle(_) | Ty::AnyHandle(_) => value.ids().filter_map(&key).map(need()).for_each(&mut reach),
            Ty::Address => {
                let holders = value.iter().flat_map(|address| buffers.holding(address.u64(), 1));
                holders.map(|holder| holder.key).map(need()).for_each(&mut reach);
            }
            _ => {}
        }
    });
    indirect_needs_of(call, &mut reach);
    match command {
        Command::CmdBindDescriptorBuffersEXT => reach(Need::DescriptorBuffers),
        Command::CmdBindResourceHeapEXT | Command::CmdBindSamplerHeapEXT => reach(Need::DescriptorHeaps),
        // The addresses of its binding tables are in a buffer.
        Command::CmdTraceRaysIndirect2KHR => reach(Need::Pointers),
        // So are the addresses of what these copy.
        Command::CmdCopyMemoryIndirectKHR | Command::CmdCopyMemoryToImageIndirectKHR => reach(Need::Pointers),
        Command::CmdCopyMemoryToAccelerationStructureKHR | Command::CreateAccelerationStructure2KHR => {
            reach(Need::Structures)
        }
        _ => {}
    }
}

/// What the shaders, mappings, tokens and instances in a call can reach without naming it.
pub fn indirect_needs_of(call: Call<Value<'_>>, reach: &mut impl FnMut(Need)) {
    each_shader(call, &mut |code| shader_needs(code, reach));
    each_structure(call.value(), &mut |structure| {
        if let Some(token) = structure.downcast::<view::IndirectCommandsLayoutTokenEXT>() {
            if Token::of(token).has_addresses() {
                reach(Need::Pointers);
            }
        } else if let Some(instances) = structure.downcast::<view::AccelerationStructureGeometryInstancesDataKHR>() {
            reach(Need::Structures);
            if instances.array_of_pointers() {
                reach(Need::Pointers);
            }
        } else if let Some(mapping) = structure.downcast::<view::DescriptorSetAndBindingMappingEXT>() {
            Mapping::parse(mapping).into_iter().for_each(|mapping| mapping_needs(&mapping, reach));
        } else if let Some(descriptor) = structure.downcast::<view::ResourceDescriptorInfoEXT>()
            && descriptor.ty() == DescriptorType::ACCELERATION_STRUCTURE_KHR
        {
            reach(Need::Structures);
        }
    });
}

/// The driver follows whatever address it finds in push data, in a shader record or in memory.
fn mapping_needs(mapping: &Mapping, reach: &mut impl FnMut(Need)) {
    if mapping.backing.follows_address() {
        reach(Need::Pointers);
    }
    let gives_address = matches!(mapping.backing, Backing::Address(_) | Backing::IndirectAddress { .. });
    if gives_address && mapping.resource_mask & resource::ACCELERATION_STRUCTURE != 0 {
        reach(Need::Structures);
    }
}

/// Calls `visit` with the code of every shader in a call.
pub fn each_shader(call: Call<Value<'_>>, visit: &mut impl FnMut(&[u32])) {
    if call.command().def().class != Class::Create {
        return;
    }
    each_structure(call.value(), &mut |structure| {
        if let Some(module) = structure.downcast::<view::ShaderModuleCreateInfo>() {
            visit(module.code());
        } else if let Some(shader) = structure.downcast::<view::ShaderCreateInfoEXT>() {
            visit(bytemuck::try_cast_slice(shader.code()).unwrap_or_default());
        }
    });
}

fn leaves_contents_alone(command: Command) -> bool {
    use Command::*;
    match command {
        GetDescriptorEXT | WriteResourceDescriptorsEXT => false,
        BeginCommandBuffer | ResetCommandBuffer | SetDebugUtilsObjectNameEXT | SetDebugUtilsObjectTagEXT => true,
        _ => matches!(command.def().class, Class::Destroy | Class::Query),
    }
}

/// Whether a member names something whose contents do not matter to it.
fn is_not_read(owner: Value<'_>, member: Value<'_>) -> bool {
    use StructId::*;
    let unread = match owner.kind() {
        Kind::Struct(BufferMemoryBarrier | BufferMemoryBarrier2 | ImageMemoryBarrier | ImageMemoryBarrier2) => {
            return true;
        }
        Kind::Struct(WriteDescriptorSet) => {
            owner.downcast::<view::WriteDescriptorSet>().map(|it| it.place_of(|it| it.dst_set()))
        }
        Kind::Struct(CopyDescriptorSet) => {
            owner.downcast::<view::CopyDescriptorSet>().map(|it| it.place_of(|it| it.dst_set()))
        }
        Kind::Struct(AccelerationStructureBuildGeometryInfoKHR) => {
            let build = owner.downcast::<view::AccelerationStructureBuildGeometryInfoKHR>();
            build.map(|it| it.place_of(|it| it.scratch_data()))
        }
        Kind::Struct(GeneratedCommandsInfoEXT) => {
            owner.downcast::<view::GeneratedCommandsInfoEXT>().map(|it| it.place_of(|it| it.preprocess_address()))
        }
        _ => match owner.call() {
            Some(Call::CmdPreprocessGeneratedCommandsEXT(it)) => Some(it.place_of(|it| it.state_command_buffer())),
            Some(Call::UpdateDescriptorSetWithTemplate(it)) => Some(it.place_of(|it| it.descriptor_set())),
            _ => None,
        },
    };
    unread.is_some_and(|unread| unread.position() == member.position())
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
