//! Which object a device address lies in.

use std::collections::BTreeMap;
use std::hash::Hash;

use rustc_hash::FxHashMap;

/// Stretches of addresses, which overlap where buffers share memory.
#[derive(Clone)]
pub struct AddressMap<T> {
    sizes: BTreeMap<(u64, T), u64>,
    starts: FxHashMap<T, u64>,
    /// No stretch is longer, which bounds how far back a search looks.
    longest: u64,
}

impl<T> Default for AddressMap<T> {
    fn default() -> Self {
        Self { sizes: BTreeMap::new(), starts: FxHashMap::default(), longest: 0 }
    }
}

impl<T: Copy + Default + Ord + Hash> AddressMap<T> {
    pub fn insert(&mut self, owner: T, start: u64, size: u64) {
        self.remove(owner);
        self.starts.insert(owner, start);
        self.sizes.insert((start, owner), size);
        self.longest = self.longest.max(size);
    }

    pub fn remove(&mut self, owner: T) {
        if let Some(start) = self.starts.remove(&owner) {
            self.sizes.remove(&(start, owner));
        }
    }

    /// The owners that hold all `size` bytes at `address`, nearest first, each with the offset of the address in it.
    pub fn holding(&self, address: u64, size: u64) -> impl Iterator<Item = (T, u64)> + '_ {
        let nearby = (address.saturating_sub(self.longest), T::default())..(address.saturating_add(1), T::default());
        let offsets = self.sizes.range(nearby).rev().map(move |((start, owner), all)| (*owner, address - start, *all));
        offsets.filter(move |(_, offset, all)| offset.saturating_add(size) <= *all).map(|(owner, at, _)| (owner, at))
    }

    /// The bytes from `address` to the end of `owner`, which holds it.
    pub fn room(&self, owner: T, address: u64) -> u64 {
        let stretch = self.starts.get(&owner).and_then(|start| Some((start, self.sizes.get(&(*start, owner))?)));
        stretch.map_or(0, |(start, size)| size.saturating_sub(address.wrapping_sub(*start)))
    }

    /// The lowest multiple of `alignment` from `lowest` on at which `size` bytes meet no stretch.
    pub fn free_place(&self, lowest: u64, size: u64, alignment: u64) -> u64 {
        self.sizes.iter().fold(lowest, |place, ((start, _), length)| {
            let end = start.saturating_add(*length);
            let is_clear = end <= place || place.saturating_add(size) <= *start;
            if is_clear { place } else { end.checked_next_multiple_of(alignment).unwrap_or(place) }
        })
    }
}
