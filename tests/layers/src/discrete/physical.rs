//! What the card says about itself.

use ash::vk::{self, MemoryPropertyFlags as Memory, QueueFlags};

use super::REGISTRY;
use crate::raw::{enumerate, find_mut};

pub const OFFSET_ALIGNMENT: u64 = 256;
pub const ATOM: u64 = 256;
pub const GRANULARITY: u64 = 8192;

/// Zink needs this variable to run without a graphics card. It then takes no device but a processor, and uses
/// descriptor buffers only if the host can see all video memory.
fn serves_zink() -> bool {
    std::env::var_os("LIBGL_ALWAYS_SOFTWARE").is_some()
}

/// Video memory, system memory, and the window through which the host sees a little of the first.
pub fn heap_sizes() -> [u64; 3] {
    [4 << 30, 4 << 30, if serves_zink() { 4 << 30 } else { 256 << 20 }]
}

/// The properties and the heap of each memory type.
pub fn memory_types() -> [(Memory, u32); 4] {
    [
        (Memory::DEVICE_LOCAL, 0),
        (Memory::HOST_VISIBLE | Memory::HOST_CACHED, 1),
        (Memory::HOST_VISIBLE | Memory::HOST_COHERENT, 1),
        (Memory::DEVICE_LOCAL | Memory::HOST_VISIBLE | Memory::HOST_COHERENT, 2),
    ]
}

pub const UNMAPPABLE_TYPES: u32 = 0b0001;
pub const SYSTEM_COHERENT_TYPES: u32 = 0b0100;
pub const ALL_TYPES: u32 = 0b1111;

/// The abilities and the number of queues of each family.
pub fn families() -> [(QueueFlags, u32); 3] {
    let compute = QueueFlags::COMPUTE | QueueFlags::TRANSFER;
    [(compute | QueueFlags::GRAPHICS | QueueFlags::SPARSE_BINDING, 2), (compute, 2), (QueueFlags::TRANSFER, 1)]
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "GetPhysicalDeviceProperties" => properties,
        "GetPhysicalDeviceProperties2" => properties2,
        "GetPhysicalDeviceMemoryProperties" => memory_properties,
        "GetPhysicalDeviceMemoryProperties2" => memory_properties2,
        "GetPhysicalDeviceQueueFamilyProperties" => family_properties,
        "GetPhysicalDeviceQueueFamilyProperties2" => family_properties2,
        "GetPhysicalDeviceSurfaceSupport" => surface_support,
    }
}

unsafe extern "system" fn properties(physical: vk::PhysicalDevice, out: &mut vk::PhysicalDeviceProperties) {
    *out = REGISTRY.instance(physical).below.get_physical_device_properties(physical);
    if !serves_zink() {
        out.device_type = vk::PhysicalDeviceType::DISCRETE_GPU;
    }
    out.device_id = 0xd15c;
    out.pipeline_cache_uuid.reverse();
    *out = out.device_name(c"Discrete stand-in").expect("the name is short");
    let limits = &mut out.limits;
    limits.min_uniform_buffer_offset_alignment = OFFSET_ALIGNMENT;
    limits.min_storage_buffer_offset_alignment = OFFSET_ALIGNMENT;
    limits.min_texel_buffer_offset_alignment = OFFSET_ALIGNMENT;
    limits.non_coherent_atom_size = ATOM;
    limits.buffer_image_granularity = GRANULARITY;
    limits.max_memory_allocation_count = 4096;
}

unsafe extern "system" fn properties2(physical: vk::PhysicalDevice, out: &mut vk::PhysicalDeviceProperties2) {
    REGISTRY.instance(physical).below.get_physical_device_properties2(physical, out);
    properties(physical, &mut out.properties);
    macro_rules! align_texels {
        ($structure:ty) => {
            if let Some(found) = find_mut::<$structure>(out.p_next) {
                found.storage_texel_buffer_offset_alignment_bytes = OFFSET_ALIGNMENT;
                found.uniform_texel_buffer_offset_alignment_bytes = OFFSET_ALIGNMENT;
                found.storage_texel_buffer_offset_single_texel_alignment = vk::FALSE;
                found.uniform_texel_buffer_offset_single_texel_alignment = vk::FALSE;
            }
        };
    }
    align_texels!(vk::PhysicalDeviceTexelBufferAlignmentProperties);
    align_texels!(vk::PhysicalDeviceVulkan13Properties);
    if let Some(found) = find_mut(out.p_next) {
        super::descriptor_buffers::describe(found);
    }
    super::descriptor_heaps::describe(out.p_next);
}

unsafe extern "system" fn memory_properties(_: vk::PhysicalDevice, out: &mut vk::PhysicalDeviceMemoryProperties) {
    let types = memory_types().map(|(property_flags, heap_index)| vk::MemoryType { property_flags, heap_index });
    let mut heaps = heap_sizes().map(|size| vk::MemoryHeap { size, flags: vk::MemoryHeapFlags::DEVICE_LOCAL });
    heaps[1].flags = vk::MemoryHeapFlags::empty();
    *out = vk::PhysicalDeviceMemoryProperties::default().memory_types(&types).memory_heaps(&heaps);
}

unsafe extern "system" fn memory_properties2(
    physical: vk::PhysicalDevice,
    out: &mut vk::PhysicalDeviceMemoryProperties2,
) {
    memory_properties(physical, &mut out.memory_properties);
    if let Some(budget) = find_mut::<vk::PhysicalDeviceMemoryBudgetPropertiesEXT>(out.p_next) {
        (budget.heap_budget, budget.heap_usage) = Default::default();
        budget.heap_budget[..heap_sizes().len()].copy_from_slice(&heap_sizes());
    }
}

fn family(index: usize) -> vk::QueueFamilyProperties {
    let (queue_flags, queue_count) = families()[index];
    let min_image_transfer_granularity = vk::Extent3D { width: 1, height: 1, depth: 1 };
    vk::QueueFamilyProperties { queue_flags, queue_count, timestamp_valid_bits: 64, min_image_transfer_granularity }
}

unsafe extern "system" fn family_properties(
    _: vk::PhysicalDevice,
    count: *mut u32,
    out: *mut vk::QueueFamilyProperties,
) {
    enumerate(families().len(), count, out, |index, out| *out = family(index));
}

unsafe extern "system" fn family_properties2(
    physical: vk::PhysicalDevice,
    count: *mut u32,
    out: *mut vk::QueueFamilyProperties2,
) {
    let below = &REGISTRY.instance(physical).below;
    enumerate(families().len(), count, out, |index, out| {
        below.get_physical_device_queue_family_properties2(physical, std::slice::from_mut(out));
        out.queue_family_properties = family(index);
    });
}

unsafe extern "system" fn surface_support(
    physical: vk::PhysicalDevice,
    family: u32,
    surface: vk::SurfaceKHR,
    supported: &mut vk::Bool32,
) -> vk::Result {
    let result =
        (REGISTRY.instance(physical).surface.get_physical_device_surface_support_khr)(physical, 0, surface, supported);
    *supported &= u32::from(families()[family as usize].0.contains(QueueFlags::COMPUTE));
    result
}
