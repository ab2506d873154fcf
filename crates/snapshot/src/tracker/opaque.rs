//! The descriptors that `vkGetDescriptorEXT` has given, and the addresses that they may be made from.
//!
//! The program may copy such bytes into a descriptor buffer at any later time, and replay knows them only from the
//! call. So each distinct call is kept for as long as what it describes lives.

use std::convert::Infallible;

use ash::vk::ObjectType;
use vkreplay_formats::typed::view;
use vkreplay_formats::{Call, Id, Value};
use vkreplay_state::opaque::{Dictionary, Meaning, Request};
use vkreplay_state::ranges::{Holder, RangeIndex, sized};

use crate::objects::{Key, Objects};

/// How many descriptors there may be before the first look for stale ones.
pub(super) const FIRST_SWEEP: usize = 256;

/// Its objects are the device and then what it points to. Its data are the words of the call.
pub type Described = Meaning<Vec<Key>, Box<[u32]>>;

#[derive(Default)]
pub struct OpaqueDescriptors {
    dictionary: Dictionary<Vec<Key>, Box<[u32]>>,
    sweep_at: usize,
    pub buffers: RangeIndex<Key>,
    pub(super) structures: RangeIndex<Key>,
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

    pub fn observe(&mut self, encoded: &Call<'_>, call: view::GetDescriptorEXT<Value<'_>>, objects: &Objects) {
        let request = Request::parse(call.descriptor_info());
        // A game asks for the same descriptors again and again.
        let device = objects.key(call.device());
        let is_same = |it: &Described| it.request == request && it.objects.first().copied() == device;
        if self
            .dictionary
            .get(request.ty, call.descriptor())
            .last()
            .is_some_and(|it| is_same(it) && is_current(it, objects))
        {
            return;
        }
        let handles = request.handles().map(|(_, key)| Id(key as u32));
        let named = [call.device()].into_iter().chain(handles).filter(|id| *id != Id::NULL).map(|id| objects.key(id));
        let addressed = request.addressed_type().filter(|_| request.address != 0).map(|ty| match ty {
            ObjectType::BUFFER => Holder::nearest(self.buffers.holding(request.address, request.range)),
            _ => Holder::nearest(self.structures.holding(request.address, 1)),
        });
        // Key zero is never alive, so a descriptor of something unknown counts as stale.
        let keys = named.chain(addressed.map(|holder| Some(holder?.key))).map(Option::unwrap_or_default).collect();
        let words = || Ok::<_, Infallible>(encoded.words.into());
        _ = self.dictionary.learn(call.descriptor(), request, keys, |it| is_current(it, objects), words);
        if self.dictionary.len() > self.sweep_at {
            self.dictionary.sweep(|it| is_current(it, objects));
            self.sweep_at = FIRST_SWEEP.max(self.dictionary.len() * 2);
        }
    }

    /// Those whose objects all live, in the order in which the program last asked for them.
    pub fn current(&self, objects: &Objects) -> Vec<&Described> {
        self.dictionary.meanings().into_iter().filter(|it| is_current(it, objects)).collect()
    }
}

fn is_current(described: &Described, objects: &Objects) -> bool {
    described.objects.iter().all(|key| objects.is_usable(*key))
}
