//! Keeps every host-visible allocation mapped, and carries out the host's writes.

use std::collections::HashMap;

use ash::vk::{self, Handle, MemoryPropertyFlags as Property};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, slots};

pub fn plan(_: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(Some(Box::<Memory>::default()))
}

#[derive(Default)]
struct Memory {
    mappings: HashMap<vk::DeviceMemory, Mapping>,
}

#[derive(Clone, Copy)]
struct Mapping {
    memory: vk::DeviceMemory,
    start: *mut u8,
    size: u64,
    coherent: bool,
}

impl Mapping {
    /// Flushes or invalidates the atoms that hold a range.
    fn synchronise(&self, command: Command, offset: u64, size: usize, below: &mut Below<'_>) -> Result<()> {
        if self.coherent || size == 0 {
            return Ok(());
        }
        let atom = below.driver().physical.properties.limits.non_coherent_atom_size.max(1);
        let (start, end) = (offset / atom * atom, (offset + size as u64).next_multiple_of(atom).min(self.size));
        let mut range = vk::MappedMemoryRange::default().memory(self.memory).offset(start).size(end - start);
        // SAFETY: the range is whole atoms of a mapped allocation.
        unsafe { below.run(command, &slots![below.device(), 1, &raw mut range]) }.map(drop)
    }
}

impl Memory {
    fn mapping(&self, memory: vk::DeviceMemory, offset: u64, size: usize) -> Result<Mapping> {
        match self.mappings.get(&memory) {
            Some(mapping) if offset.checked_add(size as u64).is_some_and(|end| end <= mapping.size) => Ok(*mapping),
            Some(_) => Err(Error::invalid("the host touches memory past the end of its allocation")),
            None => Err(Error::invalid("the host touches memory that it cannot map")),
        }
    }

    unsafe fn allocate(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkAllocateMemory`, and the mapping is as long as the allocation.
        unsafe {
            let info = pass::pointee::<vk::MemoryAllocateInfo>(args[1])?;
            raw::unlink(&mut info.p_next, |link| link == vk::StructureType::IMPORT_MEMORY_HOST_POINTER_INFO_EXT);
            let (size, index) = (info.allocation_size, info.memory_type_index);
            let ty = below.driver().physical.memory.memory_types_as_slice().get(index as usize);
            let properties = ty.ok_or_else(|| Error::lacking(format_args!("memory type {index}")))?.property_flags;
            pass::check(Command::AllocateMemory, below.forward(Command::AllocateMemory, args)?)?;
            if properties.contains(Property::HOST_VISIBLE) {
                let (memory, mut start) = (*pass::pointee(args[3])?, std::ptr::null_mut::<u8>());
                below.run(Command::MapMemory, &slots![args[0], memory, 0, vk::WHOLE_SIZE, 0, &raw mut start])?;
                let mapping = Mapping { memory, start, size, coherent: properties.contains(Property::HOST_COHERENT) };
                // Capture starts from zeroed memory and records only what changes.
                start.write_bytes(0, size as usize);
                mapping.synchronise(Command::FlushMappedMemoryRanges, 0, size as usize, below)?;
                self.mappings.insert(memory, mapping);
            }
        }
        Ok(SUCCESS)
    }
}

impl Pass for Memory {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        matches!(
            command,
            AllocateMemory
                | FreeMemory
                | MapMemory
                | MapMemory2
                | UnmapMemory
                | UnmapMemory2
                | FlushMappedMemoryRanges
                | InvalidateMappedMemoryRanges
        )
    }

    unsafe fn call(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::AllocateMemory => self.allocate(args, below),
                Command::FreeMemory => {
                    self.mappings.remove(&vk::DeviceMemory::from_raw(args[1]));
                    below.forward(command, args)
                }
                _ => Ok(SUCCESS),
            }
        }
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mapping = self.mapping(memory, offset, bytes.len())?;
        // A flush writes whole atoms, so what the device left in the rest of them is fetched first.
        mapping.synchronise(Command::InvalidateMappedMemoryRanges, offset, bytes.len(), below)?;
        // SAFETY: the range was just found to be inside the mapping.
        unsafe { mapping.start.add(offset as usize).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        mapping.synchronise(Command::FlushMappedMemoryRanges, offset, bytes.len(), below)
    }

    fn read_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &mut [u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mapping = self.mapping(memory, offset, bytes.len())?;
        mapping.synchronise(Command::InvalidateMappedMemoryRanges, offset, bytes.len(), below)?;
        // SAFETY: the range was just found to be inside the mapping.
        unsafe { mapping.start.add(offset as usize).copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }
}
