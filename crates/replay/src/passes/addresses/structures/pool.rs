//! Device memory for acceleration structures, in a few large buffers.

use ash::vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Property};
use vkreplay_state::ranges::RangeSet;

use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};
use crate::{Error, Result, host_buffer};

/// Of a structure's offset.
const ALIGNMENT: u64 = 256;
const FIRST_BLOCK: u64 = 1 << 20;
const LARGEST_SHARED_BLOCK: u64 = 128 << 20;

#[derive(Clone, Copy)]
pub struct Room {
    pub buffer: vk::Buffer,
    pub offset: u64,
    pub size: u64,
    block: usize,
}

struct Block {
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    free: RangeSet<u64>,
}

#[derive(Default)]
pub struct Pool {
    blocks: Vec<Block>,
}

impl Pool {
    pub fn allocate(&mut self, size: u64, driver: &Driver) -> Result<Room> {
        let size = size.max(1).checked_next_multiple_of(ALIGNMENT);
        let size = size.ok_or_else(|| Error::invalid("an acceleration structure is larger than any memory"))?;
        loop {
            for (index, block) in self.blocks.iter_mut().enumerate().rev() {
                if let Some(offset) = block.free.iter().find(|free| free.end - free.start >= size).map(|it| it.start) {
                    block.free.remove(offset..offset + size);
                    return Ok(Room { buffer: block.buffer, offset, size, block: index });
                }
            }
            self.grow(size.max(LARGEST_SHARED_BLOCK.min(FIRST_BLOCK << self.blocks.len().min(16))), driver)?;
        }
    }

    fn grow(&mut self, size: u64, driver: &Driver) -> Result<()> {
        let usage = Usage::ACCELERATION_STRUCTURE_STORAGE_KHR | Usage::SHADER_DEVICE_ADDRESS;
        let buffer = driver.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage))?;
        // From here on `destroy` takes care of it, whatever fails.
        self.blocks.push(Block { buffer, memory: vk::DeviceMemory::null(), free: RangeSet::new() });
        let (newest, needs) = (self.blocks.len() - 1, driver.get_buffer_memory_requirements(buffer)?);
        let (block, choices) = (&mut self.blocks[newest], [Property::DEVICE_LOCAL, Property::empty()]);
        block.memory = host_buffer::allocate(driver, needs, &choices, vk::MemoryAllocateFlags::DEVICE_ADDRESS)?;
        driver.bind_buffer_memory(buffer, block.memory, 0)?;
        block.free.insert(0..size);
        Ok(())
    }

    /// The device must be done with it.
    pub fn free(&mut self, room: Room) {
        self.blocks[room.block].free.insert(room.offset..room.offset + room.size);
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.blocks.drain(..).try_for_each(|block| driver.destroy(block.buffer).and(driver.destroy(block.memory)))
    }
}
