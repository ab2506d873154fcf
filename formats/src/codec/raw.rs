//! Reading C structures through raw pointers.
//!
//! A program's own structures may be aligned to only four bytes, as under WoW64. The functions that give a reference or
//! a slice are therefore not for those; the others take any alignment.

use std::mem::offset_of;

use ash::vk;

use crate::schema::{Len, is_dispatchable};

/// Where `pNext` is in every structure that has one.
pub const NEXT: u16 = offset_of!(vk::BaseInStructure, p_next) as u16;

/// The value at `offset` bytes from `base`.
///
/// # Safety
/// That place must be readable and hold a `T`.
#[inline(always)]
pub unsafe fn read<T: Copy>(base: *const u8, offset: u16) -> T {
    // SAFETY: the place is readable and holds a `T`.
    unsafe { base.add(offset.into()).cast::<T>().read_unaligned() }
}

#[inline(always)]
fn is_narrow(ty: vk::ObjectType) -> bool {
    size_of::<usize>() < size_of::<u64>() && is_dispatchable(ty)
}

/// The handle at `place`. Of a pointer that a 32-bit program has widened, perhaps with its sign, only the pointer counts.
///
/// # Safety
/// The place must be readable and hold a handle of that type.
#[inline(always)]
pub unsafe fn read_handle(ty: vk::ObjectType, place: *const u8) -> u64 {
    // SAFETY: the place holds a handle of this size.
    unsafe { if is_narrow(ty) { read::<usize>(place, 0) as u64 } else { read(place, 0) } }
}

/// # Safety
/// The place must be writable and have room for a handle of that type.
#[inline(always)]
pub unsafe fn write_handle(ty: vk::ObjectType, place: *mut u8, handle: u64) {
    // SAFETY: the place has room for a handle of this size.
    unsafe {
        match is_narrow(ty) {
            true => place.cast::<usize>().write_unaligned(handle as usize),
            false => place.cast::<u64>().write_unaligned(handle),
        }
    }
}

/// A C array as a slice; null gives an empty one.
///
/// # Safety
/// Unless `items` is null or `count` is zero, it must lead to `count` aligned elements that live for `'a`.
#[inline(always)]
pub unsafe fn slice<'a, T>(items: *const T, count: u32) -> &'a [T] {
    // SAFETY: an array that is there has `count` aligned elements.
    if items.is_null() || count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(items, count as usize) } }
}

/// The structures of a `pNext` chain, from `next` on.
///
/// # Safety
/// The chain must be valid while the iterator is used.
pub unsafe fn chain(next: *const std::ffi::c_void) -> impl Iterator<Item = *mut vk::BaseOutStructure<'static>> {
    let link = |next: *mut vk::BaseOutStructure<'static>| (!next.is_null()).then_some(next);
    // SAFETY: each link of a valid chain starts with `sType` and `pNext`.
    std::iter::successors(link(next.cast_mut().cast()), move |&previous| link(unsafe { read(previous.cast(), NEXT) }))
}

/// The `sType` of a link of a chain.
///
/// # Safety
/// `link` must be readable.
#[inline(always)]
pub unsafe fn type_of(link: *const vk::BaseOutStructure<'_>) -> vk::StructureType {
    // SAFETY: every link starts with its `sType`.
    unsafe { read(link.cast(), 0) }
}

/// The first `T` in a `pNext` chain.
///
/// # Safety
/// The chain must be valid and aligned for `'a`.
pub unsafe fn find<'a, T: vk::TaggedStructure>(next: *const std::ffi::c_void) -> Option<&'a T> {
    // SAFETY: a link whose `sType` is `T`'s is a `T`.
    unsafe { chain(next).find(|&link| (*link).s_type == T::STRUCTURE_TYPE).map(|link| &*link.cast()) }
}

/// The first `T` in a `pNext` chain, to change it.
///
/// # Safety
/// The chain must be valid, aligned and writable for `'a`, and that link not otherwise in use.
pub unsafe fn find_mut<'a, T: vk::TaggedStructure>(next: *const std::ffi::c_void) -> Option<&'a mut T> {
    // SAFETY: a link whose `sType` is `T`'s is a `T`.
    unsafe { chain(next).find(|&link| (*link).s_type == T::STRUCTURE_TYPE).map(|link| &mut *link.cast()) }
}

/// Takes the links that `unwanted` picks out of the chain that starts at `*next`.
///
/// # Safety
/// The chain must be valid and writable.
pub unsafe fn unlink(next: &mut *const std::ffi::c_void, mut unwanted: impl FnMut(vk::StructureType) -> bool) {
    let mut place: *mut *mut vk::BaseOutStructure = std::ptr::from_mut(next).cast();
    // SAFETY: `place` is always `next` or the `pNext` of a link of the chain.
    unsafe {
        for link in chain(place.read().cast()) {
            if unwanted(type_of(link)) {
                place.write_unaligned(read(link.cast(), NEXT));
            } else {
                place = link.byte_add(NEXT.into()).cast();
            }
        }
    }
}

/// How many elements `len` asks for in the structure at `base`; `None` where its fields do not say.
///
/// # Safety
/// `base` must be a structure of the type that `len` belongs to, with its other pointers valid or null.
#[inline(always)]
pub unsafe fn count(len: Len, base: *const u8) -> Option<usize> {
    // SAFETY: the offsets come from the same structure's description.
    Some(unsafe {
        match len {
            Len::One => 1,
            Len::Fixed(count) => count.into(),
            Len::Count(at) => read::<u32>(base, at) as usize,
            Len::Count64(at) => read::<usize>(base, at),
            Len::Words(at) => read::<usize>(base, at) / 4,
            Len::SampleMask(at) => read::<u32>(base, at).div_ceil(32).min(2) as usize,
            Len::Behind(pointer, at) => match read::<*const u8>(base, pointer) {
                inner if inner.is_null() => 0,
                inner => read::<u32>(inner, at) as usize,
            },
            Len::Texels => return None,
        }
    })
}

/// The geometries of the build info at `index` of the array that the field at `infos` points to.
///
/// # Safety
/// That array must be null or longer than `index`.
pub unsafe fn geometry_count(base: *const u8, infos: u16, index: usize) -> usize {
    type Info = vk::AccelerationStructureBuildGeometryInfoKHR<'static>;
    // SAFETY: the field at `infos` is a pointer, to more than `index` build infos unless it is null.
    unsafe {
        let infos = read::<*const Info>(base, infos);
        if infos.is_null() { 0 } else { read::<Info>(infos.add(index).cast(), 0).geometry_count as usize }
    }
}
