//! The rules of `vkCmdBindDescriptorSets` and `VkBindDescriptorSetsInfo`, which have the same numbers.

use std::fmt::Display;

use ash::vk::{self, DescriptorType as Type, PipelineBindPoint as Point, QueueFlags};
use vkreplay_formats::StructId;
use vkreplay_formats::schema::EnumId;

use super::{Findings, dead};
use crate::object::{Detail, Obj, SetLayout};
use crate::recording::SetCommand;
use crate::set::Content;
use crate::state::{Set, State};
use crate::text;

/// The names that a binding command's shared rules have.
pub(super) struct Names {
    /// Of the structure that the second form takes.
    pub structure: &'static str,
    /// The rule that the queue supports the bind point, in the first form and in the second.
    pub bind_point: [&'static str; 2],
    /// The argument that counts the sets, and the rule that the layout has them all.
    pub count: &'static str,
    pub too_many: &'static str,
}

const NAMES: Names = Names {
    structure: "VkBindDescriptorSetsInfo",
    bind_point: ["pipelineBindPoint-00361", "pBindDescriptorSetsInfo-09467"],
    count: "descriptorSetCount",
    too_many: "firstSet-00360",
};

/// Checks what all commands that bind sets have in common, and gives the owner of their other rules.
pub(super) fn check_common(
    command: &SetCommand,
    names: &Names,
    command_buffer: &Obj,
    findings: &mut Findings,
) -> &'static str {
    let owner = if command.is_second_form { names.structure } else { findings.place.command.name() };
    if let Some(Detail::CommandPool(Some(flags))) = command_buffer.owner.as_ref().map(|pool| &pool.detail) {
        let needed = |point: &Point| match *point {
            Point::GRAPHICS => QueueFlags::GRAPHICS,
            Point::COMPUTE => QueueFlags::COMPUTE,
            _ => QueueFlags::GRAPHICS | QueueFlags::COMPUTE,
        };
        for point in command.points.iter().filter(|point| !flags.intersects(needed(point))) {
            let point = text::enumerant(EnumId::PipelineBindPoint, point.as_raw());
            let flags = text::flags(EnumId::QueueFlagBits, flags.as_raw().into());
            let message = format_args!("{command_buffer} is for a queue family with {flags}, which has no {point}");
            findings.add_own(names.bind_point[usize::from(command.is_second_form)], message);
        }
    }
    check_layout_argument(command, owner, command_buffer, findings);
    let (first, count) = (u64::from(command.first), command.info.get(names.count).u64());
    let available = command.programmed.as_ref().map(|programmed| programmed.layout.sets.len() as u64);
    if count == 0 {
        findings.add(owner, &format!("{}-arraylength", names.count), format_args!("{} is 0", names.count));
    } else if let Some(available) = available.filter(|available| first + count > *available) {
        let message =
            format_args!("firstSet {first} plus {} {count} is more than the layout's {available} sets", names.count);
        findings.add(owner, names.too_many, message);
    }
    owner
}

fn check_layout_argument(command: &SetCommand, owner: &str, command_buffer: &Obj, findings: &mut Findings) {
    let layout = command.info.get("layout");
    if layout.bool() || !command.is_second_form {
        if command.programmed.is_none() {
            findings.add(owner, "layout-parameter", format_args!("layout is {}", dead(layout)));
        }
    } else if !command_buffer.device.has("dynamicPipelineLayout") {
        findings.add(
            owner,
            "None-09495",
            format_args!("layout is VK_NULL_HANDLE, and dynamicPipelineLayout is not enabled"),
        );
    } else if command.info.chained(StructId::PipelineLayoutCreateInfo).is_null() {
        findings.add(
            owner,
            "layout-09496",
            format_args!("layout is VK_NULL_HANDLE, and no VkPipelineLayoutCreateInfo is chained"),
        );
    }
}

pub(super) fn check(command: &SetCommand, command_buffer: &Obj, state: &State, findings: &mut Findings) {
    let owner = check_common(command, &NAMES, command_buffer, findings);
    let offsets = command.info.get("pDynamicOffsets").words();
    // Offsets can be matched to descriptors only up to the first set that is not what it should be.
    let (mut dynamic, mut is_matched) = (0u64, true);
    for (index, handle) in command.info.get("pDescriptorSets").iter().enumerate() {
        let Some((object, set)) = state.set_of(handle) else {
            if handle.bool() {
                findings.add(
                    owner,
                    "pDescriptorSets-parameter",
                    format_args!("pDescriptorSets[{index}] is {}", dead(handle)),
                );
                is_matched = false;
            } else if !command_buffer.device.has("graphicsPipelineLibrary") {
                let message = format_args!(
                    "pDescriptorSets[{index}] is VK_NULL_HANDLE, and graphicsPipelineLibrary is not enabled"
                );
                findings.add(owner, "pDescriptorSets-06563", message);
            }
            continue;
        };
        let name = format_args!("pDescriptorSets[{index}] ({object})");
        let number = command.first.saturating_add(index as u32);
        let expected = command.programmed.as_ref().and_then(|programmed| programmed.layout.set(number));
        if let Some(expected) = expected.filter(|expected| !expected.matches(&set.layout)) {
            let difference = difference(&set.layout, expected);
            findings.add(
                owner,
                "pDescriptorSets-00358",
                format_args!("{name} does not match set {number} of the layout: {difference}"),
            );
            is_matched = false;
        }
        if let Some(pool) = object
            .owner
            .as_ref()
            .filter(|pool| pool.pool_flags().contains(vk::DescriptorPoolCreateFlags::HOST_ONLY_EXT))
        {
            findings.add(owner, "pDescriptorSets-04616", format_args!("{name} is from the host-only {pool}"));
        }
        if set.layout.flags.contains(vk::DescriptorSetLayoutCreateFlags::DESCRIPTOR_BUFFER_EXT) {
            findings.add(owner, "pDescriptorSets-08010", format_args!("{name} has a layout for descriptor buffers"));
        }
        if is_matched {
            check_dynamic_offsets((object, set), offsets, dynamic as usize, owner, findings);
        }
        dynamic = dynamic.saturating_add(set.layout.dynamic_count());
    }
    let given = command.info.get("dynamicOffsetCount").u64();
    if is_matched && given != dynamic {
        let message = format_args!("dynamicOffsetCount is {given}, but the sets have {dynamic} dynamic descriptors");
        findings.add(owner, "dynamicOffsetCount-00359", message);
    }
}

fn check_dynamic_offsets(
    (object, set): (&Obj, &Set),
    offsets: &[u32],
    first: usize,
    owner: &str,
    findings: &mut Findings,
) {
    for ((index, &dynamic), (binding, element)) in
        offsets.iter().enumerate().skip(first).zip(set.layout.dynamic_slots())
    {
        let name = format_args!(
            "pDynamicOffsets[{index}], for binding {}[{element}] of {object}, is {dynamic}",
            binding.number
        );
        let (rule, limit) = match binding.ty {
            Type::UNIFORM_BUFFER_DYNAMIC => ("pDynamicOffsets-01971", "minUniformBufferOffsetAlignment"),
            _ => ("pDynamicOffsets-01972", "minStorageBufferOffsetAlignment"),
        };
        if let Some(alignment) = object.device.misaligned(dynamic.into(), limit) {
            findings.add(owner, rule, format_args!("{name}, which is no multiple of {limit} {alignment}"));
        }
        let content = set.get(binding.number, element).map(|descriptor| &descriptor.content);
        let Some(Content::Buffer { buffer: Some(buffer), offset, range }) = content.filter(|_| dynamic != 0) else {
            continue;
        };
        let size = buffer.buffer().map_or(0, |buffer| buffer.size);
        if *range == vk::WHOLE_SIZE {
            findings.add(
                owner,
                "pDescriptorSets-06715",
                format_args!("{name}, but must be 0 for a range of VK_WHOLE_SIZE"),
            );
        } else if buffer.is_alive() && offset.saturating_add(dynamic.into()).saturating_add(*range) > size {
            let message = format_args!(
                "{name}; with offset {offset} and range {range} that runs past the {size} bytes of {buffer}"
            );
            findings.add(owner, "pDescriptorSets-01979", message);
        }
    }
}

/// The first thing that tells a set's layout from the one that was expected.
fn difference(own: &SetLayout, expected: &SetLayout) -> impl Display {
    let describe = |layout: &SetLayout, number| match layout.binding(number) {
        Some(binding) => format!(
            "{} of {} for {} with flags {}",
            binding.count,
            super::type_name(binding.ty),
            text::flags(EnumId::ShaderStageFlagBits, binding.stages.as_raw().into()),
            text::flags(EnumId::DescriptorBindingFlagBits, binding.flags.as_raw().into()),
        ),
        None => "nothing".to_owned(),
    };
    let key = |layout: &SetLayout, number| layout.binding(number).map(|b| (b.ty, b.count, b.stages, b.flags));
    let mut numbers = own.bindings().iter().chain(expected.bindings()).map(|binding| binding.number).take(4096);
    match numbers.find(|number| key(own, *number) != key(expected, *number)) {
        Some(number) => format!("binding {number} has {}, not {}", describe(own, number), describe(expected, number)),
        None if own.flags != expected.flags => {
            format!("its flags are {:#x}, not {:#x}", own.flags.as_raw(), expected.flags.as_raw())
        }
        None => "their immutable samplers or mutable types differ".to_owned(),
    }
}
