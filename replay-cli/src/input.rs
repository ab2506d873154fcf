//! Opening a trace, with the message and the exit code for each thing that can be wrong with it.

use std::path::Path;

use vkreplay_formats::container::{Ending, Records, UnfinishedCall};
use vkreplay_formats::{Error, Record, Trace};
use vkreplay_model::text::safe;

use crate::exit::{self, Failure};
use crate::terminal::Progress;

/// A trace that the user named.
pub struct Input {
    /// Its path, fit for a terminal.
    pub name: String,
    pub trace: Trace,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let name = safe(&path.to_string_lossy()).into_owned();
        match Trace::open(path) {
            Ok(trace) => Ok(Self { name, trace }),
            Err(error) => Err(Failure::usage(format_args!("{name}: {error}"))),
        }
    }

    /// For an error in reading it.
    pub fn failure(&self, error: Error) -> Failure {
        Failure::usage(format_args!("{}: {error}", self.name))
    }

    pub fn replay_failure(&self, error: &vkreplay_replay::Error) -> Failure {
        Failure::new(error.exit_code(), format_args!("{}: {error}", self.name))
    }

    /// For a frame past its end.
    pub fn no_such_frame(&self, frame: u64, frames: u64) -> Failure {
        let why = vkreplay_debugger::no_such_frame(frame, frames, self.trace.header().first_frame);
        Failure::usage(format_args!("{} {why}", self.name))
    }

    pub fn require_frame(&self, frame: u64) -> Result<(), Failure> {
        let frames = self.trace.summary().map_err(|error| self.failure(error))?.frames();
        if (1..=frames).contains(&frame) { Ok(()) } else { Err(self.no_such_frame(frame, frames)) }
    }

    pub fn warn_if_cut_short(&self, ending: Ending) {
        if ending == Ending::CutShort {
            exit::say(format_args!("warning: {} was cut short, so its last frame may be unfinished", self.name));
        }
    }

    /// Gives each record and its frame to `consume`, with a progress bar, until that says to stop.
    pub fn read(
        &self,
        records: &mut Records,
        progress: &mut Progress,
        mut consume: impl FnMut(Record<'_>, u64) -> Result<bool, Stop>,
    ) -> Result<(), Failure> {
        loop {
            progress.set(records.file_offset());
            let frame = records.frame();
            let Some(record) = records.next().map_err(|error| self.failure(error))? else {
                progress.clear();
                self.warn_if_cut_short(records.ending());
                return Ok(());
            };
            match consume(record, frame) {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(Stop::Malformed(cause)) => return Err(self.failure(records.malformed(cause))),
                Err(Stop::Output(error)) => return Err(error.into()),
            }
        }
    }
}

/// Why a consumer of records cannot go on.
pub enum Stop {
    Malformed(vkreplay_formats::Malformed),
    Output(std::io::Error),
}

impl From<vkreplay_formats::Malformed> for Stop {
    fn from(cause: vkreplay_formats::Malformed) -> Self {
        Self::Malformed(cause)
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Output(error)
    }
}

/// Points to a call that never returned or lost the device.
pub fn describe_unfinished(call: &UnfinishedCall) -> String {
    let what = if call.device_lost { "lost the device" } else { "never returned" };
    format!("call {} ({}) in frame {} {what}", call.call, safe(&call.command), call.frame)
}
