//! The loader's protocol for layers: agreeing on a version, and looking up commands.

use std::ffi::{CStr, c_char, c_void};
use std::mem::transmute;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Function;

use crate::context::{Context, LookUp};
use crate::generated::entry_points::entry_point;
use crate::layer_data::LayerData;

/// `VkNegotiateLayerInterface`.
#[repr(C)]
pub struct Negotiation {
    s_type: u32,
    p_next: *mut c_void,
    version: u32,
    look_ups: [LookUp; 3],
}

/// # Safety
/// Only the loader calls this, with its structure.
#[unsafe(export_name = "vkNegotiateLoaderLayerInterfaceVersion")]
pub unsafe extern "system" fn negotiate(negotiation: &mut Negotiation) -> vk::Result {
    if negotiation.version < 2 {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    negotiation.version = 2;
    negotiation.look_ups = [get_instance_proc_addr, get_device_proc_addr, get_physical_device_proc_addr];
    vk::Result::SUCCESS
}

/// Our entry point for a command that the next layer has, and else whatever that one has.
///
/// # Safety
/// `handle` must be null or a live dispatchable object, and `name` a string that ends.
unsafe fn resolve(handle: usize, name: *const c_char, next: fn(&Context) -> Option<LookUp>) -> Option<Function> {
    // SAFETY: the loader passes a string and a live object or null, and casts each function back to its own type.
    unsafe {
        let text = CStr::from_ptr(name).to_str().ok()?;
        let command = Command::named(text);
        match (text, command) {
            ("vkGetInstanceProcAddr", _) => return Some(transmute::<LookUp, Function>(get_instance_proc_addr)),
            ("vkGetDeviceProcAddr", _) => return Some(transmute::<LookUp, Function>(get_device_proc_addr)),
            (_, Some(command @ (Command::CreateInstance | Command::CreateDevice))) => {
                return Some(entry_point(command));
            }
            _ => {}
        }
        let context = &LayerData::of(handle as u64)?.context;
        let below = next(context)?(handle, name)?;
        let unregisters = matches!(command, Some(Command::DestroyInstance | Command::DestroyDevice));
        Some(command.filter(|_| unregisters || !context.capture.is_absent()).map_or(below, entry_point))
    }
}

unsafe extern "system" fn get_instance_proc_addr(instance: usize, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader passes a string that ends, and a live object or null.
    unsafe { resolve(instance, name, |context| Some(context.look_up).filter(|_| context.physical.is_none())) }
}

unsafe extern "system" fn get_physical_device_proc_addr(instance: usize, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader passes a string that ends, and a live object or null.
    unsafe { resolve(instance, name, |context| context.physical_look_up) }
}

unsafe extern "system" fn get_device_proc_addr(device: usize, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader passes a string that ends, and a live object or null.
    unsafe {
        let is_for_instances = [c"vkGetInstanceProcAddr", c"vkCreateInstance", c"vkCreateDevice"];
        let is_for_devices = !is_for_instances.contains(&CStr::from_ptr(name));
        is_for_devices.then(|| resolve(device, name, |context| Some(context.look_up)))?
    }
}
