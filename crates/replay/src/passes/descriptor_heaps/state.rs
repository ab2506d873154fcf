//! What the pass keeps.

use std::rc::Rc;

use ash::vk;
use vkreplay_state::heap::Sizes;

use super::alignments::Alignments;
use super::borders::Borders;
use super::heap::Heap;
use super::layout::Layout;
use super::meanings::Meanings;
use super::shaders::Modules;
use crate::buffers::Buffers;
use crate::passes::addresses::Lookups;
use crate::passes::moved::mirror::{Mirror, Place};
use crate::passes::moved::transfers::Transfer;
use crate::recordings::ByCommandBuffer;

/// What happens to heaps when a command buffer runs.
pub enum Step {
    Transfer(Transfer),
    Execute(vk::CommandBuffer),
}

#[derive(Default)]
pub struct Recording {
    pub steps: Vec<Step>,
    /// The [`Heap::users`] of those that it binds.
    pub heaps: Vec<Rc<()>>,
}

/// The arrays are by [`Kind`](vkreplay_state::heap::Kind).
pub struct DescriptorHeaps {
    pub captured: Sizes,
    pub real: Sizes,
    pub layouts: [Layout; 2],
    pub alignments: Alignments,
    pub is_same_device: bool,
    pub has_int64: bool,
    /// The device's limit, if that is below the captured one.
    pub most_push_data: Option<u64>,
    /// Whether images may ask for descriptors that can be had again.
    pub has_opaque_images: bool,
    /// For each captured memory type.
    pub mappable: Vec<bool>,
    pub lookups: Lookups,

    pub buffers: Buffers,
    pub mirror: Mirror,
    pub meanings: [Meanings; 2],
    pub borders: Borders,
    pub modules: Modules,
    /// The one that was bound last is the last.
    pub heaps: Vec<Heap>,
    pub recordings: ByCommandBuffer<Recording>,
}

impl DescriptorHeaps {
    /// Takes in that bytes of the program's memory have changed, and says whether pending work may be reading them.
    pub fn note_write(&mut self, place: Place, size: u64) -> bool {
        let mut is_busy = false;
        for heap in &mut self.heaps {
            is_busy |= heap.note_write(place, size, &self.layouts[heap.kind as usize]) && heap.is_busy;
        }
        is_busy
    }
}
