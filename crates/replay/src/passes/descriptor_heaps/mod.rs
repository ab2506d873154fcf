//! Gives the driver descriptor heaps of replay's own, with this device's descriptors in them.
//!
//! The program's heaps keep the captured bytes, and the driver never reads them as heaps. Each one that is bound gets a
//! real [`heap`], in a [`layout`] that is fixed before the first pipeline is made. Before work starts, the bytes that have
//! changed go through [`translation`], which looks each possible descriptor up among the [`meanings`]. Shaders and their
//! [`mappings`] are changed only where the layout is not the captured one, or where the driver would follow an address.

mod alignments;
mod borders;
mod commands;
mod descriptors;
mod heap;
mod layout;
mod mappings;
mod meanings;
mod planning;
mod raw;
mod shaders;
mod state;
mod translation;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_state::heap::{BUFFER_USAGE, Kind};

pub use self::planning::plan;
use self::shaders::Adapter;
use self::state::DescriptorHeaps;
use crate::Result;
use crate::buffers::{Buffers, Event};
use crate::pass::{self, Below, Call, Pass, SUCCESS, Structure};
use crate::passes::moved::mirror::{Place, Writer};

impl DescriptorHeaps {
    fn buffer_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let freed = if let Call::FreeMemory(call) = call { Some(call.memory()) } else { None };
        for event in self.buffers.forward(call, below)? {
            let (Event::Usable(buffer) | Event::Gone(buffer)) = event;
            if !buffer.usage.contains(BUFFER_USAGE) {
                continue;
            }
            let place = Place::of(&buffer);
            match event {
                _ if buffer.memory != vk::DeviceMemory::null() => {}
                Event::Usable(_) => self.mirror.allocate(place.memory, buffer.size, false),
                Event::Gone(_) => self.mirror.free(place.memory),
            }
            if let Event::Usable(_) = event {
                self.mirror.watched(place.memory).into_iter().for_each(|it| it.insert(buffer.handle, buffer.extent()));
                continue;
            }
            self.mirror.watched(place.memory).into_iter().for_each(|watched| watched.remove(buffer.handle));
            self.heaps.iter_mut().for_each(|heap| _ = heap.source.take_if(|(handle, _)| *handle == buffer.handle));
            self.drop_idle_heaps(below);
        }
        freed.into_iter().for_each(|memory| self.mirror.free(memory));
        Ok(())
    }

    fn shader_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let mut adapter = Adapter {
            layouts: &self.layouts,
            captured: &self.captured,
            has_same_sizes: self.captured == self.real,
            has_int64: self.has_int64,
            lookups: &self.lookups,
            borders: &mut self.borders,
        };
        adapter.call(call, &mut self.modules, below)
    }

    fn object_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::WriteResourceDescriptorsEXT(_) | Call::WriteSamplerDescriptorsEXT(_) => {
                return self.learn_descriptors(call, below).map(|()| SUCCESS);
            }
            Call::RegisterCustomBorderColorEXT(call) => {
                self.borders.register(call);
                return Ok(SUCCESS);
            }
            Call::UnregisterCustomBorderColorEXT(call) => {
                self.borders.unregister(call.index());
                return Ok(SUCCESS);
            }
            Call::AllocateMemory(allocate) => {
                let info = allocate.allocate_info();
                let (size, is_mappable) =
                    (info.allocation_size(), self.mappable.get(info.memory_type_index() as usize) == Some(&true));
                pass::check(call.command(), below.forward(call)?)?;
                self.mirror.allocate(allocate.memory(), size, is_mappable);
                return Ok(SUCCESS);
            }
            Call::GetBufferDeviceAddress(call) => {
                let (buffer, address) = (call.info().buffer(), below.forward(call)?);
                self.buffers.set_address(buffer, address);
                return Ok(address);
            }
            Call::CreateSampler(call) => _ = self.borders.translate(call.create_info(), below)?,
            // The flag for heaps has the value of the one for descriptor buffers.
            Call::CreateImage(call) => call
                .create_info()
                .edit(|info| info.flags &= !vk::ImageCreateFlags::DESCRIPTOR_BUFFER_CAPTURE_REPLAY_EXT),
            Call::DestroyImage(call) => self.meanings[Kind::Resource as usize].forget(call.image()),
            Call::DestroyTensorARM(call) => self.meanings[Kind::Resource as usize].forget(call.tensor()),
            Call::CmdPushDataEXT(call) => {
                let info = call.push_data_info();
                let end = u64::from(info.offset()) + info.data().address().len() as u64;
                if let Some(most) = self.most_push_data.filter(|most| end > *most) {
                    return Err(crate::Error::lacking(format_args!("maxPushDataSize of {end} (it has {most})")));
                }
            }
            _ => {}
        }
        below.forward(call)
    }
}

impl Pass for DescriptorHeaps {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            WriteResourceDescriptorsEXT | WriteSamplerDescriptorsEXT => true,
            RegisterCustomBorderColorEXT | UnregisterCustomBorderColorEXT | CreateSampler => true,
            AllocateMemory | GetBufferDeviceAddress | DestroyImage | DestroyTensorARM => true,
            CreateImage => self.has_opaque_images,
            CmdPushDataEXT => self.most_push_data.is_some(),
            _ => {
                Buffers::follows(command)
                    || shaders::follows(command)
                    || commands::is_recorded(command)
                    || commands::starts_work(command)
            }
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call.command() {
            command if commands::is_recorded(command) => self.record(call, below),
            command if commands::starts_work(command) => self.start_work(call, below),
            command if Buffers::follows(command) => self.buffer_call(call, below).map(|()| SUCCESS),
            command if shaders::follows(command) => self.shader_call(call, below),
            _ => self.object_call(call, below),
        }
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        below.write_memory(memory, offset, bytes)?;
        let (place, size) = (Place { memory, offset }, bytes.len() as u64);
        let is_watched = self.mirror.watched_part(place, size).is_some();
        if is_watched {
            self.note_write(place, size);
        }
        self.mirror.write(place, bytes, Writer::Host, is_watched, below)
    }

    fn device_wrote(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<bool> {
        const PIECE: usize = 4096;
        let mut has_changed = false;
        for (start, piece) in (offset..).step_by(PIECE).zip(bytes.chunks(PIECE)) {
            let place = Place { memory, offset: start };
            if self.mirror.take_in(place, piece, below)? {
                self.note_write(place, piece.len() as u64);
                has_changed = true;
            }
        }
        Ok(below.device_wrote(memory, offset, bytes)? || has_changed)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.heaps.drain(..).for_each(|heap| heap.destroy(below.driver()));
        self.borders.destroy(below)
    }
}
