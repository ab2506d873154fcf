//! The worker's side: replay, and tell of everything as it happens.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use vkreplay_formats::{Command, Record, Trace};
use vkreplay_replay::present::Screen;
use vkreplay_replay::{Cause, Error, Options, Replayer, Report, Result};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::identify::identify;
use super::progress::Progress;
use super::protocol::{EVENTS_FILE, Ending, Event, JOB_FILE, Job, Task, contents_path, picture_path};
use super::timings::Fastest;
use crate::Output;
use crate::cut::cut;
use crate::is_within;
use crate::prescan::Prescan;
use crate::probe::{Observer, Plan, Probed, Prober};
use crate::shaders::Replacements;
use crate::trim::{self, Trim};
use crate::{Picture, Place};

/// Does the job in `folder`. Only a failure to reach the runner is an error.
pub fn serve(folder: &Path, trace: Option<&Path>) -> io::Result<()> {
    // A hung replay must not outlive a runner that was killed.
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    let job: Job = serde_json::from_slice(&fs::read(folder.join(JOB_FILE))?)?;
    let mut worker = Worker {
        folder,
        job: &job,
        events: File::create(folder.join(EVENTS_FILE))?,
        progress: Progress::create(folder)?,
        known: job.known.iter().copied().collect(),
        latest: (0, 0),
        pictures_saved: 0,
    };
    // It is destroyed only after the ending is told, since cleaning up on a failed device may crash or hang.
    let mut replayer = None;
    let outcome = match trace {
        None => identify(job.gpu.as_deref()).and_then(|device| worker.tell(&Event::Device(device))),
        Some(trace) => match job.task {
            Task::Trim(_) | Task::Cut(..) => worker.cut(trace),
            Task::Time { passes } => worker.time(trace, passes, &mut replayer),
            Task::Judge | Task::Probe(_) | Task::Omit(_) => worker.replay(trace, &mut replayer),
        },
    };
    std::mem::forget(replayer);
    worker.tell(&Event::Ended(outcome.map_or_else(ending, |()| Ending::Done))).map_err(io::Error::other)
}

fn ending(error: Error) -> Ending {
    let place = error
        .position()
        .and_then(|at| Some(Place { frame: at.frame, call: at.call, command: at.command?.name().to_owned() }));
    match error.cause() {
        Cause::Unsupported(lacking) => Ending::Unsupported(format!("the device lacks {}", lacking.join("; "))),
        Cause::Trace(_) | Cause::Invalid(_) | Cause::Usage(_) => Ending::Refused(error.to_string()),
        _ => Ending::Failed { message: error.to_string(), place },
    }
}

struct Worker<'a> {
    folder: &'a Path,
    job: &'a Job,
    events: File,
    progress: Progress,
    known: HashMap<Output, u64>,
    /// The latest picture's frame, and its number in that frame.
    latest: (u64, u32),
    pictures_saved: usize,
}

impl Worker<'_> {
    fn tell(&mut self, event: &Event) -> Result<()> {
        let line = serde_json::to_vec(event).map_err(Error::failed)?;
        self.events.write_all(&line).map_err(unwritable)
    }

    fn cut(&mut self, trace: &Path) -> Result<()> {
        let (trace, gpu) = (&Trace::open(trace)?, self.job.gpu.clone());
        let trim = |first, last, path| {
            let mut trim = Trim::new(trace, first, gpu.clone())?;
            let warnings = trim.cut(&(first..=last), path, &mut |_| ())?;
            trim.finish().map(|_| warnings)
        };
        let warnings = match (&self.job.task, &self.job.frames[..]) {
            (Task::Cut(plan, path), _) => cut(trace, plan, gpu.clone(), path),
            (Task::Trim(path), &[(first, last)]) => trim(first, last, path),
            _ => Ok(Vec::new()),
        };
        let warnings = warnings.map_err(|error| match error {
            trim::Error::Replay(error) => error,
            trim::Error::Write(_) => Cause::Usage(error.to_string()).into(),
            trim::Error::Snapshot(_) => Error::failed(error),
        })?;
        warnings.into_iter().try_for_each(|warning| self.tell(&Event::Warning(warning)))
    }

    fn time(&mut self, trace: &Path, passes: u32, slot: &mut Option<Replayer>) -> Result<()> {
        let (job, trace, fastest) = (self.job, Trace::open(trace)?, Fastest::default());
        let (last, timings) = (job.frames.last().map_or(0, |(_, last)| *last), Some(fastest.taker(job.frames.clone())));
        let mut replacements = replacements(&trace)?;
        let options = Options { gpu: job.gpu.clone(), repeats: passes > 1, timings, ..Options::default() };
        let replayer = slot.insert(Replayer::new(&trace, options)?);
        for _ in 0..passes {
            let mut records = trace.records();
            while let frame = records.frame()
                && frame <= last
                && let Some(record) = records.next()?
            {
                if let Record::Call(call) = &record {
                    self.progress.enter(frame, call.number, call.command);
                }
                replayer.play(&replacements.apply(record))?;
            }
            self.progress.leave();
            replayer.rewind()?;
            fastest.end_pass();
        }
        log(&slot.take().map(Replayer::finish).transpose()?.unwrap_or_default())?;
        self.tell(&Event::Timed(fastest.take()))
    }

    fn replay(&mut self, trace: &Path, slot: &mut Option<Replayer>) -> Result<()> {
        let (job, trace) = (self.job, Trace::open(trace)?);
        let is_chosen = |frame| is_within(&job.frames, frame);
        let last = job.frames.last().map_or(0, |(_, last)| *last);
        let summary = trace.summary()?;
        let mut replacements = replacements(&trace)?;
        let count = |command: Command| {
            summary.calls_by_command.iter().find(|(name, _)| name == command.name()).map_or(0, |(_, count)| *count)
        };
        // Only with one of these can submitted work wait for a later call. Most traces have none, and need no prescan.
        let may_release_work = count(Command::SetEvent) + count(Command::SignalSemaphore) > 0
            || count(Command::GetDeviceQueue) + count(Command::GetDeviceQueue2) > 1;
        let prescan = match job.task {
            Task::Probe(_) => None,
            _ if may_release_work || count(Command::QueuePresentKHR) == 0 => Some(Prescan::of(&trace, last)?),
            _ => None,
        };
        let may_wait = prescan.as_ref().is_none_or(|prescan| !prescan.waits_for_later_calls);
        let written = prescan.filter(|prescan| !prescan.has_pictures).map(|prescan| prescan.written(is_chosen));
        let (plan, omitted) = match &job.task {
            Task::Probe(plan) => (Some(plan), &[][..]),
            Task::Omit(calls) => (None, &calls[..]),
            _ => (written.as_ref(), &[][..]),
        };
        let mut probing = plan.map(|plan| (Prober::new(plan), Seen { plan, folder: self.folder, spans: Vec::new() }));

        let pictured = if matches!(job.task, Task::Probe(_)) { Vec::new() } else { job.frames.clone() };
        let pictures = Some(Rc::new(move |frame| is_within(&pictured, frame)) as _);
        let replayer =
            slot.insert(Replayer::new(&trace, Options { gpu: job.gpu.clone(), pictures, ..Options::default() })?);
        let screen = replayer.screen().clone();
        let (mut records, mut frame, mut started) = (trace.records(), 1, Instant::now());
        // What follows the trace's last frame is the program's own cleaning up, which a driver can get wrong too.
        while frame <= last || last >= summary.frames() {
            let Some(record) = records.next()? else { break };
            let record = replacements.apply(record);
            match &record {
                Record::Call(call) if call.implied => {}
                Record::Call(call) if omitted.binary_search(&call.number).is_ok() => continue,
                Record::Call(call) => self.progress.enter(frame.min(last), call.number, call.command),
                _ => {}
            }
            match &mut probing {
                Some((prober, seen)) => prober.play(&record, replayer, seen)?,
                None => replayer.play(&record)?,
            }
            if let Record::FrameEnd(_) = record {
                // The clock stops while pictures are hashed, so the device should not be at work then.
                if may_wait {
                    screen.flush().map_err(|error| error.at(*replayer.position()))?;
                }
                self.tell(&Event::Frame { milliseconds: started.elapsed().as_secs_f64() * 1000.0 })?;
                self.take_pictures(&screen)?;
                (frame, started) = (frame + 1, Instant::now());
            }
        }
        if let Some((prober, mut seen)) = probing {
            prober.finish(replayer, &mut seen)?;
            self.tell_spans(seen)?;
        }
        self.progress.leave();
        let report = slot.take().map(Replayer::finish).transpose()?.unwrap_or_default();
        if frame == 1 {
            self.tell(&Event::Frame { milliseconds: started.elapsed().as_secs_f64() * 1000.0 })?;
        }
        log(&report)?;
        screen.flush()?;
        self.take_pictures(&screen)
    }

    fn take_pictures(&mut self, screen: &Screen) -> Result<()> {
        while let Some(mut shown) = screen.next_picture()? {
            self.latest = (shown.frame, if self.latest.0 == shown.frame { self.latest.1 + 1 } else { 1 });
            let output = Output::Frame(self.latest.0, self.latest.1);
            let hash = vkreplay_formats::picture::hash(shown.format, &mut shown.texels);
            let path = picture_path(self.folder, hash);
            if self.known.get(&output) != Some(&hash) && self.pictures_saved < self.job.most_pictures && !path.exists()
            {
                fs::write(path, Picture::of(&shown).to_png().map_err(unwritable)?).map_err(unwritable)?;
                self.pictures_saved += 1;
            }
            self.tell(&Event::Hash(output, hash))?;
        }
        Ok(())
    }

    fn tell_spans(&mut self, Seen { plan, mut spans, .. }: Seen) -> Result<()> {
        if let Task::Probe(_) = self.job.task {
            return spans.into_iter().try_for_each(|(index, outputs)| self.tell(&Event::Probed(index, outputs)));
        }
        // A resource's hash covers all that it held, in the order of submission.
        spans.sort_by_key(|(index, _)| *index);
        let mut hashes = HashMap::<Output, u64>::new();
        for (target, probed) in spans.iter().flat_map(|(index, outputs)| plan.spans[*index].targets.iter().zip(outputs))
        {
            if let Some(after) = probed.after {
                let hash = hashes.entry(target.output()).or_default();
                *hash = xxh3_64_with_seed(&after.to_le_bytes(), *hash);
            }
        }
        hashes.into_iter().try_for_each(|(output, hash)| self.tell(&Event::Hash(output, hash)))
    }
}

/// What a prober has found.
struct Seen<'a> {
    plan: &'a Plan,
    folder: &'a Path,
    spans: Vec<(usize, Vec<Probed>)>,
}

impl Observer for Seen<'_> {
    fn contents(&mut self, bytes: &[u8]) -> Result<u64> {
        let hash = xxh3_64(bytes);
        if self.plan.keeps_contents && !contents_path(self.folder, hash).exists() {
            fs::write(contents_path(self.folder, hash), bytes).map_err(unwritable)?;
        }
        Ok(hash)
    }

    fn span(&mut self, index: usize, outputs: Vec<Probed>) -> Result<()> {
        self.spans.push((index, outputs));
        Ok(())
    }
}

fn replacements(trace: &Trace) -> Result<Replacements> {
    Replacements::from_environment(trace).map_err(|error| Cause::Usage(error.to_string()).into())
}

fn log(report: &Report) -> Result<()> {
    for (kind, lines) in [("adapted", &report.adaptations), ("warning", &report.warnings)] {
        lines.iter().try_for_each(|line| writeln!(io::stderr(), "{kind}: {line}")).map_err(unwritable)?;
    }
    Ok(())
}

fn unwritable(cause: io::Error) -> Error {
    Cause::Usage(format!("cannot write a replay's results ({cause}); check that TMPDIR has room")).into()
}
