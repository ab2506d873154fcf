//! From one trace to its result: replay, compare, and run a failure again.

mod advice;
mod compare;
mod update;

use std::path::PathBuf;
use std::sync::PoisonError;
use std::time::Instant;

use vkreplay_formats::Trace;

use crate::baseline::{Baseline, Output};
use crate::context::Run;
use crate::suite::Entry;
use crate::text::shown;
use crate::timing::rounded;
use crate::worker::{Job, Replayed, Task};
use crate::{Case, Device, Error, Status, Tolerance};

/// How many of a trace's mismatches get pictures in the report.
const PICTURED: usize = 3;
/// How many are measured, where there is no tolerance that needs them all.
const MEASURED: usize = 100;

pub(crate) struct Judge<'a> {
    run: &'a Run<'a>,
    entry: &'a Entry,
    device: &'a Device,
    /// The baseline's.
    folder: PathBuf,
    frames: Vec<(u64, u64)>,
    trace_bytes: u64,
    tolerance: Tolerance,
}

impl<'a> Judge<'a> {
    pub fn case(run: &'a Run<'a>, entry: &'a Entry) -> Result<Case, Error> {
        let started = Instant::now();
        let case = match run.device(entry)? {
            Ok(device) => {
                let case = Judge::on_device(run, entry, &device);
                Case { device: Some(device), ..case.unwrap_or_else(|error| plain(Status::Error, error)) }
            }
            Err((ending, log)) => Case { log, ..plain(ending.status().unwrap_or_default(), ending) },
        };
        let only = format!("--only={}", entry.name);
        Ok(Case {
            name: entry.name.clone(),
            seconds: rounded(started.elapsed().as_secs_f64()),
            reproduce: format!("{} {}", run.options.command, crate::shell_word(&only)),
            ..case
        })
    }

    fn on_device(run: &'a Run<'a>, entry: &'a Entry, device: &'a Device) -> Result<Case, Error> {
        let settings = &entry.settings;
        if let Some(reason) = settings.skip.reason(device) {
            return Ok(plain(Status::Skipped, reason));
        }
        let unreadable = |cause| Error::Usage(format!("{}: {cause}", shown(&entry.path)));
        let trace = Trace::open(&entry.path).map_err(unreadable)?;
        trace.summary().map_err(unreadable)?;
        let judge = Self {
            run,
            entry,
            device,
            folder: run.baseline_folder(entry, device),
            frames: settings.frames.clone().unwrap_or_default().of(&trace)?,
            trace_bytes: trace.file_bytes(),
            tolerance: Tolerance {
                distance: settings.tolerance.unwrap_or_default(),
                outliers: settings.outliers.unwrap_or_default(),
            },
        };
        let baseline = Baseline::read(&judge.folder);
        let Some(reason) = settings.expect_failure.reason(device) else {
            return if run.options.update {
                judge.update(baseline.ok().flatten())
            } else {
                judge.test(baseline?.as_ref())
            };
        };
        // An update must not store a picture that is known to be wrong over the right one.
        let case = match baseline? {
            None if run.options.update => judge.update(None)?,
            baseline => judge.attempt(baseline.as_ref(), false)?.0,
        };
        let (status, message) = match case.status {
            Status::Pass => {
                (Status::UnexpectedPass, format!("it passes, so take away its `expect_failure` ({reason})"))
            }
            status if is_drivers_fault(status) => (Status::ExpectedFailure, format!("{reason}: {}", case.message)),
            _ => return Ok(case),
        };
        Ok(Case { status, message, ..case })
    }

    fn test(&self, baseline: Option<&Baseline>) -> Result<Case, Error> {
        let (mut case, first) = self.attempt(baseline, false)?;
        let mut is_steady = true;
        while is_drivers_fault(case.status) && case.runs <= self.run.options.retries {
            // Other replays slow this one down, so only a run without them can tell.
            let was_slow = case.status == Status::Slow;
            let (again, replayed) = self.attempt(baseline, was_slow)?;
            case.runs += 1;
            match again.status {
                Status::Pass | Status::Slow if !was_slow => {
                    let message = format!("run {} had no fault, but in the first {}", case.runs, case.message);
                    return Ok(Case { status: Status::Flaky, message, ..case });
                }
                Status::Pass | Status::Slow => case = Case { runs: case.runs, ..again },
                _ => is_steady &= again.status == case.status && replayed.hashes == first.hashes,
            }
        }
        if !is_steady {
            case.message += "; it failed in another way when it was run again";
        }
        Ok(case)
    }

    /// One replay, compared.
    fn attempt(&self, baseline: Option<&Baseline>, is_alone: bool) -> Result<(Case, Replayed), Error> {
        let most_pictures = if self.tolerance.is_exact() { MEASURED } else { usize::MAX };
        let known = baseline.iter().flat_map(|baseline| &baseline.hashes);
        let replayed = self.replay(
            known.filter_map(|(output, hash)| Some((*output, (*hash)?))).collect(),
            most_pictures,
            is_alone,
        )?;
        Ok((self.compare(&replayed, baseline)?, replayed))
    }

    fn replay(&self, known: Vec<(Output, u64)>, most_pictures: usize, is_alone: bool) -> Result<Replayed, Error> {
        let gpu = Some(self.device.index.to_string());
        let job = Job { gpu, frames: self.frames.clone(), known, most_pictures, task: Task::Judge };
        let machine = &self.run.machine;
        let _alone = is_alone.then(|| machine.write().unwrap_or_else(PoisonError::into_inner));
        let _beside_others = (!is_alone).then(|| machine.read().unwrap_or_else(PoisonError::into_inner));
        self.run.launch(self.entry).run(Some(&self.entry.path), &job)
    }
}

/// Whether a driver can cause this, and so a second run may not.
fn is_drivers_fault(status: Status) -> bool {
    status <= Status::Slow
}

fn plain(status: Status, message: impl ToString) -> Case {
    Case { status, message: message.to_string(), ..Case::default() }
}
