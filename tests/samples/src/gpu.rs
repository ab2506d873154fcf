//! An instance and a device with just what a sample needs.

use crate::commands::Scratch;
use crate::features::FeatureChain;
use crate::objects::Objects;
use crate::{Failure, Feature, Need, Outcome, require};
use ash::{khr, vk};
use std::collections::BTreeSet;
use std::ffi::{CStr, CString, c_char};
use std::sync::{Mutex, OnceLock};

pub struct Queue {
    pub raw: Mutex<vk::Queue>,
    pub family: u32,
    pub flags: vk::QueueFlags,
}

pub struct Gpu {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub physical: vk::PhysicalDevice,
    pub device: ash::Device,
    pub limits: vk::PhysicalDeviceLimits,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// The first one does graphics and compute, and is used wherever no other is named.
    pub queues: Vec<Queue>,
    pub windowless: bool,
    pub(crate) objects: Objects,
    pub(crate) scratch: OnceLock<Mutex<Scratch>>,
}

impl Gpu {
    /// Opens the first device, or lists what it lacks.
    pub fn new(needs: &[Need]) -> Outcome<Self> {
        let entry = load()?;
        let api = needs.iter().map(|need| need.api).max().unwrap_or(vk::API_VERSION_1_1);
        let windowless = needs.iter().any(|need| need.windowless);
        if !windowless {
            crate::window::libxcb()?;
        }
        let instance = create_instance(&entry, needs, api, windowless)?;
        let opened = (|| {
            let devices = raw!(instance.enumerate_physical_devices()).unwrap_or_default();
            let physical = *devices.first().ok_or(Failure::Wrong("there is no Vulkan device".into()))?;
            Ok((physical, create_device(&instance, physical, needs, api, windowless)?))
        })();
        let (physical, (device, queues)) = opened.inspect_err(|_| raw!(instance.destroy_instance(None)))?;
        Ok(Self {
            limits: raw!(instance.get_physical_device_properties(physical)).limits,
            memory: raw!(instance.get_physical_device_memory_properties(physical)),
            objects: Objects::default(),
            scratch: OnceLock::new(),
            entry,
            instance,
            physical,
            device,
            queues,
            windowless,
        })
    }

    /// The functions of a device extension: `gpu.extension(khr::push_descriptor::Device::new)`.
    pub fn extension<T>(&self, new: fn(&ash::Instance, &ash::Device) -> T) -> T {
        new(&self.instance, &self.device)
    }

    pub fn properties<T: vk::ExtendsPhysicalDeviceProperties2 + Default>(&self) -> T {
        let mut wanted = T::default();
        let mut all = vk::PhysicalDeviceProperties2::default().push_next(&mut wanted);
        raw!(self.instance.get_physical_device_properties2(self.physical, &mut all));
        wanted
    }

    /// Refuses the device unless optimally tiled images of `format` have `features`.
    pub fn require_format(&self, format: vk::Format, features: vk::FormatFeatureFlags) -> Outcome {
        let found = raw!(self.instance.get_physical_device_format_properties(self.physical, format));
        require(found.optimal_tiling_features.contains(features), &format!("{features:?} for {format:?}"))
    }

    /// A compute queue of another family if there is one, else another queue, else the only one.
    pub fn other_queue(&self) -> &Queue {
        let computing = self.queues.iter().filter(|queue| queue.flags.contains(vk::QueueFlags::COMPUTE));
        computing.max_by_key(|queue| queue.family != self.queues[0].family).unwrap_or(&self.queues[0])
    }
}

fn load() -> Outcome<ash::Entry> {
    static LOADER: OnceLock<Result<libloading::Library, libloading::Error>> = OnceLock::new();
    let missing = |error: &libloading::Error| Failure::Wrong(format!("cannot load the Vulkan loader: {error}"));
    // SAFETY: the loader has no harmful initialiser, is never unloaded, and exports this symbol with this type.
    unsafe {
        let loader = LOADER.get_or_init(|| libloading::Library::new("libvulkan.so.1")).as_ref().map_err(missing)?;
        let get_instance_proc_addr = *loader.get(b"vkGetInstanceProcAddr").map_err(|error| missing(&error))?;
        Ok(ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr }))
    }
}

/// The extensions to enable, and the names of those that are not on offer.
fn choose(
    mut wanted: BTreeSet<CString>,
    offered: &[vk::ExtensionProperties],
    greedy: bool,
) -> (BTreeSet<CString>, Vec<String>) {
    let offered: BTreeSet<_> =
        offered.iter().filter_map(|e| e.extension_name_as_c_str().ok()).map(CStr::to_owned).collect();
    let lacking = wanted.difference(&offered).map(|name| name.to_string_lossy().into_owned()).collect();
    if greedy {
        // These may not be enabled together with their successors.
        let superseded = [ash::ext::buffer_device_address::NAME, ash::amd::negative_viewport_height::NAME];
        wanted.extend(offered.into_iter().filter(|name| !superseded.contains(&name.as_c_str())));
    }
    (wanted, lacking)
}

fn pointers(names: &BTreeSet<CString>) -> Vec<*const c_char> {
    names.iter().map(|name| name.as_ptr()).collect()
}

fn version_name(api: u32) -> String {
    format!("Vulkan 1.{}", vk::api_version_minor(api))
}

fn create_instance(entry: &ash::Entry, needs: &[Need], api: u32, windowless: bool) -> Outcome<ash::Instance> {
    let window: &[_] = if windowless { &[] } else { &[khr::surface::NAME, khr::xcb_surface::NAME] };
    let wanted =
        needs.iter().flat_map(|need| need.instance_extensions).chain(window).map(|&name| name.into()).collect();
    let offered = raw!(entry.enumerate_instance_extension_properties(None)).unwrap_or_default();
    let (names, lacking) = choose(wanted, &offered, needs.iter().any(|need| need.greedy));
    require(lacking.is_empty(), &lacking.join(", "))?;
    let names = pointers(&names);
    let application = vk::ApplicationInfo::default().application_name(c"vkreplay-samples").api_version(api);
    let info = vk::InstanceCreateInfo::default().application_info(&application).enabled_extension_names(&names);
    raw!(entry.create_instance(&info, None)).map_err(|error| match error {
        vk::Result::ERROR_INCOMPATIBLE_DRIVER if api > vk::API_VERSION_1_1 => Failure::Lacks(version_name(api)),
        _ => Failure::Wrong(format!("cannot create a Vulkan instance: {error:?}")),
    })
}

fn create_device(
    instance: &ash::Instance,
    physical: vk::PhysicalDevice,
    needs: &[Need],
    api: u32,
    windowless: bool,
) -> Outcome<(ash::Device, Vec<Queue>)> {
    let greedy = needs.iter().any(|need| need.greedy);
    let window = (!windowless).then_some(&khr::swapchain::NAME);
    let wanted = needs.iter().flat_map(|need| need.extensions).chain(window).map(|&name| name.into()).collect();
    let offered = raw!(instance.enumerate_device_extension_properties(physical)).expect("listing extensions");
    let (names, mut lacking) = choose(wanted, &offered, greedy);
    if raw!(instance.get_physical_device_properties(physical)).api_version < api {
        lacking.push(version_name(api));
    }
    require(lacking.is_empty(), &lacking.join(", "))?;

    let features: Vec<Feature> = needs.iter().flat_map(|need| need.features).copied().collect();
    let (mut supported, mut enabled) = (FeatureChain::new(&features), FeatureChain::new(&features));
    raw!(instance.get_physical_device_features2(physical, supported.linked()));
    for feature in &features {
        *enabled.member(feature) = vk::TRUE;
        if *supported.member(feature) == vk::FALSE && !needs.iter().any(|need| need.presuming) {
            lacking.push(format!("the feature {}", feature.name.trim_start_matches("features.")));
        }
    }
    require(lacking.is_empty(), &lacking.join(", "))?;

    let families = raw!(instance.get_physical_device_queue_family_properties(physical));
    let requests = choose_queues(&families, needs.iter().any(|need| need.all_queues))?;
    let names = pointers(&names);
    let mut info = vk::DeviceCreateInfo::default().queue_create_infos(&requests).enabled_extension_names(&names);
    info.p_next = std::ptr::from_mut(if greedy { supported.linked() } else { enabled.linked() }).cast();
    let device = raw!(instance.create_device(physical, &info, None)).expect("creating the device");
    let queues = requests
        .iter()
        .flat_map(|request| (0..request.queue_count).map(|index| (request.queue_family_index, index)))
        .map(|(family, index)| Queue {
            raw: Mutex::new(raw!(device.get_device_queue(family, index))),
            family,
            flags: families[family as usize].queue_flags,
        })
        .collect();
    Ok((device, queues))
}

fn choose_queues(
    families: &[vk::QueueFamilyProperties],
    all: bool,
) -> Outcome<Vec<vk::DeviceQueueCreateInfo<'static>>> {
    let universal = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE;
    let main = families.iter().position(|family| family.queue_flags.contains(universal));
    let main = main.ok_or(Failure::Lacks("a queue for both graphics and compute".into()))?;
    let others = (0..families.len()).filter(|&family| all && family != main);
    let request = |family: usize| {
        let count = if all { families[family].queue_count.min(2) } else { 1 };
        vk::DeviceQueueCreateInfo::default()
            .queue_family_index(family as u32)
            .queue_priorities(&[1.0; 2][..count as usize])
    };
    Ok([main].into_iter().chain(others).map(request).collect())
}
