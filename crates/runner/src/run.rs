//! Running a suite: which traces, in which order, how many at once.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError, RwLock, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::baseline::Baseline;
use crate::judge::Judge;
use crate::results::VERSION;
use crate::suite::Entry;
use crate::timing::rounded;
use crate::worker::{DEFAULT_TIMEOUT, Ending, Launch};
use crate::{Case, Device, Error, Report, Results, Shard, Suite};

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
}

/// A device, or how the attempt to find one ended and what it printed.
type Identified = Result<Device, (Ending, String)>;

/// What the traces of a run share.
pub(crate) struct Run<'a> {
    pub suite: &'a Suite,
    pub options: &'a Options<'a>,
    /// Every replay holds this to read, and one that needs the machine to itself holds it to write.
    pub machine: RwLock<()>,
    devices: Mutex<BTreeMap<BTreeMap<String, String>, Identified>>,
}

/// Runs the suite, or a shard of it. `finished` hears of each trace as it ends, and how many there are.
pub fn run(suite: &Suite, options: &Options, mut finished: impl FnMut(&Case, usize)) -> Result<Results, Error> {
    let started = Instant::now();
    let run = Run { suite, options, machine: RwLock::default(), devices: Mutex::default() };
    let entries = run.entries();
    let count = entries.len();
    let queue = Mutex::new(entries.into_iter());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let (sender, receiver) = mpsc::channel();
    let traces = thread::scope(|scope| {
        for sender in vec![sender; options.jobs.min(count)] {
            let (run, next) = (&run, &next);
            scope.spawn(move || {
                std::iter::from_fn(next).try_for_each(|entry| sender.send(Judge::case(run, entry)).ok())
            });
        }
        receiver.into_iter().map(|case| case.inspect(|case| finished(case, count))).collect::<Result<_, _>>()
    })?;
    let results = Results {
        version: VERSION,
        suite: options.title.clone(),
        shard: options.shard,
        suite_traces: suite.entries.iter().map(|entry| entry.name.clone()).collect(),
        fail_flaky: options.fail_flaky,
        seconds: rounded(started.elapsed().as_secs_f64()),
        counts: BTreeMap::new(),
        traces,
    };
    Ok(results.finish())
}

impl<'a> Run<'a> {
    /// This shard's traces, longest first.
    fn entries(&self) -> Vec<&'a Entry> {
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
