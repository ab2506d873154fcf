//! Creating the objects: the live ones under their own ids, and for a while the dead ones that they were made from.

use ash::vk::{self, ObjectType as Type};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::typed::{self, Structure, View, view};
use vkreplay_formats::{Call, Command, Decoder, Id, MemoryAlias, Record, Value};

use crate::driver::Error;
use crate::need::Need;
use crate::objects::saved::Saved;
use crate::objects::state::State;
use crate::objects::{Key, Object};
use crate::plan::Plan;
use crate::references::indirect_needs_of;
use crate::tracker::Tracker;
use crate::usage;
use crate::vulkan::device::Destination;
use crate::vulkan::trace::CallWriter;
use crate::words::{call_of, set, set_long};

/// The objects that appear in a snapshot.
pub struct Selection<'a> {
    pub tracker: &'a Tracker,
    /// Oldest first.
    members: Vec<(Key, &'a Object)>,
    ids: FxHashMap<Key, Id>,
}

impl<'a> Selection<'a> {
    /// `recorded` are the dead objects that command buffers name.
    pub fn new(tracker: &'a Tracker, recorded: &FxHashSet<Key>, trace: &mut CallWriter<'_>) -> Self {
        let needed = tracker.objects.needed(|key, _| recorded.contains(&key));
        let mut members: Vec<_> = tracker.objects.iter().filter(|(key, _)| needed.contains(key)).collect();
        members.sort_unstable_by_key(|(key, _)| *key);
        let mut id = |object: &Object| if object.died.is_none() { object.id } else { trace.fresh_id() };
        Self { tracker, ids: members.iter().map(|(key, object)| (*key, id(object))).collect(), members }
    }

    pub fn id(&self, key: Key) -> Id {
        self.ids.get(&key).copied().unwrap_or_default()
    }

    pub fn live(&self) -> impl Iterator<Item = (Key, &'a Object)> + use<'_, 'a> {
        self.members.iter().copied().filter(|(_, object)| object.died.is_none())
    }

    /// Whether an object lives, and so do the resource and the memory behind it.
    pub fn is_intact(&self, key: Key) -> bool {
        let objects = &self.tracker.objects;
        let is_behind = |parent: &Key| {
            let backing = [Type::DEVICE_MEMORY, Type::BUFFER, Type::IMAGE];
            *parent != key && objects.get(*parent).is_some_and(|parent| backing.contains(&parent.ty))
        };
        objects.get(key).is_some_and(|object| match object.ty {
            _ if object.died.is_some() => false,
            Type::DEVICE_MEMORY => true,
            Type::BUFFER | Type::IMAGE => object.parents().filter(is_behind).all(|parent| objects.is_alive(parent)),
            _ => object.parents().filter(|parent| *parent < key).filter(is_behind).all(|parent| self.is_intact(parent)),
        })
    }

    /// As [`is_intact`](Self::is_intact), but an acceleration structure needs only its buffer for that, not its handle.
    pub fn has_address(&self, key: Key) -> bool {
        self.is_intact(self.tracker.objects.structure(key).map_or(key, |structure| structure.buffer))
    }

    /// A saved call's words, with the ids that its objects have in the snapshot.
    pub fn renamed(&self, saved: &Saved) -> Vec<u32> {
        let mut words = saved.call.words.clone();
        saved.handles.iter().for_each(|(position, key)| words[*position] = self.id(*key).0);
        words
    }

    /// Repeats the saved calls in the order in which they were made.
    pub fn create(&self, mut trace: &mut CallWriter<'_>, plan: &mut Plan) -> Result<(), Error> {
        let mut calls = Vec::new();
        for &(key, object) in &self.members {
            link(key, object, plan);
            self.link_shared_image(key, object, plan);
            // Sets and command buffers are allocated with their contents.
            if object.ty != Type::DESCRIPTOR_SET {
                calls.extend(object.calls.iter().map(|saved| (key, object, saved)));
            }
        }
        calls.sort_by_key(|(_, _, saved)| saved.at);
        let mut decoder = Decoder::default();
        for (key, object, saved) in calls {
            let command = saved.call.command;
            let gives_address =
                matches!(command, Command::GetBufferDeviceAddress | Command::GetAccelerationStructureDeviceAddressKHR);
            // The address may be another object's by now.
            if (gives_address && !self.has_address(key)) || object.ty == Type::COMMAND_BUFFER {
                continue;
            }
            let renamed = self.renamed(saved);
            let call = Call { words: &renamed, ..saved.call.call() };
            let Ok(decoded) = decoder.typed(&call) else { continue };
            indirect_needs_of(decoded, &mut |need| plan.link(Need::Contents(key), need));
            let mut words = usage::widened(&call, &self.tracker.devices).unwrap_or_else(|| renamed.clone());
            self.start_in_state(object, decoded, &mut words);
            trace.section(Need::Exists(key));
            trace.write(Record::Call(Call { words: &words, ..call }))?;
            if command == Command::AllocateMemory {
                self.write_aliases(key, object, trace, plan)?;
            }
        }
        Ok(())
    }

    /// An image in another allocation of the same descriptor, or in a later one, finds this one's texels.
    fn link_shared_image(&self, key: Key, object: &Object, plan: &mut Plan) {
        let State::Image(image) = &object.state else { return };
        for plane in image.planes.iter().filter(|_| object.died.is_none()) {
            let Some(memory) = self.tracker.objects.memory(plane.memory).filter(|it| it.is_shared) else { continue };
            for holder in memory.aliases.iter().map(|alias| alias.other).chain([plane.memory]) {
                plan.link(Need::Exists(holder), Need::Exists(key));
                plan.link(Need::Exists(holder), Need::Contents(key));
            }
        }
    }

    /// Says which older allocations have bytes of one that was just made.
    fn write_aliases(
        &self,
        key: Key,
        object: &Object,
        trace: &mut CallWriter<'_>,
        plan: &mut Plan,
    ) -> Result<(), Error> {
        let State::Memory(memory) = &object.state else { return Ok(()) };
        for alias in memory.aliases.iter().filter(|alias| alias.other < key && self.is_intact(alias.other)) {
            plan.link(Need::Exists(key), Need::Exists(alias.other));
            let (offset, other_offset, size) = (alias.offset, alias.other_offset, alias.size);
            let (memory, other) = (self.id(key), self.id(alias.other));
            trace.write(Record::MemoryAlias(MemoryAlias { memory, offset, other, other_offset, size }))?;
        }
        Ok(())
    }

    /// Fences and timeline semaphores can be created in any state.
    fn start_in_state(&self, object: &Object, call: typed::Call<Value<'_>>, words: &mut [u32]) {
        match (call, &object.state) {
            (typed::Call::CreateFence(call), State::Flag { signalled }) => {
                let flags = vk::FenceCreateFlags::SIGNALED.as_raw() * u32::from(*signalled);
                set(words, call.create_info().place_of(|it| it.flags()), flags);
            }
            (typed::Call::CreateSemaphore(call), _) => {
                if let Some(info) = call.create_info().chained::<view::SemaphoreTypeCreateInfo>() {
                    let value = self.tracker.backlog.timeline_value(object.id).unwrap_or(0);
                    set_long(words, info.place_of(|it| it.initial_value()), value);
                }
            }
            _ => {}
        }
    }

    pub fn destroy_dead(&self, mut trace: &mut CallWriter<'_>) -> Result<(), Error> {
        for &(key, object) in self.members.iter().rev().filter(|(_, object)| object.died.is_some()) {
            // A swapchain's images go with it.
            let owner = self.tracker.objects.get(object.owner).filter(|owner| owner.ty != Type::SWAPCHAIN_KHR);
            if let Some(command) = owner.and(Command::destroying(object.ty)) {
                trace.section(Need::Exists(key));
                trace.write(Record::Call(call_of(command, &[self.id(object.owner).0, self.id(key).0])))?;
            }
        }
        Ok(())
    }
}

fn link(key: Key, object: &Object, plan: &mut Plan) {
    if object.died.is_none() {
        plan.live.insert(object.id, key);
    }
    for parent in object.parents().filter(|parent| *parent != key) {
        plan.link(Need::Exists(key), Need::Exists(parent));
        // Memory names its dedicated resource, and an image its siblings, with no claim on what they hold.
        if !matches!(object.ty, Type::DEVICE_MEMORY | Type::IMAGE | Type::ACCELERATION_STRUCTURE_KHR) {
            plan.link(Need::Contents(key), Need::Contents(parent));
        }
    }
    // Replay learns a swapchain's images from the call that lists them.
    if let State::Pool(swapchain) = &object.state {
        swapchain.images.iter().for_each(|image| plan.link(Need::Exists(key), Need::Exists(*image)));
    }
}
