//! The structures of `VK_EXT_descriptor_heap` that replay builds, which `ash` lacks.

use std::ffi::c_void;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::{Decoded, InMemory, View};
use vkreplay_formats::{Command, StructId, dispatch};
use vkreplay_state::heap::{Backing, Descriptors, Index, Inline, Part, resource};
use vkreplay_state::opaque::Described;

use crate::Result;
use crate::pass::{Below, Issuer, view};

/// The members of a mapping source around its `pEmbeddedSampler`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Around<const BEFORE: usize, const AFTER: usize>([u32; BEFORE], *const u8, [u32; AFTER]);

#[derive(Clone, Copy)]
#[repr(C)]
union SourceData {
    constant_offset: Around<2, 2>,
    inline_index: Around<4, 5>,
    indirect_index: Around<5, 6>,
    indirect_index_array: Around<4, 5>,
    offsets: [u32; 2],
}

/// A `VkDescriptorSetAndBindingMappingEXT` for one binding of set 0.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Mapping {
    s_type: u32,
    p_next: *const c_void,
    set: u32,
    first_binding: u32,
    binding_count: u32,
    resource_mask: u32,
    source: u32,
    data: SourceData,
}

#[repr(C)]
struct MappingInfo {
    header: vk::BaseInStructure<'static>,
    count: u32,
    mappings: *const Mapping,
}

#[repr(C)]
struct HostRange(*mut u8, usize);

pub type Original<'a> = view::DescriptorSetAndBindingMappingEXT<Decoded<'a>>;

/// The source and its data, for the halves of a combined image and sampler. Any other resource is given as the image.
fn of_descriptors(Descriptors { image, sampler, .. }: Descriptors, embedded: *const u8) -> (u32, SourceData) {
    let packed = u32::from(image.part != Part::Whole);
    let [(own, own_distance), (other, other_distance)] = [image.index, sampler.index].map(|index| match index {
        Index::Constant => (0, 0),
        Index::Inline(Inline::PushData(offset) | Inline::ShaderRecord(offset)) => (offset, 0),
        Index::Indirect { push_offset, address_offset, .. } => (push_offset, address_offset),
    });
    match image.index {
        Index::Constant => {
            let (before, after) =
                ([image.heap_offset, image.array_stride], [sampler.heap_offset, sampler.array_stride]);
            (0, SourceData { constant_offset: Around(before, embedded, after) })
        }
        Index::Inline(place) => {
            let before = [image.heap_offset, own, image.index_stride, image.array_stride];
            let after = [packed, sampler.heap_offset, other, sampler.index_stride, sampler.array_stride];
            (
                if let Inline::PushData(_) = place { 1 } else { 8 },
                SourceData { inline_index: Around(before, embedded, after) },
            )
        }
        Index::Indirect { per_element: false, .. } => {
            let before = [image.heap_offset, own, own_distance, image.index_stride, image.array_stride];
            let after =
                [packed, sampler.heap_offset, other, other_distance, sampler.index_stride, sampler.array_stride];
            (2, SourceData { indirect_index: Around(before, embedded, after) })
        }
        Index::Indirect { per_element: true, .. } => {
            let before = [image.heap_offset, own, own_distance, image.index_stride];
            let after = [packed, sampler.heap_offset, other, other_distance, sampler.index_stride];
            (3, SourceData { indirect_index_array: Around(before, embedded, after) })
        }
    }
}

impl Mapping {
    /// It has the chain of `original`, and its embedded sampler if `backing` asks for one.
    pub fn new(binding: u32, backing: Backing, original: Original<'_>) -> Self {
        let offsets = |source, first, second| (source, SourceData { offsets: [first, second] });
        let (source, data) = match backing {
            Backing::Descriptors(descriptors) => {
                let embedded =
                    vkreplay_state::heap::Mapping::embedded_sampler(original).filter(|_| descriptors.embeds_sampler);
                of_descriptors(descriptors, embedded.map_or(std::ptr::null(), |it| it.source().as_ptr().cast_const()))
            }
            Backing::HeapData { heap_offset, push_offset } => offsets(4, heap_offset, push_offset),
            Backing::Data(Inline::PushData(offset)) => offsets(5, offset, 0),
            Backing::Address(Inline::PushData(offset)) => offsets(6, offset, 0),
            Backing::IndirectAddress { push_offset, address_offset } => offsets(7, push_offset, address_offset),
            Backing::Data(Inline::ShaderRecord(offset)) => offsets(9, offset, 0),
            Backing::Address(Inline::ShaderRecord(offset)) => offsets(10, offset, 0),
        };
        let def = StructId::DescriptorSetAndBindingMappingEXT.def();
        debug_assert_eq!(usize::from(def.size), size_of::<Self>());
        // SAFETY: the view is of an element of a decoded array, which starts with `sType` and `pNext`.
        let p_next = unsafe { (*View::source(original).as_ptr().cast::<vk::BaseInStructure>()).p_next.cast() };
        let (s_type, resource_mask) = (def.structure_type.unwrap_or_default(), resource::ALL);
        Self { s_type, p_next, set: 0, first_binding: binding, binding_count: 1, resource_mask, source, data }
    }
}

pub fn set_mappings(
    info: view::ShaderDescriptorSetAndBindingMappingInfoEXT<Decoded<'_>>,
    mappings: &[Mapping],
    arena: &mut Arena,
) {
    let info = info.source().as_ptr().cast::<MappingInfo>();
    // SAFETY: the view was found in a decoded chain, so it is of such a structure, which is writable. The arena's copy
    // lasts as long as the call.
    unsafe { ((*info).count, (*info).mappings) = (mappings.len() as u32, arena.copy(mappings)) };
}

/// Has the driver write one descriptor to the start of `room`.
pub fn write_descriptor(described: Described<Decoded<'_>>, room: &mut [u64], below: &mut Below<'_>) -> Result<()> {
    let (command, info) = match described {
        Described::Resource(info) => (Command::WriteResourceDescriptorsEXT, info.source()),
        Described::Sampler(info) => (Command::WriteSamplerDescriptorsEXT, info.source()),
    };
    let mut range = HostRange(room.as_mut_ptr().cast(), size_of_val(room));
    let args = [below.device().as_raw(), 1, dispatch::pointer(info.as_ptr()), dispatch::pointer(&raw mut range)];
    // SAFETY: both commands take the device, a count, that many infos and that many ranges of writable bytes.
    unsafe { below.issue(command, dispatch::args(&args)) }.map(drop)
}
