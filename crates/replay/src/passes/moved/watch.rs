//! Which bytes of descriptor buffers and heaps the device may have written, unseen by the mirrors.

use std::ops::Range;

use ash::vk::{self, BufferUsageFlags as Usage, Handle, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_state::ranges::{RangeIndex, RangeSet, common, sized};

use super::mirror::{DESCRIPTOR_USAGE, Place};
use super::regions::{Region, Regions};
use super::shaders::Storing;
use super::steps::Origin;
use crate::buffers::{Buffer, Buffers, Event};

pub const HOLDS_DESCRIPTORS: Usage =
    Usage::from_raw(DESCRIPTOR_USAGE.as_raw() | vkreplay_state::heap::BUFFER_USAGE.as_raw());

type Resource = (ObjectType, u64);

/// How shaders can write the memory of one resource.
pub(super) struct Reach {
    extent: Region,
    /// Storage descriptors and transform feedback have these bytes of the memory.
    pub bound: RangeSet<u64>,
    is_pointed_at: bool,
}

#[derive(Default)]
struct Allocation {
    is_mappable: bool,
    /// The buffers that hold descriptors.
    holders: RangeIndex<vk::Buffer>,
    /// The resources that have a [`Reach`].
    reached: RangeIndex<Resource>,
}

#[derive(Default)]
pub struct Watch {
    pub buffers: Buffers,
    /// For each captured memory type.
    pub(super) mappable: Vec<bool>,
    /// The addresses that the trace hands to the device as data.
    pub(super) pointed_at: RangeSet<u64>,
    /// Each new buffer of descriptors is read once, so that a last look can tell whether shaders have changed it.
    pub checks_at_the_end: bool,
    allocations: FxHashMap<vk::DeviceMemory, Allocation>,
    pub(super) views: FxHashMap<u64, (vk::Buffer, u64, u64)>,
    /// With their sizes.
    pub(super) linear_images: FxHashMap<u64, u64>,
    reach: FxHashMap<Resource, Reach>,
    pub(super) storing: Storing,
    /// All the bytes of buffers that hold descriptors.
    watched: Regions,
    /// Those of them that shaders can write through descriptors, and by address.
    exposed: Regions,
    addressed: Regions,
    /// The bound parts of the sparse ones. Anything may write those through another resource, the host too.
    pub(super) sparse: Regions,
    /// What the device may have written since the host did, outside what the mirrors follow.
    written: Regions,
    /// The watched bytes that are to be read back before they are used.
    unread: Regions,
    pub has_stored_by_address: bool,
    /// The addresses at which a store would change descriptors, now or on their way.
    pub sensitive: RangeSet<u64>,
    /// The buffers on that way whose addresses have been noted.
    sources: Regions,
    /// Whether any address was known to be sensitive only some time after the program could have handed it out.
    pub has_late_addresses: bool,
}

impl Watch {
    pub fn new(mappable: Vec<bool>, pointed_at: RangeSet<u64>, checks_at_the_end: bool) -> Self {
        Self { mappable, pointed_at, checks_at_the_end, ..Self::default() }
    }

    pub fn has_storing_shaders(&self) -> bool {
        !self.storing.is_empty()
    }

    pub(super) fn allocate(&mut self, memory: vk::DeviceMemory, is_mappable: bool) {
        self.allocations.insert(memory, Allocation { is_mappable, ..Allocation::default() });
    }

    pub fn note_buffers(&mut self, events: Vec<Event>, freed: Option<vk::DeviceMemory>) {
        for event in events {
            match event {
                Event::Usable(buffer) if buffer.usage.intersects(HOLDS_DESCRIPTORS) => self.start_watching(&buffer),
                Event::Usable(_) => {}
                Event::Gone(buffer) => {
                    self.end_reach((ObjectType::BUFFER, buffer.handle.as_raw()));
                    self.stop_watching(&buffer);
                    if buffer.memory.is_null() {
                        self.free(Place::of(&buffer).memory);
                    }
                }
            }
        }
        freed.into_iter().for_each(|memory| self.free(memory));
    }

    fn free(&mut self, memory: vk::DeviceMemory) {
        self.allocations.remove(&memory);
        self.reach.remove(&(ObjectType::DEVICE_MEMORY, memory.as_raw()));
        let Self { watched, exposed, addressed, sparse, written, unread, sources, .. } = self;
        [watched, exposed, addressed, sparse, written, unread, sources]
            .into_iter()
            .for_each(|it| it.remove_memory(memory));
    }

    fn start_watching(&mut self, buffer: &Buffer) {
        let Some(region) = Region::of(buffer) else { return };
        self.allocations.entry(region.memory).or_default().holders.insert(buffer.handle, region.bytes.clone());
        self.watched.insert(region.clone());
        match self.checks_at_the_end && !buffer.memory.is_null() {
            true => self.unread.insert(region.clone()),
            false => self.written.within(&region).for_each(|part| self.unread.insert(part)),
        }
        self.survey(region);
    }

    fn stop_watching(&mut self, buffer: &Buffer) {
        let Some(region) = Region::of(buffer).filter(|_| buffer.usage.intersects(HOLDS_DESCRIPTORS)) else { return };
        let Some(allocation) = self.allocations.get_mut(&region.memory) else { return };
        allocation.holders.remove(buffer.handle);
        let others = RangeSet::from_iter(allocation.holders.overlapping(region.bytes.clone()).map(|(_, bytes)| bytes));
        for part in others.gaps(&region.bytes).map(|bytes| Region { memory: region.memory, bytes }) {
            self.unread.within(&part).for_each(|unread| self.written.insert(unread));
            let Self { watched, exposed, addressed, unread, .. } = self;
            [watched, exposed, addressed, unread].into_iter().for_each(|it| it.remove(part.clone()));
        }
    }

    /// Works out anew which of the watched bytes in a region shaders can write.
    pub(super) fn survey(&mut self, region: Region) {
        for part in Vec::from_iter(self.watched.within(&region)) {
            self.exposed.remove(part.clone());
            self.addressed.remove(part.clone());
            for (bytes, is_by_address) in self.reachable(&part) {
                let regions = if is_by_address { &mut self.addressed } else { &mut self.exposed };
                regions.insert(Region { memory: part.memory, bytes });
            }
        }
    }

    /// The parts of a region that shaders can write, each with whether they need an address for that.
    fn reachable(&self, Region { memory, bytes }: &Region) -> Vec<(Range<u64>, bool)> {
        let mut parts = Vec::new();
        for (resource, extent) in
            self.allocations.get(memory).iter().flat_map(|it| it.reached.overlapping(bytes.clone()))
        {
            let Some(reach) = self.reach.get(&resource) else { continue };
            parts.extend(reach.bound.overlapping(bytes).filter_map(|it| Some((common(it, bytes)?, false))));
            parts.extend(common(&extent, bytes).filter(|_| reach.is_pointed_at).map(|it| (it, true)));
        }
        parts
    }

    pub(super) fn reach_of(&mut self, resource: Resource, extent: Region) -> &mut Reach {
        self.reach.entry(resource).or_insert_with(|| {
            self.allocations.entry(extent.memory).or_default().reached.insert(resource, extent.bytes.clone());
            Reach { extent, bound: RangeSet::new(), is_pointed_at: false }
        })
    }

    /// What shaders wrote through a resource outlasts it.
    pub(super) fn end_reach(&mut self, resource: Resource) {
        let Some(Reach { extent, bound, .. }) = self.reach.remove(&resource) else { return };
        let Some(allocation) = self.allocations.get_mut(&extent.memory) else { return };
        allocation.reached.remove(resource);
        bound.into_iter().for_each(|bytes| self.written.insert(Region { memory: extent.memory, bytes }));
        self.survey(extent);
    }

    pub fn note_address(&mut self, handle: vk::Buffer, address: u64) {
        if self.buffers.get(handle).is_none_or(|buffer| buffer.address == address) {
            return;
        }
        let Some(buffer) = self.buffers.set_address(handle, address) else { return };
        let Some(extent) = Region::of(&buffer).filter(|_| !buffer.addresses().is_empty()) else { return };
        for part in Vec::from_iter(self.watched.within(&extent)) {
            self.note_sensitive(&buffer, &part);
        }
        if buffer.usage.intersects(HOLDS_DESCRIPTORS) {
            self.has_late_addresses |= self.note_aliases_of(&extent);
        }
        if self.pointed_at.overlaps(&buffer.addresses()) {
            self.reach_of((ObjectType::BUFFER, handle.as_raw()), extent.clone()).is_pointed_at = true;
            self.survey(extent);
        }
    }

    /// Says whether those addresses are news.
    fn note_sensitive(&mut self, buffer: &Buffer, region: &Region) -> bool {
        let Some(bytes) = common(&buffer.extent(), &region.bytes).filter(|_| buffer.address != 0) else { return false };
        let addresses = sized(buffer.address.saturating_add(bytes.start - buffer.offset), bytes.end - bytes.start);
        let is_new = self.sensitive.gaps(&addresses).next().is_some();
        self.sensitive.extend(is_new.then_some(addresses));
        is_new
    }

    fn note_aliases_of(&mut self, region: &Region) -> bool {
        let aliases = Vec::from_iter(self.buffers.in_memory(region.memory).copied());
        aliases.iter().fold(false, |is_new, alias| self.note_sensitive(alias, region) | is_new)
    }

    pub(super) fn expose(&mut self, buffer: vk::Buffer, offset: u64, size: u64) {
        let Some(buffer) = self.buffers.get(buffer) else { return };
        let Some((extent, part)) = Region::of(buffer).zip(Region::in_buffer(buffer, offset, size)) else { return };
        let bound = &mut self.reach_of((ObjectType::BUFFER, buffer.handle.as_raw()), extent).bound;
        if bound.get(&part.bytes.start).is_none_or(|known| known.end < part.bytes.end) {
            bound.insert(part.bytes.clone());
            self.survey(part);
        }
    }

    pub fn note_host_write(&mut self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.written.remove(Region { memory, bytes: sized(offset, size) });
    }

    pub fn is_watched(&self, region: &Region) -> bool {
        self.watched.overlaps(region)
    }

    pub fn begin_batch(&mut self) {
        self.unread.add(&self.sparse);
    }

    /// Shaders have run. Says whether they may have written descriptors.
    pub fn run_shaders(&mut self, stores_by_address: bool) -> bool {
        self.has_stored_by_address |= stores_by_address;
        self.unread.add(&self.exposed);
        if stores_by_address {
            self.unread.add(&self.addressed);
        }
        !self.exposed.is_empty() || stores_by_address && !self.addressed.is_empty()
    }

    /// A command has written these bytes. Says whether it left descriptors that have to be read back.
    pub fn write(&mut self, target: &Region, origin: &Origin) -> bool {
        let is_watched = self.watched.overlaps(target);
        let is_followed = is_watched
            && match origin {
                Origin::Host => true,
                Origin::Copy(source) => self.is_known(source),
                Origin::Device => false,
            };
        if !(is_followed && self.watched.covers(target)) {
            self.written.insert(target.clone());
        }
        if !is_followed {
            self.watched.within(target).for_each(|part| self.unread.insert(part));
        }
        is_watched && !is_followed
    }

    /// Whether a mirror can tell, when work is submitted, what that work finds in these bytes.
    fn is_known(&mut self, source: &Region) -> bool {
        if self.watched.covers(source) {
            return !self.unread.overlaps(source);
        }
        let is_reached = |(_, is_by_address): &(_, bool)| !is_by_address || self.has_stored_by_address;
        let is_the_hosts = self.allocations.get(&source.memory).is_some_and(|it| it.is_mappable)
            && !self.written.overlaps(source)
            && !self.reachable(source).iter().any(is_reached);
        if is_the_hosts && self.has_storing_shaders() && !self.sources.covers(source) {
            // A pointer may lead to the start of the buffer, and the shader go on from there.
            let holders =
                self.buffers.in_memory(source.memory).filter(|it| common(&it.extent(), &source.bytes).is_some());
            let smallest = holders.min_by_key(|it| it.size).and_then(Region::of);
            if let Some(whole) = smallest {
                self.has_late_addresses |= self.note_aliases_of(&whole);
                self.sources.insert(whole);
            }
        }
        is_the_hosts
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// The bytes to read back now.
    pub fn take_unread(&mut self) -> Regions {
        std::mem::take(&mut self.unread)
    }

    /// The bytes of a buffer of descriptors that the mirrors are taken to have right.
    pub fn trusted(&self, buffer: &Buffer) -> Regions {
        let mut trusted = Regions::default();
        let has_them = buffer.usage.intersects(HOLDS_DESCRIPTORS) && !buffer.memory.is_null();
        if let Some(region) = Region::of(buffer).filter(|_| has_them) {
            trusted.insert(region.clone());
            self.unread.within(&region).for_each(|part| trusted.remove(part));
        }
        trusted
    }

    /// A buffer to read each part of a region through, with the part and its offset in the buffer.
    pub fn holders_of(&self, Region { memory, mut bytes }: Region) -> Vec<(vk::Buffer, u64, Region)> {
        let mut parts = Vec::new();
        while let Some(holder) = self.allocations.get(&memory).and_then(|it| it.holders.furthest(bytes.start))
            && !bytes.is_empty()
        {
            let end = bytes.end.min(bytes.start + holder.room);
            parts.push((holder.key, holder.offset, Region { memory, bytes: bytes.start..end }));
            bytes.start = end;
        }
        parts
    }
}
