//! Memory and buffers.

use crate::{Gpu, Usage, bytes};
use ash::vk::{self, MemoryPropertyFlags as Flags};

#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    /// Device-local and never mapped; unmappable where the device has such a type.
    Device,
    Coherent,
    /// Host-visible, and not coherent where the device has such a type.
    NonCoherent,
}

#[derive(Clone, Copy, Default)]
pub struct Buffer {
    pub raw: vk::Buffer,
    pub memory: vk::DeviceMemory,
    pub size: u64,
    /// The host address of the first byte, or 0.
    pub mapping: usize,
}

impl Buffer {
    /// A mapped stretch of memory with no buffer of its own.
    pub fn over(mapping: usize, size: u64) -> Self {
        Self { mapping, size, ..Self::default() }
    }

    /// The length in words.
    pub fn count(&self) -> usize {
        self.size as usize / 4
    }

    /// The bytes of the mapping, for as long as `access` runs.
    pub fn with_bytes<R>(&self, offset: u64, size: usize, access: impl FnOnce(&mut [u8]) -> R) -> R {
        assert!(self.mapping != 0 && offset + size as u64 <= self.size, "outside the mapping");
        // SAFETY: the range is inside the mapping, and samples touch only bytes that the device is done with.
        access(unsafe { std::slice::from_raw_parts_mut((self.mapping + offset as usize) as *mut u8, size) })
    }

    pub fn write_bytes(&self, offset: u64, data: &[u8]) {
        self.with_bytes(offset, data.len(), |mapped| mapped.copy_from_slice(data));
    }

    pub fn write(&self, first: usize, words: &[u32]) {
        self.write_bytes(first as u64 * 4, bytes(words));
    }

    pub fn read(&self, first: usize, count: usize) -> Vec<u32> {
        self.with_bytes(first as u64 * 4, count * 4, |mapped| crate::words(mapped))
    }
}

impl Gpu {
    /// The best memory type for `memory` among the bits of `allowed`.
    pub fn memory_type(&self, allowed: u32, memory: Memory) -> u32 {
        let (required, avoided) = match memory {
            Memory::Device => (Flags::DEVICE_LOCAL, Flags::HOST_VISIBLE),
            Memory::Coherent => (Flags::HOST_VISIBLE | Flags::HOST_COHERENT, Flags::DEVICE_LOCAL),
            Memory::NonCoherent => (Flags::HOST_VISIBLE, Flags::HOST_COHERENT),
        };
        let flags = |index: u32| self.memory.memory_types[index as usize].property_flags;
        (0..self.memory.memory_type_count)
            .filter(|&index| allowed >> index & 1 == 1 && (memory == Memory::Device || flags(index).contains(required)))
            .filter(|&index| !flags(index).intersects(Flags::PROTECTED | Flags::LAZILY_ALLOCATED))
            .min_by_key(|&index| (!flags(index).contains(required), flags(index).intersects(avoided)))
            .expect("Vulkan guarantees such a memory type")
    }

    pub fn allocate(&self, needs: vk::MemoryRequirements, memory: Memory) -> vk::DeviceMemory {
        self.own(raw!(self.device.allocate_memory(&self.allocate_info(needs, memory), None)))
    }

    pub fn allocate_info(&self, needs: vk::MemoryRequirements, memory: Memory) -> vk::MemoryAllocateInfo<'_> {
        let index = self.memory_type(needs.memory_type_bits, memory);
        vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index)
    }

    pub fn map(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> usize {
        raw!(self.device.map_memory(memory, offset, size, Default::default())).expect("mapping memory") as usize
    }

    /// A buffer with no memory yet. Storage and transfer usage are always added.
    pub fn unbound_buffer(&self, count: usize, usage: Usage) -> (Buffer, vk::MemoryRequirements) {
        let usage = usage | Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        self.buffer_from(&vk::BufferCreateInfo::default().size(count as u64 * 4).usage(usage))
    }

    pub fn buffer_from(&self, info: &vk::BufferCreateInfo) -> (Buffer, vk::MemoryRequirements) {
        let raw = self.own(raw!(self.device.create_buffer(info, None)));
        (Buffer { raw, size: info.size, ..Buffer::default() }, raw!(self.device.get_buffer_memory_requirements(raw)))
    }

    pub fn bind(&self, buffer: Buffer, memory: vk::DeviceMemory, offset: u64) -> Buffer {
        raw!(self.device.bind_buffer_memory(buffer.raw, memory, offset)).expect("binding a buffer");
        Buffer { memory, ..buffer }
    }

    /// A buffer of `count` words in memory of its own, mapped unless that is [`Memory::Device`].
    pub fn buffer(&self, count: usize, memory: Memory) -> Buffer {
        self.buffer_for(count, memory, Usage::empty())
    }

    pub fn buffer_for(&self, count: usize, memory: Memory, usage: Usage) -> Buffer {
        let (buffer, needs) = self.unbound_buffer(count, usage);
        let mut addressable = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let mut info = self.allocate_info(needs, memory);
        if usage.contains(Usage::SHADER_DEVICE_ADDRESS) {
            info = info.push_next(&mut addressable);
        }
        let buffer = self.bind(buffer, self.own(raw!(self.device.allocate_memory(&info, None))), 0);
        let mapping = if memory == Memory::Device { 0 } else { self.map(buffer.memory, 0, vk::WHOLE_SIZE) };
        Buffer { mapping, ..buffer }
    }

    /// A mapped, coherent buffer that holds `words`.
    pub fn mapped(&self, words: &[u32], usage: Usage) -> Buffer {
        let buffer = self.buffer_for(words.len(), Memory::Coherent, usage);
        buffer.write(0, words);
        buffer
    }

    /// A device-local buffer that holds `words`. The staging buffer is gone on return.
    pub fn upload(&self, words: &[u32], usage: Usage) -> Buffer {
        let buffer = self.buffer_for(words.len(), Memory::Device, usage);
        self.store(&buffer, words);
        buffer
    }

    /// Overwrites the start of `buffer` through a staging buffer that is gone on return.
    pub fn store(&self, buffer: &Buffer, words: &[u32]) {
        let staging = self.mapped(words, Usage::empty());
        self.run(|commands| commands.copy(&staging, 0, buffer, 0, words.len()));
        self.free(staging);
    }

    /// The words of any buffer, by way of a copy.
    pub fn download(&self, buffer: &Buffer) -> Vec<u32> {
        let staging = self.buffer(buffer.count(), Memory::Coherent);
        self.run(|commands| commands.copy(buffer, 0, &staging, 0, buffer.count()));
        let words = staging.read(0, buffer.count());
        self.free(staging);
        words
    }

    /// Destroys a buffer and its memory.
    pub fn free(&self, buffer: Buffer) {
        self.destroy(buffer.raw);
        self.destroy(buffer.memory);
    }

    pub fn flush(&self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        let range = vk::MappedMemoryRange::default().memory(memory).offset(offset).size(size);
        raw!(self.device.flush_mapped_memory_ranges(&[range])).expect("flushing memory");
    }

    pub fn invalidate(&self, memory: vk::DeviceMemory) {
        let range = vk::MappedMemoryRange::default().memory(memory).size(vk::WHOLE_SIZE);
        raw!(self.device.invalidate_mapped_memory_ranges(&[range])).expect("invalidating memory");
    }

    pub fn address(&self, buffer: &Buffer) -> u64 {
        raw!(self.device.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer.raw)))
    }
}
