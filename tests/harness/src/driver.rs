//! The drivers that `scripts/setup` unpacks.

use std::path::PathBuf;

use crate::built::{unpacked, variables_in};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Lavapipe,
    /// Has descriptor heaps, maintenance11 and the device-address commands.
    Lavapipe26,
    Lavapipe22,
    SwiftShader,
    /// Accepts every call and does no work.
    Null,
    /// RADV for Navi 21. Like each hardware driver here it runs on drm-shim: it does all of its work on the CPU, draws
    /// nothing, ends every wait at once and never has a query ready.
    Radv,
    /// The same card in Mesa 26, with descriptor heaps.
    Radv26,
    /// RADV for Polaris 10, an older generation.
    RadvPolaris,
    /// NVK for Ampere.
    Nvk,
}

impl Driver {
    /// The value for `VK_DRIVER_FILES`.
    pub fn manifest(self) -> PathBuf {
        unpacked(&format!("drivers/{self:?}.json").to_lowercase())
    }

    /// The other variables that it needs.
    pub(crate) fn variables(self) -> Vec<(String, String)> {
        variables_in(&self.manifest().with_extension("env"))
    }
}
