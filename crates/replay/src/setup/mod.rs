//! Creates the real instances and devices that stand for the captured ones.
//!
//! A device gets every extension and feature of the program that it has, used or not, so that the driver takes the
//! same paths. What it lacks is left out where the trace never uses it or a pass provides it. Anything else refuses
//! the trace, with the whole list, before the device exists.
//!
//! The first plan for a device goes by the trace's index, which costs nothing. If that ends in a refusal, the trace is
//! read for what it executes and the device is planned once more, without the objects that are never used.

mod captured;
mod depends;
mod dropped;
mod executed;
mod extensions;
mod features;
mod fit;
mod identity;
mod plan;

use std::ffi::c_char;
use std::rc::Rc;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::schema::ExtensionDef;
use vkreplay_formats::typed::{Structure, view};
use vkreplay_formats::{Command, Trace};
use vkreplay_needs::{Needs, Sieve};

pub use self::captured::{CapturedDevice, CapturedInstance};
use self::dropped::Dropped;
use self::executed::LazySurvey;
pub use self::fit::{Fit, Lowered};
pub use self::plan::DevicePlan;
use crate::driver::{self, Driver, Instance, Physical};
use crate::workarounds::Workaround;
use crate::{Cause, Options, Report, Result};

const NEWEST_MINOR_VERSION: u32 = 4;
/// Must be enabled wherever it is offered.
const PORTABILITY_SUBSET: &str = "VK_KHR_portability_subset";

/// Lasts for the whole replay, over all its loops.
pub struct Setup {
    needs: Rc<Needs>,
    survey: Rc<LazySurvey>,
    /// Whether `needs` are those of what the trace executes.
    is_sifted: bool,
}

impl Setup {
    pub fn new(trace: &Trace) -> Self {
        let needs = match trace.index() {
            Some(summary) => Needs::of(summary),
            // A damaged trace plays up to its fault, and the engine says where that is.
            None => trace.summary().map(|summary| Needs::of(&summary)).unwrap_or_default(),
        };
        Self { needs: Rc::new(needs), survey: Rc::new(LazySurvey::new(trace)), is_sifted: false }
    }

    /// Judges the trace from now on by what it executes, and gives the sieve for its calls. `None` the second time.
    pub fn sift(&mut self) -> Option<Sieve> {
        if std::mem::replace(&mut self.is_sifted, true) {
            return None;
        }
        self.needs = Rc::new(Needs::of_executed(&self.survey.trace, self.survey.get()));
        Some(self.survey.get().sieve())
    }

    /// For the plan of a device.
    pub fn fit(&self, real: &Physical) -> Fit {
        Fit::new(self.needs.clone(), real, self.survey.clone(), self.is_sifted)
    }

    /// Creates the instance for one on which the program creates a device. Its layers and the extensions of its
    /// window system are left out; `wanted` are those that replay would like itself.
    pub fn create_instance(
        &mut self,
        captured: &CapturedInstance,
        wanted: &[&str],
        options: &Options,
        report: &mut Report,
    ) -> Result<Rc<Instance>> {
        let is_anonymous = identity::is_anonymous(options);
        if !is_anonymous {
            identity::take_name(&self.survey.trace.header().program);
        }
        let loader = driver::loader()?;
        // SAFETY: this takes no object.
        let offered = unsafe { loader.enumerate_instance_extension_properties(None) }.unwrap_or_default();
        let mut extensions: Vec<String> = offered.iter().map(|offer| driver::text(&offer.extension_name)).collect();
        extensions.retain(|name| {
            wanted.contains(&name.as_str())
                || name == "VK_KHR_get_physical_device_properties2"
                || name == "VK_EXT_debug_utils" && self.needs.uses(Command::DebugMarkerSetObjectNameEXT)
                || captured.extensions.contains(name) && !is_presentation(name)
        });
        let is_portability = |name: &String| name == "VK_KHR_portability_enumeration";
        let mut arena = Arena::default();
        let mut application = vk::ApplicationInfo {
            p_application_name: captured.application.as_ptr(),
            application_version: captured.application_version,
            p_engine_name: captured.engine.as_ptr(),
            engine_version: captured.engine_version,
            ..Default::default()
        };
        if is_anonymous {
            application = vk::ApplicationInfo::default().application_name(identity::OWN_NAME);
        }
        let mut info = vk::InstanceCreateInfo {
            flags: vk::InstanceCreateFlags::from_raw(extensions.iter().any(is_portability).into()),
            enabled_extension_count: extensions.len() as u32,
            pp_enabled_extension_names: c_strings(&extensions, &mut arena),
            ..Default::default()
        };
        let asked = vk::api_version_minor(captured.api_version);
        let lower = (0..asked.min(NEWEST_MINOR_VERSION + 1)).rev().map(|minor| vk::make_api_version(0, 1, minor, 0));
        let lower = lower.filter(|_| Workaround::RetryLowerApiVersion.applies_everywhere());
        for version in [captured.api_version].into_iter().chain(lower) {
            application.api_version = version;
            info.p_application_info = &raw const application;
            let mut handle = vk::Instance::null();
            // SAFETY: the create info and all that it leads to are alive.
            match unsafe { (loader.fp_v1_0().create_instance)(&raw const info, std::ptr::null(), &raw mut handle) } {
                vk::Result::SUCCESS => {}
                vk::Result::ERROR_INCOMPATIBLE_DRIVER => continue,
                error => return Err(Cause::Driver(Command::CreateInstance, error).into()),
            }
            if version != captured.api_version {
                let taken = vk::api_version_minor(version);
                report.adapt(format_args!("the instance asks for Vulkan 1.{taken}, as the driver refuses 1.{asked}"));
            }
            // SAFETY: the instance is adopted as it was made.
            return unsafe { Instance::adopt(handle, version, extensions) };
        }
        Err(driver::no_driver())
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

    /// Completes the plan once every pass is in it, or refuses with all that is lacking.
    pub fn settle(&mut self, plan: &mut DevicePlan<'_>) -> Result<()> {
        plan.info.take::<view::DeviceGroupDeviceCreateInfo>();
        if plan.real.offers(PORTABILITY_SUBSET) {
            plan.enable(PORTABILITY_SUBSET);
        }
        let mut dropped = Dropped::default();
        extensions::choose(plan, &mut dropped);
        features::choose(plan, &mut dropped);
        extensions::resolve_dependencies(plan);
        // The capturing device took these calls, whatever it says of itself.
        if !plan.is_same_device() || dropped.has_needed {
            plan.fit.lacking(plan.real).into_iter().for_each(|line| plan.report.lack_offer(line));
        }
        if !plan.is_same_device() {
            let features = plan.fit.lacking_format_features();
            features.certain.into_iter().for_each(|line| plan.report.lack_offer(line));
            for line in features.possible.into_iter().chain(plan.fit.needs.doubtful_texel_buffers(&plan.fit.offer)) {
                plan.report.approximate(format_args!("shaders or blending may rely on what the device lacks: {line}"));
            }
        }
        if self.is_sifted
            && let idle @ 1.. = self.survey.get().idle_objects()
        {
            plan.report.adapt(format_args!("pipelines and other objects that no command uses are not made: {idle}"));
        }
        dropped.report(plan.report);
        plan.report.verdict()
    }

    /// [Settles](Self::settle) the plan, and creates the device.
    pub fn create_device(&mut self, plan: &mut DevicePlan<'_>) -> Result<Driver> {
        self.settle(plan)?;
        let info = vk::DeviceCreateInfo {
            enabled_extension_count: plan.extensions.len() as u32,
            pp_enabled_extension_names: c_strings(&plan.extensions, plan.arena),
            ..plan.info.raw()
        };
        Driver::create(plan.real, &info, plan.extensions.clone())
    }
}

/// Whether an extension cannot be enabled without surfaces. Replay provides all of these itself.
pub fn is_presentation(extension: &str) -> bool {
    extension == "VK_KHR_surface"
        || ExtensionDef::named(extension)
            .is_some_and(|def| !depends::holds(def.depends, &mut |name| !is_presentation(name)))
}

/// The strings as a C array that lasts as long as the arena's other contents.
fn c_strings(names: &[String], arena: &mut Arena) -> *const *const c_char {
    let terminated = |name: &String| arena.copy(&[name.as_bytes(), &[0]].concat()).cast_const().cast();
    let pointers: Vec<*const c_char> = names.iter().map(terminated).collect();
    arena.copy(&pointers)
}
