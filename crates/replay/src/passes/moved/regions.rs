//! Bytes of allocations.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk;
use vkreplay_state::ranges::{RangeSet, common, sized};

use super::mirror::Place;
use crate::buffers::Buffer;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub memory: vk::DeviceMemory,
    pub bytes: Range<u64>,
}

impl Region {
    /// Some bytes of a buffer, as far as it has them. Never empty.
    pub fn in_buffer(buffer: &Buffer, offset: u64, size: u64) -> Option<Self> {
        let (inside, place) = (common(&sized(offset, size), &(0..buffer.size))?, Place::of(buffer));
        let bytes = sized(place.plus(inside.start).offset, inside.end - inside.start);
        (!bytes.is_empty()).then_some(Self { memory: place.memory, bytes })
    }

    pub fn of(buffer: &Buffer) -> Option<Self> {
        Self::in_buffer(buffer, 0, buffer.size)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Regions(BTreeMap<vk::DeviceMemory, RangeSet<u64>>);

impl Regions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, Region { memory, bytes }: Region) {
        if !bytes.is_empty() {
            self.0.entry(memory).or_default().insert(bytes);
        }
    }

    pub fn add(&mut self, other: &Self) {
        other.iter().for_each(|region| self.insert(region));
    }

    pub fn remove(&mut self, Region { memory, bytes }: Region) {
        let Some(ranges) = self.0.get_mut(&memory).filter(|_| !bytes.is_empty()) else { return };
        ranges.remove(bytes);
        if ranges.is_empty() {
            self.0.remove(&memory);
        }
    }

    pub fn remove_memory(&mut self, memory: vk::DeviceMemory) {
        self.0.remove(&memory);
    }

    /// The parts that lie in `region`.
    pub fn within<'a>(&'a self, region: &'a Region) -> impl Iterator<Item = Region> + 'a {
        let met = self.0.get(&region.memory).into_iter().flat_map(|ranges| ranges.overlapping(&region.bytes));
        met.filter_map(|bytes| Some(Region { memory: region.memory, bytes: common(bytes, &region.bytes)? }))
    }

    pub fn overlaps(&self, region: &Region) -> bool {
        self.within(region).next().is_some()
    }

    pub fn covers(&self, region: &Region) -> bool {
        self.within(region).next().as_ref() == Some(region)
    }

    pub fn iter(&self) -> impl Iterator<Item = Region> + '_ {
        self.0.iter().flat_map(|(memory, ranges)| ranges.iter().map(|it| Region { memory: *memory, bytes: it.clone() }))
    }
}
