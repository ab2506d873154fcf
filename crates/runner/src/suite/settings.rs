//! A trace of a suite, and how it is run.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::{Device, Frames};

#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub name: String,
    pub path: PathBuf,
    pub settings: Settings,
}

/// What a trace's entry, the command line or a suite's defaults may say, in that order of rank.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub frames: Option<Frames>,
    pub env: BTreeMap<String, String>,
    /// See [`Tolerance`](crate::Tolerance).
    pub tolerance: Option<f64>,
    pub outliers: Option<f64>,
    /// In seconds.
    pub timeout: Option<f64>,
    /// In percent of the baseline's median frame time.
    pub max_slowdown: Option<f64>,
    pub skip: DriverRules,
    pub expect_failure: DriverRules,
}

/// Reasons, each under a pattern for [`Device::matches`].
#[derive(Clone, Debug, Default)]
pub struct DriverRules(pub(super) BTreeMap<String, String>);

impl DriverRules {
    pub(crate) fn reason(&self, device: &Device) -> Option<&str> {
        self.0.iter().find(|(pattern, _)| device.matches(pattern)).map(|(_, reason)| reason.as_str())
    }
}

impl Settings {
    /// These settings, with `fallback` where they are silent.
    pub(super) fn or(self, fallback: &Self) -> Self {
        let joined = |own: BTreeMap<String, String>, fallback: &BTreeMap<_, _>| {
            fallback.clone().into_iter().chain(own).collect()
        };
        Self {
            frames: self.frames.or_else(|| fallback.frames.clone()),
            env: joined(self.env, &fallback.env),
            tolerance: self.tolerance.or(fallback.tolerance),
            outliers: self.outliers.or(fallback.outliers),
            timeout: self.timeout.or(fallback.timeout),
            max_slowdown: self.max_slowdown.or(fallback.max_slowdown),
            skip: DriverRules(joined(self.skip.0, &fallback.skip.0)),
            expect_failure: DriverRules(joined(self.expect_failure.0, &fallback.expect_failure.0)),
        }
    }
}
