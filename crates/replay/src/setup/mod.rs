//! Creates the real instances and devices that stand for the captured ones.

use std::rc::Rc;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::schema::ExtensionDef;
use vkreplay_formats::{Command, Trace};

use crate::device::{self, CapturedDevice, DevicePlan};
use crate::driver::{self, Driver, Instance, Physical};
use crate::{Cause, Error, Options, Report, Result};

/// Lasts for the whole replay, over all its loops.
pub struct Setup {}

impl Setup {
    pub fn new(_trace: &Trace, _options: &Options) -> Result<Self> {
        Ok(Self {})
    }

    /// Creates the instance for one on which the program creates a device. Its layers and the extensions of its
    /// window system are left out; `wanted` are those that replay would like itself.
    pub fn create_instance(
        &mut self,
        captured: &CapturedInstance,
        wanted: &[&str],
        _report: &mut Report,
    ) -> Result<Rc<Instance>> {
        let loader = driver::loader()?;
        // SAFETY: this takes no object.
        let offered = unsafe { loader.enumerate_instance_extension_properties(None) }.unwrap_or_default();
        let mut extensions: Vec<String> = offered.iter().map(|offer| driver::text(&offer.extension_name)).collect();
        extensions.retain(|name| {
            wanted.contains(&name.as_str())
                || name == "VK_KHR_get_physical_device_properties2"
                || captured.extensions.contains(name) && !is_presentation(name)
        });
        let mut arena = Arena::default();
        let application = vk::ApplicationInfo {
            p_application_name: captured.application.as_ptr(),
            application_version: captured.application_version,
            p_engine_name: captured.engine.as_ptr(),
            engine_version: captured.engine_version,
            api_version: captured.api_version,
            ..Default::default()
        };
        let info = vk::InstanceCreateInfo {
            p_application_info: &raw const application,
            enabled_extension_count: extensions.len() as u32,
            pp_enabled_extension_names: device::c_strings(&extensions, &mut arena),
            ..Default::default()
        };
        let mut handle = vk::Instance::null();
        // SAFETY: the create info and all that it leads to are alive, and the instance is adopted as it was made.
        unsafe {
            match (loader.fp_v1_0().create_instance)(&raw const info, std::ptr::null(), &raw mut handle) {
                vk::Result::SUCCESS => Instance::adopt(handle, captured.api_version, extensions),
                vk::Result::ERROR_INCOMPATIBLE_DRIVER => Err(driver::no_driver()),
                error => Err(Cause::Driver(Command::CreateInstance, error).into()),
            }
        }
    }

    /// The device that the user named, or the one most like the captured one.
    pub fn choose(&self, instance: &Rc<Instance>, captured: &CapturedDevice, options: &Options) -> Result<Physical> {
        let devices = instance.physical_devices()?;
        let likeness = |device: &&Physical| {
            let (real, captured) = (&device.properties, &captured.properties);
            let vendor = real.vendor_id == captured.vendor_id;
            let model = vendor && real.device_id == captured.device_id;
            let driver = model && real.driver_version == captured.driver_version;
            let hardware = real.device_type != vk::PhysicalDeviceType::CPU;
            (driver, model, vendor, real.device_type == captured.device_type, hardware)
        };
        let Some(gpu) = options.gpu.as_ref().filter(|_| !devices.is_empty()) else {
            return devices.iter().rev().max_by_key(likeness).cloned().ok_or_else(driver::no_driver);
        };
        let chosen = match gpu.parse::<usize>() {
            Ok(index) if index < devices.len().max(100) => devices.get(index),
            _ => devices.iter().find(|device| device.name().to_lowercase().contains(&gpu.to_lowercase())),
        };
        chosen.cloned().ok_or_else(|| {
            let names: Vec<_> = (0..).zip(&devices).map(|(index, it)| format!("{index} ({})", it.name())).collect();
            Cause::Usage(format!("there is no device {gpu:?}; give --gpu one of {}", names.join(", "))).into()
        })
    }

    /// Creates the device once every pass has had its say, or refuses with all that is lacking.
    pub fn create_device(&mut self, plan: &mut DevicePlan<'_>) -> Result<Driver> {
        plan.unlink(&[vk::StructureType::DEVICE_GROUP_DEVICE_CREATE_INFO]);
        for extension in plan.extensions.iter().filter(|extension| !plan.real.offers(extension)) {
            plan.report.lack(format_args!("the extension {extension}"));
        }
        plan.report.verdict()?;
        plan.info.enabled_extension_count = plan.extensions.len() as u32;
        plan.info.pp_enabled_extension_names = device::c_strings(&plan.extensions, plan.arena);
        let (create, mut handle) = (plan.real.instance.api.fp_v1_0().create_device, vk::Device::null());
        // SAFETY: the create info is the decoder's and the passes', and the device is adopted as it was made.
        unsafe {
            let result = create(plan.real.handle, plan.info, std::ptr::null(), &raw mut handle);
            result.result().map_err(Error::from_driver(Command::CreateDevice))?;
            Ok(Driver::adopt(handle, plan.real.clone(), plan.extensions.clone()))
        }
    }
}

/// What the program created an instance with. Drivers choose workarounds by the names, so replay gives the same.
#[derive(Clone, Debug, Default)]
pub struct CapturedInstance {
    pub application: std::ffi::CString,
    pub application_version: u32,
    pub engine: std::ffi::CString,
    pub engine_version: u32,
    /// At least 1.0.
    pub api_version: u32,
    pub extensions: Vec<String>,
}

/// Whether an extension cannot be enabled without surfaces. Replay provides all of these itself.
pub fn is_presentation(extension: &str) -> bool {
    extension == "VK_KHR_surface" || ExtensionDef::named(extension).is_some_and(|def| needs_surfaces(def.depends))
}

/// Reads a dependency expression, in which `+` and `,` bind equally, from the left.
fn needs_surfaces(depends: &str) -> bool {
    let mut depth = 0;
    let last_operator = depends.rfind(|character| {
        depth += i32::from(character == ')') - i32::from(character == '(');
        depth == 0 && matches!(character, '+' | ',')
    });
    match last_operator.map(|at| (&depends[..at], &depends[at..=at], &depends[at + 1..])) {
        Some((left, "+", right)) => needs_surfaces(left) || needs_surfaces(right),
        Some((left, _, right)) => needs_surfaces(left) && needs_surfaces(right),
        None => match depends.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')) {
            Some(inner) => needs_surfaces(inner),
            None => is_presentation(depends),
        },
    }
}
