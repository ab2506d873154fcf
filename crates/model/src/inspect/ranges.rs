//! A map from ranges of offsets that do not overlap.

use std::collections::BTreeMap;
use std::ops::Range;

/// Cutting a range leaves its value alone, so a value that has contents must know the offset that they start at.
pub(super) struct Ranges<T>(BTreeMap<u64, (u64, T)>);

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> Ranges<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The parts that lie inside `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &T)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        let parts = self.0.range(first..range.end.max(first));
        let clipped = parts.map(move |(start, (end, value))| (range.start.max(*start)..range.end.min(*end), value));
        clipped.filter(|(part, _)| !part.is_empty())
    }

    pub fn insert(&mut self, range: Range<u64>, value: T) {
        if !range.is_empty() {
            self.remove(range.clone());
            self.0.insert(range.start, (range.end, value));
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        self.cut(range.start);
        self.cut(range.end);
        while let Some((&start, _)) = self.0.range(range.clone()).next() {
            self.0.remove(&start);
        }
    }

    fn cut(&mut self, at: u64) {
        if let Some((_, (end, value))) = self.0.range_mut(..at).next_back().filter(|(_, (end, _))| *end > at) {
            let rest = (std::mem::replace(end, at), value.clone());
            self.0.insert(at, rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_range_cuts_into_earlier_ones() {
        let mut ranges = Ranges::default();
        for (range, value) in [(0..10, 'a'), (20..30, 'b'), (4..6, 'c'), (8..22, 'd')] {
            ranges.insert(range, value);
        }
        ranges.remove(12..14);
        let parts: Vec<_> = ranges.within(2..25).map(|(range, value)| (range, *value)).collect();
        assert_eq!(parts, [(2..4, 'a'), (4..6, 'c'), (6..8, 'a'), (8..12, 'd'), (14..22, 'd'), (22..25, 'b')]);
    }
}
