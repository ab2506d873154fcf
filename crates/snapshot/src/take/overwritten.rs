//! Which acceleration structures still have their contents.
//!
//! A program need not destroy a structure before it uses the memory for something else. Building that one again would
//! destroy what came after it.

use std::cmp::Reverse;

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::typed::Outgoing;
use vkreplay_state::ranges::{RangeSet, sized};

use super::restorer::Restorer;
use crate::build::Build;
use crate::need::{Loss, Need};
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
        let intact = self.objects().map(|(key, _)| key).filter(|key| self.selection.is_intact(*key));
        let mut structures: Vec<_> = intact.filter_map(|key| Some((key, objects.structure(key)?))).collect();
        structures.sort_unstable_by_key(|(_, structure)| Reverse(structure.built_at));
        // The bytes that later builds have surely written.
        let mut taken = FxHashMap::<Key, RangeSet<u64>>::default();
        for (key, structure) in structures {
            let (most, is_compacted) = match &structure.contents {
                Built::Never => continue,
                Built::From { build, is_compacted } => (self.size_of_build(build), *is_compacted),
                Built::Unrepeatable => (None, false),
            };
            let Some(Backing { memory, bytes: room, .. }) = objects.memory_of_structure(key) else {
                self.structures.insert(key, None);
                continue;
            };
            let (taken, size) = (taken.entry(memory).or_default(), most.unwrap_or(u64::MAX).min(room.end - room.start));
            let fate = if taken.contains(&room.start) { Fate::Lost } else { fate(structure, most, is_compacted) };
            if most.is_some() && !is_compacted {
                taken.insert(sized(room.start, size));
            }
            if fate == Fate::Unknown {
                self.plan.link(Need::Contents(key), Need::Loss(Loss::Structure));
            }
            if fate != Fate::Lost {
                let bytes = sized(room.start, size.min(structure.intact));
                self.structures.insert(key, Some(Backing { memory, bytes, at: 0 }));
            }
        }
    }

    /// Another device than the capturing one has other sizes.
    fn size_of_build(&mut self, build: &Build) -> Option<u64> {
        if !self.keeps_places {
            return None;
        }
        let geometries = build.geometries.iter().map(|it| it.at(it.inputs.each_ref().map(|input| input.address)));
        let (geometries, counts, mut sizes) =
            (Vec::from_iter(geometries), build.primitive_counts(), Default::default());
        let on_device = vk::AccelerationStructureBuildTypeKHR::DEVICE;
        self.live.get_acceleration_structure_build_sizes_khr(on_device, &build.info(&geometries), &counts, &mut sizes);
        Some(sizes.acceleration_structure_size).filter(|size| *size > 0)
    }

    /// The chosen structures that a shader or the host may have written over.
    pub(super) fn structures_in_doubt(&self) -> FxHashSet<Key> {
        let mut writable = FxHashMap::<Key, RangeSet<u64>>::default();
        for (_, object) in self.objects().filter(|_| !self.structures.is_empty()) {
            let backing: Vec<Backing> = match &object.state {
                State::Buffer(buffer) if !buffer.is_only_for_structures() => {
                    let is_writable = |it: &Backing| buffer.has_untracked_writes() || self.is_mapped(it.memory);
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
