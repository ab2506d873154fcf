//! Looking at buffers and images at chosen moments of a frame, on one device.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use vkreplay_formats::Trace;

use crate::prescan::Prescan;
use crate::probe::{Plan, Span};
use crate::shaders::{FOLDER_VARIABLE, Replacements, Stage};
use crate::text::shown;
use crate::worker::{DEFAULT_TIMEOUT, Job, Launch, Side, Task};
use crate::{Device, Error};

/// What the copies of one replay may take.
const MOST_BYTES: u64 = 512 << 20;

/// Why a copy that was asked for is missing.
pub const NOT_COPIED: &str = "transform feedback is active there, or the work waits for a later frame";

pub struct Session<'a> {
    path: &'a Path,
    pub trace: Trace,
    side: &'a Side,
    timeout: Duration,
    pub device: Device,
    replacements: Replacements,
    frame: u64,
    prescan: OnceCell<Prescan>,
    /// What the replays and the driver printed, without repeats.
    logs: RefCell<BTreeSet<String>>,
}

impl<'a> Session<'a> {
    pub fn new(path: &'a Path, frame: u64, side: &'a Side, timeout: Option<Duration>) -> Result<Self, Error> {
        let trace = Trace::open(path).map_err(|cause| Error::Usage(format!("{}: {cause}", shown(path))))?;
        let replacements = match side.env.get(FOLDER_VARIABLE) {
            Some(folder) => Replacements::for_trace(folder.as_ref(), &trace)?,
            None => Replacements::from_environment(&trace)?,
        };
        let timeout = timeout.unwrap_or(DEFAULT_TIMEOUT);
        let device = Launch { env: &side.env, timeout, patience: None }.device(side.gpu.as_deref())?;
        Ok(Self {
            path,
            trace,
            side,
            timeout,
            device,
            replacements,
            frame,
            prescan: OnceCell::new(),
            logs: RefCell::default(),
        })
    }

    /// The shaders that run in place of these.
    pub fn running(&self, stages: &[Stage]) -> Vec<Stage> {
        stages.iter().map(|stage| self.replacements.of_stage(stage)).collect()
    }

    pub fn log(&self) -> String {
        Vec::from_iter(self.logs.borrow().iter().filter(|log| !log.is_empty()).cloned()).join("\n")
    }

    /// Gives `take` the index and the bytes of each span, which has one target. It replays as often as that takes.
    pub fn read(
        &self,
        spans: &[Span],
        mut take: impl FnMut(usize, Option<Vec<u8>>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let prescan = match self.prescan.get() {
            Some(prescan) => prescan,
            None => Prescan::of(&self.trace, self.frame).map(|prescan| self.prescan.get_or_init(|| prescan))?,
        };
        let mut done = 0;
        while done < spans.len() {
            let mut bytes = 0u64;
            let fitting = spans[done..].iter().take_while(|span| {
                bytes = bytes.saturating_add(span.bytes());
                bytes <= MOST_BYTES
            });
            let batch = &spans[done..done + fitting.count().max(1)];
            let plan = Plan { keeps_contents: true, reads_inputs: true, ..prescan.plan(batch.to_vec()) };
            let (gpu, frames) = (Some(self.device.index.to_string()), vec![(self.frame, self.frame)]);
            let launch = Launch { env: &self.side.env, timeout: self.timeout, patience: None };
            let replayed =
                launch.run(Some(self.path), &Job { gpu, frames, task: Task::Probe(plan), ..Job::default() })?;
            if replayed.ending.status().is_some() {
                return Err(replayed.ending.error(format!("{}: {}", shown(self.path), replayed.ending)));
            }
            self.logs.borrow_mut().insert(replayed.log.clone());
            for index in 0..batch.len() {
                let hash = replayed.probed.get(&index).and_then(|outputs| outputs.first()?.after);
                take(done + index, replayed.contents(hash))?;
            }
            done += batch.len();
        }
        Ok(())
    }
}
