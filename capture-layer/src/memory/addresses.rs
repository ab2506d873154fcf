//! From a device address to the buffers that it lies in.

use std::collections::{BTreeMap, HashMap};

use ash::vk;

#[derive(Default)]
pub struct Addresses {
    /// The end of each buffer, by the bit length of its size and then its start, which bounds the search for those
    /// that overlap.
    ends: BTreeMap<(u32, u64, vk::Buffer), u64>,
    keys: HashMap<vk::Buffer, (u32, u64)>,
    /// A bit for each length that has been seen.
    lengths: u64,
}

impl Addresses {
    pub fn insert(&mut self, buffer: vk::Buffer, address: u64, size: u64) {
        let length = size.max(1).ilog2();
        self.lengths |= 1 << length;
        self.keys.insert(buffer, (length, address));
        self.ends.insert((length, address, buffer), address.saturating_add(size));
    }

    pub fn remove(&mut self, buffer: vk::Buffer) {
        if let Some((length, address)) = self.keys.remove(&buffer) {
            self.ends.remove(&(length, address, buffer));
        }
    }

    pub fn containing(&self, address: u64, mut found: impl FnMut(vk::Buffer)) {
        for length in (0..64).filter(|length| self.lengths >> length & 1 == 1) {
            let key = |start| (length, start, vk::Buffer::null());
            let near = key(address.saturating_sub(u64::MAX >> (63 - length)))..key(address.saturating_add(1));
            self.ends.range(near).filter(|(_, end)| address < **end).for_each(|((.., buffer), _)| found(*buffer));
        }
    }
}
