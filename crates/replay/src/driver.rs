//! The Vulkan loader, and the real instances and devices.

use std::ffi::{CStr, c_char};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Table;
use vkreplay_formats::schema::Level;

use crate::{Cause, Error, Result};

/// Opens the loader, once. It stays loaded, as drivers leave threads and exit handlers behind.
pub fn loader() -> Result<&'static ash::Entry> {
    static LOADER: OnceLock<Option<(libloading::Library, ash::Entry)>> = OnceLock::new();
    // SAFETY: the library is the system's Vulkan loader, whose `vkGetInstanceProcAddr` has this type.
    let opened = LOADER.get_or_init(|| unsafe {
        let library = libloading::Library::new("libvulkan.so.1").ok()?;
        let get_instance_proc_addr = *library.get(b"vkGetInstanceProcAddr\0").ok()?;
        Some((library, ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr })))
    });
    let missing = "there is no Vulkan loader (libvulkan.so.1) on this machine; install the package libvulkan1";
    opened.as_ref().map(|(_, entry)| entry).ok_or_else(|| Cause::NoDriver(missing.into()).into())
}

pub fn no_driver() -> Error {
    let advice =
        "no Vulkan driver was found; install one (mesa-vulkan-drivers runs without a GPU) or run `vkreplay doctor`";
    Cause::NoDriver(advice.into()).into()
}

/// A fixed-size string of a Vulkan structure.
pub fn text(characters: &[c_char]) -> String {
    let bytes: Vec<u8> = characters.iter().map(|character| *character as u8).take_while(|byte| *byte != 0).collect();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A real instance. It is destroyed when the last device on it has let go of it.
pub struct Instance {
    pub api: ash::Instance,
    pub table: Table,
    /// The version that it was created for.
    pub api_version: u32,
    pub extensions: Vec<String>,
}

impl Instance {
    /// # Safety
    /// `handle` must be a new instance, created for this version with these extensions.
    pub unsafe fn adopt(handle: vk::Instance, api_version: u32, extensions: Vec<String>) -> Result<Rc<Self>> {
        let loader = loader()?;
        // SAFETY: the instance is live, and the table has each function under its own command.
        unsafe {
            let look_up = |name: &CStr| loader.get_instance_proc_addr(handle, name.as_ptr());
            let table = Table::load(Level::Instance, api_version, look_up);
            let by_name = |name: &CStr| match table.by_name(name) {
                unlisted if unlisted.is_null() => look_up(name).map_or(unlisted, |function| function as *const _),
                function => function,
            };
            let api = ash::Instance::load_with(by_name, handle);
            Ok(Rc::new(Self { api, table, api_version, extensions }))
        }
    }

    pub fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }

    pub fn physical_devices(self: &Rc<Self>) -> Result<Vec<Physical>> {
        // SAFETY: the instance is live.
        match unsafe { self.api.enumerate_physical_devices() } {
            Ok(handles) => Ok(handles.into_iter().map(|handle| Physical::describe(self, handle)).collect()),
            Err(vk::Result::ERROR_INITIALIZATION_FAILED) => Err(no_driver()),
            Err(result) => Err(Error::from_driver(Command::EnumeratePhysicalDevices)(result)),
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: whatever was made from the instance held a reference to it.
        unsafe { self.api.destroy_instance(None) };
    }
}

/// A real physical device.
#[derive(Clone)]
pub struct Physical {
    pub instance: Rc<Instance>,
    pub handle: vk::PhysicalDevice,
    pub properties: vk::PhysicalDeviceProperties,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// The extensions that it offers.
    pub extensions: Vec<String>,
}

impl Physical {
    fn describe(instance: &Rc<Instance>, handle: vk::PhysicalDevice) -> Self {
        let api = &instance.api;
        // SAFETY: the instance has just listed this device.
        unsafe {
            let extensions = api.enumerate_device_extension_properties(handle).unwrap_or_default();
            // Zeroed first: devices are compared by arrays of which a driver may fill only the start.
            let mut properties = vk::PhysicalDeviceProperties::default();
            (api.fp_v1_0().get_physical_device_properties)(handle, &raw mut properties);
            Self {
                instance: instance.clone(),
                handle,
                properties,
                memory: api.get_physical_device_memory_properties(handle),
                queue_families: api.get_physical_device_queue_family_properties(handle),
                extensions: extensions.iter().map(|extension| text(&extension.extension_name)).collect(),
            }
        }
    }

    pub fn name(&self) -> String {
        text(&self.properties.device_name)
    }

    pub fn offers(&self, extension: &str) -> bool {
        self.extensions.iter().any(|offered| offered == extension)
    }

    /// The version that a device made from this has: the lower of its own and its instance's.
    pub fn api_version(&self) -> u32 {
        self.properties.api_version.min(self.instance.api_version)
    }

    /// A structure of the chain of `VkPhysicalDeviceProperties2`, which the device must know.
    pub fn chained<T: vk::ExtendsPhysicalDeviceProperties2 + Default>(&self) -> T {
        let mut link = T::default();
        if self.instance.table.get(Command::GetPhysicalDeviceProperties2).is_some() {
            let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut link);
            // SAFETY: the instance has the function, and the chain is well formed.
            unsafe { self.instance.api.get_physical_device_properties2(self.handle, &mut properties) };
        }
        link
    }

    /// The first of the memory types in `allowed` that has the earliest of these sets of properties.
    pub fn memory_type(&self, allowed: u32, choices: &[vk::MemoryPropertyFlags]) -> Option<u32> {
        let types = self.memory.memory_types_as_slice();
        choices
            .iter()
            .find_map(|wanted| {
                (0..).zip(types).find(|(index, ty)| allowed >> index & 1 != 0 && ty.property_flags.contains(*wanted))
            })
            .map(|(index, _)| index)
    }
}

/// A real device, with no pass in between.
pub struct Driver {
    pub api: ash::Device,
    pub table: Arc<Table>,
    pub physical: Physical,
    /// The extensions that it was created with.
    pub extensions: Vec<String>,
}

impl Driver {
    /// # Safety
    /// `handle` must be a new device of `physical`, created with these extensions.
    pub unsafe fn adopt(handle: vk::Device, physical: Physical, extensions: Vec<String>) -> Self {
        // SAFETY: the device is live, and the table has each function under its own command.
        unsafe {
            let look_up = |name: &CStr| physical.instance.api.get_device_proc_addr(handle, name.as_ptr());
            let table = Table::load(Level::Device, physical.api_version(), look_up);
            let api = ash::Device::load_with(|name| table.by_name(name), handle);
            Self { api, table: Arc::new(table), physical, extensions }
        }
    }

    pub fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }
}
