//! What a pass needs to know of buffers: their sizes, their memory and their device addresses.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{self, Decoded, Key, Source};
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

    pub fn in_memory(&self, memory: vk::DeviceMemory) -> impl Iterator<Item = &Buffer> {
        self.by_memory.get(&memory).into_iter().flatten().filter_map(|handle| self.get(*handle))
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
        let Call::CreateBuffer(create) = call else {
            let events = self.observe(call);
            return pass::check(call.command(), below.forward(call)?).map(|()| events);
        };
        let info = create.create_info();
        let (size, usage, flags) = (info.size(), usage_of(info), info.flags());
        adjust(info);
        pass::check(call.command(), below.forward(call)?)?;
        Ok(Vec::from_iter(self.add(create.buffer(), size, usage, flags)))
    }

    /// Takes in a call that has its outputs. In a trace that is only read, ids stand for the handles.
    pub fn observe<S: Source>(&mut self, call: typed::Call<S>) -> Vec<Event> {
        use typed::Call;
        match call {
            Call::CreateBuffer(call) => {
                let info = call.create_info();
                Vec::from_iter(self.add(handle_of(call.buffer()), info.size(), usage_of(info), info.flags()))
            }
            Call::BindBufferMemory(it) => {
                Vec::from_iter(self.bind(handle_of(it.buffer()), handle_of(it.memory()), it.memory_offset()))
            }
            Call::BindBufferMemory2(call) => (call.bind_infos().iter())
                .filter_map(|it| self.bind(handle_of(it.buffer()), handle_of(it.memory()), it.memory_offset()))
                .collect(),
            Call::DestroyBuffer(call) => Vec::from_iter(self.remove(handle_of(call.buffer()))),
            Call::FreeMemory(call) => {
                let bound = self.by_memory.remove(&handle_of(call.memory())).unwrap_or_default();
                bound.into_iter().filter_map(|handle| self.remove(handle)).collect()
            }
            _ => Vec::new(),
        }
    }

    fn add(
        &mut self,
        handle: vk::Buffer,
        size: u64,
        usage: vk::BufferUsageFlags,
        flags: vk::BufferCreateFlags,
    ) -> Option<Event> {
        self.created += 1;
        let (serial, memory) = (self.created, vk::DeviceMemory::null());
        let buffer = Buffer { handle, serial, size, usage, memory, offset: 0, address: 0 };
        self.by_handle.insert(handle, buffer);
        flags.contains(vk::BufferCreateFlags::SPARSE_BINDING).then_some(Event::Usable(buffer))
    }
}

/// A handle as it is, or an id in the place of one.
pub fn handle_of<H: Handle>(key: impl Key) -> H {
    H::from_raw(key.key())
}

/// The usage of a new buffer, without the bits that only `VkBufferUsageFlags2` has.
pub fn usage_of<S: Source>(info: view::BufferCreateInfo<S>) -> vk::BufferUsageFlags {
    let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
    wide.map_or(info.usage(), |wide| vk::BufferUsageFlags::from_raw(wide.usage().as_raw() as u32))
}
