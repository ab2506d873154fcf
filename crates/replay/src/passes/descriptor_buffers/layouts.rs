//! Where the descriptors of a set lie, on the captured device and on the real one.

use ash::vk;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::layout::{self, SetLayout, by_handle};
use vkreplay_state::opaque::Placement;

use crate::pass::view;

#[derive(Debug)]
pub struct Binding {
    pub declared: layout::Binding<u64>,
    /// It has no bytes until the trace gives its offset.
    pub captured: Placement,
    pub real: Placement,
}

impl Binding {
    /// Its elements that lie within the first `length` captured bytes of the set.
    pub fn count_within(&self, length: u64) -> u32 {
        self.captured.count_within(self.declared.count, length)
    }
}

#[derive(Debug, Default)]
pub struct Layout {
    pub handle: vk::DescriptorSetLayout,
    /// Tells it from a later layout with the same handle.
    pub serial: u64,
    /// Sorted by number, and without those of no elements.
    pub bindings: Vec<Binding>,
    pub real_size: u64,
}

impl Layout {
    pub fn new(info: view::DescriptorSetLayoutCreateInfo<Decoded<'_>>, serial: u64) -> Self {
        let unplaced = |declared| Binding { declared, captured: Placement::default(), real: Placement::default() };
        let bindings = SetLayout::parse(info, by_handle).bindings().iter().cloned().map(unplaced).collect();
        Self { serial, bindings, ..Self::default() }
    }

    pub fn captured_size(&self) -> u64 {
        self.bindings.iter().map(|binding| binding.captured.end(binding.declared.count)).max().unwrap_or(0)
    }

    /// The last binding, if its count is variable.
    pub fn variable(&self) -> Option<&Binding> {
        self.bindings.last().filter(|last| last.declared.is_variable())
    }

    /// The real bytes of a set that the end of its buffer cuts off after `length` captured ones.
    pub fn real_size_within(&self, length: u64) -> u64 {
        let cut = |last: &Binding| u64::from(last.declared.count - last.count_within(length)) * last.real.stride;
        self.real_size.saturating_sub(self.variable().filter(|last| !last.real.is_split()).map_or(0, cut))
    }
}
