//! Storing only the contents that a caller knows its frames to read.

use std::ops::Range;

use ash::vk::{BufferUsageFlags as Usage, ImageCreateFlags};
use rustc_hash::FxHashMap;
use vkreplay_formats::Id;
use vkreplay_state::heap;
use vkreplay_state::ranges::{RangeSet, sized};

use crate::need::Need;
use crate::objects::Key;
use crate::objects::state::State;
use crate::tracker::Tracker;
use crate::vulkan::upload::{Piece, Target};

/// What commands and descriptors read of such buffers is not told apart.
const READ_WHOLE: u32 = Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
    | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
    | heap::BUFFER_USAGE.as_raw();

#[derive(Default)]
pub struct Narrowed {
    /// By allocation.
    bytes: FxHashMap<Key, RangeSet<u64>>,
    /// With the bytes of images that are stored as texels. Those are restored first, and must not be zeroed.
    unharmed: FxHashMap<Key, RangeSet<u64>>,
    /// The levels of each image.
    images: FxHashMap<Key, Vec<Range<u32>>>,
}

impl Narrowed {
    pub fn new(
        tracker: &Tracker,
        buffers: impl Iterator<Item = (Id, Range<u64>)>,
        levels: impl Iterator<Item = (Id, Range<u32>)>,
    ) -> Self {
        let objects = &tracker.objects;
        let mut images = FxHashMap::<Key, Vec<_>>::default();
        for (key, levels) in levels.filter_map(|(id, levels)| Some((objects.key(id)?, levels))) {
            images.entry(key).or_default().push(levels);
        }
        let whole = objects.iter().filter_map(|(key, object)| match &object.state {
            State::Buffer(buffer) if buffer.usage as u32 & READ_WHOLE != 0 => Some((key, 0..buffer.size)),
            _ => None,
        });
        let buffers = buffers.filter_map(|(id, bytes)| Some((objects.key(id)?, bytes))).chain(whole);
        let of_buffers = buffers.filter_map(|(key, bytes)| Some(objects.buffer(key)?.backing(bytes))).flatten();
        let of_images = images.keys().filter_map(|key| objects.image(*key)).flat_map(|image| {
            let shares_bytes = ImageCreateFlags::ALIAS | ImageCreateFlags::SPARSE_BINDING | ImageCreateFlags::DISJOINT;
            let is_read = image.info.is_linear || image.info.flags.intersects(shares_bytes);
            image.backing().into_iter().map(move |backing| (backing, is_read))
        });
        let mut narrowed = Self::default();
        for (backing, is_read) in of_buffers.map(|it| (it, true)).chain(of_images).filter(|it| !it.0.bytes.is_empty()) {
            narrowed.bytes.entry(backing.memory).or_default().extend(is_read.then(|| backing.bytes.clone()));
            narrowed.unharmed.entry(backing.memory).or_default().insert(backing.bytes);
        }
        Self { images, ..narrowed }
    }

    /// Whether any of a piece is read.
    pub fn keeps(&self, &Piece { need, target, size, .. }: &Piece) -> bool {
        match need {
            Need::Contents(image) => self.images.get(&image).into_iter().flatten().any(|levels| match target {
                Target::Image(_, copy) => levels.contains(&copy.image_subresource.mip_level),
                _ => true,
            }),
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
        for unread in self.unharmed.get(&memory).into_iter().flat_map(|read| read.gaps(&piece)) {
            bytes[(unread.start - start) as usize..(unread.end - start) as usize].fill(0);
        }
    }
}
