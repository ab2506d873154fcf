//! The plan from which a real device is created.

use ash::vk;
use vkreplay_formats::Trace;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::{Decoded, view};

use super::captured::CapturedDevice;
use super::fit::{Fit, Lowered};
use crate::driver::Physical;
use crate::workarounds::Workaround;
use crate::{Options, Report};

/// A device that is about to be created. Each pass in turn, from the top, takes out of it what the pass provides
/// itself and adds what the pass needs from below.
pub struct DevicePlan<'a> {
    pub trace: &'a Trace,
    pub options: &'a Options,
    /// The device is created by the frames, and not by the snapshot before them.
    pub is_past_snapshot: bool,
    pub captured: &'a CapturedDevice,
    /// The extensions that the program enabled.
    pub captured_extensions: &'a [String],
    pub real: &'a Physical,
    /// What the trace needs and what the real device offers, from [`Setup::fit`](super::Setup::fit).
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

    /// As [`DevicePlan::disable`], and the lower passes take the device for one without the extension, so that its
    /// structures and flags are left out of calls.
    pub fn withdraw(&mut self, extension: &'static str) {
        self.disable(extension);
        self.fit.offer.extensions.remove(extension);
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
