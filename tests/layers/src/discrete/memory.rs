//! Allocations. Each is lavapipe's one type underneath, and stays mapped there.
//!
//! The host sees non-coherent memory through a cache of its own, which a flush copies to the device and an
//! invalidation copies back, the whole range each time.

use std::collections::HashMap;
use std::ffi::c_void;

use ash::vk::{self, Handle, MemoryPropertyFlags as Flags};

use super::physical::{ATOM, SYSTEM_COHERENT_TYPES, heap_sizes, memory_types};
use super::uncached::View;
use super::{Card, REGISTRY};
use crate::raw::{array, find};
use crate::refuse;

/// How much of a new host-visible allocation is filled with rubbish. More would make large ones slow.
const POISONED_BYTES: u64 = 256 << 10;
const POISON: u8 = 0xcd;
const PAGE: usize = 4096;

pub type Allocations = HashMap<vk::DeviceMemory, Allocation>;

pub struct Allocation {
    pub size: u64,
    pub type_index: u32,
    /// The handle of the resource that it is dedicated to, or 0.
    pub dedicated_to: u64,
    /// The address of the bytes that the device sees.
    pub device_side: usize,
    /// Empty unless the memory is host-visible and not coherent.
    cache: Vec<u8>,
    uncached: Option<View>,
    /// Where the program's mapping ends.
    mapped_end: Option<u64>,
}

impl Allocation {
    fn host_side(&mut self) -> usize {
        let coherent = self.uncached.as_ref().map_or(self.device_side, |view| view.start);
        if self.cache.is_empty() { coherent } else { (self.cache.as_mut_ptr() as usize).next_multiple_of(PAGE) }
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "AllocateMemory" => allocate,
        "FreeMemory" => free,
        "MapMemory" => map,
        "MapMemory2" => map2,
        "UnmapMemory" => unmap,
        "UnmapMemory2" => unmap2,
        "FlushMappedMemoryRanges" => transfer::<true>,
        "InvalidateMappedMemoryRanges" => transfer::<false>,
        "GetMemoryHostPointerProperties" => host_pointer_properties,
    }
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: &vk::MemoryAllocateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::DeviceMemory,
) -> vk::Result {
    let card = REGISTRY.device(device);
    let (size, type_index) = (info.allocation_size, info.memory_type_index);
    let Some(&(flags, heap)) = memory_types().get(type_index as usize) else { refuse("no such memory type") };
    let mut allocations = card.memory.lock().unwrap();
    let neighbours = allocations.values().filter(|other| memory_types()[other.type_index as usize].1 == heap);
    if neighbours.fold(size, |used, other| used.saturating_add(other.size)) > heap_sizes()[heap as usize] {
        return vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
    }
    *out = attempt!(card.below.allocate_memory(&info.memory_type_index(0), allocator));
    let device_side = attempt!(card.below.map_memory(*out, 0, vk::WHOLE_SIZE, Default::default())) as usize;
    let dedicated = find::<vk::MemoryDedicatedAllocateInfo>(info.p_next);
    let dedicated_to = dedicated.map_or(0, |dedicated| dedicated.image.as_raw() | dedicated.buffer.as_raw());
    let cached = flags.contains(Flags::HOST_VISIBLE) && !flags.contains(Flags::HOST_COHERENT);
    let cache = if cached { vec![0; size as usize + PAGE] } else { Vec::new() };
    let mut allocation =
        Allocation { size, type_index, dedicated_to, device_side, cache, uncached: None, mapped_end: None };
    let imported = find::<vk::ImportMemoryHostPointerInfoEXT>(info.p_next).is_some()
        || find::<vk::ImportMemoryFdInfoKHR>(info.p_next).is_some();
    if flags.contains(Flags::HOST_VISIBLE) && !imported {
        for side in [device_side, allocation.host_side()] {
            (side as *mut u8).write_bytes(POISON, size.min(POISONED_BYTES) as usize);
        }
        allocation.uncached =
            (!flags.contains(Flags::HOST_CACHED)).then(|| View::new(device_side, size as usize)).flatten();
    }
    allocations.insert(*out, allocation);
    vk::Result::SUCCESS
}

unsafe extern "system" fn free(
    device: vk::Device,
    memory: vk::DeviceMemory,
    allocator: Option<&vk::AllocationCallbacks>,
) {
    let card = REGISTRY.device(device);
    card.linear.forget_memory(memory);
    card.resources.lock().unwrap().forget_memory(memory);
    card.memory.lock().unwrap().remove(&memory);
    card.below.free_memory(memory, allocator);
}

impl Card {
    pub fn with_allocation<R>(&self, memory: vk::DeviceMemory, action: impl FnOnce(&mut Allocation) -> R) -> R {
        action(self.memory.lock().unwrap().get_mut(&memory).unwrap_or_else(|| refuse("no such memory")))
    }
}

unsafe extern "system" fn map(
    device: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    _: vk::MemoryMapFlags,
    out: &mut *mut c_void,
) -> vk::Result {
    REGISTRY.device(device).with_allocation(memory, |allocation| {
        let visible = memory_types()[allocation.type_index as usize].0.contains(Flags::HOST_VISIBLE);
        if !visible || allocation.mapped_end.is_some() {
            return vk::Result::ERROR_MEMORY_MAP_FAILED;
        }
        allocation.mapped_end = Some(offset.saturating_add(size).min(allocation.size));
        *out = (allocation.host_side() + offset as usize) as _;
        vk::Result::SUCCESS
    })
}

unsafe extern "system" fn map2(device: vk::Device, info: &vk::MemoryMapInfoKHR, out: &mut *mut c_void) -> vk::Result {
    map(device, info.memory, info.offset, info.size, info.flags, out)
}

unsafe extern "system" fn unmap(device: vk::Device, memory: vk::DeviceMemory) {
    REGISTRY.device(device).with_allocation(memory, |allocation| allocation.mapped_end = None);
}

unsafe extern "system" fn unmap2(device: vk::Device, info: &vk::MemoryUnmapInfoKHR) -> vk::Result {
    unmap(device, info.memory);
    vk::Result::SUCCESS
}

unsafe extern "system" fn transfer<const FLUSH: bool>(
    device: vk::Device,
    count: u32,
    ranges: *const vk::MappedMemoryRange,
) -> vk::Result {
    let card = REGISTRY.device(device);
    for range in array(ranges, count) {
        card.with_allocation(range.memory, |allocation| {
            if allocation.cache.is_empty() {
                return;
            }
            let Some(mapped_end) = allocation.mapped_end else { refuse("a flush or invalidation of unmapped memory") };
            let end = if range.size == vk::WHOLE_SIZE { mapped_end } else { range.offset + range.size };
            // Like hardware that ignores the low bits, this misses the tail of a range that is not whole atoms.
            let whole = range.size == vk::WHOLE_SIZE || end >= allocation.size;
            let (start, end) =
                (range.offset / ATOM * ATOM, if whole { end.min(allocation.size) } else { end / ATOM * ATOM });
            let [host, device] =
                [allocation.host_side(), allocation.device_side].map(|side| (side + start as usize) as *mut u8);
            let (from, to) = if FLUSH { (host, device) } else { (device, host) };
            to.copy_from_nonoverlapping(from, end.saturating_sub(start) as usize);
        });
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn host_pointer_properties(
    _: vk::Device,
    _: vk::ExternalMemoryHandleTypeFlags,
    _: *const c_void,
    out: &mut vk::MemoryHostPointerPropertiesEXT,
) -> vk::Result {
    out.memory_type_bits = SYSTEM_COHERENT_TYPES;
    vk::Result::SUCCESS
}
