//! The descriptors that `vkGetDescriptorEXT` has given, and the addresses that they may be made from.
//!
//! The program may copy such bytes into a descriptor buffer at any later time, and replay knows them only from the
//! call. So each distinct call is kept for as long as what it describes lives.

use rustc_hash::FxHashMap;
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::Ty;
use vkreplay_formats::{Call, Value};
use vkreplay_state::ranges::{Holder, RangeIndex, sized};

use super::objects::{Key, Objects};

/// How many descriptors there may be before the first look for stale ones.
const FIRST_SWEEP: usize = 256;

pub struct Described {
    pub at: u64,
    /// The device, and then what the descriptor points to.
    pub objects: Vec<Key>,
}

#[derive(Default)]
pub struct OpaqueDescriptors {
    /// By the words of the call.
    calls: FxHashMap<Box<[u32]>, Described>,
    sweep_at: usize,
    pub buffers: RangeIndex<Key>,
    structures: RangeIndex<Key>,
}

impl OpaqueDescriptors {
    pub fn note_address(&mut self, buffer: Key, address: u64, size: u64) {
        self.buffers.insert(buffer, sized(address, size));
    }

    pub fn note_structure(&mut self, structure: Key, address: u64) {
        self.structures.insert(structure, sized(address, 1));
    }

    pub fn forget_address(&mut self, key: Key) {
        self.buffers.remove(key);
        self.structures.remove(key);
    }

    pub fn observe(&mut self, call: &Call<'_>, value: Value<'_>, objects: &Objects, now: u64) {
        let is_current = |described: &Described| described.objects.iter().all(|key| objects.is_alive(*key));
        if self.calls.get(call.words).is_some_and(is_current) {
            return;
        }
        // Key zero is never alive, so a descriptor of something unknown counts as stale.
        let mut keys = Vec::new();
        value.each_handle(&mut |handle| keys.push(objects.key(handle.id()).unwrap_or(0)));
        value.walk(&mut |owner, _, address| {
            if address.kind() == Kind::Scalar(Ty::Address) && address.bool() {
                let found = match owner.try_get("range") {
                    Some(range) => Holder::nearest(self.buffers.holding(address.u64(), range.u64())),
                    None => Holder::nearest(self.structures.holding(address.u64(), 1)),
                };
                keys.push(found.map_or(0, |holder| holder.key));
            }
        });
        self.calls.insert(call.words.into(), Described { at: now, objects: keys });
        if self.calls.len() > self.sweep_at {
            self.calls.retain(|_, described| is_current(described));
            self.sweep_at = FIRST_SWEEP.max(self.calls.len() * 2);
        }
    }

    /// The words of the calls whose objects all live, oldest first.
    pub fn current<'a>(&'a self, objects: &Objects) -> Vec<(&'a [u32], &'a Described)> {
        let calls = self.calls.iter().map(|(words, described)| (&**words, described));
        let mut current: Vec<_> =
            calls.filter(|(_, described)| described.objects.iter().all(|key| objects.is_alive(*key))).collect();
        current.sort_unstable_by_key(|(_, described)| described.at);
        current
    }
}
