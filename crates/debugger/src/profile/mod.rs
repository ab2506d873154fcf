//! The device's time by frame, pass, draw and shader.
//!
//! A worker replays the frames a few times with timestamps around each draw and render pass, and keeps the least time
//! of each. The listing of [`draws`](crate::draws) then says what each one is. Two sides are timed one after the other.

mod perfetto;
mod report;
mod text;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use vkreplay_formats::Trace;

pub use self::report::{Draw, Frame, Pass, Profile, Shader, Time};
use crate::draws::Listing;
use crate::frame::Reader;
use crate::text::shown;
use crate::worker::{DEFAULT_TIMEOUT, Executions, Job, Launch, Side, Task, Work};
use crate::{Device, Error, Frames};

pub struct Options {
    pub frames: Frames,
    pub side: Side,
    /// The side to compare with.
    pub good: Option<Side>,
    /// How often the frames are played. The first time pays for compiling and for first use.
    pub passes: u32,
    pub timeout: Option<Duration>,
}

struct Timed {
    device: Device,
    nanoseconds: BTreeMap<Work, u64>,
    log: String,
}

fn time(path: &Path, frames: &[(u64, u64)], side: &Side, options: &Options) -> Result<Timed, Error> {
    let launch = Launch { env: &side.env, timeout: options.timeout.unwrap_or(DEFAULT_TIMEOUT), patience: None };
    let device = launch.device(side.gpu.as_deref())?;
    let (gpu, task) = (Some(device.index.to_string()), Task::Time { passes: options.passes });
    let replayed = launch.run(Some(path), &Job { gpu, frames: frames.to_vec(), task, ..Job::default() })?;
    match replayed.ending.status() {
        Some(_) => Err(replayed.ending.error(format!("{}: {}", shown(path), replayed.ending))),
        None => Ok(Timed { device, nanoseconds: replayed.nanoseconds, log: replayed.log }),
    }
}

pub fn profile(path: &Path, options: &Options) -> Result<Profile, Error> {
    let trace = Trace::open(path).map_err(|cause| Error::Usage(format!("{}: {cause}", shown(path))))?;
    let frames = options.frames.of(&trace)?;
    let good = options.good.as_ref().map(|side| time(path, &frames, side, options)).transpose()?;
    let timed = time(path, &frames, &options.side, options)?;

    let mut executions = Executions::default();
    let mut time_of = |frame, call| {
        let work = executions.next(frame, call);
        let milliseconds = |side: &Timed| side.nanoseconds.get(&work).map(|time| *time as f64 / 1e6);
        let good_gpu_ms = good.as_ref().map_or(Some(None), |good| milliseconds(good).map(Some))?;
        Some(Time { gpu_ms: milliseconds(&timed)?, good_gpu_ms })
    };
    let (mut profile, mut reader) = (Profile::default(), Reader::new(&trace)?);
    for frame in frames.iter().flat_map(|&(first, last)| first..=last) {
        profile.add(&Listing::of(reader.read(frame)?), &mut time_of);
    }
    profile.sum_shaders();
    let logs = good.iter().chain([&timed]).map(|side| side.log.as_str()).filter(|log| !log.is_empty());
    let log = Vec::from_iter(logs).join("\n");
    Ok(Profile { device: timed.device, good_device: good.map(|good| good.device), log, ..profile })
}
