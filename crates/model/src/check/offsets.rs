//! The rules of `vkCmdSetDescriptorBufferOffsetsEXT` and `VkSetDescriptorBufferOffsetsInfoEXT`.

use ash::vk::{DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorType as Type};

use super::bind::{Bind, Names, check_common};
use super::findings::Findings;
use crate::device::Limit;
use crate::object::Obj;

const NAMES: Names = Names {
    structure: "VkSetDescriptorBufferOffsetsInfoEXT",
    bind_point: ["pipelineBindPoint-08067", "pSetDescriptorBufferOffsetsInfo-09471"],
    count: "setCount",
    too_many: "firstSet-08066",
};

/// `places` has a buffer index and an offset for each set. `bound` are the addresses of the bound descriptor buffers.
pub(super) fn check(
    bind: &Bind,
    places: impl ExactSizeIterator<Item = (u32, u64)>,
    bound: &[u64],
    findings: &mut Findings,
) {
    let owner = check_common(bind, &NAMES, places.len(), findings);
    let (state, device) = (bind.state, &bind.command_buffer.device);
    let limits = device.descriptor_buffer_limits();
    for (index, (slot, offset)) in places.enumerate() {
        let name = format_args!("pOffsets[{index}] is {offset}");
        if limits.alignment.is_missed_by(offset) {
            findings.add(owner, "pOffsets-08061", format_args!("{name}, which is no multiple of {}", limits.alignment));
        }
        if limits.bindings.is_reached_by(slot.into()) {
            let Limit { name, value } = limits.bindings;
            let message = format_args!("pBufferIndices[{index}] is {slot}, but {name} is {value}");
            findings.add(owner, "pBufferIndices-08064", message);
        }
        let address = bound.get(slot as usize);
        if address.is_none() {
            let message =
                format_args!("pBufferIndices[{index}] is {slot}, but {} descriptor buffers are bound", bound.len());
            findings.add(owner, "pBufferIndices-08065", message);
        }
        let number = bind.command.first_set as usize + index;
        let Some((object, layout)) = bind.set_layout(index) else { continue };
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
            ("pOffsets-08126", limits.sampler_range, |ty| matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER)),
            ("pOffsets-08127", limits.resource_range, |ty| ty != Type::SAMPLER),
        ];
        for (rule, limit, is_wanted) in ranges {
            if limit.is_reached_by(offset) && layout.bindings().iter().any(|binding| is_wanted(binding.ty)) {
                findings.add(owner, rule, format_args!("{name}, which puts {object} past {limit}"));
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
