//! The next layer down, as the snapshot code sees it.

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::native::Resolver;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::Level;
use vkreplay_formats::{Command, Id};
use vkreplay_snapshot::{Driver, Reading};

use crate::objects::Objects;
use crate::owner::{Device, Owner, key_of};

/// For use while no other thread can destroy the devices that it is asked about.
pub struct Next<'a> {
    pub objects: &'a Objects,
    pub reads_swapchains: bool,
}

impl<'a> Next<'a> {
    pub fn new(objects: &'a Objects) -> Self {
        Self { objects, reads_swapchains: false }
    }

    fn device(&self, id: Id) -> Option<&'a Device> {
        // SAFETY: the id is a device's, and the table has only live handles.
        unsafe { Owner::of(self.objects.handle(id)?) }?.device()
    }
}

impl Resolver for Next<'_> {
    fn handle(&self, _: ObjectType, id: Id) -> Option<u64> {
        self.objects.handle(id)
    }
}

impl Driver for Next<'_> {
    fn handle(&self, _: ObjectType, id: Id) -> Option<u64> {
        self.objects.handle(id)
    }

    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Option<u64> {
        let device = self.objects.handle(device)?;
        // SAFETY: the caller vouches for the arguments. The loader gives a command buffer its dispatch pointer only
        // on the way up, which these never take, and the layers below need it.
        unsafe {
            let owner = Owner::of(if command.def().level == Level::Instance { args[0] } else { device })?;
            let result = owner.table.call(command, args)?;
            if command == Command::AllocateCommandBuffers && result == 0 {
                let count = (*(args[1] as *const vk::CommandBufferAllocateInfo)).command_buffer_count;
                raw::slice(args[2] as *const *mut usize, count).iter().for_each(|commands| **commands = key_of(device));
            }
            Some(result)
        }
    }

    fn read_mapped(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        self.device(device).is_some_and(|device| device.memory.read(memory, offset, bytes))
    }

    fn read_uncached(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        // Only a long read is declined for being slow.
        const PIECE: usize = 4096;
        let mut pieces = bytes.chunks_mut(PIECE).zip((offset..).step_by(PIECE));
        pieces.all(|(piece, offset)| self.read_mapped(device, memory, offset, piece))
    }

    unsafe fn read_own(&mut self, device: Id, memory: u64, bytes: &mut [u8]) -> bool {
        let (Some(Device { next, .. }), memory) = (self.device(device), vk::DeviceMemory::from_raw(memory)) else {
            return false;
        };
        // SAFETY: the memory is host-visible, not mapped, and long enough.
        unsafe {
            let Ok(start) = next.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()) else { return false };
            let whole = vk::MappedMemoryRange::default().memory(memory).size(vk::WHOLE_SIZE);
            let is_fresh = next.invalidate_mapped_memory_ranges(&[whole]).is_ok();
            bytes.copy_from_slice(std::slice::from_raw_parts(start.cast(), bytes.len()));
            next.unmap_memory(memory);
            is_fresh
        }
    }

    fn reading_of_presentable(&self, is_acquired: bool) -> Reading {
        match (self.reads_swapchains, is_acquired) {
            (false, _) => Reading::Never,
            (true, false) => Reading::WhenAcquired,
            (true, true) => Reading::Now,
        }
    }
}
