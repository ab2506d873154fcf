//! Acceleration structures live in memory, and a handle is only a way to one.
//!
//! The handle that a place was last written through is its *holder*, and has the contents for all handles there. A
//! holder that is destroyed, or whose buffer is, stays as a *remnant* until something else takes its bytes: the program
//! may go on using its address, or make another handle over it.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::Value;
use vkreplay_formats::typed::Call;
use vkreplay_spirv::{Module, stores_through_pointers};
use vkreplay_state::ranges::{common, sized};

use super::tracked::Tracker;
use crate::objects::Key;
use crate::objects::state::{Built, State};
use crate::references::each_shader;

impl Tracker {
    /// Takes in a call that has made objects.
    pub(super) fn note_structures(&mut self, call: Call<Value<'_>>) {
        let made = match call {
            Call::CreateAccelerationStructureKHR(call) => self.key(call.acceleration_structure()),
            Call::CreateShaderModule(_)
            | Call::CreateShadersEXT(_)
            | Call::CreateComputePipelines(_)
            | Call::CreateGraphicsPipelines(_)
            | Call::CreateRayTracingPipelinesKHR(_)
                if !self.has_pointer_stores =>
            {
                let stores = &mut self.has_pointer_stores;
                return each_shader(call, &mut |code| {
                    *stores |= Module::parse(code).is_ok_and(stores_through_pointers)
                });
            }
            _ => return,
        };
        let Some(structure) = self.objects.structure(made) else { return };
        let Some(buffer) = self.objects.buffer(structure.buffer) else { return };
        let (owner, start) = buffer.origin(structure.buffer);
        let is_open_ended = structure.offset.saturating_add(structure.size) >= buffer.size && structure.offset > 0;
        if let Some(structure) = self.objects.structure_mut(made) {
            (structure.place, structure.is_open_ended) =
                ((owner, start.saturating_add(structure.offset)), is_open_ended);
        }
    }

    /// The handle whose contents this one has.
    pub(crate) fn holder_of(&self, structure: Key) -> Option<Key> {
        self.holders.get(&self.objects.structure(structure)?.place).copied()
    }

    fn is_remnant(&self, key: Key) -> bool {
        !self.objects.is_alive(key) || self.objects.structure(key).is_some_and(|it| !self.objects.is_alive(it.buffer))
    }

    /// A structure has been written through this handle.
    pub(super) fn make_holder(&mut self, key: Key) {
        let Some(structure) = self.objects.structure(key).filter(|it| it.place.0 != 0) else { return };
        let (place, extent) = (structure.place, structure.extent());
        if let Some(earlier) = self.holders.get(&place).copied().filter(|earlier| *earlier != key) {
            self.lose_structure(earlier);
        }
        self.holders.insert(place, key);
        self.lose_remnants(place.0, sized(place.1, extent), |_| true);
    }

    /// Forgets those remnants in some bytes of an allocation that `is_lost` picks by whether their buffer lives.
    pub(super) fn lose_remnants(&mut self, memory: Key, bytes: Range<u64>, is_lost: impl Fn(bool) -> bool) {
        let Some(allocation) = self.objects.memory(memory).filter(|it| it.has_had_structures) else { return };
        for (key, _) in Vec::from_iter(allocation.structures.overlapping(bytes.clone())) {
            let Some(structure) = self.objects.structure(key).filter(|_| self.is_remnant(key)) else { continue };
            if common(&sized(structure.place.1, structure.extent()), &bytes).is_some()
                && is_lost(self.objects.is_alive(structure.buffer))
            {
                self.lose_structure(key);
            }
        }
    }

    /// Memory is given to a resource that can hold no structure, so those whose buffers are gone will not come back.
    pub(super) fn note_other_tenant(&mut self, resource: Key, memory: Key, bytes: Range<u64>) {
        let storage = u64::from(vk::BufferUsageFlags::ACCELERATION_STRUCTURE_STORAGE_KHR.as_raw());
        if self.objects.buffer(resource).is_none_or(|buffer| buffer.usage & storage == 0) {
            self.lose_remnants(memory, bytes, |has_buffer| !has_buffer);
        }
    }

    /// Frees the copies of its inputs too.
    pub(super) fn lose_structure(&mut self, key: Key) {
        let Some(structure) = self.objects.structure_mut(key) else { return };
        let place = structure.place;
        structure.contents = Built::Never;
        self.objects.memory_mut(place.0).into_iter().for_each(|memory| memory.structures.remove(key));
        if self.holders.get(&place) == Some(&key) {
            self.holders.remove(&place);
        }
        if let Some(object) = self.objects.get_mut(key).filter(|object| object.died.is_some()) {
            object.state = State::None;
            self.descriptors.forget_address(key);
        }
    }

    /// An allocation or a buffer is gone, and with it the structures whose places are in it.
    pub(super) fn lose_structures_in(&mut self, owner: Key) {
        let held = self.holders.range((owner, 0)..=(owner, u64::MAX)).map(|(_, key)| *key);
        Vec::from_iter(held).into_iter().for_each(|key| self.lose_structure(key));
    }
}
