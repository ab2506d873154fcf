//! The two sides of a bisection: replaying on them, and saving what they show.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use serde::Serialize;
use vkreplay_formats::Trace;
use vkreplay_model::report;

use super::shaders::Shader;
use crate::prescan::Prescan;
use crate::probe::Target;
use crate::text::shown;
use crate::worker::{Ending, Job, Launch, Replayed, Side};
use crate::{Device, Difference, Error, Frames, Picture, Place, Status, Tolerance, files};

#[derive(Clone)]
pub struct Options {
    pub good: Side,
    pub bad: Side,
    pub frames: Frames,
    pub tolerance: Tolerance,
    /// Without it, a call on the bad side gets a multiple of what the slowest one took on the good side.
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
    /// How far apart the draw's worst output is, if that has colours.
    pub difference: Option<Difference>,
    /// How far apart the first presented picture that differs is.
    pub picture_difference: Option<Difference>,
    /// The frame in which the fault first shows, which may be later than that of its draw.
    #[serde(skip)]
    pub last_frame: u64,
    /// The worst output of the draw.
    #[serde(skip)]
    pub target: Option<Target>,
    /// After this long in one call, the bad side counts as hung.
    #[serde(skip)]
    pub patience: Option<Duration>,
}

pub(super) struct Bisection<'a> {
    pub path: &'a Path,
    pub trace: Trace,
    pub options: &'a Options,
    /// The good side's, then the bad side's.
    pub devices: [Device; 2],
    pub timeouts: [Duration; 2],
    /// After this long in one call, the bad side counts as hung.
    pub patience: Option<Duration>,
    /// What each side's replays printed, without repeats.
    pub logs: [Mutex<Vec<String>>; 2],
    /// Hears of each step as it starts.
    pub announce: &'a (dyn Fn(&str) + Sync),
}

pub(super) const GOOD: usize = 0;
pub(super) const BAD: usize = 1;
pub(super) const NAMES: [&str; 2] = ["good", "bad"];

/// For a replay that had to reach its end.
pub(super) fn refusal(side: usize, ending: &Ending) -> Error {
    ending.error(format!("on the {} side, {ending}", NAMES[side]))
}

impl Bisection<'_> {
    pub fn prescan(&self, last: u64) -> Result<Prescan, Error> {
        Prescan::of(&self.trace, last).map_err(|cause| Error::Usage(format!("{}: {cause}", shown(self.path))))
    }

    pub fn replay(&self, side: usize, job: &Job) -> Result<Replayed, Error> {
        let (env, patience) =
            (&[&self.options.good, &self.options.bad][side].env, self.patience.filter(|_| side == BAD));
        let launch = Launch { env, timeout: self.timeouts[side], patience };
        let replayed =
            launch.run(Some(self.path), &Job { gpu: Some(self.devices[side].index.to_string()), ..job.clone() })?;
        let mut log = self.logs[side].lock().unwrap_or_else(PoisonError::into_inner);
        if !replayed.log.is_empty() && !log.contains(&replayed.log) {
            log.push(replayed.log.clone());
        }
        Ok(replayed)
    }

    pub fn replay_whole(&self, side: usize, job: &Job) -> Result<Replayed, Error> {
        let replayed = self.replay(side, job)?;
        if replayed.ending.status().is_some() {
            return Err(refusal(side, &replayed.ending));
        }
        Ok(replayed)
    }

    pub fn replay_both(&self, job: &Job) -> Result<[Replayed; 2], Error> {
        thread::scope(|scope| {
            let bad = scope.spawn(|| self.replay_whole(BAD, job));
            Ok([self.replay_whole(GOOD, job)?, bad.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?])
        })
    }

    pub fn save(
        &self,
        finding: &mut Finding,
        (what, extension): (&'static str, &str),
        bytes: &[u8],
    ) -> Result<(), Error> {
        let path = self.options.folder.join(format!("{what}.{extension}"));
        finding.files.insert(what, path.to_string_lossy().into_owned());
        files::write(&path, bytes)
    }

    pub fn save_pictures(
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
