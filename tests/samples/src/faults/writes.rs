//! Writes, pushes and copies.

use super::{Fault, buffer, recording, single, write_with_template};
use crate::need::*;
use crate::*;

const WRITE: &str = "VkWriteDescriptorSet";
const BUFFER_INFO: &str = "VkDescriptorBufferInfo";
const COPY: &str = "VkCopyDescriptorSet";
const UNIFORM: Kind = Kind::UNIFORM_BUFFER;
const STORAGE: Kind = Kind::STORAGE_BUFFER;

/// Writes `count` uniform buffers from binding `first` of a set with `bindings`.
fn write(gpu: &Gpu, bindings: &[Binding], first: u32, count: usize) {
    let sources = vec![Source::range(UNIFORM, &buffer(gpu), 0, 16); count];
    gpu.write(gpu.set(&gpu.set_layout(bindings)), first, 0, &sources);
}

fn one(number: u32) -> Binding {
    Binding::new(number, UNIFORM, 1)
}

fn write_range(gpu: &Gpu, kind: Kind, buffer: &Buffer, offset: u64, range: u64) {
    gpu.write(gpu.set(&single(gpu, kind)), 0, 0, &[Source::range(kind, buffer, offset, range)]);
}

fn range(owner: &str, rule: &str, kind: Kind, offset: u64, range: u64) -> Fault {
    Fault::new(owner, rule, &[], move |gpu| write_range(gpu, kind, &buffer(gpu), offset, range))
}

/// Writes the whole of a buffer that has only `usage`.
fn whole(rule: &str, kind: Kind, usage: Usage, size: fn(&vk::PhysicalDeviceLimits) -> u32) -> Fault {
    Fault::new(WRITE, rule, &[], move |gpu| {
        let (buffer, needs) =
            gpu.buffer_from(&vk::BufferCreateInfo::default().size(size(&gpu.limits).into()).usage(usage));
        write_range(gpu, kind, &gpu.bind(buffer, gpu.allocate(needs, Memory::Device), 0), 0, vk::WHOLE_SIZE);
    })
}

/// Writes `count` bytes from byte `first` of an inline block, with `given` bytes of data.
fn inline(rule: &str, first: u32, count: u32, given: usize) -> Fault {
    Fault::new(WRITE, rule, &[INLINE_BLOCKS], move |gpu| {
        let set = gpu.set(&gpu.set_layout(&[Binding::new(0, Kind::INLINE_UNIFORM_BLOCK, 64)]));
        let mut block = vk::WriteDescriptorSetInlineUniformBlock::default().data(&[0; 64][..given]);
        let write = vk::WriteDescriptorSet::default().dst_set(set).dst_array_element(first).descriptor_count(count);
        raw!(
            gpu.device.update_descriptor_sets(
                &[write.descriptor_type(Kind::INLINE_UNIFORM_BLOCK).push_next(&mut block)],
                &[]
            )
        );
    })
}

/// Copies between sets of two uniform buffers, or to one of `kind`. Each end is a binding and an element.
fn copy(rule: &str, from: (u32, u32), to: (u32, u32), kind: Kind) -> Fault {
    Fault::new(COPY, rule, &[], move |gpu| {
        let [source, target] = [UNIFORM, kind].map(|kind| gpu.set(&gpu.set_layout(&[Binding::new(0, kind, 2)])));
        gpu.write(source, 0, 0, &[Source::range(UNIFORM, &buffer(gpu), 0, 16); 2]);
        gpu.copy_descriptors((source, from.0, from.1), (target, to.0, to.1), 2);
    })
}

fn rollover_into_other_stages(gpu: &Gpu) {
    let bindings = [one(0), one(1)];
    let raws = [bindings[0].raw(), bindings[1].raw().stage_flags(vk::ShaderStageFlags::COMPUTE)];
    let raw = gpu.own(raw!(
        gpu.device.create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&raws), None)
    ));
    let set = gpu.set(&SetLayout { raw, flags: Default::default(), bindings: bindings.to_vec() });
    gpu.write(set, 0, 0, &[Source::range(UNIFORM, &buffer(gpu), 0, 16); 2]);
}

fn misaligned_push(gpu: &Gpu) {
    let set = gpu.set_layout_with(&[one(0)], vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR);
    let mut write = Write::new(garbage_handle(), 0, 0, &[Source::range(UNIFORM, &buffer(gpu), 4, 16)]);
    let (commands, layout) = (recording(gpu, false).raw, gpu.pipeline_layout(&[set.raw]));
    let pushing = gpu.extension(ash::khr::push_descriptor::Device::new);
    raw!(pushing.cmd_push_descriptor_set(commands, vk::PipelineBindPoint::COMPUTE, layout, 0, &[write.raw()]));
}

pub fn all() -> Vec<Fault> {
    let partial = vk::DescriptorBindingFlags::PARTIALLY_BOUND;
    vec![
        Fault::new(WRITE, "descriptorType-00319", &[], |gpu| write(gpu, &[Binding::new(0, STORAGE, 1)], 0, 1)),
        Fault::new(WRITE, "dstSet-04611", &[MUTABLE], |gpu| {
            write(gpu, &[Binding::mutable(0, &[STORAGE, Kind::SAMPLED_IMAGE], 1)], 0, 1)
        }),
        Fault::new(WRITE, "dstBinding-00315", &[], |gpu| write(gpu, &[one(0)], 1, 1)),
        Fault::new(WRITE, "dstBinding-00316", &[], |gpu| write(gpu, &[Binding::new(0, UNIFORM, 0), one(1)], 0, 1)),
        Fault::new(WRITE, "dstBinding-10009", &[], |gpu| write(gpu, &[], 0, 1)),
        Fault::new(WRITE, "dstArrayElement-00321", &[], |gpu| write(gpu, &[one(0), one(1)], 0, 3)),
        Fault::new(WRITE, "descriptorCount-00317", &[], |gpu| write(gpu, &[one(0), Binding::new(1, STORAGE, 1)], 0, 2)),
        Fault::new(WRITE, "descriptorCount-10776", &[], rollover_into_other_stages),
        Fault::new(WRITE, "descriptorCount-10777", &[PARTIALLY_BOUND], move |gpu| {
            write(gpu, &[one(0), one(1).flags(partial)], 0, 2)
        }),
        Fault::new(WRITE, "descriptorCount-00318", &[], |gpu| {
            let [plain, fixed] = [0, 1].map(|number| Binding::new(number, Kind::COMBINED_IMAGE_SAMPLER, 1));
            let set = gpu.set(&gpu.set_layout(&[plain, fixed.immutable(&[gpu.sampler(0)])]));
            gpu.write(set, 0, 0, &gpu.sources(Kind::COMBINED_IMAGE_SAMPLER, 0, 2));
        }),
        Fault::valid("rollover-past-an-empty-binding-of-another-type", &[], |gpu| {
            write(gpu, &[one(0), Binding::new(1, STORAGE, 0), one(2)], 0, 2);
        }),
        Fault::new(WRITE, "descriptorType-02752", &[], |gpu| {
            let set = gpu.set(&gpu.set_layout(&[Binding::new(0, Kind::SAMPLER, 1).immutable(&[gpu.sampler(0)])]));
            gpu.write(set, 0, 0, &[gpu.source(Kind::SAMPLER, 1)]);
        }),
        Fault::new(WRITE, "dstSet-00320", &[], |gpu| gpu.write(garbage_handle(), 0, 0, &[(&buffer(gpu)).into()])),
        range(WRITE, "descriptorType-00327", UNIFORM, 4, 16),
        Fault::new(WRITE, "descriptorType-00327/push", &[PUSH_DESCRIPTOR], misaligned_push),
        Fault::new(WRITE, "descriptorType-00327/template", &[], |gpu| {
            let layout = single(gpu, UNIFORM);
            write_with_template(gpu, gpu.set(&layout), layout.raw, Source::range(UNIFORM, &buffer(gpu), 4, 16));
        }),
        range(WRITE, "descriptorType-00328", Kind::STORAGE_BUFFER_DYNAMIC, 4, 16),
        range(BUFFER_INFO, "offset-00340", STORAGE, 1024, vk::WHOLE_SIZE),
        range(BUFFER_INFO, "range-00341", STORAGE, 0, 0),
        range(BUFFER_INFO, "range-00342", STORAGE, 768, 257),
        Fault::valid("range-ends-with-its-buffer", &[], |gpu| write_range(gpu, STORAGE, &buffer(gpu), 768, 256)),
        whole("descriptorType-00330", UNIFORM, Usage::STORAGE_BUFFER, |_| 64),
        whole("descriptorType-00331", STORAGE, Usage::UNIFORM_BUFFER, |_| 64),
        whole("descriptorType-00332", UNIFORM, Usage::UNIFORM_BUFFER, |limits| limits.max_uniform_buffer_range + 4),
        whole("descriptorType-00333", STORAGE, Usage::STORAGE_BUFFER, |limits| limits.max_storage_buffer_range + 4),
        Fault::new(BUFFER_INFO, "buffer-02998", &[], |gpu| {
            write_range(gpu, STORAGE, &Buffer::default(), 0, vk::WHOLE_SIZE)
        }),
        Fault::new(BUFFER_INFO, "buffer-02999", &[NULL_DESCRIPTOR], |gpu| {
            write_range(gpu, STORAGE, &Buffer::default(), 0, 16)
        }),
        Fault::new(BUFFER_INFO, "buffer-parameter", &[], |gpu| {
            write_range(gpu, STORAGE, &Buffer { raw: garbage_handle(), ..Buffer::default() }, 0, 16);
        }),
        inline("descriptorType-02219", 2, 8, 8),
        inline("descriptorType-02220", 0, 6, 6),
        inline("descriptorType-02221", 0, 8, 12),
        Fault::new(WRITE, "descriptorType-02382", &[ACCELERATION_STRUCTURE], |gpu| {
            let kind = Kind::ACCELERATION_STRUCTURE_KHR;
            let write = vk::WriteDescriptorSet::default().dst_set(gpu.set(&single(gpu, kind))).descriptor_type(kind);
            raw!(gpu.device.update_descriptor_sets(&[write.descriptor_count(1)], &[]));
        }),
        copy("srcBinding-00345", (1, 0), (0, 0), UNIFORM),
        copy("srcArrayElement-00346", (0, 1), (0, 0), UNIFORM),
        copy("dstBinding-00347", (0, 0), (1, 0), UNIFORM),
        copy("dstArrayElement-00348", (0, 0), (0, 1), UNIFORM),
        copy("dstBinding-02632", (0, 0), (0, 0), STORAGE),
    ]
}
