//! Allocations, and what lies in them.

use std::ops::Range;

use vkreplay_state::ranges::{RangeIndex, RangeMap, RangeSet};

use super::saved::Key;

#[derive(Default)]
pub struct Memory {
    pub size: u64,
    pub type_index: u32,
    /// Whether the program has mapped it, or it is the program's own memory.
    pub is_mapped: bool,
    pub is_dedicated: bool,
    /// Covers every byte that a buffer was bound to or the host wrote.
    pub used: Range<u64>,
    /// Covers every byte where an image of opaque tiling may leave texels for another, or for itself to come back to.
    pub inheritable: Range<u64>,
    /// Whether a sparse resource that has untracked writes has ever had a part of it.
    pub is_bound_sparsely: bool,
    /// Whether the host gave it its bytes. Only a buffer that is made for that can be bound to it.
    pub is_imported: bool,
    /// By file descriptor. Only a resource that was made for that can be bound to it.
    pub is_shared: bool,
    /// The bytes that were ever a sparse image's, or that an image with `VK_IMAGE_CREATE_ALIAS_BIT` wrote and left.
    pub held_texels: RangeSet<u64>,
    /// The bytes of each built acceleration structure that nothing has surely overwritten.
    pub structures: RangeIndex<Key>,
    pub has_had_structures: bool,
    pub last_writers: LastWriters,
    pub aliases: Vec<Alias>,
}

impl Memory {
    /// Whether a write to it can take bytes from anything.
    pub fn is_contested(&self) -> bool {
        !self.last_writers.0.is_empty() || !self.aliases.is_empty() || self.has_had_structures
    }

    pub fn mark_used(&mut self, offset: u64, size: u64) {
        widen(&mut self.used, offset..offset.saturating_add(size).min(self.size));
    }

    pub fn mark_inheritable(&mut self, bytes: Range<u64>) {
        widen(&mut self.inheritable, bytes.start..bytes.end.min(self.size));
    }
}

fn widen(hull: &mut Range<u64>, by: Range<u64>) {
    if !by.is_empty() {
        *hull = if hull.start < hull.end { hull.start.min(by.start)..hull.end.max(by.end) } else { by };
    }
}

/// Bytes of an allocation that are behind a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backing {
    pub memory: Key,
    pub bytes: Range<u64>,
    /// Where they start in a buffer.
    pub at: u64,
}

impl Binding {
    pub fn backing(self, size: u64) -> Backing {
        Backing { memory: self.memory, bytes: self.offset..self.offset.saturating_add(size), at: 0 }
    }
}

/// Where in an allocation a resource is bound.
#[derive(Clone, Copy, PartialEq)]
pub struct Binding {
    pub memory: Key,
    pub offset: u64,
}

/// Bytes of an allocation that another has too. That one may be gone.
#[derive(Clone, Copy)]
pub struct Alias {
    pub offset: u64,
    pub other: Key,
    pub other_offset: u64,
    pub size: u64,
}

impl Alias {
    /// Where the shared part of a range is in the other allocation.
    pub fn across(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(self.offset).min(self.size));
        (start < end).then(|| self.other_offset.saturating_add(start)..self.other_offset.saturating_add(end))
    }
}

/// The ranges of an allocation that an image is known to have written last.
#[derive(Default)]
pub struct LastWriters(RangeMap<u64, Key>);

impl LastWriters {
    /// Whether `image` wrote all of `range` last.
    pub fn is_by(&self, range: &Range<u64>, image: Key) -> bool {
        self.0.get_key_value(&range.start).is_some_and(|(written, by)| *by == image && range.end <= written.end)
    }

    /// Gives `range` to an image or to none, and returns the images that had parts of it.
    pub fn replace(&mut self, range: &Range<u64>, image: Option<Key>) -> Vec<Key> {
        let earlier = self.0.overlapping(range).map(|(_, by)| *by).collect();
        match image {
            Some(image) => self.0.insert(range.clone(), image),
            None => self.0.remove(range.clone()),
        }
        earlier
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_has_the_image_that_wrote_it_last() {
        let (mut writers, mut bytes, mut state) = (LastWriters::default(), [None; 24], 1u64);
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) % limit
        };
        for _ in 0..2000 {
            let (range, image) = (below(25)..below(25), Some(below(4)).filter(|key| *key != 0));
            let mut expected: Vec<Key> = range.clone().filter_map(|at| bytes[at as usize]).collect();
            range.clone().for_each(|at| bytes[at as usize] = image);
            let mut earlier = writers.replace(&range, image);
            for keys in [&mut earlier, &mut expected] {
                keys.sort_unstable();
                keys.dedup();
            }
            assert_eq!(earlier, expected);
            for (at, writer) in (0..).zip(bytes) {
                assert_eq!((1..4).find(|key| writers.is_by(&(at..at + 1), *key)), writer);
            }
        }
    }
}
