//! Ranges of addresses that may overlap, as those of aliasing buffers do.

use std::collections::BTreeMap;
use std::ops::Range;

/// Kept by size class, so that one huge range does not make every search go through all the small ones.
pub struct Ranges<T> {
    /// By the bits of the size, then by start and value, with the end.
    classes: BTreeMap<u32, BTreeMap<(u64, T), u64>>,
}

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self { classes: BTreeMap::new() }
    }
}

fn class(range: &Range<u64>) -> u32 {
    range.end.saturating_sub(range.start).max(1).ilog2()
}

/// The range of `size` bytes from `start`, cut off at the end of the address space.
pub fn sized(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

/// What two ranges have in common, unless that is nothing.
pub fn common(one: &Range<u64>, other: &Range<u64>) -> Option<Range<u64>> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|common| !common.is_empty())
}

/// `T::default()` must be the least value.
impl<T: Copy + Ord + Default> Ranges<T> {
    pub fn insert(&mut self, range: Range<u64>, value: T) {
        self.classes.entry(class(&range)).or_default().insert((range.start, value), range.end);
    }

    pub fn remove(&mut self, range: Range<u64>, value: T) {
        if let Some(ranges) = self.classes.get_mut(&class(&range)) {
            ranges.remove(&(range.start, value));
        }
    }

    pub fn overlapping(&self, wanted: Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> {
        self.classes.iter().flat_map(move |(class, ranges)| {
            let Range { start: from, end: to } = wanted;
            let earliest = from.saturating_sub(u64::MAX >> (63 - class)).min(to);
            let near = ranges.range((earliest, T::default())..(to, T::default()));
            near.filter(move |(_, end)| **end > from).map(|((start, value), end)| (*start..*end, *value))
        })
    }

    /// Of the ranges that hold an address, the one that reaches furthest.
    pub fn at(&self, address: u64) -> Option<(Range<u64>, T)> {
        self.overlapping(sized(address, 1)).max_by_key(|(range, _)| range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_ranges_are_found_to_their_last_byte() {
        let mut ranges = Ranges::default();
        for (range, value) in [(100..355, 1), (120..130, 2), (350..400, 3), (0..u64::MAX, 4)] {
            ranges.insert(range, value);
        }
        assert_eq!(ranges.overlapping(129..351).count(), 4);
        ranges.remove(0..u64::MAX, 4);
        let found = [99, 100, 125, 354, 399, 400].map(|address| ranges.at(address).map(|(_, value)| value));
        assert_eq!(found, [None, Some(1), Some(1), Some(3), Some(3), None]);
        assert_eq!(ranges.overlapping(354..355).count(), 2);
    }
}
