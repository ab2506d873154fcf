//! The captured device, and the plan from which the real one is created.

use std::ffi::c_char;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::codec::raw;
use vkreplay_formats::{Call, Command, Trace};

use crate::driver::{self, Physical};
use crate::setup::Fit;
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
        let [_, first, second, ..] = *query.args;
        // SAFETY: the decoder gave each output that must not be null its room, and checked the array's count.
        unsafe {
            match call.command {
                Command::GetPhysicalDeviceProperties => self.properties = *(first as *const _),
                Command::GetPhysicalDeviceProperties2 => {
                    self.properties = (*(first as *const vk::PhysicalDeviceProperties2)).properties;
                    self.properties2 = Some(query);
                }
                Command::GetPhysicalDeviceMemoryProperties => {
                    self.memory = *(first as *const _);
                    self.memory.memory_type_count = self.memory.memory_type_count.min(vk::MAX_MEMORY_TYPES as u32);
                    self.memory.memory_heap_count = self.memory.memory_heap_count.min(vk::MAX_MEMORY_HEAPS as u32);
                }
                Command::GetPhysicalDeviceQueueFamilyProperties if first != 0 => {
                    self.queue_families = raw::slice(second as *const _, *(first as *const u32)).to_vec();
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn name(&self) -> String {
        driver::text(&self.properties.device_name)
    }

    /// A structure of the chain of `VkPhysicalDeviceProperties2`, if the layer recorded it.
    pub fn chained<T: vk::TaggedStructure>(&self) -> Option<&T> {
        let properties = self.properties2.as_ref()?.args[1] as *const vk::PhysicalDeviceProperties2;
        // SAFETY: the chain is in the arena of the call, which `self` keeps.
        unsafe { raw::find((*properties).p_next) }
    }
}

/// A device that is about to be created. Each pass in turn, from the top, takes out of it what the pass provides
/// itself and adds what the pass needs from below.
pub struct DevicePlan<'a> {
    pub trace: &'a Trace,
    pub options: &'a Options,
    pub captured: &'a CapturedDevice,
    /// The version that the program asked its instance for.
    pub captured_api_version: u32,
    /// The extensions that the program enabled.
    pub captured_extensions: &'a [String],
    pub real: &'a Physical,
    /// What the trace needs and what the real device offers, from [`Setup::fit`](crate::setup::Setup::fit).
    pub fit: Fit,
    /// The extensions to enable. They replace those of `info`.
    pub extensions: Vec<String>,
    /// Writable throughout: its queues, its features and its chain.
    pub info: &'a mut vk::DeviceCreateInfo<'static>,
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
    pub fn disable(&mut self, extension: &str) {
        self.extensions.retain(|enabled| enabled != extension);
        self.lower(extension);
    }

    /// The pass provides this feature, limit, command, structure, enumerant or format, so the device need not.
    pub fn lower(&mut self, name: &str) {
        self.fit.lowered.insert(name.to_owned());
    }

    /// Switches on a feature that the device has, in whichever structure fits.
    pub fn enable_feature(&mut self, feature: &'static str) {
        self.fit.added_features.insert(feature);
    }

    /// A structure of the create info's chain, such as one of features.
    pub fn chained<T: vk::TaggedStructure>(&mut self) -> Option<&mut T> {
        // SAFETY: the chain is the decoder's or the arena's, and `self` is borrowed for as long as the link.
        unsafe { raw::find_mut(self.info.p_next) }
    }

    /// Takes the structures of these types out of the create info's chain.
    pub fn unlink(&mut self, types: &[vk::StructureType]) {
        // SAFETY: the chain is the decoder's or the arena's, so valid and writable.
        unsafe { raw::unlink(&mut self.info.p_next, |link| types.contains(&link)) };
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
