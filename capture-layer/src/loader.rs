//! The loader's protocol for layers: looking up commands, and joining the chains of instances and devices.

use std::ffi::{CStr, c_char, c_void};
use std::mem::transmute;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{self, Args, Function, Table, returned};
use vkreplay_formats::schema::Level;

use crate::capture::Capture;
use crate::generated::entry_points::entry_point;
use crate::hot::Target;
use crate::intercept::Call;
use crate::memory::Memory;
use crate::objects::Scope;
use crate::owner::{Device, Instance, Kind, Owner, fresh_number, key_of};
use crate::thread::Lease;

/// The shape that the three look-up functions share.
pub type LookUp = unsafe extern "system" fn(u64, *const c_char) -> Option<Function>;

/// `VkNegotiateLayerInterface`.
#[repr(C)]
pub struct Negotiation {
    s_type: u32,
    p_next: *mut c_void,
    version: u32,
    look_ups: [LookUp; 3],
}

/// `VkLayerInstanceCreateInfo` and `VkLayerDeviceCreateInfo`.
#[repr(C)]
struct LoaderInfo {
    s_type: vk::StructureType,
    p_next: *const c_void,
    function: u32,
    link: *const Link,
}

#[repr(C)]
struct Link {
    next: *const Link,
    instance: LookUp,
    /// For physical devices in an instance's chain, for the device in a device's.
    other: Option<LookUp>,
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
unsafe fn resolve(handle: u64, name: *const c_char, next: fn(&Owner) -> Option<LookUp>) -> Option<Function> {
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
        let owner = Owner::of(handle)?;
        let below = next(owner)?(handle, name)?;
        let ends_owner = matches!(command, Some(Command::DestroyInstance | Command::DestroyDevice));
        Some(command.filter(|_| ends_owner || !owner.capture.is_absent()).map_or(below, entry_point))
    }
}

unsafe extern "system" fn get_instance_proc_addr(instance: u64, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader's arguments.
    unsafe { resolve(instance, name, |owner| Some(owner.look_up).filter(|_| owner.instance().is_some())) }
}

unsafe extern "system" fn get_physical_device_proc_addr(instance: u64, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader's arguments.
    unsafe { resolve(instance, name, |owner| owner.instance()?.physical_look_up) }
}

unsafe extern "system" fn get_device_proc_addr(device: u64, name: *const c_char) -> Option<Function> {
    // SAFETY: the loader's arguments.
    unsafe {
        let is_for_instances = [c"vkGetInstanceProcAddr", c"vkCreateInstance", c"vkCreateDevice"];
        let is_for_devices = !is_for_instances.contains(&CStr::from_ptr(name));
        is_for_devices.then(|| resolve(device, name, |owner| Some(owner.look_up)))?
    }
}

/// Takes this layer's link off the loader's chain.
unsafe fn take_link<'a>(next: *const c_void, s_type: vk::StructureType) -> Option<&'a Link> {
    const LINK_INFO: u32 = 0;
    // SAFETY: the loader makes these structures, and has each layer move the link on.
    unsafe {
        let infos = raw::chain(next).filter(|link| (**link).s_type == s_type);
        let info = infos.map(|link| &mut *link.cast::<LoaderInfo>()).find(|info| info.function == LINK_INFO)?;
        let link = info.link.as_ref()?;
        info.link = link.next;
        Some(link)
    }
}

/// # Safety
/// `args` must be the loader's for `vkCreateInstance`.
pub unsafe fn create_instance(args: &Args) -> u64 {
    let (capture, command) = (Capture::get_or_start(), Command::CreateInstance);
    // SAFETY: the caller's promise; the instance is used only once it exists.
    unsafe {
        let info = &*(args[0] as *const vk::InstanceCreateInfo);
        let link = take_link(info.p_next, vk::StructureType::LOADER_INSTANCE_CREATE_INFO);
        let Some((link, create)) =
            link.and_then(|link| Some((link, (link.instance)(0, c"vkCreateInstance".as_ptr())?)))
        else {
            return returned(vk::Result::ERROR_INITIALIZATION_FAILED);
        };
        let result = dispatch::call(command, create, args);
        if result != 0 {
            return result;
        }
        let (instance, look_up) = (*(args[2] as *const u64), link.instance);
        let api_version = info.p_application_info.as_ref().map_or(0, |application| application.api_version);
        let api_version = api_version.max(vk::API_VERSION_1_0);
        let table = Table::load(Level::Instance, api_version, |name| {
            look_up(instance, name.as_ptr()).or_else(|| link.other?(instance, name.as_ptr()))
        });
        let state = Instance {
            next: ash::Instance::load_with(|name| table.by_name(name), vk::Instance::from_raw(instance)),
            physical_look_up: link.other,
        };
        let owner = Owner {
            capture,
            scope: Scope { instance: fresh_number(), device: 0 },
            table,
            look_up,
            api_version,
            extensions: raw::strings(info.pp_enabled_extension_names, info.enabled_extension_count),
            kind: Kind::Instance(Box::new(state)),
        };
        let owner = owner.register(key_of(instance));
        if let Some(mut thread) = (!capture.is_absent()).then(|| Lease::take(capture)).flatten() {
            thread.target = Target::NONE;
            let mut call = Call::new(command, args, &owner, &mut thread);
            capture.guard(|| call.begin().and_then(|()| call.end(result)));
        }
        result
    }
}

/// Has the next layer create a device, and registers it.
///
/// # Safety
/// `args` must be the loader's for `vkCreateDevice`, on a physical device of `parent`.
pub unsafe fn create_device(parent: &Owner, args: &Args) -> u64 {
    // SAFETY: the caller's promise; the device is used only once it exists.
    unsafe {
        let (physical, info) = (vk::PhysicalDevice::from_raw(args[0]), &*(args[1] as *const vk::DeviceCreateInfo));
        let below = || {
            let instance = &parent.instance()?.next;
            let link = take_link(info.p_next, vk::StructureType::LOADER_DEVICE_CREATE_INFO)?;
            Some((instance, link.other?, (link.instance)(instance.handle().as_raw(), c"vkCreateDevice".as_ptr())?))
        };
        let Some((instance, look_up, create)) = below() else {
            return returned(vk::Result::ERROR_INITIALIZATION_FAILED);
        };
        let result = dispatch::call(Command::CreateDevice, create, args);
        if result != 0 {
            return result;
        }
        let (device, properties) = (*(args[3] as *const u64), instance.get_physical_device_properties(physical));
        let api_version = parent.api_version.min(properties.api_version);
        let table = Table::load(Level::Device, api_version, |name| look_up(device, name.as_ptr()));
        let next = ash::Device::load_with(|name| table.by_name(name), vk::Device::from_raw(device));
        let memory_properties = instance.get_physical_device_memory_properties(physical);
        let scope = Scope { device: fresh_number(), ..parent.scope };
        let state = Device {
            memory: Memory::new(parent.capture, next.clone(), scope.device, &properties, memory_properties),
            next,
            physical,
            memory_properties,
            queue_families: instance.get_physical_device_queue_family_properties(physical),
            readback: Default::default(),
            pinning: crate::pinning::of(info),
        };
        let owner = Owner {
            capture: parent.capture,
            scope,
            table,
            look_up,
            api_version,
            extensions: raw::strings(info.pp_enabled_extension_names, info.enabled_extension_count),
            kind: Kind::Device(Box::new(state)),
        };
        owner.register(key_of(device));
        result
    }
}
