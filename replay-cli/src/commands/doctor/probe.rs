//! What `doctor` asks of Vulkan. It runs in a process of its own, which a broken driver may kill.

use ash::vk;
use serde::{Deserialize, Serialize};
use vkreplay_replay::driver;

#[derive(Default, Serialize, Deserialize)]
pub struct Vulkan {
    /// The loader's version, if there is one.
    pub loader: Option<String>,
    pub extensions: Vec<String>,
    pub devices: Vec<Device>,
}

#[derive(Serialize, Deserialize)]
pub struct Device {
    pub name: String,
    pub version: String,
    pub is_software: bool,
    /// Why it could not take an empty submission.
    pub fault: Option<String>,
}

fn version(packed: u32) -> String {
    format!("{}.{}.{}", vk::api_version_major(packed), vk::api_version_minor(packed), vk::api_version_patch(packed))
}

/// Lists the devices, and submits to each.
pub fn vulkan() -> Vulkan {
    let Ok(loader) = driver::loader() else { return Vulkan::default() };
    // SAFETY: each object is used between its creation and its destruction.
    unsafe {
        let packed = loader.try_enumerate_instance_version().ok().flatten().unwrap_or(vk::API_VERSION_1_0);
        let offered = loader.enumerate_instance_extension_properties(None).unwrap_or_default();
        let extensions = offered.iter().map(|offer| driver::text(&offer.extension_name)).collect();
        let mut found = Vulkan { loader: Some(version(packed)), extensions, devices: Vec::new() };
        let Ok(instance) = loader.create_instance(&vk::InstanceCreateInfo::default(), None) else { return found };
        for physical in instance.enumerate_physical_devices().unwrap_or_default() {
            let properties = instance.get_physical_device_properties(physical);
            let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
            let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
            let worked = instance.create_device(physical, &info, None).and_then(|device| {
                let submitted =
                    device.queue_submit(device.get_device_queue(0, 0), &[Default::default()], vk::Fence::null());
                let done = submitted.and(device.device_wait_idle());
                device.destroy_device(None);
                done
            });
            found.devices.push(Device {
                name: driver::text(&properties.device_name),
                version: version(properties.api_version),
                is_software: properties.device_type == vk::PhysicalDeviceType::CPU,
                fault: worked.err().map(|result| format!("VK_{result:?}")),
            });
        }
        instance.destroy_instance(None);
        found
    }
}
