//! The device extensions that cannot be captured: kept from the program, and named to a program that asks for one.

use std::ffi::{CStr, c_char, c_void};

use ash::vk;
use vkreplay_formats::schema::ExtensionDef;
use vkreplay_formats::typed::{Native, view};

use crate::context::Context;

/// Those that the driver has for a physical device.
pub fn of_device(instance: &Context, physical: vk::PhysicalDevice) -> Vec<vk::ExtensionProperties> {
    let mut all = instance.device_extensions(physical);
    all.retain(|it| it.extension_name_as_c_str().is_ok_and(|it| !ExtensionDef::is_captured(&it.to_string_lossy())));
    all
}

/// Whether the list of extensions is wanted by the loader's `vkCreateDevice`, and not by the program.
///
/// The loader checks the program's extensions against that list before any layer gets the call. Only if it sees the
/// hidden ones does the layer learn which one is asked for. Both callers pass the same arguments, so the stack has to
/// tell: the program's question comes straight from the loader's exported function of that name, and the check from
/// below its `vkCreateDevice`. Where the stack ends in another layer, the loader refuses the extension.
pub fn is_loader_checking() -> bool {
    let mut frames = [std::ptr::null_mut::<c_void>(); 48];
    // SAFETY: the array has room for as many addresses as are asked for.
    let count = unsafe { libc::backtrace(frames.as_mut_ptr(), frames.len() as _) };
    let place = |address: *const c_void| {
        // SAFETY: all zeros is a `Dl_info`, and `dladdr` only looks the address up.
        unsafe {
            let mut found: libc::Dl_info = std::mem::zeroed();
            libc::dladdr(address, &raw mut found);
            found
        }
    };
    // SAFETY: these are the names of a library on the stack, which is running and so loaded, and of a symbol in it.
    let text = |name: *const c_char| if name.is_null() { &[][..] } else { unsafe { CStr::from_ptr(name) }.to_bytes() };
    let is_loader = |it: &libc::Dl_info| {
        text(it.dli_fname).rsplit(|byte| *byte == b'/').next().is_some_and(|file| file.starts_with(b"libvulkan.so"))
    };
    let callers = frames[..count.max(0) as usize].iter().map(|address| place(*address));
    let callers = Vec::from_iter(callers.skip_while(|it| !is_loader(it)));
    match &callers[..] {
        // A loader without unwind tables shows only its innermost function.
        [only] => text(only.dli_sname) != b"vkEnumerateDeviceExtensionProperties",
        _ => callers.iter().take_while(|it| is_loader(it)).any(|it| text(it.dli_sname) == b"vkCreateDevice"),
    }
}

/// A program may enable an extension without asking first. It gets it, but a trace would then lack calls.
pub fn check_enabled(info: view::DeviceCreateInfo<Native<'_>>) -> Result<(), String> {
    let mut names = info.enabled_extension_names().iter().map(|name| name.text());
    names.find(|name| !ExtensionDef::is_captured(name)).map_or(Ok(()), |name| {
        Err(format!(
            "the program enables {name:?}, which cannot be captured; turn off what needs it in the program, or if this \
             is not the process to capture, name that one with --process (VKREPLAY_PROCESS)"
        ))
    })
}
