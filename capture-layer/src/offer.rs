//! What the program is shown of a device: all that can be captured, and nothing else.

use std::ffi::{CStr, c_char};

use ash::vk::{self, Handle};
use vkreplay_formats::codec::raw::{self, find_mut};
use vkreplay_formats::dispatch::{self, Args, returned};
use vkreplay_formats::schema::ExtensionDef;
use vkreplay_formats::{Command, StructId};

use crate::intercept::call_next;
use crate::owner::Owner;
use crate::target;

/// How the layer's names start, installed or loaded by `vkreplay capture`.
const LAYER: &[u8] = b"VK_LAYER_VKREPLAY_capture";
/// The layer provides it on any driver.
const FRAME_BOUNDARY: &CStr = c"VK_EXT_frame_boundary";
/// The newest version that the tables know, with any patch number.
const NEWEST_VERSION: u32 = vk::make_api_version(0, 1, 4, 0xFFF);

/// Calls the next layer, and changes what it says of a physical device.
///
/// # Safety
/// `args` must be valid for the command.
#[inline]
pub unsafe fn call(owner: &Owner, command: Command, args: &Args) -> u64 {
    // SAFETY: the caller's promise.
    unsafe {
        let result = call_for_capture(owner, command, args);
        owner.capture.settings.target.as_ref().map_or(result, |it| target::narrow(it, command, args, result))
    }
}

#[inline]
unsafe fn call_for_capture(owner: &Owner, command: Command, args: &Args) -> u64 {
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match command {
            Command::EnumerateDeviceExtensionProperties => list_extensions(owner, args),
            Command::GetPhysicalDeviceFeatures2 => {
                without_unknown_links(args[1], || call_next(owner, command, args));
                edit_features(&mut *(args[1] as *mut _));
                0
            }
            // A driver may leave members unset, which would be stray memory in the trace.
            Command::GetPhysicalDeviceProperties => {
                *(args[1] as *mut _) = vk::PhysicalDeviceProperties::default();
                call_next(owner, command, args);
                edit_properties(&mut *(args[1] as *mut _));
                0
            }
            Command::GetPhysicalDeviceProperties2 => {
                (*(args[1] as *mut vk::PhysicalDeviceProperties2)).properties = Default::default();
                call_next(owner, command, args);
                edit_properties(&mut (*(args[1] as *mut vk::PhysicalDeviceProperties2)).properties);
                0
            }
            Command::GetPhysicalDeviceCalibrateableTimeDomainsKHR => time_domains(owner, args),
            _ => call_next(owner, command, args),
        }
    }
}

/// The loader has both names of this command for every device, and aborts at the one that the driver lacks.
unsafe fn time_domains(owner: &Owner, args: &Args) -> u64 {
    let command = Command::GetPhysicalDeviceCalibrateableTimeDomainsKHR;
    // SAFETY: the arguments are the command's, and both names are of one function type.
    unsafe {
        let offered = driver_extensions(owner, vk::PhysicalDevice::from_raw(args[0]));
        let is_promoted = offered.iter().any(|it| it.extension_name_as_c_str() == Ok(c"VK_KHR_calibrated_timestamps"));
        let older = owner.instance().filter(|_| !is_promoted).and_then(|instance| {
            (owner.look_up)(instance.next.handle().as_raw(), c"vkGetPhysicalDeviceCalibrateableTimeDomainsEXT".as_ptr())
        });
        older.map_or_else(|| call_next(owner, command, args), |function| dispatch::call(command, function, args))
    }
}

fn edit_properties(properties: &mut vk::PhysicalDeviceProperties) {
    properties.api_version = properties.api_version.min(NEWEST_VERSION);
}

unsafe fn edit_features(features: &mut vk::PhysicalDeviceFeatures2) {
    // SAFETY: the chain is the program's, for the driver to fill in.
    unsafe {
        // Host builds take pointers into the program's own memory.
        if let Some(link) = find_mut::<vk::PhysicalDeviceAccelerationStructureFeaturesKHR>(features.p_next) {
            link.acceleration_structure_host_commands = vk::FALSE;
        }
        if let Some(link) = find_mut::<vk::PhysicalDeviceFrameBoundaryFeaturesEXT>(features.p_next) {
            link.frame_boundary = vk::TRUE;
        }
    }
}

/// Keeps the structures of hidden extensions from the driver, so they stay as a driver without those leaves them.
unsafe fn without_unknown_links(head: u64, ask: impl FnOnce() -> u64) {
    // SAFETY: the chain is an output, so writable, and it is put back as it was.
    unsafe {
        let links: Vec<_> = raw::chain(head as *const _).map(|link| (link, (*link).p_next)).collect();
        let first = &mut (*(head as *mut vk::BaseInStructure)).p_next;
        raw::unlink(&mut *std::ptr::from_mut(first).cast(), |ty| StructId::chainable(ty.as_raw() as u32).is_none());
        ask();
        links.into_iter().for_each(|(link, next)| (*link).p_next = next);
    }
}

/// The extensions of the next layer.
///
/// # Safety
/// `physical` must be one of the owner's devices.
pub unsafe fn driver_extensions(owner: &Owner, physical: vk::PhysicalDevice) -> Vec<vk::ExtensionProperties> {
    // SAFETY: the caller's promise.
    let list =
        owner.instance().map(|instance| unsafe { instance.next.enumerate_device_extension_properties(physical) });
    list.and_then(Result::ok).unwrap_or_default()
}

fn is_captured(name: &CStr) -> bool {
    name.to_str().is_ok_and(ExtensionDef::is_captured)
}

unsafe fn list_extensions(owner: &Owner, args: &Args) -> u64 {
    // SAFETY: the arguments are those of `vkEnumerateDeviceExtensionProperties`.
    unsafe {
        let layer = (args[1] != 0).then(|| CStr::from_ptr(args[1] as *const c_char)).filter(|name| !name.is_empty());
        let mut list = match layer {
            None => driver_extensions(owner, vk::PhysicalDevice::from_raw(args[0])),
            Some(layer) if layer.to_bytes().starts_with(LAYER) => Vec::new(),
            Some(_) => return call_next(owner, Command::EnumerateDeviceExtensionProperties, args),
        };
        list.retain(|each| {
            each.extension_name_as_c_str().is_ok_and(|name| is_captured(name) && name != FRAME_BOUNDARY)
        });
        let target = owner.capture.settings.target.as_ref();
        list.retain(|each| each.extension_name_as_c_str().is_ok_and(|name| target::shows_extension(target, name)));
        list.extend(vk::ExtensionProperties::default().spec_version(1).extension_name(FRAME_BOUNDARY));

        let (count, room) = (&mut *(args[2] as *mut u32), args[3] as *mut vk::ExtensionProperties);
        *count = if room.is_null() { list.len() as u32 } else { (*count).min(list.len() as u32) };
        raw::slice_mut(room, *count).iter_mut().zip(&list).for_each(|(place, each)| *place = *each);
        returned(if (*count as usize) < list.len() { vk::Result::INCOMPLETE } else { vk::Result::SUCCESS })
    }
}

/// A program may enable an extension without asking first. It gets it, but a trace would then lack calls.
///
/// # Safety
/// `info` must be valid.
pub unsafe fn check_enabled(info: &vk::DeviceCreateInfo) -> Result<(), String> {
    // SAFETY: the caller's promise.
    let mut names = unsafe {
        raw::slice(info.pp_enabled_extension_names, info.enabled_extension_count)
            .iter()
            .map(|name| CStr::from_ptr(*name))
    };
    names.find(|name| !is_captured(name)).map_or(Ok(()), |name| {
        Err(format!("the program enables {name:?}, which cannot be captured; turn off what needs it in the program"))
    })
}
