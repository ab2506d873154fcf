//! What the program is shown of a physical device: all that can be captured, and nothing else.

use std::cell::LazyCell;
use std::ffi::{CStr, c_void};

use ash::vk;
use vkreplay_formats::StructId;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{self, returned};
use vkreplay_formats::schema::ExtensionDef;
use vkreplay_formats::typed::{Call, Native, view};

use crate::arguments::slots;
use crate::context::Context;
use crate::outputs::{edit, edit_chained};
use crate::{hidden, target};

/// How the layer's names start, installed or loaded by `vkreplay capture`.
const LAYER: &[u8] = b"VK_LAYER_VKREPLAY_capture";
/// The layer provides it on any driver.
const FRAME_BOUNDARY: &CStr = c"VK_EXT_frame_boundary";
/// The newest version that the tables know, with any patch number.
const NEWEST_VERSION: u32 = vk::make_api_version(0, 1, 4, 0xFFF);

/// Calls the next layer, and changes what it says of a physical device.
#[inline]
pub fn forward(context: &Context, call: Call<Native<'_>>) -> u64 {
    let result = match call {
        Call::EnumerateDeviceExtensionProperties(it) => list_extensions(context, it),
        Call::GetPhysicalDeviceFeatures2(it) => features(context, it),
        Call::GetPhysicalDeviceProperties(_) | Call::GetPhysicalDeviceProperties2(_) => {
            // A driver may leave members unset, which would be stray memory in the trace.
            edit_properties(call, |properties| *properties = Default::default());
            context.forward(call);
            edit_properties(call, |properties| properties.api_version = properties.api_version.min(NEWEST_VERSION));
            0
        }
        Call::GetPhysicalDeviceCalibrateableTimeDomainsKHR(it) => time_domains(context, it),
        _ => context.forward(call),
    };
    context.capture.settings.target.as_ref().map_or(result, |target| target::narrow(target, call, result))
}

fn edit_properties(call: Call<Native<'_>>, change: impl FnOnce(&mut vk::PhysicalDeviceProperties)) {
    // SAFETY: each pointer is the call's output, which the program gave for the driver to write.
    unsafe {
        match call {
            Call::GetPhysicalDeviceProperties(it) => edit(it.properties_ptr(), change),
            Call::GetPhysicalDeviceProperties2(it) => edit(it.properties_ptr(), |all| change(&mut all.properties)),
            _ => {}
        }
    }
}

/// The loader has both names of this command for every device, and aborts at the one that the driver lacks.
fn time_domains(instance: &Context, call: view::GetPhysicalDeviceCalibrateableTimeDomainsKHR<Native<'_>>) -> u64 {
    let (supported, call) = (instance.device_extensions(call.physical_device()), Call::from(call));
    let is_promoted = supported.iter().any(|it| it.extension_name_as_c_str() == Ok(c"VK_KHR_calibrated_timestamps"));
    let older_name = c"vkGetPhysicalDeviceCalibrateableTimeDomainsEXT".as_ptr();
    // SAFETY: the instance is live, and both names are of one function type.
    let by_older_name = || unsafe {
        (instance.look_up)(instance.handle as usize, older_name)
            .map(|it| dispatch::call(call.command(), it, slots(call)))
    };
    (!is_promoted).then(by_older_name).flatten().unwrap_or_else(|| instance.forward(call))
}

/// Keeps the structures of hidden extensions from the driver, so they stay as a driver without those leaves them.
fn features(instance: &Context, call: view::GetPhysicalDeviceFeatures2<Native<'_>>) -> u64 {
    type Structures = vk::PhysicalDeviceAccelerationStructureFeaturesKHR<'static>;
    let output = call.features_ptr();
    // SAFETY: the chain is an output, so writable, and its links are put back as they were.
    unsafe {
        let next_of = |link: *mut vk::BaseOutStructure| link.byte_add(raw::NEXT.into()).cast::<*const c_void>();
        let links: Vec<_> = raw::chain(output.cast()).map(next_of).map(|next| (next, next.read_unaligned())).collect();
        let is_unknown = |ty: vk::StructureType| StructId::chainable(ty.as_raw() as u32).is_none();
        edit(next_of(output.cast()), |first| raw::unlink(first, is_unknown));
        instance.forward(call.into());
        links.into_iter().for_each(|(place, next)| place.write_unaligned(next));
        // Host builds take pointers into the program's own memory.
        edit_chained(output, |link: &mut Structures| link.acceleration_structure_host_commands = vk::FALSE);
        edit_chained(output, |link: &mut vk::PhysicalDeviceFrameBoundaryFeaturesEXT| link.frame_boundary = vk::TRUE);
    }
    0
}

fn list_extensions(instance: &Context, call: view::EnumerateDeviceExtensionProperties<Native<'_>>) -> u64 {
    let mut list = match call.layer_name().bytes() {
        [] => instance.device_extensions(call.physical_device()),
        layer if layer.starts_with(LAYER) => Vec::new(),
        _ => return instance.forward(call.into()),
    };
    let target = instance.capture.settings.target.as_ref();
    let shows_hidden = LazyCell::new(hidden::is_loader_checking);
    let is_shown = |name: &str| match ExtensionDef::is_captured(name) {
        true => target.is_none_or(|it| it.shows_extension(name)),
        false => *shows_hidden,
    };
    list.retain(|each| {
        each.extension_name_as_c_str().is_ok_and(|name| name != FRAME_BOUNDARY && name.to_str().is_ok_and(is_shown))
    });
    list.extend(vk::ExtensionProperties::default().spec_version(1).extension_name(FRAME_BOUNDARY));

    let room = call.properties_ptr();
    let count = if room.is_null() { list.len() } else { list.len().min(call.property_count() as usize) };
    // SAFETY: both are the call's outputs, and the array is null or has room for the count that the program gave.
    unsafe {
        call.property_count_ptr().write_unaligned(count as u32);
        if !room.is_null() {
            room.cast::<u8>().copy_from_nonoverlapping(list.as_ptr().cast(), size_of_val(&list[..count]));
        }
    }
    returned(if count < list.len() { vk::Result::INCOMPLETE } else { vk::Result::SUCCESS })
}
