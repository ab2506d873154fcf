//! The rules for mapping a shader's bindings to heaps, data and addresses.

use ash::vk::DescriptorType as Type;
use vkreplay_formats::Value;
use vkreplay_formats::typed::Call;
use vkreplay_state::heap::{Backing, Index, Inline, Mapping};
use vkreplay_state::objects::made;
use vkreplay_state::ranges::{common, sized};

use super::findings::Findings;
use crate::device::Device;
use crate::mapped::{Mapped, Stage};
use crate::objects::Objects;

const MAPPING: &str = "VkDescriptorSetAndBindingMappingEXT";
/// Each mapping is compared with this many of those before it. Programs have some dozens.
const MOST_COMPARED: usize = 1024;

/// Takes in a call that has created objects.
pub(super) fn check(call: Call<Value>, objects: &Objects, findings: &mut Findings) {
    if !objects.device_of(call).features.descriptor_heap {
        return;
    }
    for object in made(call, |_, _| false).into_iter().filter_map(|new| objects.get(new.ty, new.id)) {
        for stage in object.heap_shaders().into_iter().flat_map(|shaders| &shaders.stages[..shaders.own_count]) {
            check_stage(stage, &object.device, findings);
        }
    }
}

fn check_stage(stage: &Stage, device: &Device, findings: &mut Findings) {
    let bindings = |it: &Mapping| sized(it.first_binding.into(), it.binding_count.into());
    for (index, (mapping, _)) in stage.mappings.iter().enumerate() {
        let overlaps = |(other, _): &(Mapping, _)| {
            other.set == mapping.set
                && other.resource_mask & mapping.resource_mask != 0
                && common(&bindings(other), &bindings(mapping)).is_some()
        };
        if let Some(other) = stage.mappings[..index].iter().take(MOST_COMPARED).position(overlaps) {
            let message =
                format_args!("pMappings[{other}] and pMappings[{index}] map the same bindings of set {}", mapping.set);
            findings.add("VkShaderDescriptorSetAndBindingMappingInfoEXT", "pMappings-11244", message);
        }
        check_source(mapping, index, device, findings);
    }
    stage.mapped().for_each(|mapped| check_alignment(&mapped, device, findings));
}

/// The rules that need no shader.
fn check_source(mapping: &Mapping, index: usize, device: &Device, findings: &mut Findings) {
    let most = device.heaps().push_bytes;
    let mut aligned = |owner: &str, rule: &str, member: &str, value: u32, alignment: u64| {
        if alignment != 0 && !u64::from(value).is_multiple_of(alignment) {
            findings.add(
                owner,
                rule,
                format_args!("pMappings[{index}]: {member} {value} is no multiple of {alignment}"),
            );
        }
    };
    // The structure, its rules for the alignment and the end of what it reads of the push data, and where that is.
    let pushed = match mapping.backing {
        Backing::Descriptors(descriptors) => match descriptors.single.index {
            Index::Inline(Inline::PushData(offset)) => {
                Some(("VkDescriptorMappingSourcePushIndexEXT", ["pushOffset-11258", "pushOffset-11259"], offset, 4))
            }
            Index::Indirect { push_offset, address_offset, per_element: false } => {
                let owner = "VkDescriptorMappingSourceIndirectIndexEXT";
                aligned(owner, "addressOffset-11262", "addressOffset", address_offset, 4);
                Some((owner, ["pushOffset-11260", "pushOffset-11261"], push_offset, 8))
            }
            Index::Indirect { push_offset, address_offset, per_element: true } => {
                let owner = "VkDescriptorMappingSourceIndirectIndexArrayEXT";
                aligned(owner, "addressOffset-11361", "addressOffset", address_offset, 4);
                Some((owner, ["pushOffset-11359", "pushOffset-11360"], push_offset, 8))
            }
            Index::Constant | Index::Inline(Inline::ShaderRecord(_)) => None,
        },
        Backing::HeapData { heap_offset, push_offset } => {
            let (owner, alignment) =
                ("VkDescriptorMappingSourceHeapDataEXT", device.buffer_limits(Type::UNIFORM_BUFFER).alignment);
            aligned(owner, "heapOffset-11263", "heapOffset", heap_offset, alignment.value);
            Some((owner, ["pushOffset-11264", "pushOffset-11265"], push_offset, 4))
        }
        Backing::IndirectAddress { push_offset, address_offset } => {
            let owner = "VkDescriptorMappingSourceIndirectAddressEXT";
            aligned(owner, "addressOffset-11268", "addressOffset", address_offset, 8);
            Some((owner, ["pushOffset-11266", "pushOffset-11267"], push_offset, 8))
        }
        Backing::Data(Inline::PushData(offset)) => Some((MAPPING, ["source-11246", "source-12452"], offset, 4)),
        Backing::Address(Inline::PushData(offset)) => Some((MAPPING, ["source-11247", "source-12453"], offset, 8)),
        Backing::Data(Inline::ShaderRecord(offset)) => {
            aligned(MAPPING, "source-11249", "shaderRecordDataOffset", offset, 4);
            None
        }
        Backing::Address(Inline::ShaderRecord(offset)) => {
            aligned(MAPPING, "source-11250", "shaderRecordAddressOffset", offset, 8);
            None
        }
    };
    if let Some((owner, [alignment_rule, end_rule], offset, size)) = pushed {
        aligned(owner, alignment_rule, "the offset in the push data", offset, size);
        if most.is_below(u64::from(offset) + size) {
            findings.add(
                owner,
                end_rule,
                format_args!("pMappings[{index}] reads {size} bytes at {offset}, past {most}"),
            );
        }
    }
    let rule = match mapping.backing {
        Backing::Descriptors(_) => return,
        Backing::Data(Inline::ShaderRecord(_)) | Backing::Address(Inline::ShaderRecord(_)) => "source-11248",
        _ => "source-11245",
    };
    if mapping.binding_count != 1 {
        let count = mapping.binding_count;
        findings.add(
            MAPPING,
            rule,
            format_args!("pMappings[{index}] has bindingCount {count}, but its source serves one binding"),
        );
    }
}

fn check_alignment(mapped: &Mapped, device: &Device, findings: &mut Findings) {
    let (Backing::Descriptors(places), limits, variable) = (mapped.backing, device.heaps(), mapped.variable) else {
        return;
    };
    let (own, sampler) =
        (places.single, Some(places.sampler).filter(|_| variable.is_combined && !places.embeds_sampler));
    let own_rule = match mapped.ty {
        _ if variable.is_combined => Some(("source-12406", limits.image_alignment)),
        Type::SAMPLER => Some(("source-11253", limits.sampler_alignment)).filter(|_| !places.embeds_sampler),
        Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => Some(("source-11252", limits.buffer_alignment)),
        Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE | Type::INPUT_ATTACHMENT => {
            Some(("source-11251", limits.image_alignment))
        }
        Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Some(("source-11251", limits.image_alignment)),
        _ => None,
    };
    let rules =
        [own_rule.map(|rule| (rule, own)), sampler.map(|place| (("source-11254", limits.sampler_alignment), place))];
    for ((rule, alignment), place) in rules.into_iter().flatten() {
        let (offset, stride) = (place.heap_offset, place.array_stride);
        if alignment.is_missed_by(offset.into()) || alignment.is_missed_by(stride.into()) {
            let name = format_args!("set {} binding {}", variable.set, variable.binding);
            let message = format_args!(
                "{name} is at offset {offset} with stride {stride}, which must be multiples of {alignment}"
            );
            findings.add(MAPPING, rule, message);
        }
    }
}
