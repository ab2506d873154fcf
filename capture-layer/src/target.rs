//! `--for`: cuts what the program is told of a device down to what the target has too.

use ash::vk;
use vkreplay_formats::dispatch::returned;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::{Call, Native, Structure, view};
use vkreplay_profile::Profile;

use crate::outputs::edit;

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

fn narrow_image(
    target: &Profile,
    kind: view::PhysicalDeviceImageFormatInfo2<Native<'_>>,
    found: &mut vk::ImageFormatProperties,
) -> vk::Result {
    let external = kind.chained::<view::PhysicalDeviceExternalImageFormatInfo>();
    if external.is_some_and(|external| !shows_memory(target, external.handle_type())) {
        *found = Default::default();
        return vk::Result::ERROR_FORMAT_NOT_SUPPORTED;
    }
    target.narrow_image(&kind.raw(), found)
}

/// Narrows the answer to a query that has returned `result`, and gives the result that the program gets.
pub fn narrow(target: &Profile, call: Call<Native<'_>>, result: u64) -> u64 {
    // SAFETY: each pointer is the call's output, which is writable with its chain, and which the driver has filled in.
    unsafe {
        match call {
            Call::GetPhysicalDeviceFeatures(it) => edit(it.features_ptr(), |found| target.narrow_features(found)),
            Call::GetPhysicalDeviceFeatures2(it) => edit(it.features_ptr(), |found| target.narrow_features2(found)),
            Call::GetPhysicalDeviceProperties(it) => edit(it.properties_ptr(), |found| target.narrow_properties(found)),
            Call::GetPhysicalDeviceProperties2(it) => {
                edit(it.properties_ptr(), |found| target.narrow_properties2(found))
            }
            Call::GetPhysicalDeviceFormatProperties(it) => {
                edit(it.format_properties_ptr(), |found| target.narrow_format(it.format(), found))
            }
            Call::GetPhysicalDeviceFormatProperties2(it) => {
                edit(it.format_properties_ptr(), |found| target.narrow_format2(it.format(), found))
            }
            Call::GetPhysicalDeviceImageFormatProperties(it) if result == 0 => {
                let kind = vk::PhysicalDeviceImageFormatInfo2::default().format(it.format()).ty(it.ty());
                let kind = kind.tiling(it.tiling()).usage(it.usage()).flags(it.flags());
                return returned(edit(it.image_format_properties_ptr(), |found| target.narrow_image(&kind, found)));
            }
            Call::GetPhysicalDeviceImageFormatProperties2(it) if result == 0 => {
                return returned(edit(it.image_format_properties_ptr(), |found| {
                    narrow_image(target, it.image_format_info(), &mut found.image_format_properties)
                }));
            }
            // Programs take these answers to mean that the extension for the handle type is there.
            Call::GetPhysicalDeviceExternalBufferProperties(it)
                if !shows_memory(target, it.external_buffer_info().handle_type()) =>
            {
                edit(it.external_buffer_properties_ptr(), |found| found.external_memory_properties = Default::default())
            }
            Call::GetPhysicalDeviceExternalSemaphoreProperties(it) if !target.has("VK_KHR_external_semaphore_fd") => {
                edit(it.external_semaphore_properties_ptr(), |found| {
                    *found = vk::ExternalSemaphoreProperties { p_next: found.p_next, ..Default::default() }
                })
            }
            Call::GetPhysicalDeviceExternalFenceProperties(it) if !target.has("VK_KHR_external_fence_fd") => {
                edit(it.external_fence_properties_ptr(), |found| {
                    *found = vk::ExternalFenceProperties { p_next: found.p_next, ..Default::default() }
                })
            }
            Call::GetPhysicalDeviceSurfaceCapabilitiesKHR(it) if result == 0 => {
                edit(it.surface_capabilities_ptr(), |found| narrow_surface(target, found))
            }
            Call::GetPhysicalDeviceSurfaceCapabilities2KHR(it) if result == 0 => {
                edit(it.surface_capabilities_ptr(), |found| narrow_surface(target, &mut found.surface_capabilities))
            }
            _ => {}
        }
    }
    result
}
