//! Between the data of a descriptor update template and the descriptor writes that it stands for.

use ash::vk::{self, DescriptorType as Type};

use super::arena::Arena;
use super::raw;

/// `VK_DESCRIPTOR_TYPE_TENSOR_ARM` and the `sType` of `VkWriteDescriptorSetTensorARM`, which `ash` lacks.
pub const TENSOR: Type = Type::from_raw(1_000_460_000);
const WRITE_TENSOR: vk::StructureType = vk::StructureType::from_raw(1_000_460_003);

/// What the native decoder leaves behind a template's `pData`, in place of the data.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TemplateWrites {
    pub count: u32,
    /// One for each entry of the template, with no `dstSet`.
    pub writes: *const vk::WriteDescriptorSet<'static>,
}

/// Where a write keeps the elements of a descriptor type.
enum Source {
    Images,
    Buffers,
    TexelViews,
    /// In a chained structure of a count and a pointer, with elements of this size.
    Chained(vk::StructureType, usize),
}

impl Source {
    fn of(ty: Type) -> Self {
        use vk::StructureType as S;
        match ty {
            Type::UNIFORM_BUFFER
            | Type::STORAGE_BUFFER
            | Type::UNIFORM_BUFFER_DYNAMIC
            | Type::STORAGE_BUFFER_DYNAMIC => Self::Buffers,
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Self::TexelViews,
            Type::INLINE_UNIFORM_BLOCK => Self::Chained(S::WRITE_DESCRIPTOR_SET_INLINE_UNIFORM_BLOCK, 1),
            Type::ACCELERATION_STRUCTURE_KHR => Self::Chained(S::WRITE_DESCRIPTOR_SET_ACCELERATION_STRUCTURE_KHR, 8),
            Type::ACCELERATION_STRUCTURE_NV => Self::Chained(S::WRITE_DESCRIPTOR_SET_ACCELERATION_STRUCTURE_NV, 8),
            TENSOR => Self::Chained(WRITE_TENSOR, 8),
            _ => Self::Images,
        }
    }

    fn element_size(&self) -> usize {
        match self {
            Self::Images => size_of::<vk::DescriptorImageInfo>(),
            Self::Buffers => size_of::<vk::DescriptorBufferInfo>(),
            Self::TexelViews => size_of::<vk::BufferView>(),
            Self::Chained(_, size) => *size,
        }
    }
}

/// The shape that all the chained descriptor writes share.
type Chained = vk::WriteDescriptorSetInlineUniformBlock<'static>;

fn stride(entry: &vk::DescriptorUpdateTemplateEntry) -> usize {
    if entry.descriptor_type == Type::INLINE_UNIFORM_BLOCK { 1 } else { entry.stride }
}

/// A write of `count` elements of the kind that `ty` takes, packed at `elements`.
pub fn write_of(ty: Type, count: u32, elements: *const u8, arena: &mut Arena) -> vk::WriteDescriptorSet<'static> {
    let mut write = vk::WriteDescriptorSet { descriptor_type: ty, descriptor_count: count, ..Default::default() };
    match Source::of(ty) {
        Source::Images => write.p_image_info = elements.cast(),
        Source::Buffers => write.p_buffer_info = elements.cast(),
        Source::TexelViews => write.p_texel_buffer_view = elements.cast(),
        Source::Chained(s_type, _) => {
            let chained = Chained { s_type, data_size: count, p_data: elements.cast(), ..Default::default() };
            write.p_next = arena.copy(&[chained]).cast();
        }
    }
    write
}

/// The write that one entry of a template makes from `data`, which it may point into. Its array need not be aligned.
///
/// # Safety
/// `data` must be laid out as the entry says.
pub unsafe fn gather(
    entry: &vk::DescriptorUpdateTemplateEntry,
    data: *const u8,
    arena: &mut Arena,
) -> vk::WriteDescriptorSet<'static> {
    let (size, count) = (Source::of(entry.descriptor_type).element_size(), entry.descriptor_count as usize);
    let mut packed = data.wrapping_add(entry.offset);
    // Nearly all entries are an array already, and then nothing is allocated.
    if count > 1 && stride(entry) != size {
        let (first, copy) = (packed, arena.zeroed(size * count));
        for index in 0..count {
            let element = first.wrapping_add(index.wrapping_mul(stride(entry)));
            // SAFETY: the entry has an element there, and the copy has room for every element.
            unsafe { copy.add(index * size).copy_from_nonoverlapping(element, size) };
        }
        packed = copy;
    }
    let write = write_of(entry.descriptor_type, entry.descriptor_count, packed, arena);
    write.dst_binding(entry.dst_binding).dst_array_element(entry.dst_array_element)
}

/// Lays the entries out one after another, as [`scatter`] wants them: the program's own layout may be of any size.
pub fn pack(entries: &mut [vk::DescriptorUpdateTemplateEntry]) {
    let mut offset = 0;
    for entry in entries {
        (entry.offset, entry.stride) = (offset, Source::of(entry.descriptor_type).element_size());
        offset += (entry.stride * entry.descriptor_count as usize).next_multiple_of(8);
    }
}

/// The data for a template whose `entries` went through [`pack`]; `None` if the writes do not match them.
///
/// # Safety
/// `writes` must come from the native decoder.
pub unsafe fn scatter(
    entries: &[vk::DescriptorUpdateTemplateEntry],
    writes: TemplateWrites,
    arena: &mut Arena,
) -> Option<*const u8> {
    // SAFETY: the decoder made the array with this count.
    let writes = unsafe { raw::slice(writes.writes, writes.count) };
    let matches = |(entry, write): (&vk::DescriptorUpdateTemplateEntry, &vk::WriteDescriptorSet)| {
        // SAFETY: the decoder made the write.
        let has_elements = unsafe { elements(write) }.is_some();
        (entry.descriptor_type, entry.descriptor_count) == (write.descriptor_type, write.descriptor_count)
            && has_elements
    };
    if entries.len() != writes.len() || !entries.iter().zip(writes).all(matches) {
        return None;
    }
    let data =
        arena.zeroed(entries.last().map_or(0, |last| last.offset + last.stride * last.descriptor_count as usize));
    for (entry, write) in entries.iter().zip(writes) {
        // SAFETY: the elements were just found to be as many as the packed entry has room for.
        unsafe {
            let elements = elements(write)?;
            data.add(entry.offset).copy_from_nonoverlapping(elements.as_ptr(), elements.len());
        }
    }
    Some(data)
}

/// The elements that a write's type selects; `None` if it has fewer than it claims.
///
/// # Safety
/// The write's pointers must be null or agree with their counts, as the native decoder leaves them.
pub unsafe fn elements<'a>(write: &vk::WriteDescriptorSet) -> Option<&'a [u8]> {
    let source = Source::of(write.descriptor_type);
    // SAFETY: a link with the chained write's `sType` has its shape; each array is null or has the count beside it.
    unsafe {
        let start: *const u8 = match source {
            _ if write.descriptor_count == 0 => return Some(&[]),
            Source::Images => write.p_image_info.cast(),
            Source::Buffers => write.p_buffer_info.cast(),
            Source::TexelViews => write.p_texel_buffer_view.cast(),
            Source::Chained(s_type, _) => {
                let link = &*raw::chain(write.p_next).find(|&link| (*link).s_type == s_type)?.cast::<Chained>();
                (link.data_size >= write.descriptor_count).then_some(link.p_data.cast())?
            }
        };
        let size = source.element_size() * write.descriptor_count as usize;
        (!start.is_null()).then(|| std::slice::from_raw_parts(start, size))
    }
}
