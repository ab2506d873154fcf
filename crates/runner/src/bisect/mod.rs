//! Finding the first draw whose output differs between two environments.
//!
//! Both sides are replayed as `test` would. If a picture differs, [`search`] looks at what the draws up to that frame
//! wrote. If the bad side does not get to the end, [`fatal`] looks for the draw without which it does.

mod contents;
mod fatal;
mod search;
mod shaders;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use serde::Serialize;
use vkreplay_formats::Trace;
use vkreplay_model::{Answer, Query, report};

pub use shaders::Shader;

use crate::baseline::Output;
use crate::error::shown;
use crate::survey::Survey;
use crate::worker::{DEFAULT_TIMEOUT, Ending, Job, Launch, Replayed};
use crate::{Device, Error, Frames, Picture, Place, Status, Tolerance, files};

#[derive(Clone, Default)]
pub struct Side {
    pub env: BTreeMap<String, String>,
    pub gpu: Option<String>,
}

pub struct Options {
    pub good: Side,
    pub bad: Side,
    pub frames: Frames,
    pub tolerance: Tolerance,
    /// Without it, the bad side gets a multiple of what the good one took.
    pub timeout: Option<Duration>,
    /// Where pictures and shaders are written.
    pub folder: PathBuf,
}

/// What a bisection found. Without a difference, all but the devices is empty.
#[derive(Default, Serialize)]
pub struct Finding {
    pub frame: Option<u64>,
    /// `None` if no draw is to blame.
    pub draw: Option<u64>,
    /// `pass`, `mismatch`, `crash`, `hang` or `failed`.
    pub status: Status,
    pub message: String,
    pub good: Device,
    pub bad: Device,
    /// Where the bad side ended early.
    pub place: Option<Place>,
    /// What else the user should know before trusting the answer.
    pub notes: Vec<String>,
    pub shaders: Vec<Shader>,
    /// The draw's call, pipeline and descriptors, as `vkreplay descriptors` gives them.
    pub bound: Option<Box<report::Report>>,
    /// What each file that was written shows, and its path.
    pub files: BTreeMap<&'static str, String>,
}

struct Bisection<'a> {
    path: &'a Path,
    trace: Trace,
    options: &'a Options,
    /// The good side's, then the bad side's.
    devices: [Device; 2],
    timeouts: [Duration; 2],
    /// What each side's replays printed, without repeats.
    logs: [Mutex<Vec<String>>; 2],
    /// Hears of each step as it starts.
    announce: &'a (dyn Fn(&str) + Sync),
}

const GOOD: usize = 0;
const BAD: usize = 1;
const NAMES: [&str; 2] = ["good", "bad"];

pub fn bisect(path: &Path, options: &Options, announce: &(dyn Fn(&str) + Sync)) -> Result<Finding, Error> {
    let unreadable = |cause| Error::Usage(format!("{}: {cause}", shown(path)));
    let trace = Trace::open(path).map_err(unreadable)?;
    let frames = options.frames.within(trace.summary().map_err(unreadable)?.frames()).map_err(Error::Usage)?;
    let timeout = options.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let identify = |side: usize| {
        let Side { env, gpu } = [&options.good, &options.bad][side];
        let answer = Launch { env, timeout }.identify(gpu.as_deref())?;
        answer.device.ok_or_else(|| refusal(side, &answer.ending))
    };
    let devices = [identify(GOOD)?, identify(BAD)?];
    let mut bisection =
        Bisection { path, trace, options, devices, timeouts: [timeout; 2], logs: Default::default(), announce };
    let mut finding = bisection.find(&frames)?;
    if let Some((frame, draw)) = finding.frame.zip(finding.draw)
        && let Answer::Found(bound) =
            vkreplay_model::inspect(&bisection.trace, &Query::new(frame, draw), |_| ()).map_err(unreadable)?
    {
        finding.shaders = shaders::save(&bisection.trace, &bound, &options.folder)?;
        finding.bound = Some(bound);
    }
    for (what, log) in ["good_log", "bad_log"].into_iter().zip(&bisection.logs) {
        let log = log.lock().unwrap_or_else(PoisonError::into_inner).join("\n");
        if finding.status != Status::Pass && !log.is_empty() {
            bisection.save(&mut finding, (what, "txt"), (log + "\n").as_bytes())?;
        }
    }
    let [good, bad] = bisection.devices;
    Ok(Finding { good, bad, ..finding })
}

/// For a replay that had to reach its end.
fn refusal(side: usize, ending: &Ending) -> Error {
    let message = format!("on the {} side, {ending}", NAMES[side]);
    match ending {
        Ending::Unsupported(_) => Error::Unsupported(message),
        Ending::Refused(_) => Error::Usage(message),
        _ => Error::Failed(message),
    }
}

impl Bisection<'_> {
    fn find(&mut self, frames: &[(u64, u64)]) -> Result<Finding, Error> {
        (self.announce)("replaying both sides");
        let mut job = Job { frames: frames.to_vec(), ..Job::default() };
        if !self.options.tolerance.is_exact() {
            job.most_pictures = usize::MAX;
        }
        let good = self.replay_whole(GOOD, &job)?;
        if self.options.timeout.is_none() {
            // Each step in the search for a hang takes this long.
            self.timeouts[BAD] = Duration::from_secs_f64(20.0 + 20.0 * good.seconds);
        }
        job.known = good.hashes.clone().into_iter().collect();
        let bad = self.replay(BAD, &job)?;
        if let Ending::Unsupported(_) | Ending::Refused(_) = bad.ending {
            return Err(refusal(BAD, &bad.ending));
        }

        let has_ended_early = bad.ending.status().is_some();
        let mut differing = self.differing(&good, &bad);
        let mut notes = Vec::new();
        if !differing.is_empty() {
            let (again, count) = (self.replay_whole(GOOD, &job)?, differing.len());
            let unsteady = self.differing(&good, &again);
            differing.retain(|output| unsteady.binary_search(output).is_err());
            if differing.len() < count {
                notes.push(format!(
                    "{} of the outputs differ between two good runs, and were left out",
                    count - differing.len()
                ));
            }
        }
        let mut finding = match differing.first() {
            Some(&output) => {
                let last = output.frame().unwrap_or(frames[frames.len() - 1].1);
                notes.extend(has_ended_early.then(|| format!("later on the bad side, {}", bad.ending)));
                // Copies slow a replay down.
                self.timeouts = [self.options.timeout.unwrap_or(DEFAULT_TIMEOUT); 2];
                self.explain(output, frames[0].0, last)?
            }
            None if has_ended_early => fatal::explain(self, &job, &bad.ending)?,
            None if good.hashes.is_empty() => {
                return Err(Error::Usage("these frames show no picture and write no buffer".to_owned()));
            }
            None => Finding {
                status: Status::Pass,
                message: "the two sides give the same output".to_owned(),
                ..Finding::default()
            },
        };
        finding.notes.append(&mut notes);
        Ok(finding)
    }

    /// In order.
    fn differing(&self, good: &Replayed, other: &Replayed) -> Vec<Output> {
        let differs = |output: &&Output| match other.hashes.get(output) {
            None => other.ending.status().is_none(),
            Some(hash) => *hash != good.hashes[output] && !good.is_near(other, **output, self.options.tolerance),
        };
        good.hashes.keys().filter(differs).copied().collect()
    }

    /// Looks in the frames from `first` to `last` for why `output` differs.
    fn explain(&self, output: Output, first: u64, last: u64) -> Result<Finding, Error> {
        let mut finding = search::explain(self, first, last)?;
        finding.status = Status::Mismatch;
        if finding.draw.is_some() {
            finding
                .notes
                .extend((finding.frame != output.frame()).then(|| format!("the first output to show it is {output}")));
            return Ok(finding);
        }
        finding.frame = output.frame();
        finding.message =
            format!("{output} differs, but no draw's own output does; suspect a clear, a copy or a resolve");
        if output.frame().is_some() {
            let job = Job { frames: vec![(last, last)], most_pictures: usize::MAX, ..Job::default() };
            let read = |side: &Replayed| Picture::read(&side.picture(*side.hashes.get(&output)?)).ok();
            if let [Some(good), Some(bad)] = self.replay_both(&job)?.each_ref().map(read) {
                self.save_pictures(&mut finding, &good, &bad, good.marked(&bad, self.options.tolerance))?;
            }
        }
        Ok(finding)
    }

    fn survey(&self, last: u64) -> Result<Survey, Error> {
        Survey::of(&self.trace, last).map_err(|cause| Error::Usage(format!("{}: {cause}", shown(self.path))))
    }

    fn replay(&self, side: usize, job: &Job) -> Result<Replayed, Error> {
        let launch = Launch { env: &[&self.options.good, &self.options.bad][side].env, timeout: self.timeouts[side] };
        let replayed =
            launch.run(Some(self.path), &Job { gpu: Some(self.devices[side].index.to_string()), ..job.clone() })?;
        let mut log = self.logs[side].lock().unwrap_or_else(PoisonError::into_inner);
        if !replayed.log.is_empty() && !log.contains(&replayed.log) {
            log.push(replayed.log.clone());
        }
        Ok(replayed)
    }

    fn replay_whole(&self, side: usize, job: &Job) -> Result<Replayed, Error> {
        let replayed = self.replay(side, job)?;
        if replayed.ending.status().is_some() {
            return Err(refusal(side, &replayed.ending));
        }
        Ok(replayed)
    }

    fn replay_both(&self, job: &Job) -> Result<[Replayed; 2], Error> {
        thread::scope(|scope| {
            let bad = scope.spawn(|| self.replay_whole(BAD, job));
            Ok([self.replay_whole(GOOD, job)?, bad.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?])
        })
    }

    fn save(&self, finding: &mut Finding, (what, extension): (&'static str, &str), bytes: &[u8]) -> Result<(), Error> {
        let path = self.options.folder.join(format!("{what}.{extension}"));
        finding.files.insert(what, path.to_string_lossy().into_owned());
        files::write(&path, bytes)
    }

    fn save_pictures(
        &self,
        finding: &mut Finding,
        good: &Picture,
        bad: &Picture,
        marked: Option<Picture>,
    ) -> Result<(), Error> {
        for (what, picture) in
            [("good", good), ("bad", bad)].into_iter().chain(marked.iter().map(|marked| ("difference", marked)))
        {
            let png = picture.to_png().map_err(|cause| Error::unwritable(&self.options.folder, cause))?;
            self.save(finding, (what, "png"), &png)?;
        }
        Ok(())
    }
}
