//! Joining the loader's chain of layers when an instance or a device is made.

use std::ffi::{CStr, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use ash::vk::{self, Handle};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{self, Table, returned};
use vkreplay_formats::schema::Level;
use vkreplay_formats::typed::{Call, List, Native, Outgoing, Structure, Text, view};

use crate::arguments::slots;
use crate::caches::Caches;
use crate::capture::Capture;
use crate::capture_replay;
use crate::context::{Context, LookUp, dispatch_key};
use crate::layer_data::{DeviceData, LayerData};
use crate::memory::Memory;
use crate::objects::Scope;
use crate::process::Process;
use crate::shared_objects::SharedObjects;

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

/// A number for a [`Scope`].
fn fresh_number() -> u32 {
    static LATEST: AtomicU32 = AtomicU32::new(0);
    LATEST.fetch_add(1, Ordering::Relaxed) + 1
}

fn strings(names: List<Native<'_>, Text>) -> Vec<String> {
    names.iter().map(|name| name.to_string()).collect()
}

/// Takes this layer's link off the loader's chain at `next`, and has the next layer carry out the call.
///
/// # Safety
/// `next` must be the chain of the call's create info, and `instance` null or the one that the call is made on.
unsafe fn create<'a>(
    call: Call<Native<'a>>,
    name: &CStr,
    instance: u64,
    next: *const c_void,
    s_type: vk::StructureType,
) -> Result<&'a Link, u64> {
    const LINK_INFO: u32 = 0;
    let failed = returned(vk::Result::ERROR_INITIALIZATION_FAILED);
    // SAFETY: the loader makes these structures, aligned and for the length of the call, and has each layer move the link
    // on. The function of that name takes the call's arguments.
    unsafe {
        let infos = raw::chain(next).filter(|link| raw::type_of(*link) == s_type);
        let mut infos = infos.map(|link| &mut *link.cast::<LoaderInfo>());
        let info = infos.find(|info| info.function == LINK_INFO).ok_or(failed)?;
        let link = info.link.as_ref().filter(|link| instance == 0 || link.other.is_some()).ok_or(failed)?;
        info.link = link.next;
        let function = (link.instance)(instance as usize, name.as_ptr()).ok_or(failed)?;
        match dispatch::call(call.command(), function, slots(call)) {
            0 => Ok(link),
            result => Err(result),
        }
    }
}

/// Has the next layer create an instance, and registers it. The error is the call's result.
pub fn create_instance(
    capture: &'static Capture,
    call: view::CreateInstance<Native<'_>>,
) -> Result<Arc<LayerData>, u64> {
    let (info, s_type) = (call.create_info(), vk::StructureType::LOADER_INSTANCE_CREATE_INFO);
    let api_version = info.application_info().map_or(0, |it| it.api_version()).max(vk::API_VERSION_1_0);
    // SAFETY: the chain is the create info's, and the instance is used only once it exists.
    let (link, table, key) = unsafe {
        let link = create(call.into(), c"vkCreateInstance", 0, info.raw().p_next, s_type)?;
        let instance = call.instance().as_raw();
        let look_up = |with: LookUp, name: &CStr| with(instance as usize, name.as_ptr());
        let look_up = |name: &CStr| look_up(link.instance, name).or_else(|| look_up(link.other?, name));
        (link, Table::load(Level::Instance, api_version, look_up), dispatch_key(instance))
    };
    let context = Context {
        capture,
        scope: Scope { instance: fresh_number(), device: 0 },
        handle: call.instance().as_raw(),
        table,
        look_up: link.instance,
        physical_look_up: link.other,
        api_version,
        extensions: strings(info.enabled_extension_names()),
        physical: None,
    };
    Ok(LayerData { context: context.into(), device: None }.register(key))
}

/// Has the next layer create a device on a physical device of `instance`, and registers it.
pub fn create_device(instance: &Arc<Context>, call: view::CreateDevice<Native<'_>>) -> u64 {
    let (physical, info) = (call.physical_device(), call.create_info());
    let s_type = vk::StructureType::LOADER_DEVICE_CREATE_INFO;
    let properties = instance.get_physical_device_properties(physical).unwrap_or_default();
    let api_version = instance.api_version.min(properties.api_version);
    // SAFETY: the chain is the create info's, and the device is used only once it exists.
    let (look_up, table, key) = unsafe {
        let look_up = match create(call.into(), c"vkCreateDevice", instance.handle, info.raw().p_next, s_type) {
            Ok(link) => link.other.unwrap_or(link.instance),
            Err(result) => return result,
        };
        let device = call.device().as_raw();
        let table = Table::load(Level::Device, api_version, |name| look_up(device as usize, name.as_ptr()));
        (look_up, table, dispatch_key(device))
    };
    let context = Arc::new(Context {
        capture: instance.capture,
        scope: Scope { device: fresh_number(), ..instance.scope },
        handle: call.device().as_raw(),
        table,
        look_up,
        physical_look_up: None,
        api_version,
        extensions: strings(info.enabled_extension_names()),
        physical: Some((instance.clone(), physical)),
    });
    let types = instance.get_physical_device_memory_properties(physical).unwrap_or_default();
    // Calls on a device of an absent capture reach no hook.
    let device = Process::current().filter(|_| !instance.capture.is_absent()).map(|process| DeviceData {
        memory: Memory::new(context.clone(), &process.tracker, &properties, types),
        readback: Default::default(),
        address_order: capture_replay::is_enabled(info).then(Default::default),
        shared: SharedObjects::of(&context),
        caches: Caches::of(&context),
    });
    LayerData { context, device }.register(key);
    0
}
