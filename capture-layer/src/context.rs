//! An instance or a device as all hooks see it: the ids of its objects, and the next layer's commands.

use std::ffi::c_char;
use std::sync::Arc;

use ash::vk::{self, Handle};
use vkreplay_formats::dispatch::{self, Args, Function, Table, pointer_mut, returned};
use vkreplay_formats::schema::Returns;
use vkreplay_formats::typed::{Call, Issuer, Native, Outgoing};
use vkreplay_formats::{Command, Id, Malformed};

use crate::arguments::slots;
use crate::capture::Capture;
use crate::object_info::{Image, ObjectInfo};
use crate::objects::{Scope, Slot};

/// The shape that the three `vkGet*ProcAddr` share. The first argument is a dispatchable handle.
pub type LookUp = unsafe extern "system" fn(usize, *const c_char) -> Option<Function>;

/// A reference to it makes the layer's own [`Outgoing`] calls, which are in no trace.
pub struct Context {
    pub capture: &'static Capture,
    pub scope: Scope,
    /// The `VkInstance` or the `VkDevice`.
    pub handle: u64,
    /// The next layer's functions.
    pub table: Table,
    /// The next layer's `vkGetInstanceProcAddr` or `vkGetDeviceProcAddr`.
    pub look_up: LookUp,
    /// The next layer's `vk_layerGetPhysicalDeviceProcAddr`, for an instance.
    pub physical_look_up: Option<LookUp>,
    /// The version that the program may use.
    pub api_version: u32,
    /// Those that the program enabled.
    pub extensions: Vec<String>,
    /// What a device was made from. An instance has none.
    pub physical: Option<(Arc<Context>, vk::PhysicalDevice)>,
}

/// The loader's pointer, which all dispatchable objects of an instance or a device share.
///
/// # Safety
/// `dispatchable` must be a live instance, physical device, device, queue or command buffer.
#[inline]
pub unsafe fn dispatch_key(dispatchable: u64) -> usize {
    // SAFETY: the loader's interface puts a pointer first in each of those.
    unsafe { *(dispatchable as usize as *const usize) }
}

/// All that a command lists. It is empty on an error.
pub fn list<T: Clone + Default>(mut ask: impl FnMut(&mut [T]) -> Result<u32, vk::Result>) -> Vec<T> {
    let mut items = vec![T::default(); ask(&mut []).unwrap_or(0) as usize];
    let count = ask(&mut items).unwrap_or(0);
    items.truncate(count as usize);
    items
}

impl Context {
    pub fn enables(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }

    pub fn has(&self, command: Command) -> bool {
        self.table.get(command).is_some()
    }

    /// The id of one of its objects, or [`Id::INVALID`].
    #[inline]
    pub fn id<H: Handle>(&self, handle: H) -> Id {
        self.capture.objects.id(self.scope, H::TYPE, handle.as_raw())
    }

    /// `None` for null.
    #[inline]
    pub fn slot<H: Handle + Copy>(&self, handle: H) -> Option<&'static Slot> {
        if handle.is_null() { None } else { self.capture.objects.slot(self.id(handle)) }
    }

    pub fn info<H: Handle>(&self, handle: H) -> Option<Arc<ObjectInfo>> {
        self.capture.objects.info(self.id(handle))
    }

    /// A buffer's size and usage.
    pub fn buffer(&self, buffer: vk::Buffer) -> Option<(u64, vk::BufferUsageFlags)> {
        if let ObjectInfo::Buffer { size, usage } = *self.info(buffer)? { Some((size, usage)) } else { None }
    }

    /// `None` for a swapchain's image.
    pub fn image(&self, image: vk::Image) -> Option<Image> {
        if let ObjectInfo::Image(known) = *self.info(image)? { Some(known) } else { None }
    }

    /// Has the next layer carry out a call on one of this context's objects.
    #[inline]
    pub fn forward(&self, call: Call<Native<'_>>) -> u64 {
        // SAFETY: a native call's slots are valid for its command.
        let result = unsafe { self.table.call(call.command(), slots(call)) };
        result.unwrap_or(returned(vk::Result::ERROR_EXTENSION_NOT_PRESENT))
    }

    /// The same for a call that the program does not know of. `None` if there is no such command.
    pub fn call_unseen(&self, call: Call<Native<'_>>) -> Option<u64> {
        let result = self.has(call.command()).then(|| self.forward(call))?;
        // The loader gives a command buffer its pointer only on the way up, and the layers below need it.
        if let (Call::AllocateCommandBuffers(it), 0) = (call, result) {
            for commands in it.command_buffers() {
                // SAFETY: the device is live, and the driver has just made the command buffer with room for the pointer.
                unsafe { *(commands.as_raw() as usize as *mut usize) = dispatch_key(self.handle) };
            }
        }
        Some(result)
    }

    pub fn swapchain_images(&self, swapchain: vk::SwapchainKHR) -> Vec<vk::Image> {
        list(|room| self.get_swapchain_images_khr(swapchain, room))
    }

    /// The extensions that the next layer has for a physical device of this instance.
    pub fn device_extensions(&self, physical: vk::PhysicalDevice) -> Vec<vk::ExtensionProperties> {
        // The generated method cannot leave out the layer's name, and not every layer takes an empty name for none.
        list(|room: &mut [vk::ExtensionProperties]| {
            let (mut count, room) = (room.len() as u32, if room.is_empty() { 0 } else { pointer_mut(room) });
            let args = dispatch::args(&[physical.as_raw(), 0, pointer_mut(&mut count), room]);
            // SAFETY: these are the command's four arguments, and the array is null or has room for the count.
            unsafe { self.issue(Command::EnumerateDeviceExtensionProperties, args) }.map(|_| count)
        })
    }
}

/// A return value, with a negative `VkResult` as an error.
pub fn checked(command: Command, result: u64) -> Result<u64, vk::Result> {
    let has_failed = command.def().returns == Returns::Result && (result as i32) < 0;
    if has_failed { Err(vk::Result::from_raw(result as i32)) } else { Ok(result) }
}

impl Issuer for &Context {
    type Error = vk::Result;

    fn own_device(&self) -> vk::Device {
        vk::Device::from_raw(self.handle)
    }

    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, vk::Result> {
        // SAFETY: an issuer is given arguments that are valid for the command.
        let result = self.call_unseen(unsafe { Call::native(command, &args) });
        checked(command, result.ok_or(vk::Result::ERROR_EXTENSION_NOT_PRESENT)?)
    }

    fn malformed(_: Malformed) -> vk::Result {
        vk::Result::ERROR_UNKNOWN
    }
}
