//! Making, mapping and freeing allocations.

use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Flags};
use vkreplay_formats::dispatch::returned;
use vkreplay_formats::typed::{Call, List, Native, Outgoing, Structure, view};
use vkreplay_formats::{Command, Id, pages};
use vkreplay_state::sharing::{MEMORY_EXTENSION, is_shared_memory};

use super::address_space::IS_SCARCE;
use super::device::Memory;
use super::mapping::{Mapping, NonCoherent, Reach};
use super::resources::Allocation;
use super::spans::Span;
use super::ticker;
use super::tracker::{MapRequest, Piece};
use crate::call::Intercepted;
use crate::locks::lock;
use crate::worker;

/// A larger allocation is zeroed page by page, as it is used.
const ZEROED_AT_ONCE: usize = 1 << 20;

/// The addresses that an allocation imports.
fn imported(info: view::MemoryAllocateInfo<Native<'_>>) -> Option<Span> {
    let import = info.chained::<view::ImportMemoryHostPointerInfoEXT>().filter(|it| !it.handle_type().is_empty())?;
    let start = import.raw().p_host_pointer.expose_provenance();
    Some(start..start.checked_add(info.allocation_size().try_into().ok()?)?)
}

impl Memory {
    /// Has the driver import memory of the layer's, so that the program's own can serve as the shadow.
    pub(super) fn replace_import(
        &self,
        call: &mut Intercepted<'_>,
        info: view::MemoryAllocateInfo<Native<'_>>,
    ) -> Result<(), String> {
        let Some(addresses) = imported(info) else { return Ok(()) };
        let stand_in = self.tracker.lock().stand_in(&addresses)?;
        call.change()
            .edit(|import: &mut vk::ImportMemoryHostPointerInfoEXT| import.p_host_pointer = stand_in as *mut _);
        Ok(())
    }

    /// For an allocation that has succeeded.
    pub(super) fn note_allocation(
        self: &Arc<Self>,
        call: &mut Intercepted<'_>,
        made: view::AllocateMemory<Native<'_>>,
    ) {
        let (info, memory) = (made.allocate_info(), made.memory());
        if is_shared_memory(info) && self.context.enables(MEMORY_EXTENSION) {
            return;
        }
        let stand_in = if let Call::AllocateMemory(sent) = call.sent() { imported(sent.allocate_info()) } else { None };
        let (id, import) = (self.context.id(memory), imported(info));
        let pieces = match &import {
            Some(addresses) => {
                let Some(stand_in) = stand_in.filter(|sent| sent != addresses && !sent.is_empty()) else { return };
                let mut tracker = self.tracker.lock();
                let (pieces, aliases) = tracker.import(id, self.context.scope.device, addresses, stand_in.start);
                for it in aliases {
                    call.thread.record(|producer, _| {
                        producer.publish_memory_alias(id, it.offset, it.other, it.other_offset, it.size)
                    });
                }
                self.start_ticker();
                pieces
            }
            None => match self.map_whole(memory, info) {
                Some((driver, is_zeroed)) => {
                    vec![self.tracker.lock().add(id, self.context.scope.device, driver, is_zeroed)]
                }
                None => return,
            },
        };
        lock(&self.resources).allocations.insert(id, Allocation { pieces, import: import.map(|it| it.start) });
    }

    /// Maps a new allocation if the host can see it, and says whether it could be zeroed cheaply.
    fn map_whole(
        &self,
        memory: vk::DeviceMemory,
        info: view::MemoryAllocateInfo<Native<'_>>,
    ) -> Option<(Mapping, bool)> {
        let flags = self.types.memory_types.get(info.memory_type_index() as usize)?.property_flags;
        if !flags.contains(Flags::HOST_VISIBLE) {
            return None;
        }
        let (size, atom) =
            (usize::try_from(info.allocation_size()).ok()?, self.limits.non_coherent_atom_size.max(1) as usize);
        let non_coherent =
            (!flags.contains(Flags::HOST_COHERENT)).then(|| NonCoherent { device: self.context.clone(), memory, atom });
        let is_cached = flags.contains(Flags::HOST_CACHED);
        // SAFETY: nothing else knows of the allocation yet. The mapping has its size, and lasts until it is freed.
        unsafe {
            let can_give_back = self.may_be_software && non_coherent.is_none();
            let mut mapping = Mapping::of(&self.context, memory, size, is_cached, non_coherent)?;
            if size <= ZEROED_AT_ONCE {
                mapping.zero(&(0..size));
                mapping.flush();
            }
            let give_back = |it: Reach| pages::give_back(std::slice::from_raw_parts_mut(it.start as *mut u8, size));
            let is_zeroed = size <= ZEROED_AT_ONCE || (can_give_back && mapping.try_reach().is_some_and(give_back));
            Some((mapping, is_zeroed))
        }
    }

    fn start_ticker(self: &Arc<Self>) {
        let memory = Arc::downgrade(self);
        self.ticker.call_once(|| drop(worker::spawn("vkreplay-memory", move || ticker::run(&memory))));
    }

    /// Comes before the driver frees it.
    pub(super) fn free(&self, memory: Id) {
        let Some(Allocation { pieces, import }) = lock(&self.resources).allocations.remove(&memory) else { return };
        self.own_payloads().into_iter().for_each(|mut payloads| payloads.remove(memory));
        for Piece { shadow, .. } in pieces {
            self.tracker.with_no_reader(shadow, |tracker| match import {
                Some(_) => tracker.release_import(memory, shadow),
                None => tracker.remove(shadow),
            });
        }
    }

    pub(super) fn free_all(&self) {
        let all = Vec::from_iter(lock(&self.resources).allocations.keys().copied());
        all.into_iter().for_each(|memory| self.free(memory));
    }

    /// The allocation's shadow, or where the program has it already. `None` if it is not tracked.
    fn shadow_of(&self, memory: vk::DeviceMemory) -> Option<Result<Piece, usize>> {
        let (memory, resources) = (self.context.id(memory), lock(&self.resources));
        let Allocation { pieces, import } = resources.allocations.get(&memory)?;
        Some(import.map_or(Ok(pieces.first()?.clone()), Err))
    }

    /// Carries out either form of `vkMapMemory`.
    pub(super) fn map(self: &Arc<Self>, call: &mut Intercepted<'_>) -> Result<(), String> {
        let (memory, offset, size, address, output) = match call.typed {
            Call::MapMemory(it) => (it.memory(), it.offset(), it.size(), None, it.data_ptr()),
            Call::MapMemory2(it) => {
                let info = it.memory_map_info();
                let placed = info.chained::<view::MemoryMapPlacedInfoEXT>();
                let placed = placed.filter(|_| info.flags().contains(vk::MemoryMapFlags::PLACED_EXT));
                (
                    info.memory(),
                    info.offset(),
                    info.size(),
                    placed.map(|it| it.raw().p_placed_address.addr()),
                    it.data_ptr(),
                )
            }
            _ => return Ok(()),
        };
        let (shadow, address) = match self.map_payload(memory, address.is_some()) {
            Some(None) => return Ok(()),
            Some(Some(start)) => (Err(start), None),
            None => (self.shadow_of(memory).ok_or("the program maps memory that the layer could not map")?, address),
        };
        let mapped = match shadow {
            Ok(Piece { shadow, .. }) => {
                let (alignment, may_place) =
                    (self.limits.min_memory_map_alignment, self.context.enables("VK_EXT_map_memory_placed"));
                let request = MapRequest { offset, size, alignment, may_place, address };
                let mapped = self.tracker.lock().map(self.tracker, shadow, &request, &mut call.thread.writes());
                if matches!(mapped, Ok(None)) && address.is_none() {
                    return Err(self.hand_to_driver(memory));
                }
                self.start_ticker();
                mapped.and_then(|it| {
                    it.map(|(pointer, stale)| self.tracker.pull(shadow, &stale).map(|()| pointer)).transpose()
                })
            }
            // Vulkan does not let imported memory be placed.
            Err(import) => Ok(address.is_none().then_some(import + offset as usize)),
        };
        // The driver must not get the call, as the layer has the memory mapped.
        call.answer = Some(returned(vk::Result::ERROR_MEMORY_MAP_FAILED));
        if let Some(pointer) = mapped? {
            // SAFETY: the program gave this place for the pointer.
            unsafe { output.write_unaligned(pointer as *mut u8) };
            call.answer = Some(0);
        }
        Ok(())
    }

    /// Stops tracking an allocation that has no room for a shadow, so that the program can map it itself.
    fn hand_to_driver(&self, memory: vk::DeviceMemory) -> String {
        self.free(self.context.id(memory));
        if !IS_SCARCE {
            let _ = self.context.unmap_memory(memory);
        }
        "the process has no addresses left for a shadow of mapped memory".into()
    }

    pub(super) fn unmap(&self, call: &mut Intercepted<'_>, memory: vk::DeviceMemory, flags: vk::MemoryUnmapFlagsKHR) {
        if let Some(is_layers) = self.maps_payload(self.context.id(memory)) {
            call.answer = is_layers.then_some(0);
            return;
        }
        let shadow = self.shadow_of(memory);
        call.answer = shadow.is_some().then_some(0);
        if let Some(Ok(Piece { shadow, .. })) = shadow {
            let keeps_addresses = flags.contains(vk::MemoryUnmapFlagsKHR::RESERVE_EXT);
            self.tracker.lock().unmap(shadow, keeps_addresses, &mut call.thread.writes());
        }
    }

    pub(super) fn flush_or_invalidate(
        &self,
        call: &mut Intercepted<'_>,
        ranges: List<Native<'_>, view::MappedMemoryRange>,
    ) -> Result<(), String> {
        let has_shadow =
            |memory| self.shadow_of(memory).is_some() && self.maps_payload(self.context.id(memory)).is_none();
        call.answer = ranges.iter().all(|range| has_shadow(range.memory())).then_some(0);
        for Piece { shadow, span, .. } in ranges.iter().flat_map(|it| self.pieces(it.memory(), it.offset(), it.size()))
        {
            if call.command() == Command::FlushMappedMemoryRanges {
                self.tracker.lock().push_part(shadow, span, &mut call.thread.writes());
            } else {
                let pending = self.tracker.lock().expect_within(shadow, span);
                self.tracker.pull(shadow, &pending)?;
            }
        }
        Ok(())
    }
}
