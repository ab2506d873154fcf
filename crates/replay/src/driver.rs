//! The Vulkan loader, and the real instances and devices.

use std::ffi::{CStr, c_char};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::{Function, Table};
use vkreplay_formats::schema::Level;
use vkreplay_formats::typed::Outgoing;
use vkreplay_profile::query::PhysicalDevice;

use crate::pending_pipelines::{self, LOADERS_BIND_PIPELINE};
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

/// Such as `VK_DRIVER_FILES names "a.json", which does not exist`. The loader passes over such a file in silence.
pub fn missing_driver_file() -> Option<String> {
    ["VK_DRIVER_FILES", "VK_ICD_FILENAMES", "VK_ADD_DRIVER_FILES"].into_iter().find_map(|name| {
        let paths = std::env::var_os(name)?;
        let missing = std::env::split_paths(&paths).find(|path| !path.as_os_str().is_empty() && !path.exists())?;
        Some(format!("{name} names {missing:?}, which does not exist"))
    })
}

pub fn no_driver() -> Error {
    let advice = match missing_driver_file() {
        Some(missing) => format!("{missing}; name a driver's manifest, or unset it"),
        None => "install one (mesa-vulkan-drivers runs without a GPU) or run `vkreplay doctor`".to_owned(),
    };
    Cause::NoDriver(format!("no Vulkan driver was found; {advice}")).into()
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

    /// The loader's function for a core command.
    fn function(&self, name: &CStr) -> Result<Function> {
        // SAFETY: the instance is live.
        let function = unsafe { loader()?.get_instance_proc_addr(self.api.handle(), name.as_ptr()) };
        function.ok_or_else(|| Error::failed(format_args!("the Vulkan loader lacks {name:?}")))
    }

    fn query(&self, handle: vk::PhysicalDevice) -> PhysicalDevice<'_> {
        // SAFETY: this instance listed the device, and has the `…2` queries wherever they are offered.
        unsafe { PhysicalDevice::new(&self.table, handle) }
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
        let query = instance.query(handle);
        let (properties, memory) = (query.properties(), query.memory());
        let (queue_families, extensions) = (query.queue_families(), query.extensions());
        Self { instance: instance.clone(), handle, properties, memory, queue_families, extensions }
    }

    /// For questions to the driver about this device.
    pub fn query(&self) -> PhysicalDevice<'_> {
        self.instance.query(self.handle)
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
        let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut link);
        // An instance without the command leaves it zeroed.
        let _ = self.query().get_physical_device_properties2(self.handle, &mut properties);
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
    /// `extensions` are those of `info`.
    pub fn create(physical: &Physical, info: &vk::DeviceCreateInfo<'_>, extensions: Vec<String>) -> Result<Self> {
        let (instance, mut handle) = (&physical.instance.api, vk::Device::null());
        // SAFETY: the instance listed the physical device, and the table has each function under its own command.
        unsafe {
            let result = (instance.fp_v1_0().create_device)(physical.handle, info, std::ptr::null(), &raw mut handle);
            result.result().map_err(Error::from_driver(Command::CreateDevice))?;
            let look_up = |name: &CStr| instance.get_device_proc_addr(handle, name.as_ptr());
            let loaders = physical.instance.function(c"vkCmdBindPipeline")?;
            LOADERS_BIND_PIPELINE.get_or_init(|| std::mem::transmute::<Function, vk::PFN_vkCmdBindPipeline>(loaders));
            let ours = std::mem::transmute::<vk::PFN_vkCmdBindPipeline, Function>(pending_pipelines::bind_pipeline);
            let look_up = |name: &CStr| if name == c"vkCmdBindPipeline" { Some(ours) } else { look_up(name) };
            let table = Table::load(Level::Device, physical.api_version(), look_up);
            let api = ash::Device::load_with(|name| table.by_name(name), handle);
            Ok(Self { api, table: Arc::new(table), physical: physical.clone(), extensions })
        }
    }

    pub fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }
}
