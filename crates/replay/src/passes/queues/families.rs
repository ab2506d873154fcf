//! Rewrites the family indices inside calls.

use ash::vk::{self, AccessFlags2 as Access, PipelineStageFlags2 as Stage};
use vkreplay_formats::typed::walk::Visitor;
use vkreplay_formats::typed::{AnyStructure, Decoded, List, Structure, view};

use super::mapping::Mapping;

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

    fn sharing(&self, mode: &mut vk::SharingMode, count: &mut u32, families: List<Decoded<'_>, u32>) {
        if *mode == vk::SharingMode::CONCURRENT {
            let mut real: Vec<_> = families.iter().filter_map(|family| self.mapping.family(family)).collect();
            real.sort_unstable();
            real.dedup();
            real.iter().enumerate().for_each(|(index, family)| families.set(index, *family));
            (*mode, *count) = if real.len() > 1 { (*mode, real.len() as u32) } else { (vk::SharingMode::EXCLUSIVE, 0) };
        }
    }
}

impl Visitor for Rewrite<'_> {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        macro_rules! sharing {
            ($view:ident, $mode:ident) => {
                if let Some(info) = structure.downcast::<view::$view>() {
                    let families = info.queue_family_indices();
                    info.edit(|it| self.sharing(&mut it.$mode, &mut it.queue_family_index_count, families));
                }
            };
        }
        sharing!(BufferCreateInfo, sharing_mode);
        sharing!(ImageCreateInfo, sharing_mode);
        sharing!(SwapchainCreateInfoKHR, image_sharing_mode);

        // Each half of a transfer ignores one side of its masks, and an ordinary barrier does not. Both halves name
        // the change of layout, which happens once: at the release.
        macro_rules! barrier {
            ($view:ident, $it:ident, $release:expr, $acquire:expr) => {
                if let Some(barrier) = structure.downcast::<view::$view>() {
                    barrier.edit(|$it| {
                        match self.transfer(&mut $it.src_queue_family_index, &mut $it.dst_queue_family_index) {
                            Some(Half::Release) => $release,
                            Some(Half::Acquire) => $acquire,
                            None => {}
                        }
                    });
                }
            };
        }
        let (none, all) = (vk::AccessFlags::empty(), (Stage::ALL_COMMANDS, Access::NONE));
        barrier!(BufferMemoryBarrier, it, it.dst_access_mask = none, it.src_access_mask = none);
        barrier!(
            ImageMemoryBarrier,
            it,
            it.dst_access_mask = none,
            (it.src_access_mask, it.old_layout) = (none, it.new_layout)
        );
        barrier!(
            BufferMemoryBarrier2,
            it,
            (it.dst_stage_mask, it.dst_access_mask) = all,
            (it.src_stage_mask, it.src_access_mask) = all
        );
        barrier!(
            ImageMemoryBarrier2,
            it,
            (it.dst_stage_mask, it.dst_access_mask) = all,
            ((it.src_stage_mask, it.src_access_mask), it.old_layout) = (all, it.new_layout)
        );
    }
}
