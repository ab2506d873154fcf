//! The next layer down, as the snapshot code sees it.

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::native::Resolver;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::Level;
use vkreplay_formats::typed::{Call, Outgoing};
use vkreplay_formats::{Command, Id};
use vkreplay_snapshot::{Driver, Reading};

use crate::layer_data::LayerData;
use crate::objects::Objects;

/// For use while no other thread can destroy the devices that it is asked about.
pub struct NextLayer<'a> {
    pub objects: &'a Objects,
    pub reads_swapchains: bool,
}

impl<'a> NextLayer<'a> {
    pub fn new(objects: &'a Objects) -> Self {
        Self { objects, reads_swapchains: false }
    }

    fn device(&self, id: Id) -> Option<&'a LayerData> {
        // SAFETY: the id is a device's, and the table has only live handles.
        unsafe { LayerData::of(self.objects.handle(id)?) }
    }
}

impl Resolver for NextLayer<'_> {
    fn handle(&self, _: ObjectType, id: Id) -> Option<u64> {
        self.objects.handle(id)
    }
}

impl Driver for NextLayer<'_> {
    fn handle(&self, _: ObjectType, id: Id) -> Option<u64> {
        self.objects.handle(id)
    }

    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Option<u64> {
        let device = &self.device(device)?.context;
        let context = if command.def().level == Level::Instance { &device.physical.as_ref()?.0 } else { device };
        // SAFETY: a driver is given arguments that are valid for the command.
        context.call_unseen(unsafe { Call::native(command, args) })
    }

    fn read_mapped(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        self.device(device)
            .and_then(|data| data.device.as_ref())
            .is_some_and(|device| device.memory.read(memory, offset, bytes))
    }

    fn read_uncached(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        // Only a long read is declined for being slow.
        const PIECE: usize = 4096;
        let mut pieces = bytes.chunks_mut(PIECE).zip((offset..).step_by(PIECE));
        pieces.all(|(piece, offset)| self.read_mapped(device, memory, offset, piece))
    }

    unsafe fn read_own(&mut self, device: Id, memory: u64, bytes: &mut [u8]) -> bool {
        let (Some(LayerData { context, .. }), memory) = (self.device(device), vk::DeviceMemory::from_raw(memory))
        else {
            return false;
        };
        let Ok(start) = context.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()) else { return false };
        let whole = vk::MappedMemoryRange::default().memory(memory).size(vk::WHOLE_SIZE);
        let is_fresh = context.invalidate_mapped_memory_ranges(&[whole]).is_ok();
        // SAFETY: the whole allocation is mapped, and is no shorter than `bytes`.
        bytes.copy_from_slice(unsafe { std::slice::from_raw_parts(start, bytes.len()) });
        context.unmap_memory(memory).is_ok() && is_fresh
    }

    fn reading_of_presentable(&self, is_acquired: bool) -> Reading {
        match (self.reads_swapchains, is_acquired) {
            (false, _) => Reading::Never,
            (true, false) => Reading::WhenAcquired,
            (true, true) => Reading::Now,
        }
    }
}
