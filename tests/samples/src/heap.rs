//! Descriptor heaps: their memory, the descriptors that go into them, and pipelines that read them.

use crate::newer::AddressRange;
use crate::newer::heap::{
    self, BindInfo, BorderColourIndex, HostRange, ImageInfo, Mapping, Mappings, ResourceInfo, TexelBufferInfo,
};
use crate::{Buffer, Commands, Gpu, Image, ImageUsage, Kind, Layout, Memory, Usage};
use ash::vk;
use std::ptr::{from_ref, null};

/// No device asks for more alignment of a descriptor or of a uniform buffer.
pub const WIDEST_ALIGNMENT: u64 = 256;

/// A heap in the middle of a buffer. Its reserved range is never empty: it opens a resource heap and ends a sampler heap.
#[derive(Clone, Copy)]
pub struct Heap {
    pub buffer: Buffer,
    pub info: BindInfo,
    holds_samplers: bool,
    /// Where the heap starts in the buffer.
    start: u64,
}

impl Heap {
    pub fn for_resources(gpu: &Gpu, size: u64, memory: Memory) -> Self {
        let limits = gpu.heap_properties();
        Self::new(gpu, size, memory, false, limits.resource_heap_alignment, limits.min_resource_reserved)
    }

    pub fn for_samplers(gpu: &Gpu, size: u64, memory: Memory) -> Self {
        let limits = gpu.heap_properties();
        Self::new(gpu, size, memory, true, limits.sampler_heap_alignment, limits.min_sampler_reserved_with_embedded)
    }

    fn new(gpu: &Gpu, size: u64, memory: Memory, holds_samplers: bool, alignment: u64, reserved: u64) -> Self {
        let [size, reserved_size] = [size, reserved.max(1)].map(|bytes| bytes.next_multiple_of(WIDEST_ALIGNMENT));
        let words = (WIDEST_ALIGNMENT + alignment + size + reserved_size) as usize / 4;
        let buffer = gpu.buffer_for(words, memory, heap::USAGE | Usage::SHADER_DEVICE_ADDRESS);
        let base = gpu.address(&buffer);
        let address = (base + WIDEST_ALIGNMENT).next_multiple_of(alignment);
        let info = BindInfo {
            range: AddressRange { address, size: size + reserved_size },
            reserved_offset: if holds_samplers { size } else { 0 },
            reserved_size,
            ..Default::default()
        };
        Self { buffer, info, holds_samplers, start: address - base }
    }

    /// The offset in the heap of a byte of the program's part.
    pub fn at(&self, offset: u64) -> u64 {
        offset + if self.holds_samplers { 0 } else { self.info.reserved_size }
    }

    /// The same byte's offset in the buffer.
    pub fn in_buffer(&self, offset: u64) -> u64 {
        self.start + self.at(offset)
    }

    /// Has the driver write a descriptor straight into the mapped heap.
    pub fn put(&self, gpu: &Gpu, offset: u64, what: Described) {
        let size = gpu.heap_descriptor_size(what.kind()) as usize;
        self.buffer.with_bytes(self.in_buffer(offset), size, |place| what.write(gpu, place));
    }

    /// Writes bytes that the device is not using, by a transfer unless the heap is mapped.
    pub fn store(&self, gpu: &Gpu, offset: u64, data: &[u8]) {
        let at = self.in_buffer(offset);
        match self.buffer.mapping {
            0 => gpu.run(|commands| commands.update(&self.buffer, at as usize / 4, &crate::words(data))),
            _ => self.buffer.write_bytes(at, data),
        }
    }

    pub fn bind(&self, commands: Commands) {
        match self.holds_samplers {
            true => commands.bind_sampler_heap(&self.info),
            false => commands.bind_resource_heap(&self.info),
        }
    }
}

/// What a heap's descriptor is written from.
#[derive(Clone, Copy)]
pub enum Described {
    /// As [`Gpu::sampler`] with this step.
    Sampler(u32),
    /// A sampler that reads as this border colour, which has this index.
    Border(u32, u32),
    Image(Kind, Image, Layout),
    /// A buffer, a texel buffer or an acceleration structure.
    Range(Kind, AddressRange),
    Null(Kind),
}

impl Described {
    pub fn buffer(gpu: &Gpu, kind: Kind, buffer: &Buffer, offset: u64, size: u64) -> Self {
        Self::Range(kind, AddressRange { address: gpu.address(buffer) + offset, size })
    }

    pub fn storage(gpu: &Gpu, buffer: &Buffer) -> Self {
        Self::buffer(gpu, Kind::STORAGE_BUFFER, buffer, 0, buffer.size)
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Sampler(_) | Self::Border(..) => Kind::SAMPLER,
            Self::Image(kind, ..) | Self::Range(kind, _) | Self::Null(kind) => kind,
        }
    }

    pub fn border_colour(colour: u32) -> vk::SamplerCustomBorderColorCreateInfoEXT<'static> {
        vk::SamplerCustomBorderColorCreateInfoEXT::default()
            .custom_border_color(vk::ClearColorValue { uint32: [colour, 0, 0, 1] })
            .format(vk::Format::R32_UINT)
    }

    /// The descriptor, written to ordinary memory.
    pub fn bytes(self, gpu: &Gpu) -> Vec<u8> {
        let mut bytes = vec![0; gpu.heap_descriptor_size(self.kind()) as usize];
        self.write(gpu, &mut bytes);
        bytes
    }

    /// Descriptors of one heap from one call, which gives each more room than it needs, as DXVK does.
    pub fn all_bytes(gpu: &Gpu, all: &[Self]) -> Vec<Vec<u8>> {
        let mut rooms = vec![[0x77; WIDEST_ALIGNMENT as usize]; all.len()];
        let places = rooms.iter_mut().map(|room| HostRange { address: room.as_mut_ptr(), size: room.len() });
        Self::write_all(gpu, all, &places.collect::<Vec<_>>(), &mut Vec::new(), &mut Vec::new());
        all.iter()
            .zip(rooms)
            .map(|(what, room)| room[..gpu.heap_descriptor_size(what.kind()) as usize].into())
            .collect()
    }

    pub fn write(self, gpu: &Gpu, place: &mut [u8]) {
        let place = HostRange { address: place.as_mut_ptr(), size: place.len() };
        Self::write_all(gpu, &[self], &[place], &mut Vec::new(), &mut Vec::new());
    }

    /// Adds an info for each of `rest`. It recurses so that what the infos point to lives until the call is made.
    fn write_all(
        gpu: &Gpu,
        rest: &[Self],
        places: &[HostRange],
        samplers: &mut Vec<vk::SamplerCreateInfo<'static>>,
        resources: &mut Vec<ResourceInfo>,
    ) {
        let Some((&first, rest)) = rest.split_first() else {
            return if samplers.is_empty() {
                gpu.write_resources(resources, places)
            } else {
                gpu.write_samplers(samplers, places)
            };
        };
        let mut go_on = |sampler: Option<vk::SamplerCreateInfo<'static>>, data| {
            samplers.extend(sampler);
            resources.push(ResourceInfo { kind: first.kind(), data, ..Default::default() });
            Self::write_all(gpu, rest, places, samplers, resources);
        };
        match first {
            Self::Sampler(step) => go_on(Some(Gpu::sampler_info(step)), null()),
            Self::Border(colour, index) => {
                let colour = Self::border_colour(colour);
                let index = BorderColourIndex { p_next: from_ref(&colour).cast(), index, ..Default::default() };
                let info = vk::SamplerCreateInfo { p_next: from_ref(&index).cast(), ..Default::default() }
                    .address_mode_u(vk::SamplerAddressMode::CLAMP_TO_BORDER)
                    .border_color(vk::BorderColor::INT_CUSTOM_EXT);
                go_on(Some(info), null());
            }
            Self::Image(_, image, layout) => {
                let view = image.view_info();
                go_on(None, from_ref(&ImageInfo { view: &view, layout, ..Default::default() }).cast());
            }
            Self::Range(Kind::UNIFORM_TEXEL_BUFFER | Kind::STORAGE_TEXEL_BUFFER, range) => {
                let info = TexelBufferInfo { format: vk::Format::R32_UINT, range, ..Default::default() };
                go_on(None, from_ref(&info).cast());
            }
            Self::Range(_, range) => go_on(None, from_ref(&range).cast()),
            Self::Null(_) => go_on(None, null()),
        }
    }
}

impl Gpu {
    /// What a buffer needs to be behind any descriptor of a heap.
    pub fn any_heap_use() -> Usage {
        Usage::SHADER_DEVICE_ADDRESS | Usage::UNIFORM_BUFFER | Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER
    }

    /// A new device-local resource that reads as `value`, like [`Gpu::source`]. A buffer's range starts at byte 256.
    pub fn described(&self, kind: Kind, value: u32) -> Described {
        let image = |usage, layout| Described::Image(kind, self.ruler_image(value, usage, layout), layout);
        match kind {
            Kind::SAMPLED_IMAGE => image(ImageUsage::SAMPLED, Layout::SHADER_READ_ONLY_OPTIMAL),
            Kind::STORAGE_IMAGE => image(ImageUsage::STORAGE, Layout::GENERAL),
            _ => {
                let words = [&[!value; WIDEST_ALIGNMENT as usize / 4][..], &[value; 4]].concat();
                Described::buffer(self, kind, &self.upload(&words, Self::any_heap_use()), WIDEST_ALIGNMENT, 16)
            }
        }
    }

    /// A compute pipeline that reads the heaps.
    pub fn heap_compute(&self, code: &[u32], mappings: &[Mapping]) -> vk::Pipeline {
        let (mappings, mut flags) = (Mappings::new(mappings), Self::heap_pipeline_flags());
        let mut stage = self.stage(vk::ShaderStageFlags::COMPUTE, code);
        stage.p_next = from_ref(&mappings).cast();
        self.compute_from(
            vk::ComputePipelineCreateInfo::default().stage(stage).push_next(&mut flags),
            Default::default(),
        )
    }

    pub fn heap_pipeline_flags() -> vk::PipelineCreateFlags2CreateInfoKHR<'static> {
        vk::PipelineCreateFlags2CreateInfoKHR::default().flags(heap::PIPELINE_FLAG)
    }
}
