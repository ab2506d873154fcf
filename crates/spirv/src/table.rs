//! The table in which shaders look up how far an address has moved.
//!
//! It is a radix tree over the low 48 bits of an address: a root of 65,536 entries and up to four levels of 256. An
//! entry is the address of a child, with bit 0 set, or the even distance to add to every address that it covers. An
//! empty entry adds nothing.
//!
//! Unlike a sorted array, it can change while the device reads it. Entering or erasing one range never touches an entry
//! on the way to another that is alive, so there are no versions to keep and nothing to wait for.

use std::ops::Range;

pub(crate) const ROOT_BITS: u32 = 16;
pub(crate) const LEVEL_BITS: u32 = 8;
/// The address bit at which each level's index starts.
pub(crate) const SHIFTS: [u32; 5] = [32, 24, 16, 8, 0];
pub(crate) const CHILD: u64 = 1;
pub(crate) const ENTRY_BYTES: u64 = 8;
const ADDRESS_MASK: u64 = (1 << 48) - 1;
const NODE_ENTRIES: u64 = 1 << LEVEL_BITS;

pub const ROOT_BYTES: u64 = ENTRY_BYTES << ROOT_BITS;
pub const NODE_BYTES: u64 = ENTRY_BYTES << LEVEL_BITS;

/// The device memory that a table lives in, by device address.
pub trait Storage {
    type Error;

    /// [`NODE_BYTES`] of zeros, aligned to their size.
    fn allocate(&mut self) -> Result<u64, Self::Error>;
    /// Takes back a node, which is all zeros again.
    fn free(&mut self, node: u64);
    fn read(&self, place: u64) -> u64;
    /// Must be one store, as the device may be reading.
    fn write(&mut self, place: u64, entry: u64);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The range has moved this far, which must be even.
    Enter(u64),
    /// The same, for only those parts of the range that have no entry.
    Fill(u64),
    /// Nothing uses the range any more. Entries that reach beyond it stay.
    Erase,
}

#[derive(Clone, Copy, Debug)]
pub struct Table {
    /// The device address of [`ROOT_BYTES`], at first zeros.
    pub root: u64,
}

impl Table {
    pub fn apply<S: Storage>(self, storage: &mut S, range: Range<u64>, change: Change) -> Result<(), S::Error> {
        let start = range.start & ADDRESS_MASK;
        let end = start.saturating_add(range.end.saturating_sub(range.start)).min(ADDRESS_MASK + 1);
        if start < end { apply(storage, self.root, 0, start..end, change) } else { Ok(()) }
    }

    /// What a shader makes of an address.
    pub fn find(self, storage: &impl Storage, address: u64) -> u64 {
        let mut entry = storage.read(self.root + ((address & ADDRESS_MASK) >> SHIFTS[0]) * ENTRY_BYTES);
        for shift in &SHIFTS[1..] {
            if entry & CHILD != 0 {
                entry = storage.read((entry ^ CHILD) + (address >> shift) % NODE_ENTRIES * ENTRY_BYTES);
            }
        }
        address.wrapping_add(entry)
    }
}

fn places(node: u64) -> impl Iterator<Item = u64> {
    (0..NODE_ENTRIES).map(move |index| node + index * ENTRY_BYTES)
}

/// `range` is not empty, and counts from the first address that `node` covers.
fn apply<S: Storage>(
    storage: &mut S,
    node: u64,
    level: usize,
    range: Range<u64>,
    change: Change,
) -> Result<(), S::Error> {
    let shift = SHIFTS[level];
    for index in range.start >> shift..=(range.end - 1) >> shift {
        let (first, span) = (index << shift, 1 << shift);
        let part = range.start.max(first) - first..(range.end - first).min(span);
        let (place, is_whole) = (node + index * ENTRY_BYTES, part == (0..span));
        let entry = storage.read(place);
        if entry & CHILD != 0 {
            let child = entry ^ CHILD;
            apply(storage, child, level + 1, part, change)?;
            if change == Change::Erase && places(child).all(|place| storage.read(place) == 0) {
                storage.write(place, 0);
                storage.free(child);
            }
            continue;
        }
        let wanted = match change {
            Change::Enter(distance) => distance & !CHILD,
            Change::Fill(distance) if entry == 0 => distance & !CHILD,
            Change::Erase if is_whole => 0,
            Change::Fill(_) | Change::Erase => entry,
        };
        if wanted != entry && is_whole {
            storage.write(place, wanted);
        } else if wanted != entry {
            // The child is complete before anything leads to it.
            let child = storage.allocate()?;
            places(child).filter(|_| entry != 0).for_each(|place| storage.write(place, entry));
            apply(storage, child, level + 1, part, change)?;
            storage.write(place, child | CHILD);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const TABLE: Table = Table { root: 0 };

    /// Looks up the watched addresses after every store, as a shader in flight might.
    #[derive(Default)]
    struct Watched {
        entries: HashMap<u64, u64>,
        nodes_made: u64,
        nodes_freed: u64,
        watched: Vec<(u64, u64)>,
    }

    impl Storage for Watched {
        type Error = ();

        fn allocate(&mut self) -> Result<u64, ()> {
            self.nodes_made += 1;
            Ok(ROOT_BYTES + self.nodes_made * NODE_BYTES)
        }

        fn free(&mut self, _: u64) {
            self.nodes_freed += 1;
        }

        fn read(&self, place: u64) -> u64 {
            self.entries.get(&place).copied().unwrap_or(0)
        }

        fn write(&mut self, place: u64, entry: u64) {
            self.entries.insert(place, entry);
            assert!(self.watched.iter().all(|(captured, moved)| TABLE.find(self, *captured) == *moved));
        }
    }

    fn ends(live: &[(Range<u64>, u64)]) -> Vec<(u64, u64)> {
        let ends = live.iter().flat_map(|(range, distance)| [range.start, range.end - 1].map(|end| (end, *distance)));
        ends.map(|(end, distance)| (end, end.wrapping_add(distance))).collect()
    }

    #[test]
    fn live_ranges_are_found_at_every_moment_while_others_come_and_go() {
        let mut state = 1u64;
        let mut random = move || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            state.rotate_left(32)
        };
        let (mut storage, mut live) = (Watched::default(), Vec::<(Range<u64>, u64)>::new());
        for _ in 0..150 {
            // Canonical upper-half addresses, on both sides of a root entry's edge.
            let start = 0xFFFF_8000_FFFF_0000 + random() % (1 << (8 + random() % 12));
            let (range, distance) = (start..start + 1 + random() % (1 << (random() % 20)), random() & !1);
            let overlaps = |(other, _): &(Range<u64>, u64)| other.start < range.end && range.start < other.end;
            let dead: Vec<_>;
            (dead, live) = live.into_iter().partition(overlaps);
            storage.watched = ends(&live);
            dead.into_iter().for_each(|(range, _)| TABLE.apply(&mut storage, range, Change::Erase).unwrap());
            TABLE.apply(&mut storage, range.clone(), Change::Enter(distance)).unwrap();
            live.push((range, distance));
            assert!(ends(&live).iter().all(|(captured, moved)| TABLE.find(&storage, *captured) == *moved));
        }
        storage.watched.clear();
        live.into_iter().for_each(|(range, _)| TABLE.apply(&mut storage, range, Change::Erase).unwrap());
        assert_eq!(storage.nodes_freed, storage.nodes_made);
    }

    #[test]
    fn filling_yields_to_entries_and_unknown_addresses_stay() {
        let mut storage = Watched::default();
        TABLE.apply(&mut storage, 0x1010..0x1020, Change::Enter(2)).unwrap();
        TABLE.apply(&mut storage, 0x1000..0x30000, Change::Fill(4)).unwrap();
        TABLE.apply(&mut storage, 0x10001..0x10002, Change::Enter(6)).unwrap();
        let distances = [0, 0xFFF, 0x1000, 0x1010, 0x1020, 0x10000, 0x10001, 0x10002, 0x30000];
        assert_eq!(distances.map(|address| TABLE.find(&storage, address) - address), [0, 0, 4, 2, 4, 4, 6, 4, 0]);
    }
}
