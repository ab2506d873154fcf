//! Finding the device under test.

use ash::vk::{self, PhysicalDeviceType as Type};
use vkreplay_formats::Command;
use vkreplay_replay::driver::{self, Instance, Physical};
use vkreplay_replay::{Cause, Error, Result};

use crate::Device;

/// The device that `gpu` names, or else the one most likely to be real hardware.
pub(super) fn identify(gpu: Option<&str>) -> Result<Device> {
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_2);
    // SAFETY: the create info is whole, and the instance is adopted as it was made.
    let instance = unsafe {
        match driver::loader()?.create_instance(&vk::InstanceCreateInfo::default().application_info(&application), None)
        {
            Ok(made) => Instance::adopt(made.handle(), application.api_version, Vec::new())?,
            Err(vk::Result::ERROR_INCOMPATIBLE_DRIVER) => return Err(driver::no_driver()),
            Err(result) => return Err(Error::from_driver(Command::CreateInstance)(result)),
        }
    };
    let physicals = instance.physical_devices()?;
    let mut devices = physicals.iter().enumerate();
    let Some(gpu) = gpu else {
        let order = [Type::DISCRETE_GPU, Type::INTEGRATED_GPU, Type::VIRTUAL_GPU];
        let rank = |physical: &Physical| order.iter().take_while(|ty| **ty != physical.properties.device_type).count();
        return devices.min_by_key(|(_, physical)| rank(physical)).map(describe).ok_or_else(driver::no_driver);
    };
    let found = match gpu.parse().ok().filter(|index| *index < physicals.len()) {
        Some(index) => devices.nth(index).map(describe),
        None if gpu.len() < 3 && gpu.parse::<u8>().is_ok() => None,
        None => devices.map(describe).find(|device| device.matches(gpu)),
    };
    found.ok_or_else(|| {
        let names: Vec<_> =
            physicals.iter().enumerate().map(|(index, physical)| format!("{index} ({})", physical.name())).collect();
        Cause::Usage(format!("there is no device {gpu:?}; choose from {}", names.join(", "))).into()
    })
}

fn describe((index, physical): (usize, &Physical)) -> Device {
    let names_driver = physical.api_version() >= vk::API_VERSION_1_2 || physical.offers("VK_KHR_driver_properties");
    let about: vk::PhysicalDeviceDriverProperties = if names_driver { physical.chained() } else { Default::default() };
    Device {
        index,
        name: physical.name(),
        driver: driver::text(&about.driver_name),
        driver_version: driver::text(&about.driver_info),
    }
}
