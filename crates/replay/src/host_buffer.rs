//! Memory and mapped buffers of replay's own, made straight on the driver.

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};
use crate::requirements::{Needs, Owner};
use crate::{Error, Result};

const COHERENT: Property = Property::from_raw(Property::HOST_VISIBLE.as_raw() | Property::HOST_COHERENT.as_raw());

/// Allocates memory of the earliest of these sets of properties that the resource can live in.
pub fn allocate(
    driver: &Driver,
    needs: vk::MemoryRequirements,
    choices: &[Property],
    flags: vk::MemoryAllocateFlags,
) -> Result<vk::DeviceMemory> {
    allocate_as(driver, Needs { memory: needs, dedicated: None }, choices, flags)
}

/// Allocates the memory of one image that is not disjoint, dedicated to it if the device demands that.
pub fn allocate_for_image(driver: &Driver, image: vk::Image) -> Result<vk::DeviceMemory> {
    let needs = Owner::Image(image).needs(driver, None)?;
    allocate_as(driver, needs, &[Property::DEVICE_LOCAL, Property::empty()], Default::default())
}

/// The memory types whose heaps have plenty of room. Without resizable BAR the one that is both local and mappable is
/// small, and the program needs its share.
fn roomy_types(memory: &vk::PhysicalDeviceMemoryProperties, size: u64) -> u32 {
    let heap_size = |ty: &vk::MemoryType| memory.memory_heaps.get(ty.heap_index as usize).map_or(0, |heap| heap.size);
    let roomy = (0..).zip(memory.memory_types_as_slice()).filter(|(_, ty)| size <= heap_size(ty) / 2);
    roomy.fold(0, |all, (index, _)| all | 1 << index)
}

fn allocate_as(
    driver: &Driver,
    Needs { memory: needs, mut dedicated }: Needs,
    choices: &[Property],
    flags: vk::MemoryAllocateFlags,
) -> Result<vk::DeviceMemory> {
    let roomy = roomy_types(&driver.physical.memory, needs.size);
    let index =
        [roomy, !0].into_iter().find_map(|it| driver.physical.memory_type(needs.memory_type_bits & it, choices));
    let index = index.ok_or_else(|| Error::lacking("a memory type for replay's own buffers and images"))?;
    let mut flags_info = vk::MemoryAllocateFlagsInfo::default().flags(flags);
    let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
    let info = if flags.is_empty() { info } else { info.push_next(&mut flags_info) };
    let info = dedicated.as_mut().map_or(info, |dedicated| info.push_next(dedicated));
    driver.allocate_memory(&info)
}

/// A buffer in memory that stays mapped. It must be [destroyed](HostBuffer::destroy).
pub struct HostBuffer {
    pub buffer: vk::Buffer,
    pub memory: vk::DeviceMemory,
    mapping: *mut u8,
    size: usize,
}

impl HostBuffer {
    /// In coherent memory.
    pub fn new(driver: &Driver, size: u64, usage: vk::BufferUsageFlags) -> Result<Self> {
        Self::in_memory(driver, size, usage, &[COHERENT | Property::HOST_CACHED, COHERENT])
    }

    /// In coherent memory that is quick for the device, while there is any. The host should only write it.
    pub fn near_device(driver: &Driver, size: u64, usage: vk::BufferUsageFlags) -> Result<Self> {
        Self::in_memory(driver, size, usage, &[COHERENT | Property::DEVICE_LOCAL])
            .or_else(|_| Self::new(driver, size, usage))
    }

    /// In cached memory even where that is not coherent, so each read must follow an invalidation.
    pub fn for_reading(driver: &Driver, size: u64) -> Result<Self> {
        let choices = [COHERENT | Property::HOST_CACHED, Property::HOST_VISIBLE | Property::HOST_CACHED, COHERENT];
        Self::in_memory(driver, size, vk::BufferUsageFlags::TRANSFER_DST, &choices)
    }

    fn in_memory(driver: &Driver, size: u64, usage: vk::BufferUsageFlags, choices: &[Property]) -> Result<Self> {
        let buffer = driver.create_buffer(&vk::BufferCreateInfo::default().size(size.max(1)).usage(usage))?;
        let mut made =
            Self { buffer, memory: vk::DeviceMemory::null(), mapping: std::ptr::null_mut(), size: size as usize };
        match made.bind_and_map(driver, usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS), choices) {
            Ok(()) => Ok(made),
            Err(error) => {
                made.destroy(driver);
                Err(error)
            }
        }
    }

    fn bind_and_map(&mut self, driver: &Driver, addressable: bool, choices: &[Property]) -> Result<()> {
        let flags = if addressable { vk::MemoryAllocateFlags::DEVICE_ADDRESS } else { Default::default() };
        self.memory = allocate(driver, driver.get_buffer_memory_requirements(self.buffer)?, choices, flags)?;
        driver.bind_buffer_memory(self.buffer, self.memory, 0)?;
        self.mapping = driver.map_memory(self.memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty())?;
        Ok(())
    }

    /// The device address of one that has the usage for it.
    pub fn address(&self, driver: &Driver) -> Result<u64> {
        driver.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(self.buffer))
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The contents, which mean something only while the device is not writing them.
    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is at least this long and lasts until `destroy`, which takes `self`.
        unsafe { std::slice::from_raw_parts_mut(self.mapping, self.size) }
    }

    /// The device must be done with it.
    pub fn destroy(self, driver: &Driver) {
        // These fail only where the driver lacks the command, and both are core.
        _ = driver.destroy(self.buffer);
        _ = driver.destroy(self.memory);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_buffer_keeps_out_of_a_small_heap() {
        let mut memory = vk::PhysicalDeviceMemoryProperties { memory_type_count: 2, ..Default::default() };
        (memory.memory_heaps[0].size, memory.memory_heaps[1].size) = (256 << 20, 16 << 30);
        memory.memory_types[1].heap_index = 1;
        assert_eq!([8 << 20, 200 << 20].map(|size| roomy_types(&memory, size)), [0b11, 0b10]);
    }
}
