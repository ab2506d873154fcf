//! The memory, views and sets that one recording of a command buffer gets beside the program's.

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, MemoryPropertyFlags as Property};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;

use super::objects::Span;
use super::stand_ins::StandIns;
use crate::driver::Driver;
use crate::passes::lowering::catalog::SetLayout;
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
pub struct Place {
    pub buffer: vk::Buffer,
    pub offset: u64,
}

/// Room for a copy of the bytes of a buffer from `origin` on, where that offset is aligned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mirror {
    pub of: vk::Buffer,
    pub origin: u64,
    pub size: u64,
    pub place: Place,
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
    mirrors: FxHashMap<(vk::Buffer, u64, u64), Mirror>,
    /// Room that is named by its purpose and its size.
    named: FxHashMap<(u64, u64), Place>,
    views: FxHashMap<(vk::Buffer, u64, u64, vk::Format), vk::BufferView>,
    pools: Vec<vk::DescriptorPool>,
    /// The pool in use for each layout and variable count, and the sets that it has room for.
    open_pools: FxHashMap<(vk::DescriptorSetLayout, u32), (vk::DescriptorPool, u32)>,
    /// By what they were made from.
    pub sets: FxHashMap<Vec<u64>, vk::DescriptorSet>,
    pub stand_ins: StandIns,
}

impl Scratch {
    pub fn room(&mut self, driver: &Driver, size: u64) -> Result<Place> {
        let too_large = || Error::invalid("a descriptor is larger than any buffer can be");
        let size = size.max(1).checked_next_multiple_of(ALIGNMENT).ok_or_else(too_large)?;
        let index = self.chunks.iter().position(|chunk| chunk.size - chunk.used >= size).unwrap_or(self.chunks.len());
        if index == self.chunks.len() {
            let usual = (FIRST_CHUNK_BYTES << index.min(16)).min(LARGEST_CHUNK_BYTES);
            self.chunks.push(Chunk::new(driver, size.max(usual))?);
        }
        let chunk = &mut self.chunks[index];
        chunk.used += size;
        Ok(Place { buffer: chunk.buffer, offset: chunk.used - size })
    }

    pub fn named_room(&mut self, driver: &Driver, purpose: u64, size: u64) -> Result<Place> {
        if let Some(place) = self.named.get(&(purpose, size)) {
            return Ok(*place);
        }
        let place = self.room(driver, size)?;
        self.named.insert((purpose, size), place);
        Ok(place)
    }

    /// A mirror in which the span starts at an aligned offset.
    pub fn mirror(&mut self, driver: &Driver, span: &Span) -> Result<Mirror> {
        // Long spans, such as all those that reach to the end of the buffer, share a mirror of all of it.
        let is_long = span.size > 16 * ALIGNMENT && span.size >= span.buffer.size / 4;
        let origin = if is_long { span.offset % ALIGNMENT } else { span.offset };
        let (of, size) = (span.buffer.handle, if is_long { span.buffer.size - origin } else { span.size });
        if let Some(mirror) = self.mirrors.get(&(of, origin, size)) {
            return Ok(*mirror);
        }
        let mirror = Mirror { of, origin, size, place: self.room(driver, size)? };
        self.mirrors.insert((of, origin, size), mirror);
        Ok(mirror)
    }

    pub fn view(&mut self, driver: &Driver, place: Place, range: u64, format: vk::Format) -> Result<vk::BufferView> {
        let key = (place.buffer, place.offset, range, format);
        if let Some(view) = self.views.get(&key) {
            return Ok(*view);
        }
        let info =
            vk::BufferViewCreateInfo::default().buffer(place.buffer).offset(place.offset).range(range).format(format);
        // SAFETY: the range is inside one of the chunks.
        let view = unsafe { driver.api.create_buffer_view(&info, None) };
        Ok(*self.views.entry(key).or_insert(view.map_err(Error::from_driver(Command::CreateBufferView))?))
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
        // SAFETY: the layout is live, and the pool was made for it.
        let sets = unsafe { driver.api.allocate_descriptor_sets(&info) };
        Ok(sets.map_err(Error::from_driver(Command::AllocateDescriptorSets))?[0])
    }

    /// Makes all the room free again.
    ///
    /// # Safety
    /// The device must be done with the recording.
    pub unsafe fn reset(&mut self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            self.views.drain().for_each(|(_, view)| driver.api.destroy_buffer_view(view, None));
            self.pools.drain(..).for_each(|pool| driver.api.destroy_descriptor_pool(pool, None));
        }
        self.chunks.iter_mut().for_each(|chunk| chunk.used = 0);
        self.mirrors.clear();
        self.named.clear();
        self.open_pools.clear();
        self.sets.clear();
    }

    /// Whether it holds anything that is worth using again.
    pub fn has_memory(&self) -> bool {
        !self.chunks.is_empty() || !self.stand_ins.is_empty()
    }

    /// # Safety
    /// As [`Scratch::reset`].
    pub unsafe fn destroy(mut self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            self.reset(driver);
            self.stand_ins.destroy(driver);
            self.chunks.iter().for_each(|chunk| chunk.destroy(driver));
        }
    }
}

impl Chunk {
    fn new(driver: &Driver, size: u64) -> Result<Self> {
        let texels = Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER;
        let usage = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER | texels;
        // SAFETY: the device is live, and the memory is made for the buffer.
        unsafe {
            let buffer = driver.api.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage), None);
            let buffer = buffer.map_err(Error::from_driver(Command::CreateBuffer))?;
            let mut chunk = Self { buffer, memory: vk::DeviceMemory::null(), size, used: 0 };
            let needs = driver.api.get_buffer_memory_requirements(buffer);
            let choices = [Property::DEVICE_LOCAL, Property::empty()];
            let bound = host_buffer::allocate(driver, needs, &choices, Default::default()).and_then(|memory| {
                chunk.memory = memory;
                driver.api.bind_buffer_memory(buffer, memory, 0).map_err(Error::from_driver(Command::BindBufferMemory))
            });
            bound.inspect_err(|_| chunk.destroy(driver)).map(|()| chunk)
        }
    }

    unsafe fn destroy(&self, driver: &Driver) {
        // SAFETY: the caller knows that the device is done with it.
        unsafe {
            driver.api.destroy_buffer(self.buffer, None);
            driver.api.free_memory(self.memory, None);
        }
    }
}

/// A pool for sets of one layout, and how many it holds.
fn create_pool(driver: &Driver, layout: &SetLayout, variable_count: u32) -> Result<(vk::DescriptorPool, u32)> {
    let bindings = layout.model.bindings();
    let count = |binding: &vkreplay_model::layout::Binding| binding.count_in_set(variable_count).max(1);
    let sets = (POOL_DESCRIPTORS / bindings.iter().map(count).fold(1, u32::saturating_add)).clamp(1, POOL_SETS);
    let size = |binding| vk::DescriptorPoolSize { descriptor_count: count(binding) * sets, ty: binding.ty };
    let sizes: Vec<_> = bindings.iter().map(size).collect();
    let blocks = bindings.iter().filter(|binding| binding.ty == Type::INLINE_UNIFORM_BLOCK).count() as u32;
    let mut inline =
        vk::DescriptorPoolInlineUniformBlockCreateInfo::default().max_inline_uniform_block_bindings(blocks * sets);
    let mut info = vk::DescriptorPoolCreateInfo::default().max_sets(sets).pool_sizes(&sizes);
    if layout.model.flags.contains(vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL) {
        info = info.flags(vk::DescriptorPoolCreateFlags::UPDATE_AFTER_BIND);
    }
    if blocks > 0 {
        info = info.push_next(&mut inline);
    }
    // SAFETY: the device is live.
    let pool = unsafe { driver.api.create_descriptor_pool(&info, None) };
    Ok((pool.map_err(Error::from_driver(Command::CreateDescriptorPool))?, sets))
}
