//! What a lower pass needs to make shaders translate the addresses that a heap's mappings follow.

use std::cell::Cell;
use std::rc::Rc;

use vkreplay_needs::Needs;
use vkreplay_spirv::Roots;

const SOURCES: [&str; 5] = [
    "VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_INDIRECT_INDEX_EXT",
    "VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_INDIRECT_INDEX_ARRAY_EXT",
    "VK_DESCRIPTOR_MAPPING_SOURCE_PUSH_ADDRESS_EXT",
    "VK_DESCRIPTOR_MAPPING_SOURCE_INDIRECT_ADDRESS_EXT",
    "VK_DESCRIPTOR_MAPPING_SOURCE_SHADER_RECORD_ADDRESS_EXT",
];

/// Whether the trace has a mapping for which the driver follows an address.
pub fn maps_addresses(needs: &Needs) -> bool {
    SOURCES.iter().any(|source| needs.used.contains(source))
}

/// Filled in when the device starts, if the trace [maps addresses](maps_addresses).
#[derive(Clone, Default)]
pub struct Lookups(Rc<Cell<(Roots, bool)>>);

impl Lookups {
    pub(super) fn set(&self, roots: Roots, keeps_addresses: bool) {
        self.0.set((roots, keeps_addresses));
    }

    pub fn roots(&self) -> Roots {
        self.0.get().0
    }

    /// Whether buffers are where they were in capture.
    pub fn keeps_addresses(&self) -> bool {
        self.0.get().1
    }
}
