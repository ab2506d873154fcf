//! The rules of `vkCmdSetDescriptorBufferOffsetsEXT` and `VkSetDescriptorBufferOffsetsInfoEXT`.

use ash::vk::{DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorType as Type};

use super::Findings;
use super::bind::{Names, check_common};
use crate::object::Obj;
use crate::recording::SetCommand;
use crate::state::State;

const NAMES: Names = Names {
    structure: "VkSetDescriptorBufferOffsetsInfoEXT",
    bind_point: ["pipelineBindPoint-08067", "pSetDescriptorBufferOffsetsInfo-09471"],
    count: "setCount",
    too_many: "firstSet-08066",
};

/// `bound` are the addresses of the command buffer's descriptor buffers.
pub(super) fn check(command: &SetCommand, command_buffer: &Obj, bound: &[u64], state: &State, findings: &mut Findings) {
    let (owner, device) = (check_common(command, &NAMES, command_buffer, findings), &command_buffer.device);
    let pairs = command.info.get("pBufferIndices").iter().zip(command.info.get("pOffsets").iter());
    for (index, (slot, offset)) in pairs.map(|(slot, offset)| (slot.u64(), offset.u64())).enumerate() {
        let name = format_args!("pOffsets[{index}] is {offset}");
        if let Some(alignment) = device.misaligned(offset, "descriptorBufferOffsetAlignment") {
            let message = format_args!("{name}, which is no multiple of descriptorBufferOffsetAlignment {alignment}");
            findings.add(owner, "pOffsets-08061", message);
        }
        if let Some(most) = device.limit("maxDescriptorBufferBindings").filter(|most| (1..=slot).contains(most)) {
            let message = format_args!("pBufferIndices[{index}] is {slot}, but maxDescriptorBufferBindings is {most}");
            findings.add(owner, "pBufferIndices-08064", message);
        }
        let address = bound.get(slot as usize);
        if address.is_none() {
            let message =
                format_args!("pBufferIndices[{index}] is {slot}, but {} descriptor buffers are bound", bound.len());
            findings.add(owner, "pBufferIndices-08065", message);
        }
        let number = command.first as usize + index;
        let object = command.programmed.as_ref().and_then(|programmed| programmed.set_layouts.get(number)?.as_ref());
        let Some((object, layout)) = object.and_then(|object| Some((object, object.set_layout()?))) else { continue };
        if !layout.flags.contains(LayoutFlags::DESCRIPTOR_BUFFER_EXT) {
            findings.add(
                owner,
                "firstSet-09006",
                format_args!("set {number} has {object}, which is not for descriptor buffers"),
            );
            continue;
        }
        let buffer = address.and_then(|address| state.objects.buffer_at(device, *address, 1));
        // Of buffers that share the address, the one that leaves the most room is the one that the program can mean.
        let needed = offset.saturating_add(fixed_bytes(object));
        let roomy = address.and_then(|address| state.objects.buffer_at(device, *address, needed)).or(buffer);
        if let Some((buffer, start)) = roomy {
            let size = buffer.buffer().map_or(0, |buffer| buffer.size);
            if fixed_bytes(object) > 0 && start.saturating_add(needed) > size {
                let message = format_args!(
                    "{name}, so the {} bytes of {object} run past the {size} bytes of {buffer}, which is bound from byte {start}",
                    fixed_bytes(object),
                );
                findings.add(owner, "pOffsets-08063", message);
            }
        }
        // Which bindings a shader reads is unknown, so a set is wrong only if none of them is in range.
        type Wanted = fn(Type) -> bool;
        let ranges: [(_, _, Wanted); 2] = [
            ("pOffsets-08126", "maxSamplerDescriptorBufferRange", |ty| {
                matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER)
            }),
            ("pOffsets-08127", "maxResourceDescriptorBufferRange", |ty| ty != Type::SAMPLER),
        ];
        for (rule, limit, is_wanted) in ranges {
            if let Some(most) = device.limit(limit).filter(|most| (1..=offset).contains(most))
                && layout.bindings().iter().any(|binding| is_wanted(binding.ty))
            {
                findings.add(owner, rule, format_args!("{name}, which puts {object} past {limit} {most}"));
            }
        }
    }
}

/// The bytes up to the end of the last binding that has a fixed count.
fn fixed_bytes(object: &Obj) -> u64 {
    let Some((layout, placement)) = object.set_layout().zip(object.descriptor_buffer_layout()) else { return 0 };
    match layout.bindings().last().filter(|last| last.is_variable()) {
        Some(last) => placement.offsets.borrow().get(&last.number).copied().unwrap_or(0),
        None => placement.size.get(),
    }
}
