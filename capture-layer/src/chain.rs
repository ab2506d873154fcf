//! Changing a link of a chain that belongs to the program, and so may be read-only.

use std::ffi::c_void;

use ash::vk;
use vkreplay_formats::StructId;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::raw;

/// The size of the loader's own two structures.
const LOADER_INFO_BYTES: usize = 32;

/// Copies a chain into `arena` up to its first `T`, and gives that copy. Links of unknown types before it are left out.
///
/// # Safety
/// The chain must be valid, and the result is not to outlive the arena's contents.
pub unsafe fn writable<'a, T: vk::TaggedStructure>(next: &mut *const c_void, arena: &mut Arena) -> Option<&'a mut T> {
    use vk::StructureType as Type;
    // SAFETY: each link is as large as its type says, and `place` is `next` or inside a copy.
    unsafe {
        raw::find::<T>(*next)?;
        let (links, mut place) = (raw::chain(*next), std::ptr::from_mut(next));
        for link in links {
            let size = match (*link).s_type {
                Type::LOADER_INSTANCE_CREATE_INFO | Type::LOADER_DEVICE_CREATE_INFO => Some(LOADER_INFO_BYTES),
                ty => StructId::chainable(ty.as_raw() as u32).map(|id| id.def().size.into()),
            };
            let Some(size) = size else { continue };
            let copy = arena.zeroed(size);
            copy.copy_from_nonoverlapping(link.cast(), size);
            *place = copy.cast();
            if (*link).s_type == T::STRUCTURE_TYPE {
                return Some(&mut *copy.cast());
            }
            place = (&raw mut (*copy.cast::<vk::BaseOutStructure>()).p_next).cast();
        }
        None
    }
}
