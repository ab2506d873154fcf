//! Addressable device memory that lasts as long as a recording, and that the host never touches.

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};
use crate::{Error, Result, host_buffer};

const LEAST_BLOCK: u64 = 1 << 20;

struct Block {
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    address: u64,
    size: u64,
    /// The memory types that it was asked to be in.
    types: u32,
    is_taken: bool,
}

/// The blocks that one recording has, by their indices, and how much of the last is in use.
#[derive(Default)]
pub struct Claim {
    blocks: Vec<usize>,
    used: u64,
}

pub struct Scratch {
    /// As `VkBufferUsageFlags2`.
    usage: u64,
    blocks: Vec<Block>,
}

impl Scratch {
    pub fn new(usage: u64) -> Self {
        Self { usage: usage | u64::from(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS.as_raw()), blocks: Vec::new() }
    }

    /// Gives the address of such memory.
    pub fn take(&mut self, claim: &mut Claim, needs: vk::MemoryRequirements, driver: &Driver) -> Result<u64> {
        let place = |block: &Block, used: u64| {
            let start = (block.address + used).checked_next_multiple_of(needs.alignment.max(1))?;
            let used = (start - block.address).checked_add(needs.size)?;
            (block.types == needs.memory_type_bits && used <= block.size).then_some((start, used))
        };
        let mut found = claim.blocks.last().and_then(|index| place(&self.blocks[*index], claim.used));
        if found.is_none() {
            let spare = self.blocks.iter().enumerate().filter(|(_, it)| !it.is_taken && place(it, 0).is_some());
            let index = match spare.min_by_key(|(_, block)| block.size) {
                Some((index, _)) => index,
                // Blocks grow, so that a recording with many streams takes few allocations.
                None => self.grow(needs, LEAST_BLOCK << claim.blocks.len().min(7), driver)?,
            };
            self.blocks[index].is_taken = true;
            claim.blocks.push(index);
            found = place(&self.blocks[index], 0);
        }
        let (address, used) = found.ok_or_else(|| too_large(needs))?;
        claim.used = used;
        Ok(address)
    }

    fn grow(&mut self, needs: vk::MemoryRequirements, least: u64, driver: &Driver) -> Result<usize> {
        let size = needs.size.saturating_add(needs.alignment).max(least);
        // With a few sizes for each power of two, a block soon fits again.
        let size = size.checked_next_multiple_of(1 << (size.ilog2() - 2)).ok_or_else(|| too_large(needs))?;
        let mut wide =
            vk::BufferUsageFlags2CreateInfoKHR::default().usage(vk::BufferUsageFlags2KHR::from_raw(self.usage));
        let info = vk::BufferCreateInfo::default().size(size);
        let info = match i32::try_from(self.usage) {
            Ok(usage) => info.usage(vk::BufferUsageFlags::from_raw(usage as u32)),
            Err(_) => info.push_next(&mut wide),
        };
        let (buffer, types, index) = (driver.create_buffer(&info)?, needs.memory_type_bits, self.blocks.len());
        // It is listed at once, and as taken, so that it is destroyed and never used if the rest fails.
        self.blocks.push(Block { buffer, memory: vk::DeviceMemory::null(), address: 0, size, types, is_taken: true });
        let block = &mut self.blocks[index];
        let mut own = driver.get_buffer_memory_requirements(buffer)?;
        own.memory_type_bits &= types;
        let choices = [Property::DEVICE_LOCAL, Property::empty()];
        block.memory = host_buffer::allocate(driver, own, &choices, vk::MemoryAllocateFlags::DEVICE_ADDRESS)?;
        driver.bind_buffer_memory(buffer, block.memory, 0)?;
        block.address = driver.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer))?;
        Ok(index)
    }

    /// The device must be done with the recording.
    pub fn release(&mut self, claim: Claim) {
        claim.blocks.into_iter().for_each(|index| self.blocks[index].is_taken = false);
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.blocks.drain(..).try_for_each(|block| driver.destroy(block.buffer).and(driver.destroy(block.memory)))
    }
}

fn too_large(needs: vk::MemoryRequirements) -> Error {
    Error::lacking(format_args!("room for {} bytes of generated commands", needs.size))
}
