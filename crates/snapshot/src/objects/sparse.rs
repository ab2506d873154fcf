//! What memory is bound where in a sparse resource.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk;
use vkreplay_formats::Value;
use vkreplay_formats::typed::view;
use vkreplay_state::ranges::{RangeMap, sized, within};

use super::memory::{Backing, Binding};
use super::saved::Key;

/// What a tile of a standard shape takes.
const TILE_BYTES: u64 = 1 << 16;

/// The memory that a box of texels takes, in tiles of this shape.
pub fn bytes_of_tiles(extent: vk::Extent3D, tile: [u32; 3]) -> u64 {
    let counts =
        [extent.width, extent.height, extent.depth].into_iter().zip(tile).map(|(side, tile)| side.div_ceil(tile));
    counts.map(u64::from).fold(TILE_BYTES, u64::saturating_mul)
}

/// In texel blocks of this many bytes.
pub fn standard_tile(is_3d: bool, bytes: u32, samples: u32) -> [u32; 3] {
    let [bytes, samples] = [bytes, samples].map(|count| count.clamp(1, 16).ilog2());
    match is_3d {
        true => [64 >> bytes.div_ceil(3), 32 >> (bytes / 3), 32 >> ((bytes + 1) / 3)],
        false => [256 >> (bytes / 2 + samples.div_ceil(2)), 256 >> (bytes.div_ceil(2) + samples / 2), 1],
    }
}

/// A `VkSparseMemoryBind`, of which later ones may have left only parts.
#[derive(Clone, Copy, PartialEq)]
pub struct OpaqueBind {
    resource_offset: u64,
    binding: Binding,
    flags: vk::SparseMemoryBindFlags,
}

/// A box of texels in one subresource. Its `memory` is not filled in.
pub struct Region {
    pub bind: vk::SparseImageMemoryBind,
    /// Zero where the box was unbound.
    pub memory: Key,
}

#[derive(Default)]
pub struct SparseBinds {
    /// By offset in the resource.
    pub opaque: RangeMap<u64, OpaqueBind>,
    /// In the order of binding, less those that a later one covers.
    pub regions: Vec<Region>,
}

impl SparseBinds {
    /// The bound parts of these bytes of the resource, in order, each with the memory at its start.
    pub fn bound(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, Binding, vk::SparseMemoryBindFlags)> {
        within(&self.opaque, bytes).map(|(part, bind)| {
            let offset = bind.binding.offset.saturating_add(part.start - bind.resource_offset);
            (part, Binding { offset, ..bind.binding }, bind.flags)
        })
    }

    /// The memory behind an image with tiles of this shape.
    pub fn backing(&self, tile: [u32; 3]) -> Vec<Backing> {
        /// More than any driver's image has, and few enough to go through.
        const MOST_TILES: usize = 1 << 22;
        let mut tiles = BTreeMap::new();
        for Region { bind, memory } in &self.regions {
            let vk::SparseImageMemoryBind { subresource: part, offset, extent, .. } = bind;
            let spans = [(offset.x, extent.width, 0), (offset.y, extent.height, 1), (offset.z, extent.depth, 2)];
            let [xs, ys, zs] = spans.map(|(start, size, axis)| {
                let first = start as u32 / tile[axis];
                first..first.saturating_add(size.div_ceil(tile[axis]).clamp(1, 1 << 12))
            });
            let rows = zs.flat_map(|z| ys.clone().map(move |y| (z, y)));
            let places = rows.flat_map(|row| xs.clone().map(move |x| (row, x)));
            for (place, index) in places.take(MOST_TILES).zip(0..) {
                let binding =
                    Binding { memory: *memory, offset: bind.memory_offset.saturating_add(index * TILE_BYTES) };
                tiles.insert((part.aspect_mask.as_raw(), part.mip_level, part.array_layer, place), binding);
            }
        }
        let tiles = tiles.into_values().filter(|binding| binding.memory != 0).map(|it| it.backing(TILE_BYTES));
        self.bound(0..u64::MAX).map(|(part, binding, _)| binding.backing(part.end - part.start)).chain(tiles).collect()
    }

    pub fn bind_range(&mut self, bind: view::SparseMemoryBind<Value<'_>>, memory: Option<Key>) {
        let bytes = sized(bind.resource_offset(), bind.size());
        let Some(memory) = memory else { return self.opaque.remove(bytes) };
        let binding = Binding { memory, offset: bind.memory_offset() };
        self.opaque.insert(bytes.clone(), OpaqueBind { resource_offset: bytes.start, binding, flags: bind.flags() });
    }

    pub fn bind_region(&mut self, bind: view::SparseImageMemoryBind<Value<'_>>, memory: Option<Key>) {
        let bind = vk::SparseImageMemoryBind {
            subresource: bind.subresource(),
            offset: bind.offset(),
            extent: bind.extent(),
            memory: vk::DeviceMemory::null(),
            memory_offset: bind.memory_offset(),
            flags: bind.flags(),
        };
        self.regions.retain(|earlier| !covers(&bind, &earlier.bind));
        self.regions.push(Region { bind, memory: memory.unwrap_or(0) });
    }
}

fn covers(outer: &vk::SparseImageMemoryBind, inner: &vk::SparseImageMemoryBind) -> bool {
    let subresource = |bind: &vk::SparseImageMemoryBind| {
        (bind.subresource.aspect_mask, bind.subresource.mip_level, bind.subresource.array_layer)
    };
    let spans = |vk::SparseImageMemoryBind { offset, extent, .. }: &vk::SparseImageMemoryBind| {
        [(offset.x, extent.width), (offset.y, extent.height), (offset.z, extent.depth)]
            .map(|(start, size)| (i64::from(start), i64::from(start) + i64::from(size)))
    };
    subresource(outer) == subresource(inner)
        && spans(outer).iter().zip(spans(inner)).all(|(outer, inner)| outer.0 <= inner.0 && inner.1 <= outer.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tiles_have_the_shapes_of_the_specification() {
        let shapes = |is_3d, samples| [1, 2, 4, 8, 16].map(|bytes| standard_tile(is_3d, bytes, samples));
        assert_eq!(shapes(false, 1), [[256, 256, 1], [256, 128, 1], [128, 128, 1], [128, 64, 1], [64, 64, 1]]);
        assert_eq!(shapes(false, 8), [[64, 128, 1], [64, 64, 1], [32, 64, 1], [32, 32, 1], [16, 32, 1]]);
        assert_eq!(shapes(true, 1), [[64, 32, 32], [32, 32, 32], [32, 32, 16], [32, 16, 16], [16, 16, 16]]);
    }

    #[test]
    fn a_tile_that_is_unbound_from_a_larger_bind_has_no_memory() {
        let region = |x, width, height, memory| {
            let (offset, extent) = (vk::Offset3D { x, y: 0, z: 0 }, vk::Extent3D { width, height, depth: 1 });
            Region { bind: vk::SparseImageMemoryBind::default().offset(offset).extent(extent), memory }
        };
        let binds =
            SparseBinds { regions: vec![region(0, 200, 256, 5), region(128, 72, 128, 0)], ..Default::default() };
        let starts: Vec<u64> = binds.backing([128, 128, 1]).iter().map(|it| it.bytes.start / TILE_BYTES).collect();
        assert_eq!(starts, [0, 2, 3]);
    }
}
