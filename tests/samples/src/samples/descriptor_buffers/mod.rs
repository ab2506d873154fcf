//! Descriptors as opaque bytes in buffers.

mod changing;
pub(super) mod moved;

use super::Sample;
use super::descriptors::{Form, turned};
use crate::need::{
    DESCRIPTOR_BUFFER, INLINE_BLOCKS, MAINTENANCE_6, MUTABLE, NULL_DESCRIPTOR, PARTIALLY_BOUND, PUSH_DESCRIPTOR,
    TIMELINE,
};
use crate::*;
use ash::{ext, khr};
use vk::DescriptorSetLayoutCreateFlags as LayoutFlags;

const PUSHING: Need =
    Need::new(3, &[], &[feature!(PhysicalDeviceDescriptorBufferFeaturesEXT.descriptor_buffer_push_descriptors)]);
const SPARSE: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.sparse_binding)]);
const FRAGMENT_STORES: Need =
    Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.fragment_stores_and_atomics)]);
const COMPUTE: vk::PipelineBindPoint = vk::PipelineBindPoint::COMPUTE;

pub const SAMPLES: &[Sample] = &[
    Sample::new("db-in-place", &[DESCRIPTOR_BUFFER], |gpu, screen| every_type(gpu, screen, Route::InPlace)),
    Sample::new("db-from-stack", &[DESCRIPTOR_BUFFER], |gpu, screen| every_type(gpu, screen, Route::Stack)),
    Sample::new("db-buffer-copy", &[DESCRIPTOR_BUFFER], |gpu, screen| every_type(gpu, screen, Route::BufferCopy)),
    Sample::new("db-update-buffer", &[DESCRIPTOR_BUFFER], |gpu, screen| every_type(gpu, screen, Route::UpdateBuffer)),
    Sample::new("db-offsets", &[DESCRIPTOR_BUFFER], |gpu, screen| offsets(gpu, screen, Form::Old, Memory::Coherent)),
    Sample::new("db-offsets2", &[DESCRIPTOR_BUFFER, MAINTENANCE_6], |gpu, screen| {
        offsets(gpu, screen, Form::Two, Memory::Coherent)
    }),
    Sample::new("db-embedded-samplers", &[DESCRIPTOR_BUFFER], embedded_samplers),
    Sample::new("db-push-descriptors", &[DESCRIPTOR_BUFFER, PUSH_DESCRIPTOR, PUSHING], with_push_descriptors),
    Sample::new("db-mutable-and-null", &[DESCRIPTOR_BUFFER, MUTABLE, NULL_DESCRIPTOR], mutable_and_null),
    Sample::new("db-rewritten-between-dispatches", &[DESCRIPTOR_BUFFER], changing::between_dispatches),
    Sample::new("db-recorded-once", &[DESCRIPTOR_BUFFER], changing::recorded_once),
    Sample::new("db-relayed", &[DESCRIPTOR_BUFFER], changing::relayed),
    Sample::new("db-resources-reused", &[DESCRIPTOR_BUFFER], changing::resources_reused),
    Sample::new("db-large-set", &[DESCRIPTOR_BUFFER, PARTIALLY_BOUND], changing::large_set),
    Sample::new("db-inline-block", &[DESCRIPTOR_BUFFER, INLINE_BLOCKS], changing::inline_block),
    Sample::new("db-written-after-submit", &[DESCRIPTOR_BUFFER, TIMELINE], changing::written_after_submit),
    Sample::new("db-moved-by-shader", &[DESCRIPTOR_BUFFER], moved::by_shader),
    Sample::new("db-moved-in-secondaries", &[DESCRIPTOR_BUFFER, TIMELINE], moved::in_secondaries),
    Sample::new("db-moved-by-pointer", &[DESCRIPTOR_BUFFER], |gpu, screen| moved::by_pointer(gpu, screen, 0)),
    Sample::new("db-moved-by-way-of-mapping", &[DESCRIPTOR_BUFFER], moved::by_way_of_a_mapping),
    Sample::new("db-moved-through-image", &[DESCRIPTOR_BUFFER], moved::through_an_image),
    Sample::new("db-moved-through-large-buffers", &[DESCRIPTOR_BUFFER], moved::through_large_buffers),
    Sample::new("db-moved-between-passes", &[DESCRIPTOR_BUFFER], moved::between_passes),
    Sample::new("db-large-set-moved-by-transfer", &[DESCRIPTOR_BUFFER, PARTIALLY_BOUND], moved::large_set),
    Sample::heavy("db-beside-stores", &[DESCRIPTOR_BUFFER], moved::beside_stores),
    Sample::heavy("db-disguised-pointer", &[DESCRIPTOR_BUFFER], |gpu, screen| moved::by_pointer(gpu, screen, !0)),
    Sample::heavy("db-stored-in-query", &[DESCRIPTOR_BUFFER], moved::inside_a_query),
    Sample::heavy("db-stored-in-pass", &[DESCRIPTOR_BUFFER, FRAGMENT_STORES], moved::inside_a_pass),
    Sample::heavy("db-sparse", &[DESCRIPTOR_BUFFER, SPARSE], moved::sparse),
];

/// A source, with the address that stands for its buffer.
#[derive(Clone, Copy)]
struct Addressed(Source, u64);

fn addressed(gpu: &Gpu, kind: Kind, value: u32) -> Addressed {
    if !Source::is_buffer(kind) && kind != Kind::UNIFORM_TEXEL_BUFFER && kind != Kind::STORAGE_TEXEL_BUFFER {
        return Addressed(gpu.source(kind, value), 0);
    }
    let usage = Usage::SHADER_DEVICE_ADDRESS
        | Usage::UNIFORM_BUFFER
        | Usage::UNIFORM_TEXEL_BUFFER
        | Usage::STORAGE_TEXEL_BUFFER;
    let buffer = gpu.upload(&[&[0; 64][..], &[value; 4]].concat(), usage);
    Addressed(Source { value, ..Source::range(kind, &buffer, 256, 16) }, gpu.address(&buffer) + 256)
}

/// A descriptor buffer for the sets of a probe, whose own set lies at its start.
struct Heap<'a> {
    gpu: &'a Gpu,
    probe: Probe<'a>,
    functions: ext::descriptor_buffer::Device,
    sizes: vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'a>,
    /// Where the host writes.
    mapped: Buffer,
    /// What is bound: `mapped`, or device memory that the sample copies it to.
    bound: Buffer,
    /// Room for any of the sets.
    step: u64,
}

impl<'a> Heap<'a> {
    const USAGE: Usage = Usage::from_raw(
        Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
            | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
            | Usage::SHADER_DEVICE_ADDRESS.as_raw(),
    );

    fn new(gpu: &'a Gpu, tested: &[&SetLayout], memory: Memory) -> Self {
        let (probe, functions) = (Probe::new(gpu, tested), gpu.extension(ext::descriptor_buffer::Device::new));
        let sizes: vk::PhysicalDeviceDescriptorBufferPropertiesEXT = gpu.properties();
        let stored = probe.sets.iter().filter(|set| set.flags == LayoutFlags::DESCRIPTOR_BUFFER_EXT);
        let largest =
            stored.map(|set| raw!(functions.get_descriptor_set_layout_size(set.raw))).max().unwrap_or_default();
        let step = largest.next_multiple_of(sizes.descriptor_buffer_offset_alignment.max(4));
        let zeroes = vec![0; 4 * step as usize / 4];
        let mapped = gpu.mapped(&zeroes, if memory == Memory::Device { Usage::empty() } else { Self::USAGE });
        let bound = if memory == Memory::Device { gpu.upload(&zeroes, Self::USAGE) } else { mapped };
        let heap = Self { gpu, probe, functions, sizes, mapped, bound, step };
        heap.put(0, (0, 0, 0), Addressed(heap.probe.own[0], gpu.address(&heap.probe.results)));
        heap.put(0, (0, 1, 0), Addressed(heap.probe.own[1], 0));
        heap
    }

    fn size(&self, kind: Kind) -> usize {
        match kind {
            Kind::SAMPLER => self.sizes.sampler_descriptor_size,
            Kind::COMBINED_IMAGE_SAMPLER => self.sizes.combined_image_sampler_descriptor_size,
            Kind::SAMPLED_IMAGE => self.sizes.sampled_image_descriptor_size,
            Kind::STORAGE_IMAGE => self.sizes.storage_image_descriptor_size,
            Kind::UNIFORM_TEXEL_BUFFER => self.sizes.uniform_texel_buffer_descriptor_size,
            Kind::STORAGE_TEXEL_BUFFER => self.sizes.storage_texel_buffer_descriptor_size,
            Kind::UNIFORM_BUFFER => self.sizes.uniform_buffer_descriptor_size,
            _ => self.sizes.storage_buffer_descriptor_size,
        }
    }

    /// Asks the driver for a descriptor. A buffer at address 0 gives a null one.
    fn get(&self, Addressed(source, address): Addressed, into: &mut [u8]) {
        let range = vk::DescriptorAddressInfoEXT::default().address(address).range(source.buffer.range);
        let range = if Source::is_buffer(source.kind) { range } else { range.format(vk::Format::R32_UINT) };
        // The members of the union that share a pointer type are the same to the driver.
        let data = match source.kind {
            Kind::SAMPLER => vk::DescriptorDataEXT { p_sampler: &source.image.sampler },
            Kind::COMBINED_IMAGE_SAMPLER | Kind::SAMPLED_IMAGE | Kind::STORAGE_IMAGE => {
                vk::DescriptorDataEXT { p_sampled_image: &source.image }
            }
            _ if address == 0 => vk::DescriptorDataEXT { p_storage_buffer: std::ptr::null() },
            _ => vk::DescriptorDataEXT { p_storage_buffer: &range },
        };
        raw!(self.functions.get_descriptor(&vk::DescriptorGetInfoEXT::default().ty(source.kind).data(data), into));
    }

    /// Where a descriptor lies when its set starts `place` steps into the buffer.
    fn offset(&self, place: u64, (set, binding, element): Slot, kind: Kind) -> u64 {
        let start =
            raw!(self.functions.get_descriptor_set_layout_binding_offset(self.probe.sets[set as usize].raw, binding));
        place * self.step + start + u64::from(element) * self.size(kind) as u64
    }

    /// Has the driver write a descriptor straight into the mapping.
    fn put(&self, place: u64, slot: Slot, source: Addressed) {
        let kind = source.0.kind;
        self.mapped.with_bytes(self.offset(place, slot, kind), self.size(kind), |mapped| self.get(source, mapped));
    }

    fn publish(&self) {
        if self.bound.raw != self.mapped.raw {
            self.gpu.run(|commands| commands.copy(&self.mapped, 0, &self.bound, 0, self.mapped.count()));
        }
    }

    /// Binds the buffer, and the sets from 0 on at `places`.
    fn bind(&self, commands: Commands, form: Form, places: &[u64]) {
        let info =
            vk::DescriptorBufferBindingInfoEXT::default().address(self.gpu.address(&self.bound)).usage(Self::USAGE);
        raw!(self.functions.cmd_bind_descriptor_buffers(commands.raw, &[info]));
        let (indices, offsets): (Vec<_>, Vec<_>) = places.iter().map(|place| (0, place * self.step)).unzip();
        if form == Form::Old {
            raw!(self.functions.cmd_set_descriptor_buffer_offsets(
                commands.raw,
                COMPUTE,
                self.probe.layout,
                0,
                &indices,
                &offsets
            ));
        } else {
            let info = vk::SetDescriptorBufferOffsetsInfoEXT::default()
                .layout(self.probe.layout)
                .buffer_indices(&indices)
                .offsets(&offsets);
            let info = info.stage_flags(vk::ShaderStageFlags::COMPUTE | vk::ShaderStageFlags::FRAGMENT);
            let functions = self.gpu.extension(khr::maintenance6::Device::new);
            raw!(functions.cmd_set_descriptor_buffer_offsets2(commands.raw, &info));
        }
    }
}

fn set_layout(gpu: &Gpu, bindings: &[Binding], flags: LayoutFlags) -> SetLayout {
    gpu.set_layout_with(bindings, flags | LayoutFlags::DESCRIPTOR_BUFFER_EXT)
}

/// How the bytes of a descriptor reach the bound buffer.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    InPlace,
    Stack,
    BufferCopy,
    UpdateBuffer,
}

/// Each frame, every type gets another descriptor by `route`.
fn every_type(gpu: &Gpu, screen: &mut Screen, route: Route) -> Outcome {
    let bindings: Vec<_> = (0..).zip(Source::KINDS).map(|(n, kind)| Binding::new(n, kind, 1)).collect();
    let memory = if matches!(route, Route::InPlace | Route::Stack) { Memory::Coherent } else { Memory::Device };
    let heap = Heap::new(gpu, &[&set_layout(gpu, &bindings, LayoutFlags::empty())], memory);
    heap.publish();
    let choices: Vec<_> =
        bindings.iter().map(|b| [0, 1, 2].map(|i| addressed(gpu, b.kind, hash(b.number) / 2 + i))).collect();
    for frame in screen.frames() {
        let sources: Vec<_> = choices.iter().map(|sources| turned(sources, frame)[0]).collect();
        for (slot, &source) in heap.probe.slots(1).into_iter().zip(&sources) {
            if matches!(route, Route::InPlace | Route::BufferCopy) {
                heap.put(1, slot, source);
                continue;
            }
            let mut stack = [0; 1024];
            let (offset, descriptor) = (heap.offset(1, slot, source.0.kind), &mut stack[..heap.size(source.0.kind)]);
            heap.get(source, descriptor);
            match route {
                Route::Stack => heap.mapped.write_bytes(offset, descriptor),
                _ => gpu.run(|commands| commands.update(&heap.bound, offset as usize / 4, &words(descriptor))),
            }
        }
        if route == Route::BufferCopy {
            // The set moves too, so its bytes end up at another offset than they were written at.
            let count = heap.step as usize / 4;
            gpu.run(|commands| commands.copy(&heap.mapped, count, &heap.bound, 2 * count, count));
        }
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, if route == Route::BufferCopy { 2 } else { 1 }]);
            heap.probe.read(commands, &heap.probe.slots(1));
        });
        screen.show(&heap.probe.results, &sources.iter().map(|source| source.0.value).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// Three copies of a set with arrays are written once; each frame picks two of them by offset.
pub(super) fn offsets(gpu: &Gpu, screen: &mut Screen, form: Form, memory: Memory) -> Outcome {
    let bindings = [Binding::new(0, Kind::UNIFORM_BUFFER, 2), Binding::new(3, Kind::SAMPLED_IMAGE, 2)];
    let layout = set_layout(gpu, &bindings, LayoutFlags::empty());
    let heap = Heap::new(gpu, &[&layout, &layout], memory);
    let values = [1, 2, 3].map(|seed| noise(seed, 4));
    for (place, values) in (1..).zip(&values) {
        for (n, slot) in heap.probe.slots(1).into_iter().enumerate() {
            heap.put(place, slot, addressed(gpu, bindings[n / 2].kind, values[n]));
        }
    }
    heap.publish();
    if memory == Memory::Device {
        gpu.free(heap.mapped);
    }
    for frame in screen.frames() {
        let [first, second] = [frame, frame + 1].map(|n| n as usize % 3);
        gpu.run(|commands| {
            heap.bind(commands, form, &[0, 1 + first as u64, 1 + second as u64]);
            heap.probe.read(commands, &[heap.probe.slots(1), heap.probe.slots(2)].concat());
        });
        screen.show(&heap.probe.results, &[&values[first][..], &values[second]].concat())?;
    }
    Ok(())
}

/// Samplers that live in the layout and take no room in any buffer.
fn embedded_samplers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let bindings = [0, 1, 2].map(|n| Binding::new(n, Kind::SAMPLER, 1).immutable(&[gpu.sampler(2 - n)]));
    let heap =
        Heap::new(gpu, &[&set_layout(gpu, &bindings, LayoutFlags::EMBEDDED_IMMUTABLE_SAMPLERS_EXT)], Memory::Coherent);
    for frame in screen.frames() {
        gpu.run(|commands| {
            // First, because lavapipe 25 writes the samplers over the start of a buffer that is already bound.
            raw!(heap.functions.cmd_bind_descriptor_buffer_embedded_samplers(
                commands.raw,
                COMPUTE,
                heap.probe.layout,
                1
            ));
            heap.bind(commands, Form::Old, &[0]);
            heap.probe.read(commands, &turned(&heap.probe.slots(1), frame));
        });
        screen.show(&heap.probe.results, &turned(&[2, 1, 0], frame))?;
    }
    Ok(())
}

/// One set is pushed while another lies in the buffer.
fn with_push_descriptors(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = set_layout(gpu, &[Binding::new(0, Kind::UNIFORM_BUFFER, 1)], LayoutFlags::PUSH_DESCRIPTOR_KHR);
    let (heap, pushing) =
        (Heap::new(gpu, &[&layout], Memory::Coherent), gpu.extension(khr::push_descriptor::Device::new));
    require(heap.sizes.bufferless_push_descriptors == vk::TRUE, "bufferless push descriptors")?;
    let sources = [1, 2, 3].map(|seed| addressed(gpu, Kind::UNIFORM_BUFFER, hash(seed)).0);
    for frame in screen.frames() {
        let source = turned(&sources, frame)[0];
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0]);
            let mut write = Write::new(vk::DescriptorSet::null(), 0, 0, &[source]);
            raw!(pushing.cmd_push_descriptor_set(commands.raw, COMPUTE, heap.probe.layout, 1, &[write.raw()]));
            heap.probe.read(commands, &[(1, 0, 0)]);
        });
        screen.show(&heap.probe.results, &[source.value])?;
    }
    Ok(())
}

/// The same bytes hold a buffer, an image and a null descriptor in turn.
fn mutable_and_null(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [Kind::STORAGE_BUFFER, Kind::SAMPLED_IMAGE];
    let heap =
        Heap::new(gpu, &[&set_layout(gpu, &[Binding::mutable(0, &kinds, 1)], LayoutFlags::empty())], Memory::Coherent);
    let null = Addressed(Source { kind: kinds[0], ..Source::default() }, 0);
    let sources = [addressed(gpu, kinds[0], hash(1)), null, addressed(gpu, kinds[1], hash(2))];
    for frame in screen.frames() {
        let source = turned(&sources, frame)[0];
        heap.put(1, (1, 0, 0), source);
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read_as(commands, (1, 0, 0), source.0.kind, 0);
        });
        screen.show(&heap.probe.results, &[source.0.value])?;
    }
    Ok(())
}
