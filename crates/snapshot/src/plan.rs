//! What each part of a written snapshot is needed for, so that the parts which the frames never reach can be left out.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Id;
use vkreplay_state::ranges::{RangeIndex, RangeSet};

use crate::devices::Devices;
use crate::narrow::Narrowed;
use crate::need::{Need, Section};
use crate::objects::Key;
use crate::vulkan::trace::id_of;
use crate::vulkan::upload::{Piece, Staging, Target};

/// The results of a query pool at the start of the frames.
pub struct QueryResults {
    /// The numbers of each available query, by its index.
    pub available: FxHashMap<u32, Vec<u64>>,
}

/// An image of a swapchain that the program did not hold, with a queue that may read it once it does.
#[derive(Clone, Copy)]
pub struct UnreadImage {
    pub image: Id,
    pub queue: Id,
    pub family: u32,
}

/// The map of a snapshot that [`take`](crate::take()) has written.
#[derive(Default)]
pub struct Plan {
    pub(crate) sections: Vec<Section>,
    pub(crate) uploads: Vec<(Staging, Vec<Piece>)>,
    /// What each need brings with it.
    pub(crate) edges: FxHashMap<Need, Vec<Need>>,
    /// The stored ranges of each allocation, in order.
    pub(crate) chunks: FxHashMap<Key, Vec<Range<u64>>>,
    /// The images that another one may share contents with, by their allocation.
    pub(crate) aliases: FxHashMap<Key, Vec<(Range<u64>, Key)>>,
    /// The stored bytes of each allocation that may be the only copy of some texels.
    pub(crate) raw_texels: FxHashMap<Key, RangeSet<u64>>,
    /// The acceleration structure at each place, and where each buffer starts that can hold some.
    pub(crate) structures: FxHashMap<(Key, u64), Key>,
    pub(crate) origins: FxHashMap<Key, (Key, u64)>,
    /// The texels in a tile of each sparse image.
    pub(crate) tiles: FxHashMap<Key, [u32; 3]>,
    pub(crate) live: FxHashMap<Id, Key>,
    /// The lowest id above all that the snapshot uses.
    pub(crate) id_limit: u32,
    pub(crate) buffers: RangeIndex<Key>,
    /// The bytes of each descriptor that `vkGetDescriptorEXT` gave.
    pub(crate) descriptors: Vec<Box<[u8]>>,
    pub(crate) queries: FxHashMap<Id, QueryResults>,
    pub(crate) devices: Devices,
    /// The snapshot has zeros for these, unless [`Plan::supply_texels`] gets their contents before it is pruned.
    pub unread_images: Vec<UnreadImage>,
    pub(crate) supplied: FxHashMap<Id, Vec<u8>>,
    pub(crate) narrowed: Option<Narrowed>,
    /// What could not be saved, in sentences for the user.
    pub warnings: Vec<String>,
}

impl Plan {
    /// Takes the rows of one of the unread images, with no padding; `None` if they could not be read.
    pub fn supply_texels(&mut self, image: Id, texels: Option<Vec<u8>>) {
        match texels {
            Some(texels) => _ = self.supplied.insert(image, texels),
            None => self.warn("the earlier picture in a swapchain image could not be read"),
        }
    }

    /// Stores no contents but these. Their objects must be live in the tracker that the snapshot was taken from.
    pub fn narrow(
        &mut self,
        tracker: &crate::tracker::Tracker,
        buffers: impl Iterator<Item = (Id, Range<u64>)>,
        images: impl Iterator<Item = (Id, Range<u32>)>,
    ) {
        self.narrowed = Some(Narrowed::new(tracker, buffers, images));
    }

    /// What stands in for a piece's bytes.
    pub(crate) fn supplied(&self, piece: &Piece) -> Option<&[u8]> {
        let Target::Image(image, region) = piece.target else { return None };
        let row_bytes = piece.size as usize / region.image_extent.height as usize;
        let rows = self.supplied.get(&id_of(image))?.get(row_bytes * region.image_offset.y as usize..)?;
        rows.get(..piece.size as usize)
    }

    pub(crate) fn link(&mut self, from: Need, to: Need) {
        let edges = self.edges.entry(from).or_default();
        if edges.last() != Some(&to) {
            edges.push(to);
        }
    }

    pub(crate) fn warn(&mut self, warning: &str) {
        if !self.warnings.iter().any(|earlier| earlier == warning) {
            self.warnings.push(warning.to_owned());
        }
    }

    /// Adds `need` to `reached`, with all that it brings.
    pub(crate) fn reach(&self, need: Need, reached: &mut FxHashSet<Need>) {
        if reached.contains(&need) {
            return;
        }
        let mut open = vec![need];
        while let Some(need) = open.pop() {
            if !reached.insert(need) {
                continue;
            }
            open.extend(self.edges.get(&need).into_iter().flatten());
            match need {
                Need::Contents(key) | Need::Chunk(key, _) => open.push(Need::Exists(key)),
                Need::Texels(memory, start, end) => {
                    open.push(Need::Bytes(memory, start, end));
                    let is_raw = self.raw_texels.get(&memory).is_some_and(|raw| raw.overlaps(&(start..end)));
                    open.extend(is_raw.then_some(Need::RawTexels(memory)));
                }
                Need::Bytes(memory, start, end) => {
                    let chunks = self.chunks.get(&memory).map_or(&[][..], Vec::as_slice);
                    let met = chunks[chunks.partition_point(|chunk| chunk.end <= start)..].iter();
                    open.extend(
                        met.take_while(|chunk| chunk.start < end).map(|chunk| Need::Chunk(memory, chunk.start)),
                    );
                    let aliases = self.aliases.get(&memory).into_iter().flatten();
                    let met = aliases.filter(|(range, _)| range.start < end && start < range.end);
                    open.extend(met.map(|(_, image)| Need::Contents(*image)));
                }
                _ => {}
            }
        }
    }
}
