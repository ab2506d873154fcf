//! The captured device, and the plan from which the real one is created.

use std::ffi::c_char;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::typed::{self, Decoded, Kind, Native, Structure, view};
use vkreplay_formats::{Call, Trace};

use crate::driver::{self, Physical};
use crate::setup::Fit;
pub use crate::setup::Lowered;
use crate::workarounds::Workaround;
use crate::{Options, Report, Result};

/// What the capturing physical device said of itself. What the trace does not say is zero.
#[derive(Default)]
pub struct CapturedDevice {
    pub properties: vk::PhysicalDeviceProperties,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// The decoded `vkGetPhysicalDeviceProperties2`, for its chain.
    properties2: Option<NativeCall>,
}

impl CapturedDevice {
    /// Takes in one of the layer's implied queries.
    pub fn learn(&mut self, call: &Call<'_>) -> Result<()> {
        let mut query = NativeCall::default();
        query.decode(call, &IdsAsHandles)?;
        match query.view() {
            typed::Call::GetPhysicalDeviceProperties(answer) => self.properties = answer.properties().raw(),
            typed::Call::GetPhysicalDeviceProperties2(answer) => {
                self.properties = answer.properties().properties().raw();
                self.properties2 = Some(query);
            }
            typed::Call::GetPhysicalDeviceMemoryProperties(answer) => {
                self.memory = answer.memory_properties().raw();
                self.memory.memory_type_count = self.memory.memory_type_count.min(vk::MAX_MEMORY_TYPES as u32);
                self.memory.memory_heap_count = self.memory.memory_heap_count.min(vk::MAX_MEMORY_HEAPS as u32);
            }
            typed::Call::GetPhysicalDeviceQueueFamilyProperties(answer) => {
                self.queue_families = answer.queue_family_properties().to_vec();
            }
            _ => {}
        }
        Ok(())
    }

    pub fn name(&self) -> String {
        driver::text(&self.properties.device_name)
    }

    /// A structure of the chain of `VkPhysicalDeviceProperties2`, if the layer recorded it.
    pub fn chained<T: Kind>(&self) -> Option<T::View<Native<'_>>> {
        let typed::Call::GetPhysicalDeviceProperties2(answer) = self.properties2.as_ref()?.view() else { return None };
        answer.properties().chained::<T>()
    }
}

/// A device that is about to be created. Each pass in turn, from the top, takes out of it what the pass provides
/// itself and adds what the pass needs from below.
pub struct DevicePlan<'a> {
    pub trace: &'a Trace,
    pub options: &'a Options,
    pub captured: &'a CapturedDevice,
    /// The extensions that the program enabled.
    pub captured_extensions: &'a [String],
    pub real: &'a Physical,
    /// What the trace needs and what the real device offers, from [`Setup::fit`](crate::setup::Setup::fit).
    pub fit: Fit,
    /// The extensions to enable. They replace those of `info`.
    pub extensions: Vec<String>,
    /// The program's, with its queues, its features and its chain as the passes so far have changed them.
    pub info: view::DeviceCreateInfo<Decoded<'a>>,
    /// For what is added to `info`.
    pub arena: &'a mut Arena,
    pub report: &'a mut Report,
}

impl DevicePlan<'_> {
    pub fn enables(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }

    pub fn enable(&mut self, extension: &str) {
        if !self.enables(extension) {
            self.extensions.push(extension.to_owned());
        }
    }

    /// The pass provides this extension itself, with its features, also where the program had it from a version.
    pub fn disable(&mut self, extension: &'static str) {
        self.extensions.retain(|enabled| enabled != extension);
        self.lower(Lowered::Extension(extension));
    }

    /// The pass provides this, so the device need not. Only device creation reads it: see [`passes`](crate::passes) for
    /// how one pass learns what another has decided.
    pub fn lower(&mut self, lowered: Lowered) {
        self.fit.lower(lowered);
    }

    /// Switches on a feature that the device has, in whichever structure fits.
    pub fn enable_feature(&mut self, feature: &'static str) {
        self.fit.add_feature(feature);
    }

    pub fn works_around(&self, workaround: Workaround) -> bool {
        workaround.applies(self.is_same_device(), self.options.strict)
    }

    /// Whether the real device is the captured one, with the same driver.
    pub fn is_same_device(&self) -> bool {
        let identity = |device: &vk::PhysicalDeviceProperties| {
            // What follows the end of the name may be anything.
            let name = crate::driver::text(&device.device_name);
            (device.vendor_id, device.device_id, device.driver_version, name, device.pipeline_cache_uuid)
        };
        identity(&self.captured.properties) == identity(&self.real.properties)
    }
}

/// The strings as a C array that lasts as long as the arena's other contents.
pub fn c_strings(names: &[String], arena: &mut Arena) -> *const *const c_char {
    let terminated = |name: &String| arena.copy(&[name.as_bytes(), &[0]].concat()).cast_const().cast();
    let pointers: Vec<*const c_char> = names.iter().map(terminated).collect();
    arena.copy(&pointers)
}
