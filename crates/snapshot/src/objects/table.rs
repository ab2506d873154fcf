//! The table of objects, each with the calls that make it again.
//!
//! Ids are used again, so an object is known by its [`Key`]. A destroyed object stays in the table until a sweep finds
//! that no live object and no command buffer needs it.

use ash::vk::{self, ObjectType as Type};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::{Id, Value, limits};
use vkreplay_state::ranges::sized;

use super::image::Image;
use super::memory::{Backing, Memory};
use super::saved::{Key, Saved};
use super::state::{Buffer, State, Structure};
use crate::words::OwnedCall;

/// What destroyed objects may weigh, in words, beyond the live ones before a sweep is due.
const SWEEP_SLACK: usize = 64 << 10;
/// The weight of an object beside its calls.
const OBJECT_WEIGHT: usize = 64;

pub struct Object {
    pub ty: Type,
    pub id: Id,
    pub died: Option<u64>,
    /// The object whose end is this one's too: a pool, a swapchain, a device or an instance.
    pub owner: Key,
    /// The device that it belongs to, or is. Zero above the devices.
    pub device: Key,
    /// The object that holds the call which created this one; mostly itself.
    pub maker: Key,
    pub calls: Vec<Saved>,
    pub state: State,
}

impl Object {
    /// The objects that have to exist for this one to be made.
    pub fn parents(&self) -> impl Iterator<Item = Key> + '_ {
        let named = self.calls.iter().flat_map(|saved| &saved.handles).map(|(_, key)| *key);
        named.chain([self.owner, self.maker]).filter(|key| *key != 0)
    }

    /// Whether it is an acceleration structure whose contents are still in memory, even if it is destroyed.
    pub fn holds_a_structure(&self) -> bool {
        matches!(&self.state, State::Structure(structure) if structure.has_contents())
    }

    fn weight(&self) -> usize {
        OBJECT_WEIGHT + self.calls.first().map_or(0, |saved| saved.call.words.len())
    }
}

/// Whether a command buffer stays valid when an object of this type that it names is destroyed.
pub fn may_die_after_recording(ty: vk::ObjectType) -> bool {
    [Type::PIPELINE_LAYOUT, Type::DESCRIPTOR_SET_LAYOUT, Type::DESCRIPTOR_UPDATE_TEMPLATE, Type::RENDER_PASS]
        .contains(&ty)
}

#[derive(Default)]
pub struct Objects {
    all: FxHashMap<Key, Object>,
    /// By id.
    live: Vec<Key>,
    /// The weight of what has died since the last sweep.
    dead_weight: usize,
}

/// Methods that give the state of a live object of one kind, by its key.
macro_rules! accessors {
    ($($kind:ident: $get:ident, $get_mut:ident;)*) => {$(
        pub fn $get(&self, key: Key) -> Option<&$kind> {
            if let State::$kind(state) = &self.get(key)?.state { Some(state) } else { None }
        }

        pub fn $get_mut(&mut self, key: Key) -> Option<&mut $kind> {
            if let State::$kind(state) = &mut self.get_mut(key)?.state { Some(state) } else { None }
        }
    )*};
}

impl Objects {
    pub fn insert(&mut self, key: Key, object: Object) {
        let index = object.id.0 as usize;
        if object.id.0 <= limits::MAX_ID {
            self.live.resize(self.live.len().max(index + 1), 0);
            self.live[index] = key;
            self.all.insert(key, object);
        }
    }

    /// The live object of this id.
    pub fn key(&self, id: Id) -> Option<Key> {
        self.live.get(id.0 as usize).copied().filter(|key| *key != 0)
    }

    /// The object that this id stood for at the time `then`, if it still lives.
    pub fn key_since(&self, id: Id, then: u64) -> Option<Key> {
        self.key(id).filter(|key| *key <= then)
    }

    pub fn get(&self, key: Key) -> Option<&Object> {
        self.all.get(&key)
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Object> {
        self.all.get_mut(&key)
    }

    pub fn is_alive(&self, key: Key) -> bool {
        self.get(key).is_some_and(|object| object.died.is_none())
    }

    /// Whether it lives, or is a destroyed acceleration structure that can still be used by its address.
    pub fn is_usable(&self, key: Key) -> bool {
        self.is_alive(key) || self.structure(key).is_some_and(|structure| self.is_alive(structure.buffer))
    }

    pub fn live(&self, id: Id) -> Option<&Object> {
        self.get(self.key(id)?)
    }

    pub fn state(&self, id: Id) -> Option<&State> {
        self.live(id).map(|object| &object.state)
    }

    pub fn state_mut(&mut self, id: Id) -> Option<&mut State> {
        self.get_mut(self.key(id)?).map(|object| &mut object.state)
    }

    accessors! {
        Memory: memory, memory_mut;
        Buffer: buffer, buffer_mut;
        Image: image, image_mut;
        Structure: structure, structure_mut;
    }

    /// All the room of an acceleration structure, unless its buffer is sparse or gone.
    pub fn memory_of_structure(&self, key: Key) -> Option<Backing> {
        let structure = self.structure(key)?;
        let buffer = self.buffer(structure.buffer).filter(|buffer| buffer.sparse.is_none())?;
        buffer.backing(sized(structure.offset, structure.size)).next()
    }

    /// Live and dead, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (Key, &Object)> {
        self.all.iter().map(|(key, object)| (*key, object))
    }

    /// The lowest id above all that were ever live.
    pub fn id_limit(&self) -> u32 {
        (self.live.len() as u32).max(1)
    }

    /// Notes the live objects that a call names. An id that stands for none becomes null.
    pub fn save(&self, at: u64, mut call: OwnedCall, value: Value<'_>) -> Saved {
        let mut handles = Vec::new();
        value.each_handle(&mut |handle| {
            let Some(position) = handle.position().filter(|position| call.words[*position] != Id::NULL.0) else {
                return;
            };
            match self.key(handle.id()) {
                Some(key) => handles.push((position, key)),
                None => call.words[position] = Id::NULL.0,
            }
        });
        Saved { at, call, handles }
    }

    pub fn kill(&mut self, key: Key, now: u64) {
        let Some(object) = self.all.get_mut(&key).filter(|object| object.died.is_none()) else { return };
        self.live[object.id.0 as usize] = 0;
        // Nothing is ever made from these, and they come and go by the thousand.
        if matches!(object.ty, Type::DESCRIPTOR_SET | Type::COMMAND_BUFFER) {
            self.all.remove(&key);
        } else {
            object.died = Some(now);
            if !object.holds_a_structure() {
                object.state = State::None;
            }
            self.dead_weight += object.weight();
        }
    }

    pub fn is_sweep_due(&self) -> bool {
        self.dead_weight > SWEEP_SLACK + self.all.len() * OBJECT_WEIGHT / 2
    }

    /// The live objects, the structures that are still in memory, those that `is_root` picks, and all that they are made from.
    pub fn needed(&self, is_root: impl Fn(Key, &Object) -> bool) -> FxHashSet<Key> {
        let is_there = |object: &Object| object.died.is_none() || object.holds_a_structure();
        let roots = self.iter().filter(|(key, object)| is_there(object) || is_root(*key, object));
        let mut open: Vec<Key> = roots.map(|(key, _)| key).collect();
        let mut needed: FxHashSet<Key> = open.iter().copied().collect();
        while let Some(key) = open.pop() {
            open.extend(self.get(key).into_iter().flat_map(Object::parents).filter(|parent| needed.insert(*parent)));
        }
        needed
    }

    pub fn keep_only(&mut self, needed: &FxHashSet<Key>) {
        self.all.retain(|key, _| needed.contains(key));
        self.dead_weight = 0;
    }
}
