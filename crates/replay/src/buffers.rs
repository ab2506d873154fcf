//! What a pass needs to know of buffers: their sizes, their memory and their device addresses.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::ranges::{RangeIndex, sized};

use crate::Result;
use crate::pass::{self, Below, Call, Structure, view};

#[derive(Clone, Copy, Debug)]
pub struct Buffer {
    pub handle: vk::Buffer,
    /// Tells it from a later buffer with the same handle.
    pub serial: u64,
    pub size: u64,
    pub usage: vk::BufferUsageFlags,
    /// Null until it is bound, and for ever if it is sparse.
    pub memory: vk::DeviceMemory,
    pub offset: u64,
    /// As the pass [gave](Buffers::set_address) it, or zero.
    pub address: u64,
}

impl Buffer {
    pub fn addresses(&self) -> Range<u64> {
        sized(self.address, if self.address == 0 { 0 } else { self.size })
    }

    /// Its place in its memory.
    pub fn extent(&self) -> Range<u64> {
        sized(self.offset, self.size)
    }
}

pub enum Event {
    /// It has memory now, or it is sparse and new.
    Usable(Buffer),
    /// It was destroyed, or its memory was freed.
    Gone(Buffer),
}

#[derive(Default)]
pub struct Buffers {
    by_handle: HashMap<vk::Buffer, Buffer>,
    by_memory: HashMap<vk::DeviceMemory, HashSet<vk::Buffer>>,
    by_address: RangeIndex<vk::Buffer>,
    created: u64,
}

impl Buffers {
    /// The commands to give to [`Buffers::forward`].
    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(command, CreateBuffer | DestroyBuffer | BindBufferMemory | BindBufferMemory2 | FreeMemory)
    }

    pub fn get(&self, handle: vk::Buffer) -> Option<&Buffer> {
        self.by_handle.get(&handle)
    }

    pub fn all(&self) -> impl Iterator<Item = &Buffer> {
        self.by_handle.values()
    }

    /// Of the buffers that hold an address, the one that reaches furthest.
    pub fn at(&self, address: u64) -> Option<&Buffer> {
        self.get(self.by_address.furthest(address)?.key)
    }

    pub fn overlapping(&self, addresses: Range<u64>) -> impl Iterator<Item = &Buffer> {
        self.by_address.overlapping(addresses).filter_map(|(handle, _)| self.get(handle))
    }

    pub fn set_address(&mut self, handle: vk::Buffer, address: u64) -> Option<Buffer> {
        let buffer = self.by_handle.get_mut(&handle)?;
        buffer.address = address;
        self.by_address.insert(handle, buffer.addresses());
        Some(*buffer)
    }

    fn bind(&mut self, handle: vk::Buffer, memory: vk::DeviceMemory, offset: u64) -> Option<Event> {
        let buffer = self.by_handle.get_mut(&handle)?;
        (buffer.memory, buffer.offset) = (memory, offset);
        self.by_memory.entry(memory).or_default().insert(handle);
        Some(Event::Usable(*buffer))
    }

    fn remove(&mut self, handle: vk::Buffer) -> Option<Event> {
        let buffer = self.by_handle.remove(&handle)?;
        self.by_address.remove(handle);
        if let Some(bound) = self.by_memory.get_mut(&buffer.memory) {
            bound.remove(&handle);
        }
        Some(Event::Gone(buffer))
    }

    /// Sends a call down, and says what became of which buffers. An error from the driver is an error.
    pub fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<Vec<Event>> {
        self.forward_with(call, below, |_| {})
    }

    /// As [`Buffers::forward`]. `adjust` may change a new buffer's create info, once that has been noted.
    pub fn forward_with(
        &mut self,
        call: Call<'_>,
        below: &mut Below<'_>,
        adjust: impl FnOnce(view::BufferCreateInfo<Decoded<'_>>),
    ) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        match call {
            Call::CreateBuffer(create) => {
                let info = create.create_info();
                let (size, usage, flags) = (info.size(), usage_of(info), info.flags());
                adjust(info);
                pass::check(call.command(), below.forward(call)?)?;
                self.created += 1;
                let (handle, serial, memory) = (create.buffer(), self.created, vk::DeviceMemory::null());
                let buffer = Buffer { handle, serial, size, usage, memory, offset: 0, address: 0 };
                self.by_handle.insert(handle, buffer);
                events.extend(flags.contains(vk::BufferCreateFlags::SPARSE_BINDING).then_some(Event::Usable(buffer)));
                return Ok(events);
            }
            Call::BindBufferMemory(bind) => {
                events.extend(self.bind(bind.buffer(), bind.memory(), bind.memory_offset()))
            }
            Call::BindBufferMemory2(call) => {
                let binds = call.bind_infos().iter();
                events.extend(binds.filter_map(|bind| self.bind(bind.buffer(), bind.memory(), bind.memory_offset())));
            }
            Call::DestroyBuffer(call) => events.extend(self.remove(call.buffer())),
            Call::FreeMemory(call) => {
                let bound = self.by_memory.remove(&call.memory()).unwrap_or_default();
                events.extend(bound.into_iter().filter_map(|handle| self.remove(handle)));
            }
            _ => {}
        }
        pass::check(call.command(), below.forward(call)?)?;
        Ok(events)
    }
}

/// The usage of a new buffer, without the bits that only `VkBufferUsageFlags2` has.
pub fn usage_of(info: view::BufferCreateInfo<Decoded<'_>>) -> vk::BufferUsageFlags {
    let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
    wide.map_or(info.usage(), |wide| vk::BufferUsageFlags::from_raw(wide.usage().as_raw() as u32))
}
