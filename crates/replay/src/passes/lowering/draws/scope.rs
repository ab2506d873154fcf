//! What must be copied and cleared around one dispatch or one render pass.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ash::vk;
use vkreplay_state::ranges::common;

use super::dummies::DummyImage;
use super::scratch::{AlignedCopy, Location};
use crate::pass::AliasedBuffer;

/// The ranges of a buffer that descriptors access through an aligned copy.
#[derive(Clone)]
pub struct Access {
    pub all: Range<u64>,
    pub written: Option<Range<u64>>,
}

fn hull(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}

#[derive(Default)]
pub struct Scope {
    pub copies: BTreeMap<AlignedCopy, Access>,
    /// The start and the end of what shaders write in the program's own buffers.
    pub direct_writes: BTreeSet<(vk::Buffer, u64, u64)>,
    pub dummy_buffers: BTreeSet<Location>,
    pub dummy_images: BTreeSet<DummyImage>,
}

impl Scope {
    pub fn access(&mut self, copy: AlignedCopy, more: &Access) {
        let access = self.copies.entry(copy).or_insert_with(|| more.clone());
        access.all = hull(&access.all, &more.all);
        access.written = access.written.iter().chain(&more.written).cloned().reduce(|one, other| hull(&one, &other));
    }

    /// Takes in the scope of a secondary command buffer.
    pub fn add(&mut self, other: &Self) {
        other.copies.iter().for_each(|(copy, access)| self.access(*copy, access));
        self.direct_writes.extend(&other.direct_writes);
        self.dummy_buffers.extend(&other.dummy_buffers);
        self.dummy_images.extend(&other.dummy_images);
    }

    pub fn is_empty(&self) -> bool {
        self.copies.is_empty() && self.dummy_buffers.is_empty() && self.dummy_images.is_empty()
    }

    pub fn written(&self) -> impl Iterator<Item = (AlignedCopy, &Range<u64>)> {
        self.copies.iter().filter_map(|(copy, access)| Some((*copy, access.written.as_ref()?)))
    }

    /// Whether the bytes that are written through `copy` may be written in another way too.
    pub fn has_other_writer(&self, copy: AlignedCopy, range: &Range<u64>, aliases: &[AliasedBuffer]) -> bool {
        let mut others = self.written().filter(|(other, _)| *other != copy);
        let mut direct = self.direct_writes.iter().filter(|(buffer, ..)| *buffer == copy.of);
        others.any(|(other, it)| {
            other.of == copy.of && common(range, it).is_some() || aliases.iter().any(|alias| alias.other == other.of)
        }) || direct.any(|(_, start, end)| common(range, &(*start..*end)).is_some())
    }
}
