//! The smallest trace that still shows a fault, or that has one draw.
//!
//! [`bisect`](crate::bisect) names the draw. Its frame is trimmed, and the draw is cut out of that. A cut counts only if
//! the good side replays it and the bad side shows the fault. If it does not, more is kept: earlier commands of the
//! command buffer, then the frame, then the earlier frames. A cut that counts then loses the contents that its draws
//! cannot reach, and those of the attachments away from the difference, for as long as it still counts.

mod cuts;
mod trials;

use std::path::Path;

use serde::Serialize;
use vkreplay_formats::Trace;

use self::cuts::Cuts;
use self::trials::{Trial, Trials};
use crate::bisect::{Finding, Options, bisect};
use crate::cut::{Cut, Shown};
use crate::frame::{Frame, Moment, Reader};
use crate::probe::Target;
use crate::session::Session;
use crate::text::{counted, shown};
use crate::{Error, Status, trim};

/// Larger ones would take minutes.
const MOST_RECOMPRESSED_BYTES: u64 = 16 << 20;

#[derive(Default, Serialize)]
pub struct Reduced {
    /// In the original trace.
    pub frame: u64,
    pub draw: Option<u64>,
    /// What the bad side shows, as `bisect` says it. Both are `None` for a chosen draw.
    pub status: Option<Status>,
    pub message: Option<String>,
    pub output: String,
    pub bytes: u64,
    /// Those of the frame alone, as `trim` cuts it.
    pub frame_bytes: u64,
    /// What the new trace has.
    pub frames: u64,
    pub draws: u64,
    /// The image that it presents, if that is the draw's output.
    pub picture: Option<String>,
    pub notes: Vec<String>,
}

pub enum Goal {
    /// What differs between the two sides.
    Fault,
    /// A frame and a draw, on the good side.
    Draw(u64, u64),
}

/// The folder of `options` is not used. `output` must not be the trace.
pub fn reduce(
    path: &Path,
    goal: Goal,
    options: &Options,
    output: &Path,
    announce: &(dyn Fn(&str) + Sync),
) -> Result<Reduced, Error> {
    let trace = Trace::open(path).map_err(|cause| Error::Usage(format!("{}: {cause}", shown(path))))?;
    let folder = tempfile::Builder::new().prefix(".vkreplay").tempdir_in(crate::files::parent(output));
    let folder = folder.map_err(|cause| Error::unwritable(output, cause))?;
    let options = &Options { folder: folder.path().to_owned(), ..options.clone() };
    let (finding, frame, draw) = match goal {
        Goal::Draw(frame, draw) => {
            Frame::read(&trace, frame)?.step_of_draw(draw)?;
            (None, frame, Some(draw))
        }
        Goal::Fault => {
            let finding = bisect(path, options, announce)?;
            let (frame, draw) = suspect(&trace, &finding)?;
            (Some(finding), frame, draw)
        }
    };
    let trials = Trials::new(options, finding.as_ref(), announce)?;
    announce(&format!("cutting out frame {frame}"));
    let whole = trials.trim(path, frame, frame)?;
    let mut reduced = Reduced { frame, draw, frame_bytes: whole.bytes, ..Reduced::default() };
    let mut best = draw.map(|draw| of_draw(&trials, &whole, draw, &mut reduced)).transpose()?.flatten();
    if let Some(best) = &mut best {
        best.warnings.extend(whole.warnings);
    } else if let Some(finding) = &finding {
        reduced.notes.extend(
            draw.map(|_| {
                "the fault does not show in a part of its command buffer, so whole frames are kept".to_owned()
            }),
        );
        best = of_frames(&trials, (path, &trace), whole, (frame, finding.last_frame.max(frame)))?;
    }
    let best = best.ok_or_else(|| {
        Error::Failed(
            "no cut of the trace shows the fault; it may come and go, or need the program's own cleaning up".to_owned(),
        )
    })?;

    let new = Trace::open(&best.path)?;
    let mut reader = Reader::new(&new)?;
    (reduced.frames, reduced.output) = (reader.frames(), output.to_string_lossy().into_owned());
    for frame in 1..=reduced.frames {
        reduced.draws += reader.read(frame)?.draws().count() as u64;
    }
    reduced.notes.extend(best.warnings);
    (reduced.status, reduced.message) = finding.map(|finding| (finding.status, finding.message)).unzip();
    if best.bytes > MOST_RECOMPRESSED_BYTES || trim::recompress(&new, output).is_err() {
        std::fs::rename(&best.path, output).map_err(|cause| Error::unwritable(output, cause))?;
    }
    Ok(Reduced { bytes: output.metadata().map_or(best.bytes, |file| file.len()), ..reduced })
}

/// The frame to keep, and the draw. For a pipeline that cannot be made, that is the first draw with it.
fn suspect(trace: &Trace, finding: &Finding) -> Result<(u64, Option<u64>), Error> {
    if finding.status == Status::Pass {
        return Err(Error::Usage("the two sides give the same output, so there is nothing to reduce".to_owned()));
    }
    let mut reader = Reader::new(trace)?;
    let first = finding.frame.unwrap_or(finding.last_frame).clamp(1, reader.frames());
    if let Some(place) =
        finding.place.as_ref().filter(|place| finding.draw.is_none() && place.command.contains("Pipelines"))
    {
        for number in first..=reader.frames() {
            let mut steps = reader.read(number)?.steps.iter();
            if let Some(step) = steps.find(|step| step.pipeline.as_ref().is_some_and(|it| it.created == place.call)) {
                return Ok((number, step.draw));
            }
        }
    }
    Ok((first, finding.draw))
}

fn of_frames(
    trials: &Trials,
    (path, trace): (&Path, &Trace),
    alone: Trial,
    (frame, last): (u64, u64),
) -> Result<Option<Trial>, Error> {
    let last = last.min(trace.summary()?.frames());
    let mut ranges = vec![(frame, frame), (frame, last), (frame.saturating_sub(1).max(1), last), (1, last)];
    ranges.dedup();
    let mut alone = Some(alone);
    for (first, last) in ranges {
        (trials.announce)(&format!("trying frames {first} to {last}"));
        let trial = alone.take().map_or_else(|| trials.trim(path, first, last), Ok)?;
        if let Some(trial) = trials.judge(trial)? {
            return Ok(Some(trial));
        }
    }
    Ok(None)
}

/// `whole` is the draw's frame.
fn of_draw(trials: &Trials, whole: &Trial, draw: u64, reduced: &mut Reduced) -> Result<Option<Trial>, Error> {
    let trace = Trace::open(&whole.path)?;
    let cuts = Cuts::new(&trace, draw, trials.finding.and_then(|finding| finding.target))?;
    let Some((start, mut cut, mut best)) = shortest(trials, whole, &cuts)? else { return Ok(None) };
    if let Some(reach) = cuts.reach(start)? {
        (trials.announce)("leaving out the contents that it cannot reach");
        let narrow = Cut { reach: Some(reach), ..cut.clone() };
        if let Some(trial) = trials.attempt(whole, &narrow)?.filter(|trial| trial.hashes == best.hashes) {
            (cut, best) = (narrow, trial);
        }
    }
    let is_mismatch = trials.finding.is_some_and(|finding| finding.status == Status::Mismatch);
    let pictures = best.pictures.take().filter(|_| is_mismatch);
    if trials.finding.is_none() {
        check_output(trials, whole, &cuts, &best)?;
    } else if let Some(crop) = cuts.crop(start, pictures.clone()).filter(|_| !is_mismatch || pictures.is_some()) {
        (trials.announce)("leaving out what earlier draws left in the attachments");
        // A picture with its surroundings says more, so they go only if that saves much.
        let is_worth_it = |trial: &Trial| trial.bytes < best.bytes / 10 * 9 && !trial.is_blank;
        if let Some(trial) = trials.attempt(whole, &Cut { crop: Some(crop), ..cut.clone() })?.filter(is_worth_it) {
            reduced.notes.push(format!(
                "the attachments start cleared{}",
                if is_mismatch { ", except around the difference" } else { "" }
            ));
            best = trial;
        }
    }
    match cut.shown.filter(|shown| shown.surface.is_some()) {
        Some(shown) => {
            reduced.picture = Some(Target::Image(shown.image).to_string());
            reduced.notes.extend(
                shown.is_of_bytes().then(|| "the picture shows the output's bytes as red, green and blue".to_owned()),
            );
        }
        None => reduced
            .notes
            .push("it shows no picture, so `test` judges it by the buffers and images that it writes".to_owned()),
    }
    Ok(Some(best))
}

/// The latest step to start at with which the cut counts.
fn shortest(trials: &Trials, whole: &Trial, cuts: &Cuts) -> Result<Option<(usize, Cut, Trial)>, Error> {
    let starts = cuts.starts();
    let attempt = |index: usize| {
        (trials.announce)(&format!("trying {}", counted(cuts.draws_from(starts[index]).len(), "draw")));
        let cut = cuts.plain(starts[index]);
        // A picture lacks the alpha and the lowest bits of the output.
        let exact = cut
            .shown
            .filter(|shown| shown.surface.is_some() && trials.finding.is_some_and(|it| it.status == Status::Mismatch));
        let exact = exact.map(|shown| Cut { shown: Some(Shown { surface: None, ..shown }), ..cut.clone() });
        for cut in [cut].into_iter().chain(exact) {
            if let Some(trial) = trials.attempt(whole, &cut)? {
                return Ok(Some((starts[index], cut, trial)));
            }
        }
        Ok::<_, Error>(None)
    };
    let (mut fails, mut works) = (0, starts.len() - 1);
    if let found @ Some(_) = attempt(0)? {
        return Ok(found);
    }
    let Some(mut best) = (works > 0).then(|| attempt(works)).transpose()?.flatten() else { return Ok(None) };
    while works - fails > 1 {
        // A fault that needs more than its draw most often needs the one before.
        let middle = if fails == 0 { 1 } else { fails.midpoint(works) };
        match attempt(middle)? {
            Some(found) => (best, works) = (found, middle),
            None => fails = middle,
        }
    }
    Ok(Some(best))
}

/// With no fault to go by, the draw must write the same alone as it does in its frame.
fn check_output(trials: &Trials, whole: &Trial, cuts: &Cuts, alone: &Trial) -> Result<(), Error> {
    let Some((view, aspect)) = &cuts.output else { return Ok(()) };
    let read = |path: &Path, frame: &Frame, step: usize| {
        let Some(image) = frame.object(view.image.id, step).and_then(|image| image.view()) else { return Ok(None) };
        let (view, moment) = (crate::frame::View { range: view.range, ..image }, Moment::After(step));
        let Ok(image) = frame.texels(&view, *aspect, view.range.base_mip_level, moment) else { return Ok(None) };
        let mut found = None;
        Session::new(path, 1, &trials.options.good, trials.options.timeout)?.read(
            &[frame.span(moment, Target::Image(image))],
            |_, bytes| {
                found = bytes;
                Ok(())
            },
        )?;
        Ok::<_, Error>(found)
    };
    let cut = Frame::read(&Trace::open(&alone.path)?, 1)?;
    match read(&whole.path, &cuts.frame, cuts.step)?.zip(read(&alone.path, &cut, cut.step_of_draw(1)?)?) {
        Some((in_frame, alone)) if in_frame != alone => Err(Error::Failed(
            "the draw gives another output alone than in its frame; cut the frame with `vkreplay trim`".to_owned(),
        )),
        _ => Ok(()),
    }
}
