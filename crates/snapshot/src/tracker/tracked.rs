//! What the tracker holds, and the start and end of an object's life in it.

use std::collections::BTreeMap;

use ash::vk::ObjectType;
use vkreplay_formats::{Decoder, Id};
use vkreplay_state::recording::Recordings;
use vkreplay_state::render_pass::RenderPasses;

use super::heap_descriptors::{HeapDescriptors, LiveDescriptor, Living};
use super::opaque::OpaqueDescriptors;
use super::pending_writes::PendingWrites;
use super::recording::Recording;
use crate::backlog::Backlog;
use crate::build::BuildChannel;
use crate::devices::Devices;
use crate::objects::state::State;
use crate::objects::{Key, Object, Objects, may_die_after_recording};

/// The state of a program's Vulkan objects after the records so far. It never calls a driver.
///
/// Submitted work counts as done as soon as all that it waits for has been submitted.
#[derive(Default)]
pub struct Tracker {
    pub(crate) objects: Objects,
    pub(crate) devices: Devices,
    pub(crate) recordings: Recordings<Id, Recording>,
    pub(crate) backlog: Backlog,
    pub(crate) descriptors: OpaqueDescriptors,
    pub(super) heap_descriptors: HeapDescriptors,
    pub(crate) builds: BuildChannel,
    /// By place, the handle that has the acceleration structure there: see [`structures`](super::structures).
    pub(crate) holders: BTreeMap<(Key, u64), Key>,
    /// Whether any shader so far stores through a pointer, which may lead into any buffer that has an address.
    pub(crate) has_pointer_stores: bool,
    pub(super) render_passes: RenderPasses<Id>,
    /// Events that submitted work waits for and that the host has yet to set.
    pub(super) awaited_events: Vec<Id>,
    /// Goes up with every call that does not record a command, every new object and every descriptor write.
    pub(super) clock: u64,
    pub(super) decoder: Decoder,
    /// Spare ones, for the commands of submitted work.
    pub(super) command_decoders: Vec<Decoder>,
    pub(super) pending_writes: PendingWrites,
}

impl Tracker {
    /// Whether submitted work waits for the host to set an event, so that its queue cannot be read through.
    pub fn is_blocked(&self) -> bool {
        !self.awaited_events.is_empty()
    }

    /// The device that a live object belongs to.
    pub fn device_of(&self, id: Id) -> Option<Id> {
        Some(self.objects.get(self.objects.live(id)?.device)?.id)
    }

    pub(crate) fn live_heap_descriptors(&self, is_intact: impl Fn(Key) -> bool) -> Vec<LiveDescriptor<'_>> {
        self.heap_descriptors.live(&Living { objects: &self.objects, addresses: &self.descriptors }, is_intact)
    }

    /// The key of a live object, or zero.
    pub(super) fn key(&self, id: Id) -> Key {
        self.objects.key(id).unwrap_or(0)
    }

    /// Adds an object that has no calls yet.
    pub(super) fn add(&mut self, ty: ObjectType, id: Id, owner: Key, state: State) -> Key {
        if let Some(earlier) = self.objects.key(id) {
            self.end(earlier);
        }
        self.clock += 1;
        let key = self.clock;
        let mut device = key * u64::from(ty == ObjectType::DEVICE);
        if let Some(owner) = self.objects.get_mut(owner) {
            device = device.max(owner.device);
            if let State::Pool(pool) = &mut owner.state {
                pool.members.insert(key);
            }
        }
        self.objects.insert(key, Object { ty, id, died: None, owner, device, maker: key, calls: Vec::new(), state });
        key
    }

    /// Ends an object, with all that it owns.
    pub(super) fn destroy(&mut self, ty: ObjectType, id: Id) {
        let Some(key) = self.objects.key(id) else { return };
        self.empty_pool(key);
        if matches!(ty, ObjectType::DEVICE | ObjectType::INSTANCE) {
            self.end_descendants(key);
        }
        self.end(key);
        if self.objects.is_sweep_due() {
            let needed = self.needed_objects();
            self.objects.keep_only(&needed);
        }
    }

    pub(super) fn empty_pool(&mut self, pool: Key) {
        if let Some(Object { state: State::Pool(pool), .. }) = self.objects.get_mut(pool) {
            std::mem::take(&mut pool.members).into_iter().for_each(|member| self.end(member));
        }
    }

    fn end_descendants(&mut self, ancestor: Key) {
        let owner = |key: &Key| self.objects.get(*key).map(|object| object.owner);
        let descends = |key: &Key| std::iter::successors(owner(key), owner).any(|owner| owner == ancestor);
        let descendants: Vec<Key> = self.objects.iter().map(|(key, _)| key).filter(descends).collect();
        descendants.into_iter().for_each(|key| self.end(key));
    }

    fn end(&mut self, key: Key) {
        let Some(&Object { ty, id, owner, died: None, .. }) = self.objects.get(key) else { return };
        if matches!(ty, ObjectType::BUFFER | ObjectType::IMAGE) {
            self.note_end_of_resource(key);
        }
        if matches!(ty, ObjectType::BUFFER | ObjectType::DEVICE_MEMORY) {
            self.lose_structures_in(key);
        }
        match ty {
            ObjectType::COMMAND_BUFFER => _ = self.recordings.remove(id),
            _ if self.objects.get(key).is_some_and(Object::holds_a_structure) => {}
            ObjectType::BUFFER | ObjectType::ACCELERATION_STRUCTURE_KHR => self.descriptors.forget_address(key),
            ObjectType::EVENT => self.awaited_events.retain(|awaited| *awaited != id),
            _ => {}
        }
        if let Some(Object { state: State::Pool(pool), .. }) = self.objects.get_mut(owner) {
            pool.members.remove(&key);
        }
        self.objects.kill(key, self.clock);
    }

    /// The live objects, and the dead ones that they or a command buffer may be made from.
    fn needed_objects(&self) -> rustc_hash::FxHashSet<Key> {
        let mut spans: Vec<(u64, u64)> = self.recordings.iter().filter_map(|(_, it)| it.recorded.span()).collect();
        spans.sort_unstable();
        // Each end becomes the latest so far, so that one search tells whether any span meets a lifetime.
        (1..spans.len()).for_each(|index| spans[index].1 = spans[index].1.max(spans[index - 1].1));
        self.objects.needed(|born, object| {
            let begun = spans.partition_point(|(start, _)| Some(*start) < object.died);
            may_die_after_recording(object.ty) && spans[..begun].last().is_some_and(|(_, end)| *end >= born)
        })
    }
}
