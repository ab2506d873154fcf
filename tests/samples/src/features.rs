//! Feature structures, handled as plain memory so that a sample can name any member of any of them.

use ash::vk;
use std::ffi::c_void;

/// One boolean in one feature structure. Make it with [`feature!`](crate::feature).
#[derive(Clone, Copy)]
pub struct Feature {
    pub name: &'static str,
    pub structure: vk::StructureType,
    pub offset: usize,
}

impl Feature {
    /// Boolean number `index` of a structure that `ash` lacks.
    pub const fn nth(name: &'static str, s_type: i32, index: usize) -> Self {
        let offset = std::mem::offset_of!(Structure, members) + index * size_of::<vk::Bool32>();
        Self { name, structure: vk::StructureType::from_raw(s_type), offset }
    }
}

/// Names a feature by structure and member: `feature!(PhysicalDeviceFeatures2.features.sparse_binding)`.
#[macro_export]
macro_rules! feature {
    ($structure:ident . $($member:ident).+) => {
        $crate::Feature {
            name: stringify!($($member).+),
            structure: <$crate::vk::$structure as $crate::vk::TaggedStructure>::STRUCTURE_TYPE,
            offset: ::std::mem::offset_of!($crate::vk::$structure, $($member).+),
        }
    };
}

/// Every feature structure is this header and fewer than 64 booleans.
#[repr(C)]
struct Structure {
    s_type: vk::StructureType,
    p_next: *mut c_void,
    members: [vk::Bool32; 64],
}

/// A `VkPhysicalDeviceFeatures2` and the structures behind it.
pub(crate) struct FeatureChain(Vec<Structure>);

impl FeatureChain {
    /// The structures that hold `features`, with everything switched off.
    pub fn new(features: &[Feature]) -> Self {
        let mut structures = Vec::<Structure>::new();
        for s_type in
            [vk::StructureType::PHYSICAL_DEVICE_FEATURES_2].into_iter().chain(features.iter().map(|f| f.structure))
        {
            if structures.iter().all(|known| known.s_type != s_type) {
                structures.push(Structure { s_type, p_next: std::ptr::null_mut(), members: [vk::FALSE; 64] });
            }
        }
        Self(structures)
    }

    pub fn member(&mut self, feature: &Feature) -> &mut vk::Bool32 {
        let structure = self.0.iter_mut().find(|known| known.s_type == feature.structure);
        let index = (feature.offset - std::mem::offset_of!(Structure, members)) / size_of::<vk::Bool32>();
        &mut structure.expect("the chain was made for this feature").members[index]
    }

    pub fn linked(&mut self) -> &mut vk::PhysicalDeviceFeatures2<'_> {
        let mut next = std::ptr::null_mut();
        for structure in self.0.iter_mut().rev() {
            structure.p_next = next;
            next = std::ptr::from_mut(structure).cast();
        }
        // SAFETY: `next` is now the first structure, which is laid out as VkPhysicalDeviceFeatures2 and is larger.
        unsafe { &mut *next.cast() }
    }
}
