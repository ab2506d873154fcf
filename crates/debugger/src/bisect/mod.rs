//! Finding the first draw whose output differs between two environments.
//!
//! Both sides are replayed as `test` would. If a picture differs, [`search`] looks at what the draws up to that frame
//! wrote. If the bad side does not get to the end, [`fatal`] looks for the draw without which it does.

mod contents;
mod fatal;
mod search;
mod shaders;
mod sides;

use std::path::Path;
use std::sync::PoisonError;
use std::time::Duration;

use vkreplay_formats::Trace;
use vkreplay_model::{Answer, Query};

pub use shaders::Shader;
use sides::{BAD, Bisection, GOOD, refusal};
pub use sides::{Finding, Options};

pub use crate::worker::Side;

use crate::Output;
use crate::text::shown;
use crate::worker::{DEFAULT_TIMEOUT, Ending, Job, Launch, Replayed};
use crate::{Difference, Error, Status};

pub fn bisect(path: &Path, options: &Options, announce: &(dyn Fn(&str) + Sync)) -> Result<Finding, Error> {
    let unreadable = |cause| Error::Usage(format!("{}: {cause}", shown(path)));
    let trace = Trace::open(path).map_err(unreadable)?;
    let frames = options.frames.of(&trace)?;
    let timeout = options.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let identify = |side: usize| {
        let Side { env, gpu } = [&options.good, &options.bad][side];
        let answer = Launch { env, timeout, patience: None }.identify(gpu.as_deref())?;
        answer.device.ok_or_else(|| refusal(side, &answer.ending))
    };
    let devices = [identify(GOOD)?, identify(BAD)?];
    let mut bisection = Bisection {
        path,
        trace,
        options,
        devices,
        timeouts: [timeout; 2],
        patience: None,
        logs: Default::default(),
        announce,
    };
    let mut finding = bisection.find(&frames)?;
    if let Some((frame, draw)) = finding.frame.zip(finding.draw)
        && let Answer::Found(bound) =
            vkreplay_model::inspect(&bisection.trace, &Query::new(frame, draw), |_| ()).map_err(unreadable)?
    {
        finding.shaders = shaders::save(&bisection.trace, (frame, draw), &options.folder)?;
        finding.bound = Some(bound);
    }
    for (what, log) in ["good_log", "bad_log"].into_iter().zip(&bisection.logs) {
        let log = log.lock().unwrap_or_else(PoisonError::into_inner).join("\n");
        if finding.status != Status::Pass && !log.is_empty() {
            bisection.save(&mut finding, (what, "txt"), (log + "\n").as_bytes())?;
        }
    }
    let [good, bad] = bisection.devices;
    Ok(Finding { good, bad, patience: bisection.patience, ..finding })
}

/// Replays another trace on both sides. Gives the two replays if the bad side has a fault of the kind that was found.
pub(crate) fn shows_again(path: &Path, options: &Options, found: &Finding) -> Result<Option<[Replayed; 2]>, Error> {
    let (trace, devices) = (Trace::open(path)?, [found.good.clone(), found.bad.clone()]);
    let job = Job { frames: vec![(1, trace.summary()?.frames())], most_pictures: usize::MAX, ..Job::default() };
    let (timeouts, patience) = ([options.timeout.unwrap_or(DEFAULT_TIMEOUT); 2], found.patience);
    let bisection =
        Bisection { path, trace, options, devices, timeouts, patience, logs: Default::default(), announce: &|_| () };
    let (good, bad) = (bisection.replay_whole(GOOD, &job)?, bisection.replay(BAD, &job)?);
    let shows = match bisection.differing(&good, &bad) {
        _ if found.status != Status::Mismatch => bad.ending.status() == Some(found.status),
        differing if differing.is_empty() => false,
        differing => {
            let unsteady = bisection.differing(&good, &bisection.replay_whole(GOOD, &job)?);
            differing.iter().any(|output| !unsteady.contains(output))
        }
    };
    Ok(shows.then_some([good, bad]))
}

fn size_note(output: Output, difference: &Difference) -> String {
    let tolerance = difference.least_tolerance().distance;
    let advice = format!("; --tolerance {tolerance} passes over this, and looks for a larger difference");
    format!("the picture of {output} differs in {difference}{}", if difference.visible == 0 { &advice } else { "" })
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
            self.timeouts[BAD] = self.timeouts[BAD].max(Duration::from_secs_f64(20.0 * good.seconds));
            self.patience = Some(Duration::from_secs(20) + 20 * good.slowest_call);
        }
        // Each side saves the first picture that is not the other's, to be measured.
        (job.known, job.most_pictures) = (good.hashes.clone().into_iter().collect(), job.most_pictures.max(1));
        let bad = self.replay(BAD, &job)?;
        if let Ending::Unsupported(_) | Ending::Refused(_) = bad.ending {
            return Err(refusal(BAD, &bad.ending));
        }

        // Each step in the search for a hang takes this long. By now both sides have shown how slow a call can be.
        self.patience = Some(Duration::from_secs(3) + 5 * good.slowest_call.max(bad.slowest_call));

        let has_ended_early = bad.ending.status().is_some();
        let mut differing = self.differing(&good, &bad);
        let (mut notes, mut picture_difference) = (Vec::new(), None);
        if !differing.is_empty() {
            if self.options.tolerance.is_exact() {
                job.known = bad.hashes.clone().into_iter().collect();
            }
            let (again, count) = (self.replay_whole(GOOD, &job)?, differing.len());
            let unsteady = self.differing(&good, &again);
            differing.retain(|output| unsteady.binary_search(output).is_err());
            picture_difference = differing.first().and_then(|output| {
                let expected = good.picture_of(*output).or_else(|| again.picture_of(*output))?;
                expected.difference(&bad.picture_of(*output)?, self.options.tolerance).filter(|it| it.changed > 0)
            });
            notes.extend(picture_difference.map(|difference| size_note(differing[0], &difference)));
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
                self.patience = None;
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
        Ok(Finding { picture_difference, ..finding })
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
        (finding.status, finding.last_frame) = (Status::Mismatch, last);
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
            if let [Some(good), Some(bad)] = self.replay_both(&job)?.map(|side| side.picture_of(output)) {
                self.save_pictures(&mut finding, &good, &bad, good.marked(&bad, self.options.tolerance))?;
            }
        }
        Ok(finding)
    }
}
