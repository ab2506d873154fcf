//! The memory, views and sets that one recording of a command buffer gets beside the program's.

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, MemoryPropertyFlags as Property};
use rustc_hash::FxHashMap;

use super::dummies::DummyImages;
use super::objects::BufferRange;
use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};
use crate::passes::lowering::catalog::{Binding, SetLayout};
use crate::passes::lowering::writes::Write;
use crate::{Error, Result, host_buffer};

/// No device demands more of a descriptor's offset.
pub const ALIGNMENT: u64 = 256;
const FIRST_CHUNK_BYTES: u64 = 128 << 10;
/// Chunks double up to this, so that a recording has few.
const LARGEST_CHUNK_BYTES: u64 = 32 << 20;
/// A pool is for this many sets of one layout, or for as many as have this many descriptors.
const POOL_SETS: u32 = 64;
const POOL_DESCRIPTORS: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub buffer: vk::Buffer,
    pub offset: u64,
}

/// Space for a copy of the bytes of a buffer from `origin` on, in which that byte has an aligned offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AlignedCopy {
    pub of: vk::Buffer,
    pub origin: u64,
    pub size: u64,
    pub location: Location,
}

impl AlignedCopy {
    /// Where a byte of the buffer is, in space at `base` that is laid out like the copy.
    pub fn at(&self, base: Location, offset: u64) -> Location {
        Location { offset: base.offset + (offset - self.origin), ..base }
    }
}

/// What space is for. Each dispatch or render pass uses the same space for the same purpose and size.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    Dummy { written: bool },
    Merged,
    Original(usize),
}

struct Chunk {
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    size: u64,
    used: u64,
}

#[derive(Default)]
pub struct Scratch {
    chunks: Vec<Chunk>,
    copies: FxHashMap<(vk::Buffer, u64, u64), AlignedCopy>,
    by_purpose: FxHashMap<(Purpose, u64), Location>,
    views: FxHashMap<(vk::Buffer, u64, u64, vk::Format), vk::BufferView>,
    pools: Vec<vk::DescriptorPool>,
    /// The pool in use for each layout and variable count, and the sets that it has space for.
    open_pools: FxHashMap<(vk::DescriptorSetLayout, u32), (vk::DescriptorPool, u32)>,
    /// By their layout, the set that they were copied from, and what was written to them.
    pub sets: FxHashMap<(vk::DescriptorSetLayout, vk::DescriptorSet, Vec<Write>), vk::DescriptorSet>,
    pub dummy_images: DummyImages,
}

impl Scratch {
    fn allocate(&mut self, driver: &Driver, size: u64) -> Result<Location> {
        let too_large = || Error::invalid("a descriptor is larger than any buffer can be");
        let size = size.max(1).checked_next_multiple_of(ALIGNMENT).ok_or_else(too_large)?;
        let index = self.chunks.iter().position(|chunk| chunk.size - chunk.used >= size).unwrap_or(self.chunks.len());
        if index == self.chunks.len() {
            let usual = (FIRST_CHUNK_BYTES << index.min(16)).min(LARGEST_CHUNK_BYTES);
            self.chunks.push(Chunk::new(driver, size.max(usual))?);
        }
        let chunk = &mut self.chunks[index];
        chunk.used += size;
        Ok(Location { buffer: chunk.buffer, offset: chunk.used - size })
    }

    pub fn space_for(&mut self, driver: &Driver, purpose: Purpose, size: u64) -> Result<Location> {
        if let Some(location) = self.by_purpose.get(&(purpose, size)) {
            return Ok(*location);
        }
        let location = self.allocate(driver, size)?;
        self.by_purpose.insert((purpose, size), location);
        Ok(location)
    }

    /// A copy in which the range starts at an aligned offset.
    pub fn aligned_copy(&mut self, driver: &Driver, range: &BufferRange) -> Result<AlignedCopy> {
        // Long ranges, such as all those that reach to the end of the buffer, share a copy of all of it.
        let is_long = range.size > 16 * ALIGNMENT && range.size >= range.buffer.size / 4;
        let origin = if is_long { range.offset % ALIGNMENT } else { range.offset };
        let (of, size) = (range.buffer.handle, if is_long { range.buffer.size - origin } else { range.size });
        if let Some(copy) = self.copies.get(&(of, origin, size)) {
            return Ok(*copy);
        }
        let copy = AlignedCopy { of, origin, size, location: self.allocate(driver, size)? };
        self.copies.insert((of, origin, size), copy);
        Ok(copy)
    }

    pub fn view(&mut self, driver: &Driver, at: Location, range: u64, format: vk::Format) -> Result<vk::BufferView> {
        let key = (at.buffer, at.offset, range, format);
        if let Some(view) = self.views.get(&key) {
            return Ok(*view);
        }
        let info = vk::BufferViewCreateInfo::default().buffer(at.buffer).offset(at.offset).range(range).format(format);
        Ok(*self.views.entry(key).or_insert(driver.create_buffer_view(&info)?))
    }

    pub fn allocate_set(
        &mut self,
        driver: &Driver,
        layout: &SetLayout,
        variable_count: u32,
    ) -> Result<vk::DescriptorSet> {
        let (pool, left) = self.open_pools.entry((layout.handle, variable_count)).or_default();
        if *left == 0 {
            (*pool, *left) = create_pool(driver, layout, variable_count)?;
            self.pools.push(*pool);
        }
        *left -= 1;
        let (layouts, counts) = ([layout.handle], [variable_count]);
        let mut variable = vk::DescriptorSetVariableDescriptorCountAllocateInfo::default().descriptor_counts(&counts);
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(*pool).set_layouts(&layouts);
        let info = if matches!(variable_count, 0 | u32::MAX) { info } else { info.push_next(&mut variable) };
        Ok(driver.allocate_descriptor_sets(&info)?[0])
    }

    /// Makes all the space free again. The device must be done with the recording.
    pub fn reset(&mut self, driver: &Driver) -> Result<()> {
        self.chunks.iter_mut().for_each(|chunk| chunk.used = 0);
        self.copies.clear();
        self.by_purpose.clear();
        self.open_pools.clear();
        self.sets.clear();
        self.views.drain().try_for_each(|(_, view)| driver.destroy(view))?;
        self.pools.drain(..).try_for_each(|pool| driver.destroy(pool))
    }

    /// Whether it holds anything that is worth using again.
    pub fn has_memory(&self) -> bool {
        !self.chunks.is_empty() || !self.dummy_images.is_empty()
    }

    /// The device must be done with the recording.
    pub fn destroy(mut self, driver: &Driver) -> Result<()> {
        self.reset(driver)?;
        self.dummy_images.destroy(driver)?;
        self.chunks.iter().try_for_each(|chunk| chunk.destroy(driver))
    }
}

impl Chunk {
    fn new(driver: &Driver, size: u64) -> Result<Self> {
        let texels = Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER;
        let usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER | texels;
        let buffer = driver.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage))?;
        let mut chunk = Self { buffer, memory: vk::DeviceMemory::null(), size, used: 0 };
        let bound = driver.get_buffer_memory_requirements(buffer).and_then(|needs| {
            let choices = [Property::DEVICE_LOCAL, Property::empty()];
            chunk.memory = host_buffer::allocate(driver, needs, &choices, Default::default())?;
            driver.bind_buffer_memory(buffer, chunk.memory, 0)
        });
        if bound.is_err() {
            chunk.destroy(driver)?;
        }
        bound.map(|()| chunk)
    }

    fn destroy(&self, driver: &Driver) -> Result<()> {
        driver.destroy(self.buffer)?;
        driver.destroy(self.memory)
    }
}

/// A pool for sets of one layout, and how many it holds.
fn create_pool(driver: &Driver, layout: &SetLayout, variable_count: u32) -> Result<(vk::DescriptorPool, u32)> {
    let bindings = layout.definition.bindings();
    let count = |binding: &Binding| binding.count_in_set(variable_count).max(1);
    let sets = (POOL_DESCRIPTORS / bindings.iter().map(count).fold(1, u32::saturating_add)).clamp(1, POOL_SETS);
    let size = |binding| vk::DescriptorPoolSize { descriptor_count: count(binding) * sets, ty: binding.ty };
    let sizes: Vec<_> = bindings.iter().map(size).collect();
    let blocks = bindings.iter().filter(|binding| binding.ty == Type::INLINE_UNIFORM_BLOCK).count() as u32;
    let mut inline =
        vk::DescriptorPoolInlineUniformBlockCreateInfo::default().max_inline_uniform_block_bindings(blocks * sets);
    let mut info = vk::DescriptorPoolCreateInfo::default().max_sets(sets).pool_sizes(&sizes);
    if layout.definition.flags.contains(vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL) {
        info = info.flags(vk::DescriptorPoolCreateFlags::UPDATE_AFTER_BIND);
    }
    if blocks > 0 {
        info = info.push_next(&mut inline);
    }
    Ok((driver.create_descriptor_pool(&info)?, sets))
}
