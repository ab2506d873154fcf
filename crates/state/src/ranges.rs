//! Ranges of bytes and of device addresses.
//!
//! | type | holds |
//! | --- | --- |
//! | [`RangeSet`] | bytes; ranges that touch are joined |
//! | [`RangeMap`] | one value for each byte; a later range cuts into earlier ones, and equal neighbours are joined |
//! | [`RangeIndex`] | one range for each object; the ranges may overlap, as those of aliased buffers do |
//!
//! Ranges come from untrusted traces. All three take an empty or reversed range as no bytes, and [`sized`] makes a range
//! without overflow.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Range;

pub use rangemap::{RangeMap, RangeSet};
use rustc_hash::FxHashMap;

/// The range of `size` bytes from `start`, cut off at the end of the address space.
#[inline]
pub fn sized(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

/// What two ranges have in common, unless that is nothing.
#[inline]
pub fn common(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|common| !common.is_empty())
}

/// The parts of a map that lie inside `range`, in order.
///
/// Cutting a range leaves its value alone, so a value that has contents must know the offset at which they start.
pub fn within<T>(map: &RangeMap<u64, T>, range: Range<u64>) -> impl DoubleEndedIterator<Item = (Range<u64>, &T)> {
    map.overlapping(range.clone()).filter_map(move |(part, value)| Some((common(part, &range)?, value)))
}

/// An object whose range holds an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder<K> {
    pub key: K,
    /// Of the address in the range.
    pub offset: u64,
    /// The bytes from the address to the end of the range.
    pub room: u64,
}

impl<K: Copy + Ord> Holder<K> {
    /// The one that starts nearest below the address. Of several, the one with the greatest key.
    pub fn nearest(holders: impl Iterator<Item = Self>) -> Option<Self> {
        holders.max_by_key(|holder| (Reverse(holder.offset), holder.key))
    }
}

/// Finds objects by their ranges, such as the buffers that hold a device address. No search allocates.
///
/// Ranges are kept by size class, the logarithm of their size. That bounds how far below an address a search starts, so
/// one huge buffer does not make every search go through all the small ones.
#[derive(Clone, Debug)]
pub struct RangeIndex<K> {
    ranges: FxHashMap<K, Range<u64>>,
    /// The end of each range that is not empty, by its class, its start and its key. `None` only bounds a search.
    ends: BTreeMap<(u32, u64, Option<K>), u64>,
    /// A bit for each class that has been seen.
    classes: u64,
}

impl<K> Default for RangeIndex<K> {
    fn default() -> Self {
        Self { ranges: FxHashMap::default(), ends: BTreeMap::new(), classes: 0 }
    }
}

fn class(range: &Range<u64>) -> Option<u32> {
    range.end.saturating_sub(range.start).checked_ilog2()
}

impl<K: Copy + Ord + Hash> RangeIndex<K> {
    /// Gives `key` this range, in place of any that it had.
    pub fn insert(&mut self, key: K, range: Range<u64>) {
        self.remove(key);
        if let Some(class) = class(&range) {
            self.classes |= 1 << class;
            self.ends.insert((class, range.start, Some(key)), range.end);
        }
        self.ranges.insert(key, range);
    }

    pub fn remove(&mut self, key: K) {
        if let Some(range) = self.ranges.remove(&key)
            && let Some(class) = class(&range)
        {
            self.ends.remove(&(class, range.start, Some(key)));
        }
    }

    pub fn contains(&self, key: K) -> bool {
        self.ranges.contains_key(&key)
    }

    /// The objects that share a byte with `wanted`, each with its whole range, in no useful order.
    pub fn overlapping(&self, wanted: Range<u64>) -> impl Iterator<Item = (K, Range<u64>)> + use<'_, K> {
        self.search(wanted, usize::MAX)
    }

    /// The objects that hold the byte at `address` and all `size` bytes from it on, in no useful order.
    pub fn holding(&self, address: u64, size: u64) -> impl Iterator<Item = Holder<K>> + use<'_, K> {
        self.holding_among(address, size, usize::MAX)
    }

    /// As [`holding`](Self::holding), in bounded time: of each size class it tries only the `most` nearest ranges. It can
    /// miss one only where that many of a like size overlap.
    pub fn holding_among(&self, address: u64, size: u64, most: usize) -> impl Iterator<Item = Holder<K>> + use<'_, K> {
        self.search(sized(address, 1), most)
            .map(move |(key, range)| Holder { key, offset: address - range.start, room: range.end - address })
            .filter(move |holder| size <= holder.room)
    }

    /// Of the objects that hold an address, the one that reaches furthest, and of several such the largest.
    pub fn furthest(&self, address: u64) -> Option<Holder<K>> {
        self.holding(address, 1).max_by_key(|holder| (holder.room, holder.offset, holder.key))
    }

    /// The first place from `lowest` on at which `size` bytes meet no range: `lowest`, or a multiple of `alignment`.
    pub fn free_place(&self, lowest: u64, size: u64, alignment: u64) -> Option<u64> {
        let mut place = lowest;
        while let Some(end) = self.overlapping(place..place.checked_add(size)?).map(|(_, range)| range.end).max() {
            place = end.checked_next_multiple_of(alignment)?;
        }
        Some(place)
    }

    fn search(&self, wanted: Range<u64>, most: usize) -> impl Iterator<Item = (K, Range<u64>)> + use<'_, K> {
        let Range { start: from, end: to } = wanted;
        let mut left = if from < to { self.classes } else { 0 };
        let classes = std::iter::from_fn(move || left.checked_ilog2().inspect(|class| left ^= 1 << class));
        classes.flat_map(move |class| {
            let longest = u64::MAX >> (63 - class);
            let near = self.ends.range((class, from.saturating_sub(longest), None)..(class, to, None)).rev().take(most);
            near.filter(move |(_, end)| from < **end).filter_map(|((_, start, key), end)| Some(((*key)?, *start..*end)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index(ranges: impl IntoIterator<Item = Range<u64>>) -> RangeIndex<u32> {
        let mut index = RangeIndex::default();
        (1..).zip(ranges).for_each(|(key, range)| index.insert(key, range));
        index
    }

    #[test]
    fn nested_ranges_are_found_to_their_last_byte() {
        let mut ranges = index([100..355, 120..130, 350..400, 0..u64::MAX]);
        assert_eq!(ranges.overlapping(129..351).count(), 4);
        ranges.remove(4);
        let found = [99, 100, 125, 354, 399, 400].map(|address| ranges.furthest(address).map(|holder| holder.key));
        assert_eq!(found, [None, Some(1), Some(1), Some(3), Some(3), None]);
        assert_eq!(ranges.overlapping(354..355).count(), 2);
        assert_eq!(Holder::nearest(ranges.holding(125, 5)), Some(Holder { key: 2, offset: 5, room: 5 }));
        assert_eq!(Holder::nearest(ranges.holding(125, 6)), Some(Holder { key: 1, offset: 25, room: 230 }));
    }

    #[test]
    fn many_small_buffers_do_not_hide_the_one_that_they_lie_in() {
        let ranges = index(std::iter::once(0..1 << 20).chain((1..1000).map(|at| sized(at * 16, 16))));
        assert_eq!(Holder::nearest(ranges.holding_among(20_000, 1, 4)).map(|holder| holder.key), Some(1));
    }

    #[test]
    fn a_free_place_is_aligned_and_meets_no_range() {
        let ranges = index([10..20, 15..40, 50..60, 1000..u64::MAX]);
        let places = [(0, 10), (0, 11), (12, 2), (999, 2)].map(|(lowest, size)| ranges.free_place(lowest, size, 16));
        assert_eq!(places, [Some(0), Some(64), Some(48), None]);
    }

    #[test]
    fn a_later_range_cuts_into_earlier_ones() {
        let mut ranges = RangeMap::from_iter([(0..10, 'a'), (20..30, 'b'), (4..6, 'c'), (8..22, 'd')]);
        ranges.remove(12..14);
        let parts: Vec<_> = within(&ranges, 2..25).map(|(range, value)| (range, *value)).collect();
        assert_eq!(parts, [(2..4, 'a'), (4..6, 'c'), (6..8, 'a'), (8..12, 'd'), (14..22, 'd'), (22..25, 'b')]);
    }

    /// Half of the ranges are empty or reversed, and some end where the address space does.
    #[test]
    fn any_ranges_agree_with_a_list() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut edge = move || random.u64(0..48).wrapping_sub(8);
        let (mut index, mut map, mut set) = (RangeIndex::default(), RangeMap::new(), RangeSet::new());
        let mut list: [Range<u64>; 8] = Default::default();
        for _ in 0..3000 {
            let (key, range, hole, wanted) = (edge() as usize % 8, edge()..edge(), edge()..edge(), edge()..edge());
            list[key] = range.clone();
            index.insert(key, range.clone());
            let mut found: Vec<usize> = index.overlapping(wanted.clone()).map(|(key, _)| key).collect();
            found.sort_unstable();
            assert_eq!(found, Vec::from_iter((0..8).filter(|key| common(&list[*key], &wanted).is_some())));
            let (address, size) = (edge(), edge());
            let holders = list.iter().filter(|range| range.contains(&address) && size <= range.end - address);
            assert_eq!(index.holding(address, size).count(), holders.count());

            map.insert(range.clone(), ());
            map.remove(hole.clone());
            set.insert(range);
            set.remove(hole);
            let parts = set.iter().filter_map(|part| common(part, &wanted));
            assert!(within(&map, wanted.clone()).map(|(part, _)| part).eq(parts));
            assert!(set.gaps(&wanted).all(|gap| common(&gap, &wanted) == Some(gap)));
        }
    }
}
