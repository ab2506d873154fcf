//! What the pass keeps.

use std::cell::RefCell;
use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::opaque::Sizes;

use super::dictionary::Dictionary;
use super::heap::Heap;
use super::instance::{Home, SharedInstance};
use super::layouts::Layout;
use super::recording::Recording;
use super::sets::Sets;
use crate::buffers::Buffers;
use crate::pass::view;
use crate::passes::moved::mirror::Mirror;
use crate::recordings::ByCommandBuffer;

pub struct DescriptorBuffers {
    pub(super) store: Store,
    /// The captured ones.
    pub(super) sizes: Sizes,
    /// For each captured memory type.
    pub(super) mappable: Vec<bool>,
    /// What the driver gets for `VK_SHADER_STAGE_ALL` in the layout of a set in a buffer.
    pub(super) all_stages: vk::ShaderStageFlags,
    pub(super) known: Known,
}

impl DescriptorBuffers {
    /// Whether the lower passes get descriptor sets in place of descriptor buffers.
    pub fn lowers_to_sets(&self) -> bool {
        matches!(self.store, Store::Sets(_))
    }
}

/// Where the real descriptors go.
pub(super) enum Store {
    Heap(Heap),
    Sets(Sets),
}

impl Store {
    pub fn newest_block(&self) -> Option<usize> {
        let Self::Heap(heap) = self else { return None };
        heap.spans.blocks().len().checked_sub(1)
    }

    /// Takes back the room of an instance, unless something else still has it.
    pub fn release(&mut self, instance: SharedInstance) {
        let Some(instance) = Rc::into_inner(instance).map(RefCell::into_inner) else { return };
        match (self, instance.home) {
            (Self::Heap(heap), Home::Heap(span)) => heap.spans.free(span),
            (Self::Sets(sets), Home::Set(set)) => sets.free(set, &instance.layout, instance.length),
            _ => {}
        }
    }
}

/// What the calls so far have told.
#[derive(Default)]
pub(super) struct Known {
    pub buffers: Buffers,
    pub mirror: Mirror,
    pub dictionary: Dictionary,
    pub set_layouts: FxHashMap<vk::DescriptorSetLayout, Rc<Layout>>,
    pub set_layouts_made: u64,
    pub pipeline_layouts: FxHashMap<vk::PipelineLayout, Vec<Option<Rc<Layout>>>>,
    /// Pipeline layouts of our own, by the description that a call gave in place of one.
    pub described_layouts: FxHashMap<Vec<u64>, vk::PipelineLayout>,
    pub recordings: ByCommandBuffer<Recording>,
    /// Large sets, which all command buffers share: by their buffer, then by address and layout.
    pub shared: FxHashMap<vk::Buffer, FxHashMap<(u64, u64), SharedInstance>>,
    pub submissions: u64,
    /// The mirror's clock when the host last signalled something.
    pub caught_up: u64,
}

impl Known {
    /// The descriptor-buffer layouts among the sets of a pipeline layout.
    pub fn layouts_of(&self, info: view::PipelineLayoutCreateInfo<Decoded<'_>>) -> Vec<Option<Rc<Layout>>> {
        info.set_layouts().iter().map(|handle| self.set_layouts.get(&handle).cloned()).collect()
    }
}
