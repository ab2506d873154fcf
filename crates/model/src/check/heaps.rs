//! The rules for writing heap descriptors, binding heaps and pushing data.

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, ImageUsageFlags as ImageUsage};
use vkreplay_formats::Value;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_state::heap::{BUFFER_USAGE, Bind, Kind};
use vkreplay_state::opaque::{self, Described, Request};

use super::findings::{Findings, type_name};
use crate::device::Device;
use crate::object::Detail;
use crate::objects::Objects;

const INFO: &str = "VkResourceDescriptorInfoEXT";

pub(super) fn check_writes(call: Call<Value>, objects: &Objects, findings: &mut Findings) {
    for (index, (described, room)) in opaque::written(call).enumerate() {
        let (request, device) = (described.request(), objects.device_of(call));
        let (given, needed, ty) = (room.len(), device.heaps().sizes.of(request.ty), type_name(request.ty));
        let short = format_args!("pDescriptors[{index}].size is {given}, but a descriptor of {ty} has {needed} bytes");
        let is_short = (given as u64) < needed;
        match described {
            Described::Sampler(info) => {
                is_short.then(|| findings.add_own("size-11203", short));
                let is_custom =
                    matches!(info.border_color(), vk::BorderColor::INT_CUSTOM_EXT | vk::BorderColor::FLOAT_CUSTOM_EXT);
                if is_custom && info.chained::<view::SamplerCustomBorderColorIndexCreateInfoEXT>().is_none() {
                    let message = format_args!("pSamplers[{index}] has a custom border colour, but no index for it");
                    findings.add_own("borderColor-11444", message);
                }
            }
            Described::Resource(info) => {
                is_short.then(|| findings.add_own("size-11207", short));
                check_resource(info, &request, index, (device, objects), findings);
            }
        }
    }
}

type Context<'a> = (&'a std::rc::Rc<Device>, &'a Objects);

fn check_resource(
    info: view::ResourceDescriptorInfoEXT<Value>,
    request: &Request,
    index: usize,
    context @ (device, objects): Context,
    findings: &mut Findings,
) {
    let (ty, name) = (request.ty, format_args!("pResources[{index}] ({})", type_name(request.ty)));
    let is_null = info.image().is_none() && info.texel_buffer().is_none() && info.address_range().is_none();
    // For each type: the rule against null, and the rule for the usage with its bit.
    let (null_rule, usage_rule, usage) = match ty {
        Type::SAMPLED_IMAGE => ("None-11211", "type-11458", ImageUsage::SAMPLED.as_raw()),
        Type::STORAGE_IMAGE => ("None-11211", "type-11459", ImageUsage::STORAGE.as_raw()),
        Type::INPUT_ATTACHMENT => ("type-11469", "type-11460", ImageUsage::INPUT_ATTACHMENT.as_raw()),
        Type::UNIFORM_BUFFER => ("None-11213", "type-11461", Usage::UNIFORM_BUFFER.as_raw()),
        Type::STORAGE_BUFFER => ("None-11213", "type-11462", Usage::STORAGE_BUFFER.as_raw()),
        Type::UNIFORM_TEXEL_BUFFER => ("None-11212", "type-11463", Usage::UNIFORM_TEXEL_BUFFER.as_raw()),
        Type::STORAGE_TEXEL_BUFFER => ("None-11212", "type-11464", Usage::STORAGE_TEXEL_BUFFER.as_raw()),
        Type::ACCELERATION_STRUCTURE_KHR => ("None-11213", "", 0),
        // The types of vendors' extensions are not judged.
        _ if ty.as_raw() > Type::INPUT_ATTACHMENT.as_raw()
            && !matches!(ty, Type::INLINE_UNIFORM_BLOCK | Type::MUTABLE_EXT) =>
        {
            return;
        }
        _ => return findings.add(INFO, "type-11210", format_args!("{name} is of no type that a resource heap holds")),
    };
    if is_null {
        if ty == Type::INPUT_ATTACHMENT || !device.features.null_descriptor {
            findings.add(
                INFO,
                null_rule,
                format_args!("{name} is null, which this type or this device does not allow"),
            );
        }
    } else if let Some(image) = info.image().and_then(|it| objects.of::<vk::Image>(it.view().image())) {
        if matches!(image.detail, Detail::Image(own) if own.as_raw() & usage == 0) {
            findings.add(INFO, usage_rule, format_args!("{name} is of {image}, which lacks the usage for that"));
        }
    } else if request.addressed_type() == Some(vk::ObjectType::BUFFER) {
        if let Some(buffer) = buffer_without(context, request.address, request.range, usage) {
            findings.add(INFO, usage_rule, format_args!("{name} is in {buffer}, which lacks the usage for that"));
        }
        if matches!(ty, Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER) {
            let (alignment, address) = (device.buffer_limits(ty).alignment, request.address);
            if alignment.is_missed_by(address) {
                let rule = if ty == Type::UNIFORM_BUFFER { "type-12350" } else { "type-12351" };
                findings.add(
                    INFO,
                    rule,
                    format_args!("{name} is at {address:#x}, which is no multiple of {alignment}"),
                );
            }
            if request.range == 0 {
                findings.add(INFO, "type-11433", format_args!("{name} has a size of 0"));
            }
        }
    }
}

/// A buffer that holds a range, if none of those that do has the usage.
fn buffer_without((device, objects): Context, address: u64, size: u64, usage: u32) -> Option<String> {
    let mut holders = objects.buffers_at(device, address, size.max(1)).peekable();
    let first = holders.peek()?.to_string();
    holders.all(|holder| holder.buffer().is_some_and(|it| it.usage & u64::from(usage) == 0)).then_some(first)
}

/// `inherits` says which heaps the command buffer has from its primary.
pub(super) fn check_command(
    call: Call<Value>,
    inherits: impl Fn(Kind) -> bool,
    objects: &Objects,
    findings: &mut Findings,
) {
    let (kind, info) = match call {
        Call::CmdBindResourceHeapEXT(call) => (Kind::Resource, call.bind_info()),
        Call::CmdBindSamplerHeapEXT(call) => (Kind::Sampler, call.bind_info()),
        Call::CmdPushDataEXT(push) => return check_push(push.push_data_info(), objects.device_of(call), findings),
        _ => return,
    };
    let (device, Bind { address, size, reserved }) = (objects.device_of(call), Bind::parse(info));
    let (limits, reserved_size) = (device.heaps(), info.reserved_range_size());
    let mut add = |rules: [&str; 2], message: std::fmt::Arguments| findings.add_own(rules[kind as usize], message);
    if reserved.end > size {
        let message = format_args!("the reserved range ends at {}, past the heap's {size} bytes", reserved.end);
        add(["pBindInfo-11232", "pBindInfo-11223"], message);
    }
    let [least, most, alignment] =
        [limits.least_reserved, limits.most_bytes, limits.alignments].map(|it| it[kind as usize]);
    if reserved_size < least.value {
        add(
            ["pBindInfo-11233", "pBindInfo-11224"],
            format_args!("reservedRangeSize {reserved_size} is less than {least}"),
        );
    }
    if most.is_below(size) {
        add(["pBindInfo-11234", "pBindInfo-11225"], format_args!("the heap's {size} bytes are more than {most}"));
    }
    if alignment.is_missed_by(address) {
        add(
            ["pBindInfo-11235", "pBindInfo-11226"],
            format_args!("the address {address:#x} is no multiple of {alignment}"),
        );
    }
    if let Some(buffer) = buffer_without((device, objects), address, size, BUFFER_USAGE.as_raw()) {
        let message = format_args!("the heap is in {buffer}, which lacks VK_BUFFER_USAGE_DESCRIPTOR_HEAP_BIT_EXT");
        add(["heapRange-11237", "heapRange-11230"], message);
    }
    if inherits(kind) {
        add(["commandBuffer-11238", "commandBuffer-11231"], format_args!("the command buffer inherits this heap"));
    }
    let descriptors: &[_] = match kind {
        Kind::Resource => &[("pBindInfo-11435", limits.buffer_alignment), ("pBindInfo-11436", limits.image_alignment)],
        Kind::Sampler => &[("pBindInfo-11434", limits.sampler_alignment)],
    };
    if let Some((rule, alignment)) = descriptors.iter().find(|(_, alignment)| alignment.is_missed_by(reserved.start)) {
        findings.add_own(rule, format_args!("reservedRangeOffset {} is no multiple of {alignment}", reserved.start));
    }
}

fn check_push(info: view::PushDataInfoEXT<Value>, device: &Device, findings: &mut Findings) {
    const OWNER: &str = "VkPushDataInfoEXT";
    let (offset, size, most) =
        (u64::from(info.offset()), info.data().address().len() as u64, device.heaps().push_bytes);
    if most.is_below(offset + size) {
        findings.add(OWNER, "offset-11243", format_args!("offset {offset} plus size {size} is more than {most}"));
    }
    if !offset.is_multiple_of(4) {
        findings.add(OWNER, "offset-11418", format_args!("offset {offset} is no multiple of 4"));
    }
    if !size.is_multiple_of(4) {
        findings.add(OWNER, "data-11419", format_args!("the size {size} is no multiple of 4"));
    }
}
