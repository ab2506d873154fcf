//! The rules of `vkCmdBindDescriptorSets` and `VkBindDescriptorSetsInfo`, which have the same numbers.

use std::fmt::Display;

use ash::vk::{self, DescriptorType as Type, PipelineBindPoint as Point, QueueFlags};
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::List;
use vkreplay_formats::{Id, Value};

use super::findings::{Findings, dead, type_name};
use crate::object::{Detail, Obj, ResolvedLayout, SetLayout};
use crate::recording::points_of;
use crate::state::{Set, State};
use crate::text;
use vkreplay_state::set::{BindPoints, Content, SetCommand};

/// A command that binds or pushes sets, with the objects that it names.
pub(super) struct Bind<'a> {
    pub command: SetCommand<Value<'a>>,
    pub command_buffer: &'a Obj,
    pub layout: Option<ResolvedLayout>,
    pub state: &'a State,
}

impl Bind<'_> {
    fn is_second_form(&self) -> bool {
        matches!(self.command.points, BindPoints::Stages(_))
    }

    /// The set layout, and its object, that the pipeline layout has for the command's set at `index`.
    pub fn set_layout(&self, index: usize) -> Option<(&Obj, &SetLayout)> {
        let number = index.checked_add(self.command.first_set as usize)?;
        let object = self.layout.as_ref()?.set_layouts.get(number)?.as_ref()?;
        Some((object, object.set_layout()?))
    }
}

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
pub(super) fn check_common(bind: &Bind, names: &Names, count: usize, findings: &mut Findings) -> &'static str {
    let Bind { command, command_buffer, .. } = bind;
    let owner = if bind.is_second_form() { names.structure } else { findings.place.command.name() };
    if let Some(Detail::CommandPool(Some(flags))) = command_buffer.owner.as_ref().map(|pool| &pool.detail) {
        let needed = |point: &Point| match *point {
            Point::GRAPHICS => QueueFlags::GRAPHICS,
            Point::COMPUTE => QueueFlags::COMPUTE,
            _ => QueueFlags::GRAPHICS | QueueFlags::COMPUTE,
        };
        for point in points_of(command, &bind.state.objects).iter().filter(|point| !flags.intersects(needed(point))) {
            let point = text::enumerant(EnumId::PipelineBindPoint, point.as_raw());
            let flags = text::flags(EnumId::QueueFlagBits, flags.as_raw().into());
            let message = format_args!("{command_buffer} is for a queue family with {flags}, which has no {point}");
            findings.add_own(names.bind_point[usize::from(bind.is_second_form())], message);
        }
    }
    check_layout_argument(bind, owner, findings);
    let (first, count) = (u64::from(command.first_set), count as u64);
    let available = bind.layout.as_ref().map(|resolved| resolved.layout.sets.len() as u64);
    if count == 0 {
        findings.add(owner, &format!("{}-arraylength", names.count), format_args!("{} is 0", names.count));
    } else if let Some(available) = available.filter(|available| first + count > *available) {
        let message =
            format_args!("firstSet {first} plus {} {count} is more than the layout's {available} sets", names.count);
        findings.add(owner, names.too_many, message);
    }
    owner
}

fn check_layout_argument(bind: &Bind, owner: &str, findings: &mut Findings) {
    let layout = bind.command.layout;
    if layout != Id::NULL || !bind.is_second_form() {
        if bind.layout.is_none() {
            findings.add(owner, "layout-parameter", format_args!("layout is {}", dead(layout)));
        }
    } else if !bind.command_buffer.device.features.dynamic_pipeline_layout {
        findings.add(
            owner,
            "None-09495",
            format_args!("layout is VK_NULL_HANDLE, and dynamicPipelineLayout is not enabled"),
        );
    } else if bind.command.layout_info.is_none() {
        findings.add(
            owner,
            "layout-09496",
            format_args!("layout is VK_NULL_HANDLE, and no VkPipelineLayoutCreateInfo is chained"),
        );
    }
}

pub(super) fn check(
    bind: &Bind,
    sets: List<Value, vk::DescriptorSet>,
    offsets: List<Value, u32>,
    findings: &mut Findings,
) {
    let (owner, offsets) = (check_common(bind, &NAMES, sets.len(), findings), offsets.to_vec());
    // Offsets can be matched to descriptors only up to the first set that is not what it should be.
    let (mut dynamic, mut is_matched) = (0u64, true);
    for (index, id) in sets.iter().enumerate() {
        let Some((object, set)) = bind.state.set_of(id) else {
            if id != Id::NULL {
                findings.add(
                    owner,
                    "pDescriptorSets-parameter",
                    format_args!("pDescriptorSets[{index}] is {}", dead(id)),
                );
                is_matched = false;
            } else if !bind.command_buffer.device.features.graphics_pipeline_library {
                let message = format_args!(
                    "pDescriptorSets[{index}] is VK_NULL_HANDLE, and graphicsPipelineLibrary is not enabled"
                );
                findings.add(owner, "pDescriptorSets-06563", message);
            }
            continue;
        };
        let name = format_args!("pDescriptorSets[{index}] ({object})");
        let number = bind.command.first_set.saturating_add(index as u32);
        if let Some((_, expected)) = bind.set_layout(index).filter(|(_, expected)| !expected.matches(&set.layout)) {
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
            check_dynamic_offsets((object, set), &offsets, dynamic as usize, owner, findings);
        }
        dynamic = dynamic.saturating_add(set.layout.dynamic_count());
    }
    let given = offsets.len() as u64;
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
        let is_uniform = binding.ty == Type::UNIFORM_BUFFER_DYNAMIC;
        let rule = if is_uniform { "pDynamicOffsets-01971" } else { "pDynamicOffsets-01972" };
        let alignment = object.device.buffer_limits(binding.ty).alignment;
        if alignment.is_missed_by(dynamic.into()) {
            findings.add(owner, rule, format_args!("{name}, which is no multiple of {alignment}"));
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
            type_name(binding.ty),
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
