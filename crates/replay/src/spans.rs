//! Pieces of mapped, addressable device memory for a pass's own data.

use std::collections::HashMap;

use ash::vk;

use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::{Error, Result};

/// No device asks for more, of descriptor sets, binding tables or scratch memory.
const LEAST_SPAN: u64 = 256;
/// A span is aligned to its size, up to this.
const MOST_ALIGNMENT: u64 = 4096;

#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub address: u64,
    pub size: u64,
    /// Which of the buffers it is in. They count up.
    pub block: usize,
}

pub struct Block {
    pub buffer: HostBuffer,
    pub address: u64,
}

/// Hands out spans from the newest of a row of buffers, each twice as large as the last.
pub struct Spans {
    usage: vk::BufferUsageFlags,
    /// The size of the next block, and the most that one may have.
    next_size: u64,
    largest: u64,
    blocks: Vec<Block>,
    used: u64,
    spare: u64,
    /// The addresses of the newest block's free spans, by size.
    free: HashMap<u64, Vec<u64>>,
}

impl Spans {
    pub fn new(usage: vk::BufferUsageFlags, first_size: u64, largest: u64) -> Self {
        let usage = usage | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
        Self { usage, next_size: first_size, largest, blocks: Vec::new(), used: 0, spare: 0, free: HashMap::new() }
    }

    /// Leaves the start of each block unused, though never more than a quarter.
    pub fn sparing(self, bytes: u64) -> Self {
        Self { spare: bytes.min(self.largest / 4), ..self }
    }

    pub fn usage(&self) -> vk::BufferUsageFlags {
        self.usage
    }

    /// Whether the next block would be no larger than the newest.
    pub fn is_largest(&self) -> bool {
        self.next_size > self.largest
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// Its contents are undefined.
    pub fn allocate(&mut self, size: u64, driver: &Driver) -> Result<Span> {
        let size = match size.clamp(LEAST_SPAN, u64::MAX / 2) {
            small @ ..=0x10_0000 => small.next_power_of_two(),
            large => large.next_multiple_of(MOST_ALIGNMENT),
        };
        if size + self.spare + MOST_ALIGNMENT > self.largest {
            return Err(Error::lacking(format_args!("room for {size} bytes of translated data in one buffer")));
        }
        if let Some(address) = self.free.get_mut(&size).and_then(Vec::pop) {
            return Ok(Span { address, size, block: self.blocks.len() - 1 });
        }
        loop {
            if let Some(block) = self.blocks.last() {
                let address = (block.address + self.used).next_multiple_of(size.min(MOST_ALIGNMENT));
                if address + size <= block.address + block.buffer.size() as u64 {
                    self.used = address + size - block.address;
                    return Ok(Span { address, size, block: self.blocks.len() - 1 });
                }
            }
            self.grow(size, driver)?;
        }
    }

    fn grow(&mut self, room: u64, driver: &Driver) -> Result<()> {
        let size = self.next_size.max(room + room / 2 + MOST_ALIGNMENT + self.spare).min(self.largest);
        let buffer = HostBuffer::new(driver, size, self.usage)?;
        let address = buffer.address(driver)?;
        self.blocks.push(Block { buffer, address });
        (self.next_size, self.used) = (size.saturating_mul(2), self.spare);
        self.free.clear();
        Ok(())
    }

    /// Takes back a span that the device is done with.
    pub fn free(&mut self, span: Span) {
        if span.size != 0 && span.block + 1 == self.blocks.len() {
            self.free.entry(span.size).or_default().push(span.address);
        }
    }

    pub fn bytes(&mut self, span: Span) -> &mut [u8] {
        let block = &mut self.blocks[span.block];
        &mut block.buffer.bytes()[(span.address - block.address) as usize..][..span.size as usize]
    }

    /// The device must be idle, and no span may be used afterwards.
    pub fn destroy(&mut self, driver: &Driver) {
        self.free.clear();
        self.blocks.drain(..).for_each(|block| block.buffer.destroy(driver));
    }
}
