//! Which traces to run, and how: from a folder, a single trace or a TOML file.

mod file;
mod folder;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use vkreplay_formats::frames::FrameRanges;
use vkreplay_model::text::safe;

use crate::baseline::Baseline;
use crate::error::shown;
use crate::{Device, Error, files};

#[derive(Debug)]
pub struct Suite {
    /// The folder that holds the traces or the suite's file.
    pub root: PathBuf,
    pub entries: Vec<Entry>,
    /// Files that were left out though they may have been meant as traces.
    pub warnings: Vec<String>,
}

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
pub struct DriverRules(BTreeMap<String, String>);

impl DriverRules {
    pub(crate) fn reason(&self, device: &Device) -> Option<&str> {
        self.0.iter().find(|(pattern, _)| device.matches(pattern)).map(|(_, reason)| reason.as_str())
    }
}

impl Settings {
    /// These settings, with `fallback` where they are silent.
    fn or(self, fallback: &Self) -> Self {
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

impl Suite {
    /// `given` are the settings from the command line. A suite of no traces is an error.
    pub fn load(target: &Path, given: &Settings) -> Result<Self, Error> {
        let is_folder = std::fs::metadata(target).map_err(|cause| Error::unreadable(target, cause))?.is_dir();
        let root = if is_folder { target } else { files::parent(target) };
        let mut suite = Self { root: root.to_owned(), entries: Vec::new(), warnings: Vec::new() };
        if is_folder {
            folder::scan(&mut suite, given)?;
        } else if folder::is_any_trace(target) {
            let name = target.file_name().unwrap_or_default().to_string_lossy().into_owned();
            suite.entries.push(Entry { name, path: target.to_owned(), settings: given.clone() });
        } else {
            suite.entries = file::read(target, given)?;
        }
        if suite.entries.is_empty() {
            let advice = match suite.warnings.first() {
                Some(warning) => warning,
                None if is_folder => "put some there with `vkreplay capture -o FILE`",
                None => "give each a [[trace]] table with its path",
            };
            return Err(Error::Usage(format!("{} has no traces; {advice}", shown(target))));
        }
        suite.check_names(target)?;
        Ok(suite)
    }

    /// Keeps only the traces that have one of these names.
    pub fn keep_only(&mut self, names: &[String]) -> Result<(), Error> {
        let known = || self.entries.iter().map(|entry| entry.name.as_str());
        if let Some(unknown) = names.iter().find(|name| known().all(|known| known != *name)) {
            let hint = vkreplay_text::nearest(unknown, known()).map(|near| format!("; did you mean {near:?}?"));
            return Err(Error::Usage(format!("no trace is called {unknown:?}{}", hint.unwrap_or_default())));
        }
        self.entries.retain(|entry| names.contains(&entry.name));
        Ok(())
    }

    /// The folder that holds one folder of baselines for each device.
    pub(crate) fn default_baselines(&self) -> PathBuf {
        self.root.join("baselines")
    }

    fn check_names(&self, target: &Path) -> Result<(), Error> {
        let mut seen = HashMap::new();
        for entry in &self.entries {
            if let Some(earlier) = seen.insert(Baseline::folder(Path::new(""), &entry.name), &entry.name) {
                let (target, earlier, name) = (shown(target), safe(earlier), safe(&entry.name));
                return Err(Error::Usage(format!(
                    "{target}: `{earlier}` and `{name}` would share a baseline; give one of them another name"
                )));
            }
        }
        Ok(())
    }
}
