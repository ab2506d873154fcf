//! Opaque descriptors: what the bytes that a driver gave for a descriptor buffer or a heap stand for.
//!
//! A program may copy such bytes into its buffers at any later time, and a trace says what they mean only in the
//! call. The same bytes can have several meanings: drivers give them to identical views, and give a new resource those
//! of a destroyed one.

mod placement;
mod request;
mod written;

use ash::vk::DescriptorType as Type;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_128_with_seed;

pub use self::placement::{Placement, Sizes};
pub use self::request::Request;
pub use self::written::{Described, written};

/// One thing that some bytes stand for.
#[derive(Debug)]
pub struct Meaning<O, T> {
    pub request: Request,
    /// Which objects the request named, in the user's terms, since handles and addresses are used again.
    pub objects: O,
    /// What the user keeps with it.
    pub data: T,
    /// Never zero, and different for each meaning.
    pub serial: u64,
    /// When the program last asked for it.
    asked: u64,
}

pub enum Found<'a, O, T> {
    Alive(&'a Meaning<O, T>),
    /// Its resource is destroyed, so no shader may read it.
    Gone,
    Unknown,
}

/// From the bytes of one device's descriptors to their meanings. Its user says which of those are still alive.
pub struct Dictionary<O, T> {
    /// By a hash of type and bytes, the newest last. `None` marks bytes that were looked for in vain.
    entries: FxHashMap<u128, Option<Vec<Meaning<O, T>>>>,
    clock: u64,
    /// Whether any bytes have had two live meanings at once.
    is_ambiguous: bool,
    revision: u64,
}

impl<O, T> Default for Dictionary<O, T> {
    fn default() -> Self {
        Self { entries: FxHashMap::default(), clock: 0, is_ambiguous: false, revision: 0 }
    }
}

fn key(ty: Type, bytes: &[u8]) -> u128 {
    xxh3_128_with_seed(bytes, ty.as_raw() as u64)
}

impl<O: PartialEq, T> Dictionary<O, T> {
    /// Makes this the newest meaning of the bytes, and gives its data. `make` is called only if the meaning is new.
    /// Their other meanings are dropped, unless `stays` picks them.
    pub fn learn<E>(
        &mut self,
        bytes: &[u8],
        request: Request,
        objects: O,
        stays: impl FnMut(&Meaning<O, T>) -> bool,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<&mut T, E> {
        self.clock += 1;
        let key = key(request.ty, bytes);
        let was_met = self.entries.contains_key(&key);
        let meanings = self.entries.entry(key).or_default().get_or_insert_with(|| Vec::with_capacity(1));
        let known = meanings.iter().rposition(|known| known.request == request && known.objects == objects);
        if known.is_none_or(|index| index + 1 != meanings.len()) {
            let meaning = match known {
                Some(index) => meanings.remove(index),
                None => Meaning { request, objects, data: make()?, serial: self.clock, asked: 0 },
            };
            meanings.retain(stays);
            self.is_ambiguous |= !meanings.is_empty();
            self.revision += u64::from(was_met);
            meanings.push(meaning);
        }
        let newest = meanings.len() - 1;
        meanings[newest].asked = self.clock;
        Ok(&mut meanings[newest].data)
    }

    /// Goes up when bytes that were looked up may have come to mean something else.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// An object that has a descriptor is destroyed, which may uncover an older meaning of its bytes.
    pub fn note_destruction(&mut self) {
        self.revision += u64::from(self.is_ambiguous);
    }

    /// The meanings of these bytes, alive or not, the newest last.
    pub fn get(&self, ty: Type, bytes: &[u8]) -> &[Meaning<O, T>] {
        self.entries.get(&key(ty, bytes)).and_then(Option::as_deref).unwrap_or_default()
    }

    /// Looks up the start of `bytes` as each type, with its size. A longer match wins, and then a more recent one.
    pub fn find(
        &mut self,
        bytes: &[u8],
        types: impl Iterator<Item = (Type, u64)>,
        is_alive: impl Fn(&Meaning<O, T>) -> bool,
    ) -> Found<'_, O, T> {
        let (mut best, mut was_known) = (None, false);
        for (ty, size) in types {
            let key = key(ty, &bytes[..bytes.len().min(size as usize)]);
            let Some(meanings) = self.entries.entry(key).or_default() else { continue };
            meanings.retain(&is_alive);
            best = best.max(meanings.last().map(|meaning| (size, meaning.asked, key)));
            was_known = true;
        }
        match best.and_then(|(_, _, key)| self.entries.get(&key)?.as_ref()?.last()) {
            Some(meaning) => Found::Alive(meaning),
            None if was_known => Found::Gone,
            None => Found::Unknown,
        }
    }

    /// How many different descriptors it has met.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Every meaning, in the order in which the program last asked for them.
    pub fn meanings(&self) -> Vec<&Meaning<O, T>> {
        let mut meanings: Vec<_> = self.entries.values().flatten().flatten().collect();
        meanings.sort_unstable_by_key(|meaning| meaning.asked);
        meanings
    }

    /// Drops the meanings that are not alive, and forgets bytes that have none left.
    pub fn sweep(&mut self, is_alive: impl Fn(&Meaning<O, T>) -> bool) {
        self.entries.retain(|_, meanings| {
            meanings.iter_mut().for_each(|meanings| meanings.retain(&is_alive));
            meanings.as_ref().is_some_and(|meanings| !meanings.is_empty())
        });
    }
}
