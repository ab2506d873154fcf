//! Reading and filling in Vulkan's arrays and chains.

use std::ffi::c_void;

use ash::vk;

pub unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if first.is_null() { &[] } else { std::slice::from_raw_parts(first, count as usize) }
}

/// The structure with the type `s_type` in a chain.
pub unsafe fn find_as<T>(mut next: *const c_void, s_type: vk::StructureType) -> Option<*mut T> {
    while let Some(header) = next.cast::<vk::BaseInStructure>().as_ref() {
        if header.s_type == s_type {
            return Some(next.cast_mut().cast());
        }
        next = header.p_next.cast();
    }
    None
}

pub unsafe fn find<'a, T: vk::TaggedStructure>(next: *const c_void) -> Option<&'a T> {
    find_as::<T>(next, T::STRUCTURE_TYPE).map(|found| &*found)
}

pub unsafe fn find_mut<'a, T: vk::TaggedStructure>(next: *mut c_void) -> Option<&'a mut T> {
    find_as::<T>(next, T::STRUCTURE_TYPE).map(|found| &mut *found)
}

/// Answers either half of a two-call enumeration of `total` items.
pub unsafe fn enumerate<T>(total: usize, count: *mut u32, items: *mut T, mut fill: impl FnMut(usize, &mut T)) {
    if items.is_null() {
        *count = total as u32;
    } else {
        *count = (*count).min(total as u32);
        (0..*count as usize).for_each(|index| fill(index, &mut *items.add(index)));
    }
}

pub fn code(result: Result<(), vk::Result>) -> vk::Result {
    result.err().unwrap_or(vk::Result::SUCCESS)
}
