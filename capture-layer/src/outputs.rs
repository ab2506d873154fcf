//! Changing what the driver has written to a program's output, which need not be aligned.

use ash::vk;
use vkreplay_formats::codec::raw;

/// Does nothing for null.
///
/// # Safety
/// `place` must be null, or readable and writable as a `T`.
#[inline]
pub unsafe fn edit<T: Copy, R: Default>(place: *mut T, change: impl FnOnce(&mut T) -> R) -> R {
    if place.is_null() {
        return R::default();
    }
    // SAFETY: the place holds a `T`, and neither access needs it aligned.
    unsafe {
        let mut copy = place.read_unaligned();
        let outcome = change(&mut copy);
        place.write_unaligned(copy);
        outcome
    }
}

/// The same for the first `T` in the chain of an output.
///
/// # Safety
/// `output` must be a structure with an `sType`, whose chain is valid and writable.
pub unsafe fn edit_chained<O, T: vk::TaggedStructure + Copy>(output: *mut O, change: impl FnOnce(&mut T)) {
    // SAFETY: the chain is valid, and a link whose `sType` is `T`'s is a `T`.
    unsafe {
        if let Some(link) = raw::chain(output.cast()).skip(1).find(|link| raw::type_of(*link) == T::STRUCTURE_TYPE) {
            edit(link.cast(), change);
        }
    }
}
