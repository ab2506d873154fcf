//! From a device address to the buffers that it lies in.

use std::collections::{BTreeMap, HashMap};

use vkreplay_formats::Id;

#[derive(Default)]
pub struct Addresses {
    /// The end of each buffer, by the bit length of its size and then its start, which bounds the search for those
    /// that overlap.
    ends: BTreeMap<(u32, u64, u32), u64>,
    keys: HashMap<Id, (u32, u64)>,
    /// A bit for each length that has been seen.
    lengths: u64,
}

impl Addresses {
    pub fn insert(&mut self, buffer: Id, address: u64, size: u64) {
        let length = size.max(1).ilog2();
        self.lengths |= 1 << length;
        self.keys.insert(buffer, (length, address));
        self.ends.insert((length, address, buffer.0), address.saturating_add(size));
    }

    pub fn remove(&mut self, buffer: Id) {
        if let Some((length, address)) = self.keys.remove(&buffer) {
            self.ends.remove(&(length, address, buffer.0));
        }
    }

    /// Each buffer, with its first address and its end.
    fn around(&self, address: u64) -> impl Iterator<Item = (Id, u64, u64)> {
        (0..64).filter(|length| self.lengths >> length & 1 == 1).flat_map(move |length| {
            let near = (length, address.saturating_sub(u64::MAX >> (63 - length)), 0)..=(length, address, u32::MAX);
            let around = self.ends.range(near).filter(move |(_, end)| address < **end);
            around.map(|((_, start, buffer), end)| (Id(*buffer), *start, *end))
        })
    }

    /// Each buffer, with the offset of the address in it.
    pub fn containing(&self, address: u64) -> Vec<(Id, u64)> {
        self.around(address).map(|(buffer, start, _)| (buffer, address - start)).collect()
    }

    /// Whether one buffer has all of `size` bytes from `address` on.
    pub fn has_room(&self, address: u64, size: u64) -> bool {
        self.around(address).any(|(.., end)| size <= end - address)
    }
}
