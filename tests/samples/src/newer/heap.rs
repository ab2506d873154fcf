//! `VK_EXT_descriptor_heap`.

use super::AddressRange;
use crate::{Commands, Gpu, Kind, Usage, bytes};
use ash::vk;
use std::ffi::{CStr, c_void};
use std::ptr::null;

pub const NAME: &CStr = c"VK_EXT_descriptor_heap";
pub const USAGE: Usage = Usage::from_raw(1 << 28);
pub const PIPELINE_FLAG: vk::PipelineCreateFlags2KHR = vk::PipelineCreateFlags2KHR::from_raw(1 << 36);
pub const SHADER_FLAG: vk::ShaderCreateFlagsEXT = vk::ShaderCreateFlagsEXT::from_raw(1 << 10);

type SamplerInfo = vk::SamplerCreateInfo<'static>;

/// `VkHostAddressRangeEXT`, and its constant form.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct HostRange {
    pub address: *const u8,
    pub size: usize,
}

structure! { TexelBufferInfo = 1000135000; format: vk::Format, range: AddressRange }
structure! { ImageInfo = 1000135001; view: *const vk::ImageViewCreateInfo<'static>, layout: vk::ImageLayout }
structure! { ResourceInfo = 1000135002; kind: Kind, data: *const c_void }
structure! { BindInfo = 1000135003; range: AddressRange, reserved_offset: u64, reserved_size: u64 }
structure! { PushDataInfo = 1000135004; offset: u32, data: HostRange }
structure! {
    Mapping = 1000135005;
    set: u32, first_binding: u32, binding_count: u32, resource_mask: u32, source: u32, data: SourceData,
}
structure! { Mappings = 1000135006; count: u32, mappings: *const Mapping }
structure! {
    Properties = 1000135008;
    sampler_heap_alignment: u64, resource_heap_alignment: u64,
    max_sampler_heap_size: u64, max_resource_heap_size: u64,
    min_sampler_reserved: u64, min_sampler_reserved_with_embedded: u64, min_resource_reserved: u64,
    sampler_size: u64, image_size: u64, buffer_size: u64,
    sampler_alignment: u64, image_alignment: u64, buffer_alignment: u64,
    max_push_data_size: u64, image_capture_data_size: usize,
    max_embedded_samplers: u32, ycbcr_conversion_count: u32, sparse_heaps: u32, protected_heaps: u32,
}
structure! { Inheritance = 1000135010; samplers: *const BindInfo, resources: *const BindInfo }
structure! { BorderColourIndex = 1000135011; index: u32 }

/// `VkDescriptorMappingSourceDataEXT`. Each of its structures is some words, the embedded sampler, and more words.
#[repr(C)]
#[derive(Clone, Copy)]
pub union SourceData {
    constant: Words<2, 2>,
    indexed: Words<4, 5>,
    indirect: Words<5, 6>,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Words<const BEFORE: usize, const AFTER: usize>([u32; BEFORE], *const SamplerInfo, [u32; AFTER]);

/// Where the index of a descriptor comes from. Offsets count bytes.
#[derive(Clone, Copy, PartialEq)]
pub enum Index {
    None,
    Pushed(u32),
    /// The offset of an address in the push data, and that of the index behind the address.
    Indirect(u32, u32),
    /// The same, with an index for each element.
    IndirectArray(u32, u32),
    InRecord(u32),
}

/// Where in a heap the descriptors of a binding are.
#[derive(Clone, Copy)]
pub struct Place {
    pub offset: u32,
    pub index: Index,
    pub index_stride: u32,
    pub array_stride: u32,
}

impl Place {
    pub fn constant(offset: u64, array_stride: u64) -> Self {
        Self { offset: offset as u32, index: Index::None, index_stride: 0, array_stride: array_stride as u32 }
    }

    pub fn indexed(self, index: Index, index_stride: u64) -> Self {
        Self { index, index_stride: index_stride as u32, ..self }
    }
}

/// Where the sampler of a combined image sampler comes from.
#[derive(Clone, Copy)]
pub enum Sampling<'a> {
    None,
    At(Place),
    /// Its index is the upper 12 bits of the image's.
    Packed(Place),
    /// Also for a plain sampler. It must outlive the mapping.
    Embedded(&'a SamplerInfo),
}

/// The sources that give a buffer without a descriptor. Offsets count bytes.
#[derive(Clone, Copy)]
pub enum Direct {
    /// A constant offset in the heap, and where in the push data one is that is added to it.
    HeapData(u32, u32),
    PushData(u32),
    PushAddress(u32),
    /// The offset of an address in the push data, and that of another address behind it.
    IndirectAddress(u32, u32),
    RecordData(u32),
    RecordAddress(u32),
}

impl Mapping {
    fn new((set, first_binding): (u32, u32), source: u32) -> Self {
        Self { set, first_binding, binding_count: 1, resource_mask: 0x7fff_ffff, source, ..Self::default() }
    }

    pub fn descriptor(binding: (u32, u32), place: Place) -> Self {
        Self::sampled(binding, place, Sampling::None)
    }

    pub fn sampled(binding: (u32, u32), place: Place, sampling: Sampling) -> Self {
        let unused = Place::constant(0, 0);
        let (sampler, packed, embedded) = match sampling {
            Sampling::None => (unused, 0, null()),
            Sampling::At(place) => (place, 0, null()),
            Sampling::Packed(place) => (place, 1, null()),
            Sampling::Embedded(info) => (unused, 0, std::ptr::from_ref(info)),
        };
        let members = |place: Place| {
            let (near, far) = match place.index {
                Index::None => (0, 0),
                Index::Pushed(near) | Index::InRecord(near) => (near, 0),
                Index::Indirect(near, far) | Index::IndirectArray(near, far) => (near, far),
            };
            [place.offset, near, far, place.index_stride, place.array_stride]
        };
        let (own, other) = (members(place), members(sampler));
        let both = |kept: [usize; 4]| {
            let [offset, second, third, fourth] = kept.map(|member| other[member]);
            Words(kept.map(|member| own[member]), embedded, [packed, offset, second, third, fourth])
        };
        let mut mapping = Self::new(binding, 0);
        match place.index {
            Index::None => mapping.data.constant = Words([own[0], own[4]], embedded, [other[0], other[4]]),
            Index::Pushed(_) => (mapping.source, mapping.data.indexed) = (1, both([0, 1, 3, 4])),
            Index::Indirect(..) => {
                let after = [packed, other[0], other[1], other[2], other[3], other[4]];
                (mapping.source, mapping.data.indirect) = (2, Words(own, embedded, after));
            }
            Index::IndirectArray(..) => (mapping.source, mapping.data.indexed) = (3, both([0, 1, 2, 3])),
            Index::InRecord(_) => (mapping.source, mapping.data.indexed) = (8, both([0, 1, 3, 4])),
        }
        mapping
    }

    pub fn direct(binding: (u32, u32), direct: Direct) -> Self {
        let (source, words) = match direct {
            Direct::HeapData(offset, pushed) => (4, [offset, pushed]),
            Direct::PushData(offset) => (5, [offset, 0]),
            Direct::PushAddress(offset) => (6, [offset, 0]),
            Direct::IndirectAddress(near, far) => (7, [near, far]),
            Direct::RecordData(offset) => (9, [offset, 0]),
            Direct::RecordAddress(offset) => (10, [offset, 0]),
        };
        let mut mapping = Self::new(binding, source);
        mapping.data.constant = Words(words, null(), [0; 2]);
        mapping
    }
}

impl Mappings {
    /// `mappings` must outlive the result.
    pub fn new(mappings: &[Mapping]) -> Self {
        Self { count: mappings.len() as u32, mappings: mappings.as_ptr(), ..Self::default() }
    }
}

type WriteDescriptors<T> = unsafe extern "system" fn(vk::Device, u32, *const T, *const HostRange) -> vk::Result;
type Record<T> = unsafe extern "system" fn(vk::CommandBuffer, *const T);

impl Gpu {
    pub fn heap_properties(&self) -> Properties {
        let mut wanted = Properties::default();
        let mut all = vk::PhysicalDeviceProperties2 { p_next: (&raw mut wanted).cast(), ..Default::default() };
        raw!(self.instance.get_physical_device_properties2(self.physical, &mut all));
        wanted
    }

    /// The bytes that a descriptor of this type needs, which may be fewer than the properties say.
    pub fn heap_descriptor_size(&self, kind: Kind) -> u64 {
        let size: unsafe extern "system" fn(vk::PhysicalDevice, Kind) -> u64 =
            self.instance_function(c"vkGetPhysicalDeviceDescriptorSizeEXT");
        raw!(size(self.physical, kind))
    }

    pub fn write_samplers(&self, infos: &[SamplerInfo], places: &[HostRange]) {
        let write: WriteDescriptors<SamplerInfo> = self.function(c"vkWriteSamplerDescriptorsEXT");
        let result = raw!(write(self.device.handle(), infos.len() as u32, infos.as_ptr(), places.as_ptr()));
        result.result().expect("writing samplers");
    }

    pub fn write_resources(&self, infos: &[ResourceInfo], places: &[HostRange]) {
        let write: WriteDescriptors<ResourceInfo> = self.function(c"vkWriteResourceDescriptorsEXT");
        let result = raw!(write(self.device.handle(), infos.len() as u32, infos.as_ptr(), places.as_ptr()));
        result.result().expect("writing descriptors");
    }

    /// Gives the colour's index, which is `wanted` if there is one.
    pub fn register_border(&self, colour: &vk::SamplerCustomBorderColorCreateInfoEXT, wanted: Option<u32>) -> u32 {
        let register: unsafe extern "system" fn(vk::Device, *const c_void, vk::Bool32, *mut u32) -> vk::Result =
            self.function(c"vkRegisterCustomBorderColorEXT");
        let (mut index, colour) = (wanted.unwrap_or(0), std::ptr::from_ref(colour).cast());
        let result = raw!(register(self.device.handle(), colour, wanted.is_some().into(), &mut index));
        result.result().expect("registering a border colour");
        index
    }

    pub fn unregister_border(&self, index: u32) {
        let unregister: unsafe extern "system" fn(vk::Device, u32) = self.function(c"vkUnregisterCustomBorderColorEXT");
        raw!(unregister(self.device.handle(), index));
    }
}

impl Commands<'_> {
    pub fn bind_sampler_heap(self, info: &BindInfo) {
        raw!(self.gpu.function::<Record<BindInfo>>(c"vkCmdBindSamplerHeapEXT")(self.raw, info));
    }

    pub fn bind_resource_heap(self, info: &BindInfo) {
        raw!(self.gpu.function::<Record<BindInfo>>(c"vkCmdBindResourceHeapEXT")(self.raw, info));
    }

    /// `offset` counts bytes.
    pub fn push_data(self, offset: u32, words: &[u32]) {
        self.push_bytes(offset, bytes(words));
    }

    pub fn push_bytes(self, offset: u32, bytes: &[u8]) {
        let data = HostRange { address: bytes.as_ptr(), size: bytes.len() };
        let info = PushDataInfo { offset, data, ..Default::default() };
        raw!(self.gpu.function::<Record<PushDataInfo>>(c"vkCmdPushDataEXT")(self.raw, &info));
    }
}
