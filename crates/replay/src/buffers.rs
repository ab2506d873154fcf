//! What a pass needs to know of buffers: their sizes, their memory and their device addresses.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_state::ranges::{RangeIndex, sized};

use crate::Result;
use crate::pass::{self, Below};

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
    ///
    /// # Safety
    /// As [`Pass::call`](pass::Pass::call).
    pub unsafe fn forward(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<Vec<Event>> {
        // SAFETY: the caller's promise.
        unsafe { self.forward_with(command, args, below, |_| {}) }
    }

    /// As [`Buffers::forward`]. `adjust` may change a new buffer's create info, once that has been noted.
    ///
    /// # Safety
    /// As [`Pass::call`](pass::Pass::call).
    pub unsafe fn forward_with(
        &mut self,
        command: Command,
        args: &mut Args,
        below: &mut Below<'_>,
        adjust: impl FnOnce(&mut vk::BufferCreateInfo<'_>),
    ) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        // SAFETY: the arguments are this command's. They are read before a lower pass can change them.
        unsafe {
            match command {
                Command::CreateBuffer => {
                    let (info, out) = (*pass::pointee::<vk::BufferCreateInfo>(args[1])?, args[3]);
                    let wide = raw::find::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next);
                    let usage = wide.map_or(info.usage, |it| vk::BufferUsageFlags::from_raw(it.usage.as_raw() as u32));
                    adjust(pass::pointee(args[1])?);
                    pass::check(command, below.forward_raw(command, args)?)?;
                    self.created += 1;
                    let (handle, serial, memory) = (*pass::pointee(out)?, self.created, vk::DeviceMemory::null());
                    let buffer = Buffer { handle, serial, size: info.size, usage, memory, offset: 0, address: 0 };
                    self.by_handle.insert(handle, buffer);
                    events.extend(
                        info.flags.contains(vk::BufferCreateFlags::SPARSE_BINDING).then_some(Event::Usable(buffer)),
                    );
                    return Ok(events);
                }
                Command::BindBufferMemory => {
                    events.extend(self.bind(Handle::from_raw(args[1]), Handle::from_raw(args[2]), args[3]));
                }
                Command::BindBufferMemory2 => {
                    let binds = raw::slice(args[2] as *const vk::BindBufferMemoryInfo, args[1] as u32).iter();
                    events.extend(binds.filter_map(|bind| self.bind(bind.buffer, bind.memory, bind.memory_offset)));
                }
                Command::DestroyBuffer => events.extend(self.remove(Handle::from_raw(args[1]))),
                Command::FreeMemory => {
                    let bound = self.by_memory.remove(&Handle::from_raw(args[1])).unwrap_or_default();
                    events.extend(bound.into_iter().filter_map(|handle| self.remove(handle)));
                }
                _ => {}
            }
            pass::check(command, below.forward_raw(command, args)?)?;
        }
        Ok(events)
    }
}

/// The address that the lower passes give a buffer.
///
/// # Safety
/// The buffer must be live and made for addresses.
pub unsafe fn address_below(buffer: vk::Buffer, below: &mut Below<'_>) -> Result<u64> {
    let mut info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
    // SAFETY: the caller's promise.
    unsafe { below.call(Command::GetBufferDeviceAddress, &crate::slots![below.device(), &raw mut info]) }
}
