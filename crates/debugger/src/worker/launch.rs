//! Starting a worker, watching it, and gathering what it left.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::progress::Progress;
use super::protocol::{EVENTS_FILE, Ending, Event, JOB_FILE, Job, WORKER_COMMAND, contents_path, picture_path};
use super::timings::Work;
use crate::Output;
use crate::probe::Probed;
use crate::{Device, Error, Picture, Place, Tolerance};

const LOG_FILE: &str = "log";
const LOG_BYTES: u64 = 16 << 10;
const POLL: Duration = Duration::from_millis(10);

/// Where a trace is replayed.
#[derive(Clone, Default)]
pub struct Side {
    pub env: BTreeMap<String, String>,
    pub gpu: Option<String>,
}

/// The environment and the limits that a worker runs under.
#[derive(Clone, Copy)]
pub struct Launch<'a> {
    pub env: &'a BTreeMap<String, String>,
    pub timeout: Duration,
    /// The limit for one call.
    pub patience: Option<Duration>,
}

/// What a worker reported, and the folder with its files.
pub struct Replayed {
    pub folder: TempDir,
    pub ending: Ending,
    pub device: Option<Device>,
    pub hashes: BTreeMap<Output, u64>,
    pub frame_milliseconds: Vec<f64>,
    pub probed: BTreeMap<usize, Vec<Probed>>,
    pub nanoseconds: BTreeMap<Work, u64>,
    pub seconds: f64,
    /// Of those that returned, to the nearest look at the worker.
    pub slowest_call: Duration,
    /// What a cut could not save.
    pub warnings: Vec<String>,
    pub log: String,
}

impl Replayed {
    pub fn picture(&self, hash: u64) -> PathBuf {
        picture_path(self.folder.path(), hash)
    }

    /// `None` unless the job had it saved.
    pub fn picture_of(&self, output: Output) -> Option<Picture> {
        Picture::read(&self.picture(*self.hashes.get(&output)?)).ok()
    }

    /// Whether both replays left a picture of `output`, and the two are within a tolerance.
    pub fn is_near(&self, other: &Self, output: Output, tolerance: Tolerance) -> bool {
        let difference = || other.picture_of(output)?.difference(&self.picture_of(output)?, tolerance);
        difference().is_some_and(|difference| tolerance.allows(&difference))
    }

    /// The bytes of a copy, if the plan kept them.
    pub fn contents(&self, hash: Option<u64>) -> Option<Vec<u8>> {
        fs::read(contents_path(self.folder.path(), hash?)).ok()
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Device(device) => self.device = Some(device),
            Event::Frame { milliseconds } => self.frame_milliseconds.push(milliseconds),
            Event::Hash(output, hash) => drop(self.hashes.insert(output, hash)),
            Event::Probed(span, outputs) => drop(self.probed.insert(span, outputs)),
            Event::Warning(warning) => self.warnings.push(warning),
            Event::Timed(times) => self.nanoseconds.extend(times),
            Event::Ended(ending) => self.ending = ending,
        }
    }
}

impl Launch<'_> {
    /// Only a job that asks for the device has no trace.
    pub fn run(self, trace: Option<&Path>, job: &Job) -> Result<Replayed, Error> {
        self.try_run(trace, job).map_err(|cause| {
            Error::Usage(format!("cannot start a replay ({cause}); check that TMPDIR is writable and has room"))
        })
    }

    /// The device that `gpu` names, or else the one most worth testing.
    pub fn identify(self, gpu: Option<&str>) -> Result<Replayed, Error> {
        // A short limit is meant for a trace, not for loading the driver.
        let patient = Self { timeout: self.timeout.max(Duration::from_secs(30)), ..self };
        patient.run(None, &Job { gpu: gpu.map(str::to_owned), ..Job::default() })
    }

    /// As [`Launch::identify`], where there has to be one.
    pub fn device(self, gpu: Option<&str>) -> Result<Device, Error> {
        let answer = self.identify(gpu)?;
        answer.device.ok_or_else(|| answer.ending.error(answer.ending.to_string()))
    }

    fn try_run(self, trace: Option<&Path>, job: &Job) -> io::Result<Replayed> {
        let folder = TempDir::with_prefix("vkreplay-")?;
        let path = folder.path().to_owned();
        fs::write(path.join(JOB_FILE), serde_json::to_vec(job)?)?;
        let log = File::create(path.join(LOG_FILE))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args([WORKER_COMMAND, "--"]).arg(&path).args(trace).envs(self.env);
        let started = Instant::now();
        let child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?;
        let mut slowest_call = Duration::ZERO;
        let status = self.wait(child, &path, &mut slowest_call)?;

        let mut replayed = Replayed {
            folder,
            ending: Ending::Crash { cause: "the driver ended the process".to_owned(), place: Progress::read(&path) },
            device: None,
            hashes: BTreeMap::new(),
            frame_milliseconds: Vec::new(),
            probed: BTreeMap::new(),
            nanoseconds: BTreeMap::new(),
            seconds: started.elapsed().as_secs_f64(),
            slowest_call,
            warnings: Vec::new(),
            log: tail(&path.join(LOG_FILE))?,
        };
        let events = fs::read(path.join(EVENTS_FILE)).unwrap_or_default();
        serde_json::Deserializer::from_slice(&events)
            .into_iter()
            .map_while(Result::ok)
            .for_each(|event| replayed.take(event));
        // What goes wrong in cleaning up after a failure says less than the failure.
        if matches!(replayed.ending, Ending::Done | Ending::Crash { .. }) {
            match status {
                Ok(status) if status.success() => {}
                Ok(status) => replayed.ending = Ending::Crash { cause: describe(status), place: Progress::read(&path) },
                Err(hang) => replayed.ending = hang,
            }
        }
        Ok(replayed)
    }

    /// The exit status, or the ending of a worker that had to be killed.
    fn wait(self, mut child: Child, folder: &Path, slowest: &mut Duration) -> io::Result<Result<ExitStatus, Ending>> {
        let started = Instant::now();
        let mut latest: (Option<Place>, Instant) = (None, started);
        let patience = self.patience.unwrap_or(Duration::MAX);
        while started.elapsed() < self.timeout && latest.1.elapsed() < patience {
            if let Some(status) = child.try_wait()? {
                return Ok(Ok(status));
            }
            thread::sleep(POLL);
            let place = Progress::read(folder);
            if place != latest.0 {
                *slowest = latest.1.elapsed().max(*slowest);
                latest = (place, Instant::now());
            }
        }
        child.kill()?;
        // A process that is stuck inside a kernel driver may never die, and must not hold up the other traces.
        thread::spawn(move || child.wait());
        let limit = if latest.1.elapsed() < patience { self.timeout.as_secs_f64() } else { patience.as_secs() as f64 };
        let stalled = latest.1.elapsed().as_secs_f64();
        Ok(Err(Ending::Hang { limit, stalled, place: latest.0 }))
    }
}

fn describe(status: ExitStatus) -> String {
    match status.signal() {
        Some(libc::SIGSEGV) => "a segmentation fault (SIGSEGV)".to_owned(),
        Some(libc::SIGABRT) => "an abort (SIGABRT)".to_owned(),
        Some(libc::SIGKILL) => "a kill from outside (SIGKILL), perhaps for lack of memory".to_owned(),
        _ => status.to_string(),
    }
}

fn tail(path: &Path) -> io::Result<String> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    let skipped = file.metadata()?.len().saturating_sub(LOG_BYTES);
    file.seek(SeekFrom::Start(skipped))?;
    file.take(LOG_BYTES).read_to_end(&mut bytes)?;
    Ok(format!("{}{}", if skipped > 0 { "…" } else { "" }, String::from_utf8_lossy(&bytes).trim_end()))
}
