//! The device extensions that cannot be captured: kept from the program, and named to a program that asks for one.

use std::ffi::{CStr, c_void};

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
/// tell: above the layer's frames come the loader's alone, up to its exported `vkCreateDevice`. Where the stack cannot
/// be read, the loader refuses the extension.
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
    let own = place(is_loader_checking as *const c_void).dli_fbase;
    let callers = frames[..count.max(0) as usize].iter().map(|address| place(*address));
    let mut callers = callers.skip_while(|it| it.dli_fbase != own).skip_while(|it| it.dli_fbase == own).peekable();
    let Some(library) = callers.peek().map(|it| it.dli_fbase) else { return false };
    let mut names = callers.take_while(|it| it.dli_fbase == library).map(|it| it.dli_sname);
    // SAFETY: a symbol's name is a string in its library, which is running and so loaded.
    names.any(|name| !name.is_null() && unsafe { CStr::from_ptr(name) } == c"vkCreateDevice")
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
