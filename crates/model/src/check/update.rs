//! The rules of writes, pushes and copies.

use std::fmt::Display;

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type};
use vkreplay_formats::typed::{Kind, List, Structure, view};
use vkreplay_formats::{Command, Id, Value};

use super::bind::Bind;
use super::findings::{Findings, dead, type_name};
use crate::device::{BufferLimits, Device};
use crate::object::{Obj, SetLayout};
use crate::state::{State, resolve_range};
use vkreplay_state::layout::Binding;
use vkreplay_state::set::{TENSOR, is_buffer};

const WRITE: &str = "VkWriteDescriptorSet";
const BUFFER_INFO: &str = "VkDescriptorBufferInfo";
const COPY: &str = "VkCopyDescriptorSet";

type Write<'a> = view::WriteDescriptorSet<Value<'a>>;

/// What a write goes to.
struct Target<'a> {
    name: &'a dyn Display,
    layout: &'a SetLayout,
    variable_count: u32,
    device: &'a Device,
}

pub(super) fn check_write(set: Id, write: Write, state: &State, findings: &mut Findings) {
    match state.set_of(set) {
        Some((object, set)) => {
            let target = Target {
                name: object,
                layout: &set.layout,
                variable_count: set.variable_count,
                device: &object.device,
            };
            target.check(write, state, findings);
        }
        None if findings.place.command == Command::UpdateDescriptorSets => {
            findings.add(WRITE, "dstSet-00320", format_args!("dstSet is {}", dead(set)));
        }
        None => findings.add_own("descriptorSet-parameter", format_args!("descriptorSet is {}", dead(set))),
    }
}

pub(super) fn check_push(bind: &Bind, writes: List<Value, view::WriteDescriptorSet>, findings: &mut Findings) {
    let Some((object, layout)) = bind.set_layout(0) else { return };
    let name = format_args!("pushed set {}", bind.command.first_set);
    let target = Target { name: &name, layout, variable_count: 0, device: &object.device };
    writes.iter().for_each(|write| target.check(write, bind.state, findings));
}

impl Target<'_> {
    fn check(&self, write: Write, state: &State, findings: &mut Findings) {
        let (number, element, count) = (write.dst_binding(), write.dst_array_element(), write.descriptor_count());
        let (ty, set) = (write.descriptor_type(), self.name);
        let name = format_args!("the write to binding {number}[{element}] of {set}");
        let Some(binding) = self.layout.binding(number) else {
            let rule = match self.layout.highest_number {
                Some(highest) if number <= highest => "dstBinding-00316",
                Some(_) => "dstBinding-00315",
                None => "dstBinding-10009",
            };
            return findings.add(WRITE, rule, format_args!("{set} has no descriptors at binding {number}"));
        };
        if !binding.types().contains(&ty) {
            let rule = if binding.ty == Type::MUTABLE_EXT { "dstSet-04611" } else { "descriptorType-00319" };
            let allowed: Vec<_> = binding.types().iter().take(32).map(|ty| type_name(*ty).to_string()).collect();
            let message = format_args!("{name} has {}, but the binding takes {}", type_name(ty), allowed.join(" or "));
            findings.add(WRITE, rule, message);
        }
        self.check_rollover(&name, binding, (element, count), findings);
        match ty {
            Type::INLINE_UNIFORM_BLOCK => check_inline(&name, write, findings),
            Type::SAMPLER
                if !binding.immutable_samplers.is_empty()
                    && findings.place.command == Command::UpdateDescriptorSets =>
            {
                findings.add(WRITE, "descriptorType-02752", format_args!("{name} goes to immutable samplers"));
            }
            Type::ACCELERATION_STRUCTURE_KHR => check_chained::<view::WriteDescriptorSetAccelerationStructureKHR>(
                &name,
                write,
                |it| it.acceleration_structure_count(),
                "descriptorType-02382",
                findings,
            ),
            Type::ACCELERATION_STRUCTURE_NV => check_chained::<view::WriteDescriptorSetAccelerationStructureNV>(
                &name,
                write,
                |it| it.acceleration_structure_count(),
                "descriptorType-03817",
                findings,
            ),
            TENSOR => check_chained::<view::WriteDescriptorSetTensorARM>(
                &name,
                write,
                |it| it.tensor_view_count(),
                "descriptorType-09945",
                findings,
            ),
            _ if is_buffer(ty) => {
                for (index, info) in write.buffer_info().iter().enumerate() {
                    self.check_buffer(&format_args!("pBufferInfo[{index}] of {name}"), ty, info, state, findings);
                }
            }
            _ => {}
        }
    }

    fn check_rollover(
        &self,
        name: &dyn Display,
        binding: &Binding<Obj>,
        (element, count): (u32, u32),
        findings: &mut Findings,
    ) {
        let mut landed = 0;
        for span in self.layout.spans(binding.number, element, count, self.variable_count) {
            let next = span.binding;
            let differences = [
                (next.ty != binding.ty || next.mutable_types != binding.mutable_types, "descriptorCount-00317", "type"),
                (next.stages != binding.stages, "descriptorCount-10776", "stages"),
                (
                    next.immutable_samplers.is_empty() != binding.immutable_samplers.is_empty(),
                    "descriptorCount-00318",
                    "immutable samplers",
                ),
                (next.flags != binding.flags, "descriptorCount-10777", "flags"),
            ];
            if let Some((_, rule, what)) = differences.into_iter().find(|(differs, ..)| *differs) {
                let message = format_args!(
                    "{name} has {count} descriptors and runs on into binding {}, which differs in {what}",
                    next.number
                );
                return findings.add(WRITE, rule, message);
            }
            landed += span.count;
        }
        if landed < count {
            let message = format_args!("{name} has {count} descriptors, but the set has room for {landed} from there");
            findings.add(WRITE, "dstArrayElement-00321", message);
        }
    }

    fn check_buffer(
        &self,
        name: &dyn Display,
        ty: Type,
        info: view::DescriptorBufferInfo<Value>,
        state: &State,
        findings: &mut Findings,
    ) {
        let (id, offset, range) = (info.buffer(), info.offset(), info.range());
        let Some((object, buffer)) =
            state.objects.of::<vk::Buffer>(id).and_then(|object| Some((object, object.buffer()?)))
        else {
            if id != Id::NULL {
                findings.add(BUFFER_INFO, "buffer-parameter", format_args!("the buffer in {name} is {}", dead(id)));
            } else if !self.device.features.null_descriptor {
                findings.add(
                    BUFFER_INFO,
                    "buffer-02998",
                    format_args!("{name} has no buffer, and nullDescriptor is not enabled"),
                );
            } else if offset != 0 || range != vk::WHOLE_SIZE {
                findings.add(
                    BUFFER_INFO,
                    "buffer-02999",
                    format_args!("{name} has no buffer, but offset {offset} and range {range}"),
                );
            }
            return;
        };
        let (size, bytes) = (buffer.size, resolve_range(offset, range, buffer.size));
        if offset >= size {
            findings.add(
                BUFFER_INFO,
                "offset-00340",
                format_args!("{name} has offset {offset}, but {object} has {size} bytes"),
            );
        } else if range == 0 {
            findings.add(BUFFER_INFO, "range-00341", format_args!("{name} has range 0"));
        } else if bytes > size - offset {
            let message = format_args!("{name} has offset {offset} and range {range}, but {object} has {size} bytes");
            findings.add(BUFFER_INFO, "range-00342", message);
        }
        let (usage, kind, [misaligned, unusable, too_long]) = match ty {
            Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC => (
                Usage::UNIFORM_BUFFER,
                "UNIFORM",
                ["descriptorType-00327", "descriptorType-00330", "descriptorType-00332"],
            ),
            _ => (
                Usage::STORAGE_BUFFER,
                "STORAGE",
                ["descriptorType-00328", "descriptorType-00331", "descriptorType-00333"],
            ),
        };
        let BufferLimits { alignment, range: most } = self.device.buffer_limits(ty);
        if alignment.is_missed_by(offset) {
            findings.add(
                WRITE,
                misaligned,
                format_args!("{name} has offset {offset}, which is no multiple of {alignment}"),
            );
        }
        if buffer.usage & u64::from(usage.as_raw()) == 0 {
            findings.add(
                WRITE,
                unusable,
                format_args!("{name} has {object}, which lacks VK_BUFFER_USAGE_{kind}_BUFFER_BIT"),
            );
        }
        let is_limited = usage == Usage::UNIFORM_BUFFER || !self.device.features.shader_64_bit_indexing;
        if is_limited && most.is_below(bytes) {
            findings.add(
                WRITE,
                too_long,
                format_args!("{name} covers {bytes} bytes, but {} is {}", most.name, most.value),
            );
        }
    }
}

fn check_inline(name: &dyn Display, write: Write, findings: &mut Findings) {
    for (member, bytes, rule) in [
        ("dstArrayElement", write.dst_array_element(), "descriptorType-02219"),
        ("descriptorCount", write.descriptor_count(), "descriptorType-02220"),
    ] {
        if !bytes.is_multiple_of(4) {
            findings.add(
                WRITE,
                rule,
                format_args!("{name} has {member} {bytes}, which counts bytes and is no multiple of 4"),
            );
        }
    }
    check_chained::<view::WriteDescriptorSetInlineUniformBlock>(
        name,
        write,
        |it| it.data_size(),
        "descriptorType-02221",
        findings,
    );
}

/// For the types whose elements are in a chained `T`, which counts them again.
fn check_chained<'a, T: Kind>(
    name: &dyn Display,
    write: Write<'a>,
    count_of: fn(T::View<Value<'a>>) -> u32,
    rule: &str,
    findings: &mut Findings,
) {
    let (count, chained) = (write.descriptor_count(), write.chained::<T>().map_or(0, count_of));
    if count != chained {
        findings.add(
            WRITE,
            rule,
            format_args!("{name} has descriptorCount {count}, but {chained} in a {}", T::ID.def().name),
        );
    }
}

pub(super) fn check_copy(copy: view::CopyDescriptorSet<Value>, state: &State, findings: &mut Findings) {
    let count = copy.descriptor_count();
    let rules = [
        ("srcSet", "srcBinding-00345", "srcArrayElement-00346"),
        ("dstSet", "dstBinding-00347", "dstArrayElement-00348"),
    ];
    let ends = [
        (copy.src_set(), copy.src_binding(), copy.src_array_element()),
        (copy.dst_set(), copy.dst_binding(), copy.dst_array_element()),
    ];
    let mut types = Vec::new();
    for ((member, no_binding, no_room), (id, number, element)) in rules.into_iter().zip(ends) {
        let Some((object, set)) = state.set_of(id) else {
            findings.add(COPY, &format!("{member}-parameter"), format_args!("{member} is {}", dead(id)));
            continue;
        };
        if set.layout.highest_number.is_none_or(|highest| number > highest) {
            findings.add(COPY, no_binding, format_args!("{member} ({object}) has no binding {number}"));
            continue;
        }
        let room: u32 = set.spans(number, element, count).map(|span| span.count).sum();
        if room < count {
            let message = format_args!(
                "{count} descriptors are copied, but {member} ({object}) has {room} from binding {number}[{element}]"
            );
            findings.add(COPY, no_room, message);
        }
        types.extend(set.layout.binding(number).map(|binding| binding.ty).filter(|ty| *ty != Type::MUTABLE_EXT));
    }
    if let [from, to] = types[..]
        && from != to
    {
        findings.add(
            COPY,
            "dstBinding-02632",
            format_args!("{} is copied to a binding of {}", type_name(from), type_name(to)),
        );
    }
}
