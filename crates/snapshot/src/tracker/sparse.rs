//! What memory is bound where in a sparse resource.

use std::collections::BTreeMap;

use ash::vk;
use vkreplay_formats::Value;

use super::objects::Key;
use super::state::Binding;

#[derive(Clone, Copy)]
pub struct Stretch {
    pub size: u64,
    pub binding: Binding,
    pub flags: vk::SparseMemoryBindFlags,
}

/// A box of texels in one subresource. Its `memory` is not filled in.
pub struct Region {
    pub bind: vk::SparseImageMemoryBind,
    /// Zero where the box was unbound.
    pub memory: Key,
}

#[derive(Default)]
pub struct SparseBinds {
    /// By offset in the resource. They do not overlap.
    pub stretches: BTreeMap<u64, Stretch>,
    /// In the order of binding, less those that a later one covers.
    pub regions: Vec<Region>,
}

impl SparseBinds {
    /// Takes in a `VkSparseMemoryBind`.
    pub fn bind_stretch(&mut self, bind: Value<'_>, memory: Option<Key>) {
        let (start, size) = (bind.get("resourceOffset").u64(), bind.get("size").u64());
        let end = start.saturating_add(size);
        self.cut_at(start);
        self.cut_at(end);
        while let Some((&covered, _)) = self.stretches.range(start..end).next() {
            self.stretches.remove(&covered);
        }
        if let Some(memory) = memory.filter(|_| start < end) {
            let binding = Binding { memory, offset: bind.get("memoryOffset").u64() };
            let flags = vk::SparseMemoryBindFlags::from_raw(bind.get("flags").u32());
            self.stretches.insert(start, Stretch { size: end - start, binding, flags });
        }
    }

    fn cut_at(&mut self, offset: u64) {
        if let Some((start, stretch)) = self.stretches.range_mut(..offset).next_back()
            && offset - start < stretch.size
        {
            let (mut rest, kept) = (*stretch, offset - start);
            (rest.size, rest.binding.offset) = (rest.size - kept, rest.binding.offset.saturating_add(kept));
            stretch.size = kept;
            self.stretches.insert(offset, rest);
        }
    }

    /// Takes in a `VkSparseImageMemoryBind`.
    pub fn bind_region(&mut self, bind: Value<'_>, memory: Option<Key>) {
        let subresource = bind.get("subresource");
        let [x, y, z] = ["x", "y", "z"].map(|axis| bind.get("offset").get(axis).i32());
        let [width, height, depth] = ["width", "height", "depth"].map(|side| bind.get("extent").get(side).u32());
        let bind = vk::SparseImageMemoryBind {
            subresource: vk::ImageSubresource {
                aspect_mask: vk::ImageAspectFlags::from_raw(subresource.get("aspectMask").u32()),
                mip_level: subresource.get("mipLevel").u32(),
                array_layer: subresource.get("arrayLayer").u32(),
            },
            offset: vk::Offset3D { x, y, z },
            extent: vk::Extent3D { width, height, depth },
            memory: vk::DeviceMemory::null(),
            memory_offset: bind.get("memoryOffset").u64(),
            flags: vk::SparseMemoryBindFlags::from_raw(bind.get("flags").u32()),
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
