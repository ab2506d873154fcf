//! The allocations of one device that have a [payload](super::payloads) in place of a shadow.

use std::sync::atomic::Ordering;

use ash::vk;
use vkreplay_formats::Id;
use vkreplay_formats::typed::{Native, Outgoing, view};

use super::device::Memory;
use super::mapping::{Mapping, NonCoherent};
use super::payloads::{Holder, Payloads};
use super::resources::Allocation;
use super::tracker::Plan;
use crate::locks::{Locked, lock};

impl Memory {
    /// No other lock of mapped memory is taken while this is held.
    pub fn payloads(&self) -> Locked<'_, Payloads> {
        lock(&self.tracker.payloads)
    }

    /// The same, with no lock for a device that has never had such an allocation.
    #[inline]
    pub(super) fn own_payloads(&self) -> Option<Locked<'_, Payloads>> {
        self.has_payloads.load(Ordering::Relaxed).then(|| self.payloads())
    }

    /// Starts to follow what work writes to a new allocation, and maps it if the host can see it.
    pub fn hold(&self, made: view::AllocateMemory<Native<'_>>) -> Holder {
        let (info, memory) = (made.allocate_info(), made.memory());
        let (id, size) = (self.context.id(memory), usize::try_from(info.allocation_size()).unwrap_or(usize::MAX / 2));
        let piece = self.tracker.lock().without_shadow(size);
        let holder = Holder { id, size, key: piece.shadow.0, mapping: self.map_shared(memory, info, size) };
        lock(&self.resources).allocations.insert(id, Allocation { pieces: vec![piece], import: None });
        self.has_payloads.store(true, Ordering::Relaxed);
        holder
    }

    fn map_shared(
        &self,
        memory: vk::DeviceMemory,
        info: view::MemoryAllocateInfo<Native<'_>>,
        size: usize,
    ) -> Option<Mapping> {
        use vk::MemoryPropertyFlags as Flags;
        let flags = self.types.memory_types.get(info.memory_type_index() as usize)?.property_flags;
        flags.contains(Flags::HOST_VISIBLE).then_some(())?;
        let atom = self.limits.non_coherent_atom_size.max(1) as usize;
        let non_coherent =
            (!flags.contains(Flags::HOST_COHERENT)).then(|| NonCoherent { device: self.context.clone(), memory, atom });
        let start = self.context.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).ok()?;
        // SAFETY: the mapping has the allocation's size, and lasts until its holder gives it up or is removed.
        Some(unsafe { Mapping::new(start.expose_provenance(), size, flags.contains(Flags::HOST_CACHED), non_coherent) })
    }

    /// `None` for an allocation with no payload. Else where the layer has it mapped, unless the driver is to get the
    /// program's call: it alone can place a mapping, and from then on the device copies what is to be read.
    pub(super) fn map_payload(&self, memory: vk::DeviceMemory, is_placed: bool) -> Option<Option<usize>> {
        let (id, mut payloads) = (self.context.id(memory), self.own_payloads()?);
        let payload = payloads.of(id)?;
        payload.was_mapped = true;
        let holder = payload.holders.iter_mut().find(|holder| holder.id == id)?;
        if holder.mapping.take_if(|_| is_placed).is_some() {
            _ = self.context.unmap_memory(memory);
        }
        Some(holder.mapping.as_mut().and_then(|mapping| mapping.fix()))
    }

    /// `None` for an allocation with no payload. Else whether its mapping is the layer's.
    pub(super) fn maps_payload(&self, memory: Id) -> Option<bool> {
        let mut payloads = self.own_payloads()?;
        Some(payloads.of(memory)?.holders.iter().any(|holder| holder.id == memory && holder.mapping.is_some()))
    }

    /// Tells the payloads what a submission can write.
    pub(super) fn begin_payloads(&self, serial: u64, plan: &Plan) {
        if let Some(mut payloads) = self.own_payloads() {
            plan.writes.iter().for_each(|(key, writes)| payloads.begin(key.0, serial, writes));
        }
    }

    /// Whether work is in flight whose results the program has yet to be shown.
    pub fn has_writers(&self) -> bool {
        self.has_writers.load(Ordering::Acquire)
    }
}
