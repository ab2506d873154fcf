//! What the generated outgoing calls stand on.

use ash::vk;

use crate::dispatch::Args;
use crate::{Command, Malformed};

/// Somewhere that calls can go: a driver, the passes above one, or a trace. It gets [`Outgoing`](super::Outgoing).
///
/// Implement it for a reference, which each call takes by value.
pub trait Issuer: Sized {
    type Error;

    /// The first argument of the commands that take a device.
    fn own_device(&self) -> vk::Device;

    /// Makes a call and gives its return value. A negative `VkResult` is an error.
    ///
    /// # Safety
    /// `args` must be valid for the command. What the inputs lead to may only be read.
    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, Self::Error>;

    /// The error for arguments that do not fit each other.
    fn malformed(cause: Malformed) -> Self::Error;

    /// Destroys an object of the device that has a `vkDestroy` or `vkFree` command to itself. Null is passed over.
    fn destroy<H: vk::Handle>(self, handle: H) -> Result<(), Self::Error> {
        self.destroy_as(H::TYPE, handle.as_raw())
    }

    /// As [`Issuer::destroy`], for a type that is known only at run time.
    fn destroy_as(self, ty: vk::ObjectType, handle: u64) -> Result<(), Self::Error> {
        let Some(command) = Command::destroying(ty).filter(|_| handle != 0) else { return Ok(()) };
        let args = crate::dispatch::args(&[vk::Handle::as_raw(self.own_device()), handle]);
        // SAFETY: the command takes the device, such a handle and no allocator.
        unsafe { self.issue(command, args) }.map(drop)
    }
}

/// The count that arrays share. Each is given by its length, and whether it may be left out by being empty.
#[inline(always)]
pub(crate) fn count_of<I: Issuer>(name: &'static str, arrays: &[(usize, bool)]) -> Result<u64, I::Error> {
    let count = arrays.iter().map(|(length, _)| *length).max().unwrap_or(0);
    let fit = arrays.iter().all(|&(length, optional)| length == count || (optional && length == 0));
    if fit && u32::try_from(count).is_ok() { Ok(count as u64) } else { Err(I::malformed(Malformed::Field(name))) }
}

/// The slot for an array, which is null if it is empty.
#[inline(always)]
pub(crate) fn or_null<T>(items: *const [T]) -> u64 {
    if items.is_empty() { 0 } else { crate::dispatch::pointer(items) }
}
