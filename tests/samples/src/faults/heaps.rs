//! Writing descriptors for heaps, binding heaps, pushing data and mapping bindings.

use super::{Fault, Place as Driver, recording};
use crate::need::DESCRIPTOR_HEAP;
use crate::newer::AddressRange;
use crate::newer::heap::{BindInfo, Direct, HostRange, Index, Inheritance, Mapping, Place, Sampling};
use crate::*;

const INFO: &str = "VkResourceDescriptorInfoEXT";
const MAPPING: &str = "VkDescriptorSetAndBindingMappingEXT";

fn fault(owner: &str, rule: &str, body: impl Fn(&Gpu) + 'static) -> Fault {
    Fault::new(owner, rule, &[DESCRIPTOR_HEAP], body).on(Driver::Lavapipe26)
}

/// A range in a buffer with addresses, that usage, and no storage usage.
fn range(gpu: &Gpu, usage: Usage, offset: u64, size: u64) -> AddressRange {
    let info = vk::BufferCreateInfo::default().size(8192).usage(usage | Usage::SHADER_DEVICE_ADDRESS);
    let (buffer, needs) = gpu.buffer_from(&info);
    let Buffer { raw, memory, .. } =
        gpu.buffer_for(needs.size as usize / 4, Memory::Device, Usage::SHADER_DEVICE_ADDRESS);
    // It would lend its usage to that address.
    gpu.destroy(raw);
    AddressRange { address: gpu.address(&gpu.bind(buffer, memory, 0)) + offset, size }
}

fn writes() -> Vec<Fault> {
    let write = |rule, what: fn(&Gpu) -> Described| fault(INFO, rule, move |gpu| drop(what(gpu).bytes(gpu)));
    fn unfit(gpu: &Gpu, kind: Kind) -> Described {
        match kind {
            Kind::SAMPLED_IMAGE | Kind::STORAGE_IMAGE | Kind::INPUT_ATTACHMENT => {
                Described::Image(kind, gpu.image(Image::info(4, 4, ImageUsage::COLOR_ATTACHMENT)), Layout::GENERAL)
            }
            _ => Described::Range(kind, range(gpu, Usage::VERTEX_BUFFER, 0, 16)),
        }
    }
    // The driver may write all of the descriptor whatever the size says.
    let cramped = |gpu: &Gpu, what: Described| what.write(gpu, &mut [0; 256][..4]);
    vec![
        fault("vkWriteSamplerDescriptorsEXT", "size-11203", move |gpu| cramped(gpu, Described::Sampler(0))),
        fault("vkWriteResourceDescriptorsEXT", "size-11207", move |gpu| {
            cramped(gpu, gpu.described(Kind::UNIFORM_BUFFER, 0))
        }),
        fault("vkWriteSamplerDescriptorsEXT", "borderColor-11444", |gpu| {
            let (mut colour, mut room) = (Described::border_colour(1), [0; 256]);
            let info = Gpu::sampler_info(0).border_color(vk::BorderColor::INT_CUSTOM_EXT);
            let info = vk::SamplerCreateInfo { p_next: (&raw mut colour).cast(), ..info };
            gpu.write_samplers(&[info], &[HostRange { address: room.as_mut_ptr(), size: room.len() }]);
        }),
        fault(INFO, "type-11210", |gpu| Described::Null(Kind::COMBINED_IMAGE_SAMPLER).write(gpu, &mut [0; 256]))
            .on(Driver::Null),
        write("None-11211", |_| Described::Null(Kind::STORAGE_IMAGE)),
        write("None-11212", |_| Described::Null(Kind::UNIFORM_TEXEL_BUFFER)),
        write("None-11213", |_| Described::Null(Kind::STORAGE_BUFFER)),
        write("type-11469", |_| Described::Null(Kind::INPUT_ATTACHMENT)),
        write("type-11458", |gpu| unfit(gpu, Kind::SAMPLED_IMAGE)).on(Driver::Null),
        write("type-11459", |gpu| unfit(gpu, Kind::STORAGE_IMAGE)).on(Driver::Null),
        write("type-11460", |gpu| unfit(gpu, Kind::INPUT_ATTACHMENT)).on(Driver::Null),
        write("type-11461", |gpu| unfit(gpu, Kind::UNIFORM_BUFFER)),
        write("type-11462", |gpu| unfit(gpu, Kind::STORAGE_BUFFER)),
        write("type-11463", |gpu| unfit(gpu, Kind::UNIFORM_TEXEL_BUFFER)),
        write("type-11464", |gpu| unfit(gpu, Kind::STORAGE_TEXEL_BUFFER)),
        write("type-12350", |gpu| Described::Range(Kind::UNIFORM_BUFFER, range(gpu, Usage::UNIFORM_BUFFER, 4, 16))),
        write("type-12351", |gpu| Described::Range(Kind::STORAGE_BUFFER, range(gpu, Usage::STORAGE_BUFFER, 4, 16))),
        write("type-11433", |gpu| Described::Range(Kind::STORAGE_BUFFER, range(gpu, Usage::STORAGE_BUFFER, 0, 0))),
        Fault::valid("usage-of-an-alias", &[DESCRIPTOR_HEAP], |gpu| {
            let wide = gpu.buffer_for(1024, Memory::Device, Gpu::any_heap_use());
            let narrow = gpu.bind(gpu.unbound_buffer(4, Usage::SHADER_DEVICE_ADDRESS).0, wide.memory, 0);
            assert_eq!(gpu.address(&wide), gpu.address(&narrow));
            drop(Described::buffer(gpu, Kind::UNIFORM_BUFFER, &narrow, 0, 16).bytes(gpu));
        })
        .on(Driver::Lavapipe26),
    ]
}

/// The same fault for the resource heap and for the sampler heap. `change` spoils a good bind.
fn binds(rules: [&str; 2], change: fn(&Gpu, &mut Heap)) -> impl Iterator<Item = Fault> {
    let heaps = [
        ("vkCmdBindResourceHeapEXT", Heap::for_resources as fn(&Gpu, u64, Memory) -> Heap),
        ("vkCmdBindSamplerHeapEXT", Heap::for_samplers),
    ];
    heaps.into_iter().zip(rules).filter(|(_, rule)| !rule.is_empty()).map(move |((owner, new), rule)| {
        fault(owner, rule, move |gpu| {
            let mut heap = new(gpu, 256, Memory::Device);
            change(gpu, &mut heap);
            heap.bind(recording(gpu, false));
        })
    })
}

fn commands() -> Vec<Fault> {
    let inherited = |owner, rule, new: fn(&Gpu, u64, Memory) -> Heap| {
        fault(owner, rule, move |gpu| {
            let (resources, samplers) =
                (Heap::for_resources(gpu, 256, Memory::Device), Heap::for_samplers(gpu, 256, Memory::Device));
            let heaps = Inheritance { samplers: &samplers.info, resources: &resources.info, ..Default::default() };
            let info = vk::CommandBufferInheritanceInfo { p_next: (&raw const heaps).cast(), ..Default::default() };
            let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
            secondary.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&info));
            new(gpu, 256, Memory::Device).bind(secondary);
        })
    };
    let push = |rule, offset: fn(&Gpu) -> u32, size: usize| {
        fault("VkPushDataInfoEXT", rule, move |gpu| recording(gpu, false).push_bytes(offset(gpu), &[0; 8][..size]))
    };
    let odd_reserve: fn(&Gpu, &mut Heap) = |_, heap| (heap.info.reserved_offset, heap.info.reserved_size) = (2, 4);
    let others = [
        inherited("vkCmdBindResourceHeapEXT", "commandBuffer-11238", Heap::for_resources),
        inherited("vkCmdBindSamplerHeapEXT", "commandBuffer-11231", Heap::for_samplers),
        push("offset-11243", |gpu| gpu.heap_properties().max_push_data_size as u32 - 4, 8),
        push("offset-11418", |_| 2, 4),
        push("data-11419", |_| 0, 6),
    ];
    let unreserved = binds(["pBindInfo-11233", "pBindInfo-11224"], |_, heap| heap.info.reserved_size = 32);
    binds(["pBindInfo-11232", "pBindInfo-11223"], |_, heap| heap.info.reserved_size = heap.info.range.size + 4)
        .chain(unreserved.map(|fault| fault.on(Driver::Discrete26)))
        .chain(binds(["pBindInfo-11234", "pBindInfo-11225"], |_, heap| heap.info.range.size = 1 << 50))
        .chain(binds(["pBindInfo-11235", "pBindInfo-11226"], |_, heap| heap.info.range.address += 2))
        .chain(binds(["pBindInfo-11435", "pBindInfo-11434"], odd_reserve))
        .chain(
            binds(["pBindInfo-11436", ""], |_, heap| heap.info.reserved_offset = 32)
                .map(|it| it.on(Driver::Discrete26)),
        )
        .chain(binds(["heapRange-11237", "heapRange-11230"], |gpu, heap| {
            heap.info = BindInfo { range: range(gpu, Usage::VERTEX_BUFFER, 0, 256), ..Default::default() };
        }))
        .chain(others)
        .collect()
}

/// A pipeline whose shader reads a resource of this type at [`BINDING`].
fn mapped(owner: &str, rule: &str, kind: Kind, mappings: Vec<Mapping>) -> Fault {
    fault(owner, rule, move |gpu| {
        let own = Mapping { binding_count: 2, ..Mapping::descriptor((0, 0), Place::constant(0, 256)) };
        gpu.heap_compute(&Probe::code(kind, (BINDING.0, BINDING.1, 0), 1), &[&[own], &mappings[..]].concat());
    })
}

const BINDING: (u32, u32) = (1, 0);
/// A binding that the shader lacks, so that no driver acts on its mapping.
const UNUSED: (u32, u32) = (2, 0);

fn mappings() -> Vec<Fault> {
    /// Past the push data of any device.
    const FAR: u32 = 1 << 20;
    let (good, odd) = (Place::constant(0, 256), Place::constant(2, 256));
    let beside = |owner: &str, rule, mapping| {
        mapped(owner, rule, Kind::STORAGE_BUFFER, vec![Mapping::descriptor(BINDING, good), mapping])
    };
    let source = |name: &str| format!("VkDescriptorMappingSource{name}EXT");
    let indexed =
        |name, rule, index| beside(&source(name), rule, Mapping::descriptor(UNUSED, good.indexed(index, 256)));
    let direct = |owner: &str, rule, direct| beside(owner, rule, Mapping::direct(UNUSED, direct));
    let twice = |rule, direct| beside(MAPPING, rule, Mapping { binding_count: 2, ..Mapping::direct(UNUSED, direct) });
    let misplaced = |rule, kind, own, sampler| {
        mapped(MAPPING, rule, kind, vec![Mapping::sampled(BINDING, own, Sampling::At(sampler))])
    };
    vec![
        beside("VkShaderDescriptorSetAndBindingMappingInfoEXT", "pMappings-11244", Mapping::descriptor(BINDING, good)),
        twice("source-11245", Direct::PushAddress(8)),
        twice("source-11248", Direct::RecordData(8)),
        direct(MAPPING, "source-11246", Direct::PushData(2)),
        direct(MAPPING, "source-12452", Direct::PushData(FAR)),
        direct(MAPPING, "source-11247", Direct::PushAddress(4)),
        direct(MAPPING, "source-12453", Direct::PushAddress(FAR)),
        direct(MAPPING, "source-11249", Direct::RecordData(2)),
        direct(MAPPING, "source-11250", Direct::RecordAddress(4)),
        direct(&source("HeapData"), "heapOffset-11263", Direct::HeapData(4, 0)),
        direct(&source("HeapData"), "pushOffset-11264", Direct::HeapData(0, 2)),
        direct(&source("HeapData"), "pushOffset-11265", Direct::HeapData(0, FAR)),
        direct(&source("IndirectAddress"), "pushOffset-11266", Direct::IndirectAddress(4, 0)),
        direct(&source("IndirectAddress"), "pushOffset-11267", Direct::IndirectAddress(FAR, 0)),
        direct(&source("IndirectAddress"), "addressOffset-11268", Direct::IndirectAddress(0, 4)),
        indexed("PushIndex", "pushOffset-11258", Index::Pushed(2)),
        indexed("PushIndex", "pushOffset-11259", Index::Pushed(FAR)),
        indexed("IndirectIndex", "pushOffset-11260", Index::Indirect(4, 0)),
        indexed("IndirectIndex", "pushOffset-11261", Index::Indirect(FAR, 0)),
        indexed("IndirectIndex", "addressOffset-11262", Index::Indirect(0, 2)),
        indexed("IndirectIndexArray", "pushOffset-11359", Index::IndirectArray(4, 0)),
        indexed("IndirectIndexArray", "pushOffset-11360", Index::IndirectArray(FAR, 0)),
        indexed("IndirectIndexArray", "addressOffset-11361", Index::IndirectArray(0, 2)),
        misplaced("source-11251", Kind::SAMPLED_IMAGE, odd, good),
        misplaced("source-11252", Kind::UNIFORM_BUFFER, odd, good),
        misplaced("source-11253", Kind::SAMPLER, odd, good),
        misplaced("source-11254", Kind::COMBINED_IMAGE_SAMPLER, good, odd),
        misplaced("source-12406", Kind::COMBINED_IMAGE_SAMPLER, odd, good),
    ]
}

pub fn all() -> Vec<Fault> {
    [writes(), commands(), mappings()].into_iter().flatten().collect()
}
