//! What `doctor` asks of the machine. The Vulkan part runs in a process of its own, which a broken driver may kill.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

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

/// Whether the kernel can tell a process which of its pages were written, with no signal.
pub fn write_tracking() -> io::Result<()> {
    const USER_MODE_ONLY: libc::c_int = 1;
    const UFFDIO_API: libc::Ioctl = 0xC018_AA3Fu32 as _;
    const API: u64 = 0xAA;
    const WRITE_PROTECT_ASYNC: u64 = 1 << 15;
    let checked = |returned: libc::c_int| if returned < 0 { Err(io::Error::last_os_error()) } else { Ok(returned) };
    // SAFETY: the new descriptor is ours alone, and the request's argument is three words.
    unsafe {
        let opened = checked(libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | USER_MODE_ONLY) as libc::c_int)?;
        let (faults, mut request) = (OwnedFd::from_raw_fd(opened), [API, WRITE_PROTECT_ASYNC, 0]);
        checked(libc::ioctl(faults.as_raw_fd(), UFFDIO_API, request.as_mut_ptr()))?;
    }
    File::open("/proc/self/pagemap").map(drop)
}
