//! What the parts of a device's snapshot share.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Id;

use super::selection::Selection;
use super::sharing::StoredRange;
use crate::need::Need;
use crate::objects::memory::Backing;
use crate::objects::state::State;
use crate::objects::{Key, Object};
use crate::plan::Plan;
use crate::tracker::Tracker;
use crate::vulkan::device::{Destination, Live, Queue};
use crate::vulkan::trace::Out;
use crate::vulkan::upload::Staging;

/// Restores the state of one device's objects, once they exist.
pub struct Restorer<'a, 'w> {
    pub tracker: &'a Tracker,
    pub selection: &'a Selection<'a>,
    pub plan: &'a mut Plan,
    pub device: Key,
    pub live: Live<'a>,
    pub out: Out<'a, 'w>,
    /// One for each queue family that the program has a queue of. The first does the copying.
    pub live_queues: Vec<Queue>,
    pub queues: Vec<Queue>,
    /// In the trace, and on the device.
    pub staging: Staging,
    pub readback: Staging,
    /// The buffers on the device that mapped allocations are copied through, where one can be had.
    pub whole_buffers: FxHashMap<Id, Option<vk::Buffer>>,
    /// The ranges of each allocation that are stored as bytes, in order.
    pub stored: FxHashMap<Key, Vec<StoredRange>>,
    /// The acceleration structures that still have their contents, each with the bytes that it takes if those are
    /// known to be its own.
    pub structures: FxHashMap<Key, Option<Backing>>,
    /// Whether images lie where the program bound them: see `Driver::keeps_places`.
    pub keeps_places: bool,
}

impl<'a, 'w> Restorer<'a, 'w> {
    pub fn new(
        selection: &'a Selection<'a>,
        plan: &'a mut Plan,
        device: Key,
        live: Live<'a>,
        out: Out<'a, 'w>,
    ) -> Self {
        let (tracker, keeps_places) = (selection.tracker, live.destination.keeps_places(live.id));
        let (live_queues, queues, staging, readback, whole_buffers, stored, structures) = Default::default();
        Self {
            tracker,
            selection,
            plan,
            device,
            live,
            out,
            live_queues,
            queues,
            staging,
            readback,
            whole_buffers,
            stored,
            structures,
            keeps_places,
        }
    }

    /// The device's live objects, oldest first.
    pub fn objects(&self) -> impl Iterator<Item = (Key, &'a Object)> + use<'a> {
        let device = self.device;
        self.selection.live().filter(move |(_, object)| object.device == device)
    }

    pub fn program_queues(&self) -> Vec<(u32, Id, Key)> {
        let queue = |(key, object): (Key, &Object)| match object.state {
            State::Queue { family } => Some((family, object.id, key)),
            _ => None,
        };
        self.objects().filter_map(queue).collect()
    }

    pub fn family_flags(&self, family: u32) -> vk::QueueFlags {
        self.out.facts.families.get(family as usize).copied().unwrap_or_default()
    }

    pub fn section(&mut self, need: Need) {
        self.out.destination.section(need);
    }
}
