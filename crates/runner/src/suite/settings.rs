//! A trace of a suite, and how it is run.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;

use vkreplay_formats::frames::FrameRanges;

use crate::Device;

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

/// The frames to judge.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Frames {
    #[default]
    All,
    Last,
    Ranges(FrameRanges),
}

impl FromStr for Frames {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "all" => Ok(Self::All),
            "last" => Ok(Self::Last),
            ranges => ranges.parse().map(Self::Ranges),
        }
    }
}

impl Frames {
    /// The first and last frame of each range, in a trace of `frames` frames.
    pub(crate) fn within(&self, frames: u64) -> Result<Vec<(u64, u64)>, String> {
        match self {
            _ if frames == 0 => Err("the trace ends before its first frame does; capture it again".to_owned()),
            Self::All => Ok(vec![(1, frames)]),
            Self::Last => Ok(vec![(frames, frames)]),
            Self::Ranges(ranges) if ranges.last() > frames => {
                Err(format!("the trace has no frame {}; choose frames from 1 to {frames}", ranges.last()))
            }
            Self::Ranges(ranges) => Ok(ranges.ranges().iter().map(|range| (*range.start(), *range.end())).collect()),
        }
    }
}

/// Whether a frame is in what [`Frames::within`] gave.
pub(crate) fn is_within(ranges: &[(u64, u64)], frame: u64) -> bool {
    ranges.iter().any(|&(first, last)| (first..=last).contains(&frame))
}
