//! The drivers that `scripts/setup` unpacks.

use std::fs;
use std::path::PathBuf;

use crate::built::unpacked;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Lavapipe,
    Lavapipe22,
    SwiftShader,
    /// Accepts every call and does no work.
    Null,
    /// RADV for Navi 21. Like each hardware driver here it runs on drm-shim: it does all of its work on the CPU, draws
    /// nothing, ends every wait at once and never has a query ready.
    Radv,
    /// RADV for Polaris 10, an older generation.
    RadvPolaris,
}

impl Driver {
    /// The value for `VK_DRIVER_FILES`.
    pub fn manifest(self) -> PathBuf {
        unpacked(&format!("drivers/{self:?}.json").to_lowercase())
    }

    /// The other variables that it needs.
    pub(crate) fn variables(self) -> Vec<(String, String)> {
        let lines = fs::read_to_string(self.manifest().with_extension("env")).unwrap_or_default();
        lines.lines().filter_map(|line| line.split_once('=')).map(|(name, value)| (name.into(), value.into())).collect()
    }
}
