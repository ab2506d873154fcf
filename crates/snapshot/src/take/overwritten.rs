//! Which acceleration structures still have their contents.
//!
//! A program need not destroy a structure before it uses the memory for something else. Replay builds a snapshot's
//! structures in storage of its own, so where it is not known which came last, both the structure and the bytes are kept.

use std::cmp::Reverse;

use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_state::ranges::{RangeSet, sized};

use super::restorer::Restorer;
use crate::objects::Key;
use crate::objects::memory::Backing;
use crate::objects::state::{Built, State, Structure};

#[derive(Debug, PartialEq, Eq)]
enum Fate {
    Kept,
    Lost,
    /// Data were written into its room, which it may not have filled.
    Unknown,
}

/// `most` is what its build takes on the capturing device, if that is known. A compacted copy takes less.
fn fate(structure: &Structure, most: Option<u64>, is_compacted: bool) -> Fate {
    match most {
        _ if structure.intact >= structure.size.min(most.unwrap_or(u64::MAX)) => Fate::Kept,
        Some(_) if !is_compacted => Fate::Lost,
        _ if !structure.is_cut_by_data => Fate::Kept,
        // Its room was made to measure.
        Some(most) if structure.size <= most => Fate::Lost,
        _ => Fate::Unknown,
    }
}

impl Restorer<'_, '_> {
    pub(super) fn choose_structures(&mut self) {
        let objects = &self.tracker.objects;
        let holders = self.tracker.holders.values().copied();
        let own = holders.filter(|key| objects.get(*key).is_some_and(|object| object.device == self.device));
        let mut structures: Vec<_> = own.filter_map(|key| Some((key, objects.structure(key)?))).collect();
        structures.sort_unstable_by_key(|(_, structure)| Reverse(structure.built_at));
        // The bytes that later builds have surely written.
        let mut taken = FxHashMap::<Key, RangeSet<u64>>::default();
        for (key, structure) in structures {
            let (most, is_compacted) = match &structure.contents {
                Built::Never => continue,
                Built::From { build, is_compacted } => (build.size, *is_compacted),
                Built::Unrepeatable => (None, false),
            };
            let (memory, start) = structure.place;
            if objects.memory(memory).is_none() {
                self.structures.insert(key, None);
                continue;
            }
            let room = sized(start, structure.size);
            let (taken, size) = (taken.entry(memory).or_default(), most.unwrap_or(u64::MAX).min(room.end - room.start));
            let fate = if taken.contains(&room.start) { Fate::Lost } else { fate(structure, most, is_compacted) };
            if most.is_some() && !is_compacted {
                taken.insert(sized(room.start, size));
            }
            if fate != Fate::Lost {
                let bytes = sized(room.start, size.min(structure.intact));
                // A program that has destroyed a structure has most likely put something else there.
                let is_its_own = fate == Fate::Kept && self.selection.is_intact(key);
                self.structures.insert(key, is_its_own.then_some(Backing { memory, bytes, at: 0 }));
            }
        }
    }

    /// The chosen structures that a shader or the host may have written over.
    pub(super) fn structures_in_doubt(&self) -> FxHashSet<Key> {
        let mut writable = FxHashMap::<Key, RangeSet<u64>>::default();
        for (_, object) in self.objects().filter(|_| !self.structures.is_empty()) {
            let backing: Vec<Backing> = match &object.state {
                State::Buffer(buffer) => {
                    let takes_data = self.tracker.has_pointer_stores || !buffer.is_only_for_structures();
                    let is_writable =
                        |it: &Backing| takes_data && buffer.has_untracked_writes() || self.is_mapped(it.memory);
                    buffer.backing(0..buffer.size).filter(is_writable).collect()
                }
                State::Image(image) if image.has_untracked_writes() => image.backing(),
                _ => continue,
            };
            backing.into_iter().for_each(|it| writable.entry(it.memory).or_default().insert(it.bytes));
        }
        let is_writable = |it: &Backing| writable.get(&it.memory).is_some_and(|bytes| bytes.overlaps(&it.bytes));
        let doubtful = self.structures.iter().filter(|(key, backing)| {
            backing.as_ref().is_some_and(is_writable)
                || self.tracker.objects.structure(**key).is_some_and(|it| it.is_in_doubt)
        });
        doubtful.map(|(key, _)| *key).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_structure_is_lost_only_with_bytes_that_it_takes() {
        let cut = |size, is_cut_by_data| Structure { size, intact: 100, is_cut_by_data, ..Structure::default() };
        assert_eq!(fate(&cut(1000, true), Some(100), false), Fate::Kept);
        assert_eq!(fate(&cut(1000, false), Some(101), false), Fate::Lost);
        assert_eq!(fate(&cut(1000, false), Some(200), true), Fate::Kept, "compacted structures are packed tightly");
        assert_eq!(fate(&cut(150, true), Some(200), true), Fate::Lost);
        assert_eq!(fate(&cut(1000, true), Some(200), true), Fate::Unknown);
        assert_eq!(fate(&cut(1000, true), None, false), Fate::Unknown);
    }
}
