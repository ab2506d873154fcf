//! `--for`: cuts what the program is told of a device down to what the target has too.

use std::ffi::CStr;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{Args, returned};
use vkreplay_formats::schema::EnumId;
use vkreplay_profile::Profile;

pub fn shows_extension(target: Option<&Profile>, name: &CStr) -> bool {
    target.is_none_or(|target| name.to_str().is_ok_and(|name| target.shows_extension(name)))
}

fn shows_memory(target: &Profile, handle: vk::ExternalMemoryHandleTypeFlags) -> bool {
    use vk::ExternalMemoryHandleTypeFlags as Handle;
    match handle {
        Handle::OPAQUE_FD => target.has("VK_KHR_external_memory_fd"),
        _ => u64::from(handle.as_raw()) & target.unknown_bits(EnumId::ExternalMemoryHandleTypeFlagBits.def()) == 0,
    }
}

fn narrow_surface(target: &Profile, surface: &mut vk::SurfaceCapabilitiesKHR) {
    surface.supported_usage_flags &= !target.unknown_image_usage();
}

/// Narrows the answer to a query, and gives the result that the program gets.
///
/// # Safety
/// `args` must be valid for the command, with the outputs as the driver left them.
pub unsafe fn narrow(target: &Profile, command: Command, args: &Args, result: u64) -> u64 {
    let format = vk::Format::from_raw(args[1] as i32);
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match command {
            Command::GetPhysicalDeviceFeatures => target.narrow_features(&mut *(args[1] as *mut _)),
            Command::GetPhysicalDeviceFeatures2 => target.narrow_features2(&mut *(args[1] as *mut _)),
            Command::GetPhysicalDeviceProperties => target.narrow_properties(&mut *(args[1] as *mut _)),
            Command::GetPhysicalDeviceProperties2 => target.narrow_properties2(&mut *(args[1] as *mut _)),
            Command::GetPhysicalDeviceFormatProperties => target.narrow_format(format, &mut *(args[2] as *mut _)),
            Command::GetPhysicalDeviceFormatProperties2 => target.narrow_format2(format, &mut *(args[2] as *mut _)),
            Command::GetPhysicalDeviceImageFormatProperties if result == 0 => {
                let kind = vk::PhysicalDeviceImageFormatInfo2::default()
                    .format(format)
                    .ty(vk::ImageType::from_raw(args[2] as i32))
                    .tiling(vk::ImageTiling::from_raw(args[3] as i32))
                    .usage(vk::ImageUsageFlags::from_raw(args[4] as u32))
                    .flags(vk::ImageCreateFlags::from_raw(args[5] as u32));
                return returned(target.narrow_image(&kind, &mut *(args[6] as *mut _)));
            }
            Command::GetPhysicalDeviceImageFormatProperties2 if result == 0 => {
                let found = &mut (*(args[2] as *mut vk::ImageFormatProperties2)).image_format_properties;
                let kind = &*(args[1] as *const vk::PhysicalDeviceImageFormatInfo2);
                let external = raw::find::<vk::PhysicalDeviceExternalImageFormatInfo>(kind.p_next);
                if external.is_some_and(|external| !shows_memory(target, external.handle_type)) {
                    *found = Default::default();
                    return returned(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
                }
                return returned(target.narrow_image(kind, found));
            }
            // Programs take these answers to mean that the extension for the handle type is there.
            Command::GetPhysicalDeviceExternalBufferProperties
                if !shows_memory(target, (*(args[1] as *const vk::PhysicalDeviceExternalBufferInfo)).handle_type) =>
            {
                (*(args[2] as *mut vk::ExternalBufferProperties)).external_memory_properties = Default::default();
            }
            Command::GetPhysicalDeviceExternalSemaphoreProperties if !target.has("VK_KHR_external_semaphore_fd") => {
                let found = &mut *(args[2] as *mut vk::ExternalSemaphoreProperties);
                *found = vk::ExternalSemaphoreProperties { p_next: found.p_next, ..Default::default() };
            }
            Command::GetPhysicalDeviceExternalFenceProperties if !target.has("VK_KHR_external_fence_fd") => {
                let found = &mut *(args[2] as *mut vk::ExternalFenceProperties);
                *found = vk::ExternalFenceProperties { p_next: found.p_next, ..Default::default() };
            }
            Command::GetPhysicalDeviceSurfaceCapabilitiesKHR if result == 0 => {
                narrow_surface(target, &mut *(args[2] as *mut _));
            }
            Command::GetPhysicalDeviceSurfaceCapabilities2KHR if result == 0 => {
                narrow_surface(target, &mut (*(args[2] as *mut vk::SurfaceCapabilities2KHR)).surface_capabilities);
            }
            _ => {}
        }
    }
    result
}
