//! The loader's protocol for layers, and the way from a dispatchable handle to a layer's state.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::mem::transmute;
use std::sync::{Arc, RwLock};

use ash::vk::{self, Handle};

pub trait Layer: Sized + 'static {
    /// What the layer keeps for each device.
    type Device: Send + Sync;

    fn registry() -> &'static Registry<Self::Device>;

    /// See `hooks!`.
    fn hook(name: &str) -> Option<*const ()>;

    /// The same for a command that the driver lacks.
    fn own_command(_name: &str) -> Option<*const ()> {
        None
    }

    /// Has `create` make the device below, from `info` or a changed copy of it.
    unsafe fn create_device(
        info: &vk::DeviceCreateInfo,
        create: impl FnOnce(&vk::DeviceCreateInfo) -> Result<Below, vk::Result>,
    ) -> Result<Self::Device, vk::Result>;

    unsafe fn destroy_device(_device: &Self::Device) {}
}

/// The next layer's or the driver's side of a device.
#[derive(Clone)]
pub struct Below {
    device: ash::Device,
    get_proc_addr: vk::PFN_vkGetDeviceProcAddr,
}

impl Below {
    /// The functions of an extension, under whichever suffix the device has them.
    pub unsafe fn extension<T>(&self, load: impl FnOnce(&mut dyn FnMut(&CStr) -> *const c_void) -> T) -> T {
        load(&mut |name| any_alias(name, |name| (self.get_proc_addr)(self.handle(), name)))
    }
}

impl std::ops::Deref for Below {
    type Target = ash::Device;

    fn deref(&self) -> &ash::Device {
        &self.device
    }
}

pub struct Instance {
    pub below: ash::Instance,
    pub surface: ash::khr::surface::InstanceFn,
    get_proc_addr: vk::PFN_vkGetInstanceProcAddr,
}

struct Device<T> {
    state: Arc<T>,
    below: Below,
}

/// A layer's instances and devices, by the dispatch table that all of their handles begin with.
pub struct Registry<T> {
    instances: RwLock<BTreeMap<usize, Arc<Instance>>>,
    devices: RwLock<BTreeMap<usize, Device<T>>>,
}

impl<T> Registry<T> {
    pub const fn new() -> Self {
        Self { instances: RwLock::new(BTreeMap::new()), devices: RwLock::new(BTreeMap::new()) }
    }

    pub unsafe fn instance(&self, handle: impl Handle) -> Arc<Instance> {
        self.instances.read().unwrap()[&dispatch_key(handle)].clone()
    }

    pub unsafe fn device(&self, handle: impl Handle) -> Arc<T> {
        self.devices.read().unwrap()[&dispatch_key(handle)].state.clone()
    }
}

pub unsafe fn dispatch_key(handle: impl Handle) -> usize {
    *(handle.as_raw() as *const usize)
}

#[repr(C)]
pub struct Negotiation {
    s_type: u32,
    p_next: *mut c_void,
    version: u32,
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    get_device_proc_addr: vk::PFN_vkGetDeviceProcAddr,
}

pub unsafe fn negotiate<L: Layer>(negotiation: *mut Negotiation) -> vk::Result {
    (*negotiation).version = 2;
    (*negotiation).get_instance_proc_addr = get_instance_proc_addr::<L>;
    (*negotiation).get_device_proc_addr = get_device_proc_addr::<L>;
    vk::Result::SUCCESS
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
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    /// Only in a device's chain.
    get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
}

/// Takes this layer's link off the chain.
unsafe fn take_link<'a>(mut next: *const c_void, s_type: vk::StructureType) -> &'a Link {
    const LINK_INFO: u32 = 0;
    loop {
        let info = &mut *crate::raw::find_as::<LoaderInfo>(next, s_type).expect("the loader passes a link");
        if info.function == LINK_INFO {
            let link = &*info.link;
            info.link = link.next;
            return link;
        }
        next = info.p_next;
    }
}

fn stem(name: &CStr) -> &str {
    let name = name.to_str().unwrap_or_default();
    name.strip_suffix("KHR").or(name.strip_suffix("EXT")).unwrap_or(name)
}

fn any_alias(name: &CStr, look_up: impl Fn(*const c_char) -> vk::PFN_vkVoidFunction) -> *const c_void {
    let aliases = ["", "KHR", "EXT"].map(|suffix| CString::new(format!("{}{suffix}", stem(name))).unwrap());
    aliases.iter().find_map(|alias| look_up(alias.as_ptr())).map_or(std::ptr::null(), |found| found as _)
}

/// The layer's hook for `name` if it has one and the command exists below, else what is below.
unsafe fn resolve<L: Layer>(name: *const c_char, below: impl Fn() -> vk::PFN_vkVoidFunction) -> vk::PFN_vkVoidFunction {
    let name = stem(CStr::from_ptr(name)).trim_start_matches("vk");
    let lifetime = hooks! { name;
        "GetInstanceProcAddr" => get_instance_proc_addr::<L>,
        "GetDeviceProcAddr" => get_device_proc_addr::<L>,
        "CreateInstance" => create_instance::<L>,
        "DestroyInstance" => destroy_instance::<L>,
        "CreateDevice" => create_device::<L>,
        "DestroyDevice" => destroy_device::<L>,
    };
    let function =
        lifetime.or(L::own_command(name)).or_else(|| below().map(|below| L::hook(name).unwrap_or(below as _)))?;
    transmute::<*const (), vk::PFN_vkVoidFunction>(function)
}

unsafe extern "system" fn get_instance_proc_addr<L: Layer>(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    resolve::<L>(name, || {
        (!instance.is_null()).then(|| (L::registry().instance(instance).get_proc_addr)(instance, name))?
    })
}

unsafe extern "system" fn get_device_proc_addr<L: Layer>(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let below = L::registry().devices.read().unwrap()[&dispatch_key(device)].below.get_proc_addr;
    resolve::<L>(name, || below(device, name))
}

unsafe extern "system" fn create_instance<L: Layer>(
    info: &vk::InstanceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    instance: *mut vk::Instance,
) -> vk::Result {
    let get_proc_addr = take_link(info.p_next, vk::StructureType::LOADER_INSTANCE_CREATE_INFO).get_instance_proc_addr;
    let create = get_proc_addr(vk::Instance::null(), c"vkCreateInstance".as_ptr());
    attempt!(transmute::<vk::PFN_vkVoidFunction, vk::PFN_vkCreateInstance>(create)(info, allocator, instance).result());
    let load = |name: &CStr| any_alias(name, |name| get_proc_addr(*instance, name));
    let (below, surface) = (ash::Instance::load_with(load, *instance), ash::khr::surface::InstanceFn::load(load));
    let state = Arc::new(Instance { below, surface, get_proc_addr });
    L::registry().instances.write().unwrap().insert(dispatch_key(*instance), state);
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_instance<L: Layer>(
    instance: vk::Instance,
    allocator: Option<&vk::AllocationCallbacks>,
) {
    let state = L::registry().instances.write().unwrap().remove(&dispatch_key(instance));
    state.expect("the instance is known").below.destroy_instance(allocator);
}

unsafe extern "system" fn create_device<L: Layer>(
    physical: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    device: *mut vk::Device,
) -> vk::Result {
    let link = take_link(info.p_next, vk::StructureType::LOADER_DEVICE_CREATE_INFO);
    let get_proc_addr = link.get_device_proc_addr.expect("a device's link has it");
    let create =
        (link.get_instance_proc_addr)(L::registry().instance(physical).below.handle(), c"vkCreateDevice".as_ptr());
    let create = transmute::<vk::PFN_vkVoidFunction, vk::PFN_vkCreateDevice>(create);
    let mut created = None;
    let state = attempt!(L::create_device(info, |info| {
        create(physical, info, allocator, device).result()?;
        let load = |name: &CStr| any_alias(name, |name| get_proc_addr(*device, name));
        Ok(created.insert(Below { device: ash::Device::load_with(load, *device), get_proc_addr }).clone())
    }));
    let entry = Device { state: Arc::new(state), below: created.expect("the layer created the device") };
    L::registry().devices.write().unwrap().insert(dispatch_key(*device), entry);
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_device<L: Layer>(device: vk::Device, allocator: Option<&vk::AllocationCallbacks>) {
    let entry = L::registry().devices.write().unwrap().remove(&dispatch_key(device)).expect("the device is known");
    L::destroy_device(&entry.state);
    entry.below.destroy_device(allocator);
}
