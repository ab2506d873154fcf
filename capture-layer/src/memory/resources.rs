//! The buffers and images of one device that lie in host-visible memory, and the ways in which shaders reach them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use vkreplay_formats::Id;
use vkreplay_state::ranges::{RangeIndex, sized};

use super::shadow::Use;
use super::spans::{Span, Spans};
use super::tracker::{Key, Piece, Plan};
use crate::device_writes::recording::{Recording, Target};
use crate::device_writes::stores;

pub struct Allocation {
    pub pieces: Vec<Piece>,
    /// The program's address, if it was imported from there.
    pub import: Option<usize>,
}

pub struct Resource {
    pub used: Use,
    /// Where its bytes are. A sparse resource keeps every place that it has had, as work in flight may use any.
    pub pieces: Vec<Piece>,
    /// Its ranges, by the ways in which they can be reached.
    marks: BTreeMap<u64, Spans>,
}

impl Resource {
    fn parts(&self, offset: u64, size: u64) -> impl Iterator<Item = Piece> {
        self.pieces.iter().filter_map(move |piece| piece.part(offset, size))
    }
}

type Reach = Arc<BTreeMap<Key, Spans>>;

#[derive(Default)]
pub struct Resources {
    pub allocations: HashMap<Id, Allocation>,
    pub addresses: RangeIndex<Id>,
    resources: HashMap<Id, Resource>,
    marked: BTreeSet<Id>,
    /// What each set of ways reaches, until something changes.
    reaches: HashMap<u64, Reach>,
    /// Counts those changes.
    pub epoch: u64,
}

fn span(offset: u64, size: u64) -> Span {
    let clamp = |at: u64| at.min(usize::MAX as u64 / 2) as usize;
    clamp(offset)..clamp(offset.saturating_add(size))
}

impl Resources {
    fn change(&mut self) {
        self.reaches.clear();
        self.epoch += 1;
    }

    /// The pieces of `size` bytes of an allocation, counted from the first.
    pub fn of_allocation(&self, memory: Id, offset: u64, size: u64) -> Vec<Piece> {
        let pieces = self.allocations.get(&memory).into_iter().flat_map(|allocation| &allocation.pieces);
        pieces.filter_map(|piece| piece.part(offset, size)).collect()
    }

    /// The same for a resource.
    pub fn of_resource(&self, id: Id, offset: u64, size: u64) -> Vec<Piece> {
        self.resources.get(&id).into_iter().flat_map(|resource| resource.parts(offset, size)).collect()
    }

    /// The same for a range of addresses in one buffer.
    pub fn of_addresses(&self, address: u64, size: u64) -> Vec<Piece> {
        let holder = self.addresses.holding(address, size).next();
        holder.map(|it| self.of_resource(it.key, it.offset, size)).unwrap_or_default()
    }

    /// Adds to a resource's pieces, and gives those that are new.
    pub fn bind(&mut self, id: Id, used: Use, mut pieces: Vec<Piece>) -> Vec<Piece> {
        let new = || Resource { used, pieces: Vec::new(), marks: BTreeMap::new() };
        let resource = self.resources.entry(id).or_insert_with(new);
        pieces.retain(|piece| !resource.pieces.contains(piece));
        resource.pieces.extend(pieces.iter().cloned());
        if self.marked.contains(&id) {
            self.change();
        }
        pieces
    }

    pub fn remove(&mut self, id: Id) -> Option<Resource> {
        if self.marked.remove(&id) {
            self.change();
        }
        self.resources.remove(&id)
    }

    pub fn mark(&mut self, id: Id, offset: u64, size: u64, ways: u64) {
        let Some(resource) = self.resources.get_mut(&id) else { return };
        let marked = resource.marks.entry(ways).or_default();
        if !marked.covers(&span(offset, size)) {
            marked.add(span(offset, size));
            self.marked.insert(id);
            self.change();
        }
    }

    pub fn mark_address(&mut self, address: u64, size: u64, ways: u64) {
        for holder in Vec::from_iter(self.addresses.holding(address, 1)) {
            self.mark(holder.key, holder.offset, size, ways);
        }
    }

    fn reach(&mut self, ways: u64) -> Reach {
        let find = || {
            let mut reached = BTreeMap::<Key, Vec<Span>>::new();
            for resource in self.marked.iter().filter_map(|id| self.resources.get(id)) {
                for range in resource.marks.iter().filter(|(marks, _)| *marks & ways != 0).flat_map(|(_, it)| it.iter())
                {
                    let parts = resource.parts(range.start as u64, range.len() as u64);
                    parts.for_each(|part| reached.entry(part.shadow).or_default().push(part.span));
                }
            }
            Arc::new(reached.into_iter().map(|(key, spans)| (key, Spans::from_iter(spans))).collect())
        };
        self.reaches.entry(ways).or_insert_with(find).clone()
    }

    /// What shaders that store in these ways can write.
    pub fn plan_stores(&mut self, ways: u64) -> Plan {
        let mut plan = Plan::default();
        for (key, spans) in self.reach(ways & !stores::NARROW).iter() {
            plan.writes.entry(*key).or_default().possible = spans.clone();
        }
        // Linear images have texels of any size.
        let always = self.reach(stores::ALWAYS);
        plan.writes
            .iter_mut()
            .for_each(|(key, it)| it.is_narrow = ways & stores::NARROW != 0 || always.contains_key(key));
        plan
    }

    /// What command buffers whose shaders store in these ways can write.
    pub fn plan(&mut self, recordings: &[&Recording], ways: u64) -> Plan {
        let (mut plan, mut is_indexed) = (self.plan_stores(ways), false);
        let mut add = |id, offset, size, is_certain, is_narrow| {
            for part in self.resources.get(&id).into_iter().flat_map(|resource| resource.parts(offset, size)) {
                let writes = plan.writes.entry(part.shadow).or_default();
                if is_certain { &mut writes.certain } else { &mut writes.possible }.add(part.span);
                writes.is_narrow |= is_narrow;
            }
        };
        for target in recordings.iter().flat_map(|recording| &recording.targets) {
            match *target {
                Target::Resource { id, offset, size, is_certain } => add(id, offset, size, is_certain, !is_certain),
                Target::Address { address, size } => {
                    let buffers = self.addresses.holding(address, 1);
                    buffers.for_each(|it| add(it.key, it.offset, size, false, ways & stores::NARROW != 0));
                    // An offset may take it into the next buffer, or into one from an address that is in none.
                    is_indexed |=
                        size != u64::MAX && address != 0 && self.addresses.holding(address, size).next().is_none();
                }
                Target::Addressed { address, size, is_certain } => {
                    // Buffers that share addresses share their memory, so each gives the part that it has.
                    for (id, held) in self.addresses.overlapping(sized(address, size)) {
                        let (offset, before) = (address.saturating_sub(held.start), held.start.saturating_sub(address));
                        add(id, offset, size - before, is_certain, !is_certain);
                    }
                }
                Target::Indexed { address } => {
                    let buffers = self.addresses.holding(address, 1);
                    buffers.for_each(|it| add(it.key, 0, u64::MAX, false, ways & stores::NARROW != 0));
                    is_indexed = true;
                }
            }
        }
        if is_indexed && ways & stores::ADDRESS == 0 {
            plan.beyond = self.reach(stores::ADDRESS);
            plan.is_narrow_beyond = ways & stores::NARROW != 0;
        }
        plan
    }
}
