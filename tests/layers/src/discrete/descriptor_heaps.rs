//! Descriptor heaps with other sizes and alignments, and with reserved ranges.
//!
//! Each descriptor is lavapipe's, followed by filler. Lavapipe's samplers and images already have the largest sizes
//! that Vulkan allows, so these go beyond it. Shaders that ask for a size get the one that is shown here.

use std::collections::HashMap;
use std::ffi::{CStr, c_void};
use std::mem::transmute_copy;

use ash::vk::{self, DescriptorType as Kind};

use super::{Card, REGISTRY};
use crate::raw::{array, find, find_as};
use crate::refuse;

const SAMPLER_SIZE: u64 = 64;
const IMAGE_SIZE: u64 = 128;
const BUFFER_SIZE: u64 = 32;
const DESCRIPTOR_ALIGNMENT: u64 = 32;
const HEAP_ALIGNMENT: u64 = 512;
const SAMPLER_RESERVE: u64 = 1024;
const RESOURCE_RESERVE: u64 = 2048;
const FILLER: u8 = 0xd5;

type Allocator = *const vk::AllocationCallbacks<'static>;

/// The start of `VkPhysicalDeviceDescriptorHeapPropertiesEXT`.
#[repr(C)]
struct Properties {
    header: vk::BaseOutStructure<'static>,
    heap_alignments: [u64; 2],
    max_heap_sizes: [u64; 2],
    reserves: [u64; 3],
    sizes: [u64; 3],
    alignments: [u64; 3],
}

/// `VkResourceDescriptorInfoEXT`.
#[repr(C)]
struct ResourceInfo {
    header: vk::BaseInStructure<'static>,
    kind: Kind,
    data: *const c_void,
}

/// `VkHostAddressRangeEXT`.
#[repr(C)]
struct Room {
    address: *mut u8,
    size: usize,
}

/// `VkBindHeapInfoEXT`.
#[repr(C)]
struct BindInfo {
    header: vk::BaseInStructure<'static>,
    address: u64,
    size: u64,
    reserved_offset: u64,
    reserved_size: u64,
}

fn shown_size(kind: Kind) -> u64 {
    match kind {
        Kind::SAMPLER => SAMPLER_SIZE,
        Kind::UNIFORM_BUFFER | Kind::STORAGE_BUFFER => BUFFER_SIZE,
        Kind::ACCELERATION_STRUCTURE_KHR => BUFFER_SIZE / 2,
        Kind::UNIFORM_TEXEL_BUFFER | Kind::STORAGE_TEXEL_BUFFER => IMAGE_SIZE - DESCRIPTOR_ALIGNMENT,
        _ => IMAGE_SIZE,
    }
}

/// Changes the heaps' properties, if the chain has them.
pub unsafe fn describe(chain: *mut c_void) {
    if let Some(properties) = find_as::<Properties>(chain, vk::StructureType::from_raw(1_000_135_008)) {
        let properties = &mut *properties;
        properties.heap_alignments = [HEAP_ALIGNMENT; 2];
        properties.reserves = [SAMPLER_RESERVE / 2, SAMPLER_RESERVE, RESOURCE_RESERVE];
        properties.sizes = [SAMPLER_SIZE, IMAGE_SIZE, BUFFER_SIZE];
        properties.alignments = [DESCRIPTOR_ALIGNMENT, 2 * DESCRIPTOR_ALIGNMENT, DESCRIPTOR_ALIGNMENT];
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "GetPhysicalDeviceDescriptorSize" => descriptor_size,
        "WriteSamplerDescriptors" => write_samplers,
        "WriteResourceDescriptors" => write_resources,
        "CmdBindSamplerHeap" => bind_samplers,
        "CmdBindResourceHeap" => bind_resources,
        "CreateShaderModule" => create_module,
        "CreateShaders" => create_shaders,
        "CreateComputePipelines" => create_compute,
        "CreateGraphicsPipelines" => create_graphics,
        "CreateRayTracingPipelines" => create_ray_tracing,
    }
}

/// A command below, whose function pointer type is `F`.
unsafe fn below<F>(card: &Card, name: &CStr) -> F {
    transmute_copy(&card.below.extension(|load| load(name)))
}

unsafe extern "system" fn descriptor_size(_: vk::PhysicalDevice, kind: Kind) -> u64 {
    shown_size(kind)
}

unsafe fn write<T>(device: vk::Device, name: &CStr, infos: &[T], rooms: &[Room], kind: fn(&T) -> Kind) -> vk::Result {
    let write: unsafe extern "system" fn(vk::Device, u32, &T, &Room) -> vk::Result =
        below(&REGISTRY.device(device), name);
    for (info, room) in infos.iter().zip(rooms) {
        let size = shown_size(kind(info)) as usize;
        if room.size < size {
            refuse(&format!("a descriptor of type {:?} does not fit into {} bytes", kind(info), room.size));
        }
        // Lavapipe's own size is half of the shown one, or for a texel buffer half of an image's.
        let real = size.next_power_of_two() / 2;
        attempt!(write(device, 1, info, &Room { address: room.address, size: real }).result());
        room.address.add(real).write_bytes(FILLER, size - real);
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn write_samplers(
    device: vk::Device,
    count: u32,
    infos: *const vk::SamplerCreateInfo,
    rooms: *const Room,
) -> vk::Result {
    write(device, c"vkWriteSamplerDescriptorsEXT", array(infos, count), array(rooms, count), |_| Kind::SAMPLER)
}

unsafe extern "system" fn write_resources(
    device: vk::Device,
    count: u32,
    infos: *const ResourceInfo,
    rooms: *const Room,
) -> vk::Result {
    write(device, c"vkWriteResourceDescriptorsEXT", array(infos, count), array(rooms, count), |info| info.kind)
}

/// The reserved range is the driver's from now on, and this one fills as much as it has asked for.
unsafe fn bind(commands: vk::CommandBuffer, name: &CStr, info: &BindInfo, reserve: u64) {
    let card = REGISTRY.device(commands);
    let is_inside = info.reserved_offset.saturating_add(info.reserved_size) <= info.size;
    let is_aligned =
        info.address.is_multiple_of(HEAP_ALIGNMENT) && info.reserved_offset.is_multiple_of(DESCRIPTOR_ALIGNMENT);
    if !is_inside || !is_aligned {
        refuse("a heap is misaligned, or its reserved range is outside it");
    }
    // A sparse heap is not found, and may have no memory yet. In lavapipe a device address is the host's too.
    let buffer = card.resources.lock().unwrap().buffer_at(info.address);
    if buffer.is_some_and(|(_, offset, size)| offset + info.reserved_offset + reserve <= size) {
        ((info.address + info.reserved_offset) as *mut u8).write_bytes(FILLER, reserve as usize);
    }
    below::<unsafe extern "system" fn(vk::CommandBuffer, &BindInfo)>(&card, name)(commands, info);
}

unsafe extern "system" fn bind_samplers(commands: vk::CommandBuffer, info: &BindInfo) {
    bind(commands, c"vkCmdBindSamplerHeapEXT", info, SAMPLER_RESERVE / 2);
}

unsafe extern "system" fn bind_resources(commands: vk::CommandBuffer, info: &BindInfo) {
    bind(commands, c"vkCmdBindResourceHeapEXT", info, RESOURCE_RESERVE);
}

/// The code with a constant in place of each `OpConstantSizeOfEXT`.
fn with_shown_sizes(code: &[u32]) -> Vec<u32> {
    const HEADER_WORDS: usize = 5;
    const TYPE_INT: u32 = 21;
    const TYPE_IMAGE: u32 = 25;
    const TYPE_SAMPLER: u32 = 26;
    const CONSTANT: u32 = 43;
    const CONSTANT_SIZE_OF: u32 = 5129;
    let (header, mut rest) = code.split_at(HEADER_WORDS.min(code.len()));
    // The width of each integer type in words, and the size of each type that is no buffer.
    let (mut changed, mut widths, mut sizes) = (header.to_vec(), HashMap::new(), HashMap::new());
    while let Some((instruction, next)) =
        rest.first().and_then(|head| rest.split_at_checked((head >> 16).max(1) as usize))
    {
        rest = next;
        match (instruction[0] & 0xffff, &instruction[1..]) {
            (TYPE_INT, &[id, bits, ..]) => _ = widths.insert(id, bits.div_ceil(32)),
            (TYPE_IMAGE, &[id, ..]) => _ = sizes.insert(id, IMAGE_SIZE),
            (TYPE_SAMPLER, &[id]) => _ = sizes.insert(id, SAMPLER_SIZE),
            (CONSTANT_SIZE_OF, &[integer, id, of]) => {
                let (length, size) = (3 + widths[&integer], sizes.get(&of).copied().unwrap_or(BUFFER_SIZE));
                changed.extend(&[length << 16 | CONSTANT, integer, id, size as u32, 0][..length as usize]);
                continue;
            }
            _ => {}
        }
        changed.extend(instruction);
    }
    changed.extend(rest);
    changed
}

unsafe fn code_of<'a>(info: &vk::ShaderModuleCreateInfo) -> &'a [u32] {
    array(info.p_code, info.code_size as u32 / 4)
}

unsafe extern "system" fn create_module(
    device: vk::Device,
    info: &vk::ShaderModuleCreateInfo,
    allocator: Allocator,
    out: *mut vk::ShaderModule,
) -> vk::Result {
    let code = with_shown_sizes(code_of(info));
    (REGISTRY.device(device).below.fp_v1_0().create_shader_module)(device, &info.code(&code), allocator, out)
}

unsafe extern "system" fn create_shaders(
    device: vk::Device,
    count: u32,
    infos: *const vk::ShaderCreateInfoEXT,
    allocator: Allocator,
    out: *mut vk::ShaderEXT,
) -> vk::Result {
    let (mut infos, mut codes) = (array(infos, count).to_vec(), Vec::new());
    for info in infos.iter_mut().filter(|info| info.code_type == vk::ShaderCodeTypeEXT::SPIRV) {
        let code = with_shown_sizes(array(info.p_code.cast(), info.code_size as u32 / 4));
        (info.p_code, info.code_size) = (code.as_ptr().cast(), size_of_val(&code[..]));
        codes.push(code);
    }
    let create: vk::PFN_vkCreateShadersEXT = below(&REGISTRY.device(device), c"vkCreateShadersEXT");
    create(device, count, infos.as_ptr(), allocator, out)
}

/// Keeps changed copies of stages for the length of a call.
#[derive(Default)]
struct Stages<'a> {
    lists: Vec<Vec<vk::PipelineShaderStageCreateInfo<'a>>>,
    modules: Vec<(Box<vk::ShaderModuleCreateInfo<'a>>, Vec<u32>)>,
}

impl<'a> Stages<'a> {
    /// Code that is chained to a stage is changed in a structure ahead of it, since lavapipe takes the first.
    unsafe fn change(
        &mut self,
        stages: &[vk::PipelineShaderStageCreateInfo<'a>],
    ) -> *const vk::PipelineShaderStageCreateInfo<'a> {
        let mut stages = stages.to_vec();
        for stage in &mut stages {
            let Some(own) = find::<vk::ShaderModuleCreateInfo>(stage.p_next) else { continue };
            let code = with_shown_sizes(code_of(own));
            let (p_code, code_size) = (code.as_ptr(), size_of_val(&code[..]));
            self.modules
                .push((Box::new(vk::ShaderModuleCreateInfo { p_next: stage.p_next, p_code, code_size, ..*own }), code));
            stage.p_next = std::ptr::from_ref(&*self.modules[self.modules.len() - 1].0).cast();
        }
        let first = stages.as_ptr();
        self.lists.push(stages);
        first
    }
}

unsafe extern "system" fn create_compute(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::ComputePipelineCreateInfo,
    allocator: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    let (mut infos, mut stages) = (array(infos, count).to_vec(), Stages::default());
    infos.iter_mut().for_each(|info| info.stage = *stages.change(&[info.stage]));
    let create = REGISTRY.device(device).below.fp_v1_0().create_compute_pipelines;
    create(device, cache, count, infos.as_ptr(), allocator, out)
}

unsafe extern "system" fn create_graphics(
    device: vk::Device,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::GraphicsPipelineCreateInfo,
    allocator: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    use vk::GraphicsPipelineLibraryFlagsEXT as Part;
    let (mut infos, mut stages) = (array(infos, count).to_vec(), Stages::default());
    for info in &mut infos {
        // A pipeline with no part that has shaders may have a stray pointer to stages.
        let parts = find::<vk::GraphicsPipelineLibraryCreateInfoEXT>(info.p_next).map(|library| library.flags);
        let is_linked = find::<vk::PipelineLibraryCreateInfoKHR>(info.p_next).is_some_and(|it| it.library_count > 0);
        if parts.map_or(!is_linked, |parts| parts.intersects(Part::PRE_RASTERIZATION_SHADERS | Part::FRAGMENT_SHADER)) {
            info.p_stages = stages.change(array(info.p_stages, info.stage_count));
        }
    }
    let create = REGISTRY.device(device).below.fp_v1_0().create_graphics_pipelines;
    create(device, cache, count, infos.as_ptr(), allocator, out)
}

/// Lavapipe never defers, so the copies need not outlive the call.
unsafe extern "system" fn create_ray_tracing(
    device: vk::Device,
    deferred: vk::DeferredOperationKHR,
    cache: vk::PipelineCache,
    count: u32,
    infos: *const vk::RayTracingPipelineCreateInfoKHR,
    allocator: Allocator,
    out: *mut vk::Pipeline,
) -> vk::Result {
    let (mut infos, mut stages) = (array(infos, count).to_vec(), Stages::default());
    infos.iter_mut().for_each(|info| info.p_stages = stages.change(array(info.p_stages, info.stage_count)));
    let create: vk::PFN_vkCreateRayTracingPipelinesKHR =
        below(&REGISTRY.device(device), c"vkCreateRayTracingPipelinesKHR");
    create(device, deferred, cache, count, infos.as_ptr(), allocator, out)
}
