//! What the traces of a run share: its options, their order, the devices and the baselines' folders.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError, RwLock};
use std::time::Duration;

use crate::baseline::Baseline;
use crate::suite::Entry;
use crate::worker::{DEFAULT_TIMEOUT, Ending, Launch};
use crate::{Device, Error, Report, Shard, Suite};

pub struct Options<'a> {
    /// Without it, each device has a folder below the suite's `baselines`.
    pub baselines: Option<PathBuf>,
    pub update: bool,
    pub shard: Option<Shard>,
    pub jobs: usize,
    /// How many more runs a failure gets.
    pub retries: u32,
    pub fail_flaky: bool,
    pub gpu: Option<String>,
    /// Where pictures of mismatches go.
    pub report: Option<&'a Report>,
    /// The suite as the user named it.
    pub title: String,
    /// A shell command that runs this suite in this way, to which `--only` can be added.
    pub command: String,
    /// Those of the environment that choose or tune a driver.
    pub variables: BTreeMap<String, String>,
}

/// A device, or how the attempt to find one ended and what it printed.
type Identified = Result<Device, (Ending, String)>;

pub(crate) struct Run<'a> {
    pub suite: &'a Suite,
    pub options: &'a Options<'a>,
    /// Every replay holds this to read, and one that needs the machine to itself holds it to write.
    pub machine: RwLock<()>,
    devices: Mutex<BTreeMap<BTreeMap<String, String>, Identified>>,
}

impl<'a> Run<'a> {
    pub fn new(suite: &'a Suite, options: &'a Options<'a>) -> Self {
        Self { suite, options, machine: RwLock::default(), devices: Mutex::default() }
    }

    /// This shard's traces, longest first.
    pub fn entries(&self) -> Vec<&'a Entry> {
        // Shards may run on different devices and must agree, so they all go by the times of every device.
        let devices =
            || fs::read_dir(self.suite.default_baselines()).into_iter().flatten().flatten().map(|entry| entry.path());
        let folders: Vec<_> = self.options.baselines.clone().map_or_else(|| devices().collect(), |folder| vec![folder]);
        // An update changes the times, which the shards that start later would see.
        let has_steady_times = !self.options.update || self.options.shard.is_none();
        let time = |name| {
            let baselines = folders.iter().filter_map(|folder| Baseline::read(&Baseline::folder(folder, name)).ok()?);
            baselines.filter_map(|baseline| baseline.run_milliseconds).max().filter(|_| has_steady_times)
        };
        let times: Vec<_> = self.suite.entries.iter().map(|entry| (entry.name.as_str(), time(&entry.name))).collect();
        let picked = self.options.shard.unwrap_or(Shard::WHOLE).pick(&times);
        picked.into_iter().map(|place| &self.suite.entries[place]).collect()
    }

    pub fn launch(&self, entry: &'a Entry) -> Launch<'a> {
        Launch {
            env: &entry.settings.env,
            patience: None,
            timeout: entry.settings.timeout.map_or(DEFAULT_TIMEOUT, Duration::from_secs_f64),
        }
    }

    /// The device in a trace's environment, which may choose another driver than the rest have.
    pub fn device(&self, entry: &'a Entry) -> Result<Identified, Error> {
        let mut devices = self.devices.lock().unwrap_or_else(PoisonError::into_inner);
        if !devices.contains_key(&entry.settings.env) {
            let answer = self.launch(entry).identify(self.options.gpu.as_deref())?;
            if let Ending::Refused(message) = answer.ending {
                return Err(Error::Usage(message));
            }
            devices.insert(entry.settings.env.clone(), answer.device.ok_or((answer.ending, answer.log)));
        }
        Ok(devices[&entry.settings.env].clone())
    }

    pub fn baseline_folder(&self, entry: &Entry, device: &Device) -> PathBuf {
        let default = || self.suite.default_baselines().join(device.folder_name());
        Baseline::folder(&self.options.baselines.clone().unwrap_or_else(default), &entry.name)
    }
}
