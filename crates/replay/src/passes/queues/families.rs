//! Rewrites the family indices inside calls.

use ash::vk::{self, AccessFlags2 as Access, PipelineStageFlags2 as Stage};
use vkreplay_formats::StructId;
use vkreplay_formats::codec::raw;
use vkreplay_formats::schema::StructDef;

use super::mapping::Mapping;
use crate::walk::Visitor;

pub struct Rewrite<'a> {
    pub mapping: &'a Mapping,
    /// The captured family of the command buffer that the call records into.
    pub recording: Option<u32>,
    /// Whether a transfer of ownership became an ordinary barrier.
    pub merged: bool,
}

/// One of the two barriers of a transfer between families that are now one.
#[derive(PartialEq)]
enum Half {
    Release,
    Acquire,
}

impl Rewrite<'_> {
    fn family(&self, family: &mut u32) {
        *family = self.mapping.family(*family).unwrap_or(*family);
    }

    fn transfer(&mut self, source: &mut u32, destination: &mut u32) -> Option<Half> {
        let half = if self.recording == Some(*source) { Half::Release } else { Half::Acquire };
        let was_transfer = source != destination;
        self.family(source);
        self.family(destination);
        if !was_transfer || source != destination {
            return None;
        }
        (*source, *destination, self.merged) = (vk::QUEUE_FAMILY_IGNORED, vk::QUEUE_FAMILY_IGNORED, true);
        Some(half)
    }

    /// # Safety
    /// `families` must be null or lead to `count` writable indices.
    unsafe fn sharing(&self, mode: &mut vk::SharingMode, count: &mut u32, families: *const u32) {
        // SAFETY: the caller's promise.
        let families = unsafe { raw::slice_mut(families, *count) };
        if *mode == vk::SharingMode::CONCURRENT {
            let mut real: Vec<_> = families.iter().filter_map(|family| self.mapping.family(*family)).collect();
            real.sort_unstable();
            real.dedup();
            families[..real.len()].copy_from_slice(&real);
            (*mode, *count) = if real.len() > 1 { (*mode, real.len() as u32) } else { (vk::SharingMode::EXCLUSIVE, 0) };
        }
    }
}

impl Visitor for Rewrite<'_> {
    unsafe fn structure(&mut self, def: &'static StructDef, base: *mut u8) {
        macro_rules! sharing {
            ($ty:ty, $mode:ident) => {{
                let info = &mut *base.cast::<$ty>();
                self.sharing(&mut info.$mode, &mut info.queue_family_index_count, info.p_queue_family_indices);
            }};
        }
        // Each half of a transfer ignores one side of its masks, and an ordinary barrier does not.
        macro_rules! barrier {
            ($ty:ty, $barrier:ident, $release:expr, $acquire:expr) => {{
                let $barrier = &mut *base.cast::<$ty>();
                match self.transfer(&mut $barrier.src_queue_family_index, &mut $barrier.dst_queue_family_index) {
                    Some(Half::Release) => $release,
                    Some(Half::Acquire) => $acquire,
                    None => {}
                }
            }};
        }
        let (none, all) = (vk::AccessFlags::empty(), (Stage::ALL_COMMANDS, Access::NONE));
        // SAFETY: `base` is the structure that `def` describes, and writable. Both halves of a transfer name its change
        // of layout, which happens once: at the release.
        unsafe {
            match def.id {
                StructId::BufferCreateInfo => sharing!(vk::BufferCreateInfo, sharing_mode),
                StructId::ImageCreateInfo => sharing!(vk::ImageCreateInfo, sharing_mode),
                StructId::SwapchainCreateInfoKHR => sharing!(vk::SwapchainCreateInfoKHR, image_sharing_mode),
                StructId::BufferMemoryBarrier => {
                    barrier!(vk::BufferMemoryBarrier, it, it.dst_access_mask = none, it.src_access_mask = none);
                }
                StructId::ImageMemoryBarrier => barrier!(
                    vk::ImageMemoryBarrier,
                    it,
                    it.dst_access_mask = none,
                    (it.src_access_mask, it.old_layout) = (none, it.new_layout)
                ),
                StructId::BufferMemoryBarrier2 => barrier!(
                    vk::BufferMemoryBarrier2,
                    it,
                    (it.dst_stage_mask, it.dst_access_mask) = all,
                    (it.src_stage_mask, it.src_access_mask) = all
                ),
                StructId::ImageMemoryBarrier2 => barrier!(
                    vk::ImageMemoryBarrier2,
                    it,
                    (it.dst_stage_mask, it.dst_access_mask) = all,
                    ((it.src_stage_mask, it.src_access_mask), it.old_layout) = (all, it.new_layout)
                ),
                _ => {}
            }
        }
    }
}
