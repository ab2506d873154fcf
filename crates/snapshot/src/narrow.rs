//! Storing only the contents that a caller knows its frames to read.

use std::ops::Range;

use ash::vk::BufferUsageFlags as Usage;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Id;
use vkreplay_state::heap;
use vkreplay_state::ranges::{RangeSet, sized};

use crate::need::Need;
use crate::objects::Key;
use crate::objects::state::State;
use crate::tracker::Tracker;

/// What commands and descriptors read of such buffers is not told apart.
const READ_WHOLE: u32 = Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
    | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
    | heap::BUFFER_USAGE.as_raw();

#[derive(Default)]
pub struct Narrowed {
    /// By allocation.
    bytes: FxHashMap<Key, RangeSet<u64>>,
    images: FxHashSet<Key>,
}

impl Narrowed {
    pub fn new(
        tracker: &Tracker,
        buffers: impl Iterator<Item = (Id, Range<u64>)>,
        images: impl Iterator<Item = Id>,
    ) -> Self {
        let objects = &tracker.objects;
        let images: FxHashSet<Key> = images.filter_map(|id| objects.key(id)).collect();
        let whole = objects.iter().filter_map(|(key, object)| match &object.state {
            State::Buffer(buffer) if buffer.usage as u32 & READ_WHOLE != 0 => Some((key, 0..buffer.size)),
            _ => None,
        });
        let buffers = buffers.filter_map(|(id, bytes)| Some((objects.key(id)?, bytes))).chain(whole);
        let of_buffers = buffers.filter_map(|(key, bytes)| Some(objects.buffer(key)?.backing(bytes))).flatten();
        let of_images = images.iter().filter_map(|key| objects.image(*key)).flat_map(|image| image.backing());
        let mut bytes = FxHashMap::<Key, RangeSet<u64>>::default();
        for backing in of_buffers.chain(of_images).filter(|backing| !backing.bytes.is_empty()) {
            bytes.entry(backing.memory).or_default().insert(backing.bytes);
        }
        Self { bytes, images }
    }

    /// Whether any of a piece is read.
    pub fn keeps(&self, need: Need, size: u64) -> bool {
        match need {
            Need::Contents(image) => self.images.contains(&image),
            Need::Chunk(memory, start) => {
                self.bytes.get(&memory).is_some_and(|read| read.overlaps(&sized(start, size)))
            }
            _ => true,
        }
    }

    /// Makes zeros of the bytes of a piece that are not read.
    pub fn mask(&self, need: Need, bytes: &mut [u8]) {
        let Need::Chunk(memory, start) = need else { return };
        let piece = sized(start, bytes.len() as u64);
        for unread in self.bytes.get(&memory).into_iter().flat_map(|read| read.gaps(&piece)) {
            bytes[(unread.start - start) as usize..(unread.end - start) as usize].fill(0);
        }
    }
}
