//! What a worker is asked, and what it answers.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::timings::Work;
use crate::Output;
use crate::cut::Cut;
use crate::probe::{Plan, Probed};
use crate::{Device, Error, Place, Status};

/// The subcommand that must lead to [`serve`](super::serve).
pub const WORKER_COMMAND: &str = "run-job";
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);
pub(super) const JOB_FILE: &str = "job";
pub(super) const EVENTS_FILE: &str = "events";

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Job {
    pub gpu: Option<String>,
    /// The first and last frame of each range to hash. The replay stops after the last.
    pub frames: Vec<(u64, u64)>,
    /// Pictures that need no PNG.
    pub known: Vec<(Output, u64)>,
    /// How many others get one.
    pub most_pictures: usize,
    pub task: Task,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub enum Task {
    /// Hash the pictures or, in a trace that has none, what the device wrote.
    #[default]
    Judge,
    /// Look at the outputs of draws.
    Probe(Plan),
    /// Leave out the calls with these numbers, which are sorted.
    Omit(Vec<u64>),
    /// Write the one range of frames to this file.
    Trim(PathBuf),
    Cut(Box<Cut>, PathBuf),
    /// Time the draws and render passes of the frames, which are played this many times.
    Time {
        passes: u32,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Event {
    Device(Device),
    Frame {
        milliseconds: f64,
    },
    Hash(Output, u64),
    /// The outputs of a span of the plan.
    Probed(usize, Vec<Probed>),
    Warning(String),
    /// In nanoseconds.
    Timed(Vec<(Work, u64)>),
    Ended(Ending),
}

/// How a replay ended. Without a place it was before the trace's first call or after its last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ending {
    Done,
    Unsupported(String),
    /// The trace is damaged, or the job cannot be done as it was given.
    Refused(String),
    Failed {
        message: String,
        place: Option<Place>,
    },
    Crash {
        cause: String,
        place: Option<Place>,
    },
    /// In seconds: the time limit, and how long the last call had taken.
    Hang {
        limit: f64,
        stalled: f64,
        place: Option<Place>,
    },
}

impl Ending {
    /// `None` for a replay that ran to its end.
    pub fn status(&self) -> Option<Status> {
        Some(match self {
            Self::Done => return None,
            Self::Unsupported(_) => Status::Unsupported,
            Self::Refused(_) => Status::Error,
            Self::Failed { .. } => Status::Failed,
            Self::Crash { .. } => Status::Crash,
            Self::Hang { .. } => Status::Hang,
        })
    }

    /// For a replay that had to reach its end.
    pub fn error(&self, message: String) -> Error {
        match self {
            Self::Unsupported(_) => Error::Unsupported(message),
            Self::Refused(_) => Error::Usage(message),
            _ => Error::Failed(message),
        }
    }

    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Failed { place, .. } | Self::Crash { place, .. } | Self::Hang { place, .. } => place.as_ref(),
            _ => None,
        }
    }
}

impl Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let place = self.place().map_or("while starting or cleaning up".to_owned(), |place| format!("in {place}"));
        match self {
            Self::Done => out.write_str("the replay ran to its end"),
            Self::Unsupported(message) | Self::Refused(message) | Self::Failed { message, .. } => {
                out.write_str(message)
            }
            Self::Crash { cause, .. } => write!(out, "the replay crashed {place}: {cause}"),
            Self::Hang { limit, stalled, .. } if *stalled < limit / 10.0 => {
                write!(out, "the time limit of {limit} s ran out {place}, while the replay was still moving")
            }
            Self::Hang { limit, stalled, .. } => {
                write!(out, "the replay hung {place} for {stalled:.1} s, until the time limit of {limit} s")
            }
        }
    }
}

pub(super) fn contents_path(folder: &Path, hash: u64) -> PathBuf {
    folder.join(format!("{hash:016x}.bytes"))
}

pub(super) fn picture_path(folder: &Path, hash: u64) -> PathBuf {
    folder.join(format!("{hash:016x}.png"))
}
