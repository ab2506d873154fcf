//! One replay against a baseline.

use super::advice::suggest;
use super::{Judge, PICTURED};
use crate::baseline::{Baseline, Output};
use crate::results::{Mismatch, Pictures};
use crate::text::{counted, shown};
use crate::worker::Replayed;
use crate::{Case, Error, FrameTimes, Picture, Status};

impl Judge<'_> {
    /// All that can be said of a replay without a baseline.
    pub(super) fn describe(&self, replayed: &Replayed, baseline_median: Option<f64>) -> Case {
        let status = replayed.ending.status();
        Case {
            status: status.unwrap_or(Status::Pass),
            message: status.map(|_| replayed.ending.to_string()).unwrap_or_default(),
            runs: 1,
            place: replayed.ending.place().cloned(),
            frame_times: FrameTimes::of(&replayed.frame_milliseconds, baseline_median),
            log: replayed.log.clone(),
            ..Case::default()
        }
    }

    pub(super) fn compare(&self, replayed: &Replayed, baseline: Option<&Baseline>) -> Result<Case, Error> {
        let mut case = self.describe(replayed, baseline.and_then(|baseline| baseline.frame_milliseconds));
        if let Some(baseline) = baseline {
            case.mismatches = self.mismatches(replayed, baseline)?;
            case.suggestion = suggest(&case.mismatches).filter(|_| case.status == Status::Pass);
            case.baseline_driver = baseline.made_by.as_ref().map(|maker| maker.driver.clone());
        }
        if case.status == Status::Pass {
            (case.status, case.message) = match baseline {
                Some(baseline) => self.finding(&case, replayed, baseline),
                None => (Status::NoBaseline, format!("{} is missing; write it with --update", shown(&self.folder))),
            };
        }
        Ok(Case { commands: self.commands(&case, baseline), ..case })
    }

    fn finding(&self, case: &Case, replayed: &Replayed, baseline: &Baseline) -> (Status, String) {
        if !case.mismatches.is_empty() {
            let is_other_trace = baseline.trace_bytes.is_some_and(|bytes| bytes != self.trace_bytes);
            let hint = if is_other_trace { "; the trace is not the one that the baseline was made from" } else { "" };
            let advice = case.suggestion.map(|it| format!("; it passes with {it}")).unwrap_or_default();
            return (Status::Mismatch, format!("{}{advice}{hint}", summary(case)));
        }
        if let Some(output) = replayed.hashes.keys().find(|output| !baseline.hashes.contains_key(output)) {
            return (Status::NoBaseline, format!("the baseline has no {output}; write it anew with --update"));
        }
        if replayed.hashes.keys().all(|output| baseline.hashes[output].is_none()) {
            return (Status::Error, NOTHING_TO_JUDGE.to_owned());
        }
        let times = case.frame_times.as_ref();
        match times.and_then(FrameTimes::slowdown).zip(self.entry.settings.max_slowdown) {
            Some((slowdown, limit)) if slowdown > limit => (
                Status::Slow,
                format!("the median frame takes {slowdown:.0}% longer than the baseline's; the limit is {limit}%"),
            ),
            _ => (Status::Pass, String::new()),
        }
    }

    fn mismatches(&self, replayed: &Replayed, baseline: &Baseline) -> Result<Vec<Mismatch>, Error> {
        let is_chosen = |frame| vkreplay_debugger::is_within(&self.frames, frame);
        let mut mismatches = Vec::new();
        for (&output, &expected) in baseline.hashes.iter().filter(|(output, _)| output.frame().is_none_or(is_chosen)) {
            let actual = replayed.hashes.get(&output).copied();
            let was_cut_off = actual.is_none() && replayed.ending.status().is_some();
            let Some(expected) = expected.filter(|expected| actual != Some(*expected) && !was_cut_off) else {
                continue;
            };
            let difference =
                replayed.picture_of(output).and_then(|it| self.expected(output)?.difference(&it, self.tolerance));
            if difference.is_none_or(|difference| !self.tolerance.allows(&difference)) {
                let (expected, actual) = (format!("{expected:016x}"), actual.map(|hash| format!("{hash:016x}")));
                let (name, frame, pictures) = (output.to_string(), output.frame(), Pictures::default());
                mismatches.push((output, Mismatch { output: name, frame, expected, actual, difference, pictures }));
            }
        }
        let mut by_size = Vec::from_iter(&mut mismatches);
        by_size.sort_by(|(_, one), (_, other)| one.worst_first(other));
        for (output, mismatch) in by_size.into_iter().take(self.run.options.report.map_or(0, |_| PICTURED)) {
            if let Some(actual) = replayed.picture_of(*output) {
                mismatch.pictures = self.pictures(self.expected(*output).as_ref(), &actual)?;
            }
        }
        Ok(mismatches.into_iter().map(|(_, mismatch)| mismatch).collect())
    }

    fn expected(&self, output: Output) -> Option<Picture> {
        Picture::read(&self.folder.join(output.png_name())).ok()
    }

    fn pictures(&self, expected: Option<&Picture>, actual: &Picture) -> Result<Pictures, Error> {
        let store = |picture: Option<&Picture>| {
            self.run.options.report.zip(picture).map(|(report, picture)| report.add(picture))
        };
        let marked = expected.and_then(|expected| expected.marked(actual, self.tolerance));
        Ok(Pictures {
            expected: store(expected).transpose()?,
            actual: store(Some(actual)).transpose()?,
            difference: store(marked.as_ref()).transpose()?,
        })
    }
}

pub(super) const NOTHING_TO_JUDGE: &str = "there is nothing to judge: these frames show no picture, and the device writes nothing that is the same in two runs";

/// Such as `frame 3 differs in 4 of 4096 pixels, by up to ΔE 9.0`.
fn summary(case: &Case) -> String {
    let mismatches = &case.mismatches[..];
    match mismatches {
        [Mismatch { output, actual: None, .. }] => format!("{output} was not produced"),
        [Mismatch { output, difference: Some(found), .. }] if found.changed > 0 => {
            format!("{output} differs in {found}")
        }
        [Mismatch { output, .. }] => format!("{output} differs"),
        [Mismatch { frame: None, .. }, ..] => {
            format!(
                "what the device wrote differs: {}",
                abridged(mismatches.iter().map(|mismatch| mismatch.output.clone()))
            )
        }
        _ => {
            let frames = frame_list(mismatches.iter().filter_map(|mismatch| mismatch.frame));
            let worst = case.worst().and_then(|it| Some((&it.output, it.difference.filter(|it| it.changed > 0)?)));
            let worst = worst.map(|(output, found)| format!("; the worst is {output}, in {found}")).unwrap_or_default();
            format!("{} differ, in frames {frames}{worst}", counted(mismatches.len(), "picture"))
        }
    }
}

/// Frames in order, as ranges.
pub(super) fn frame_list(frames: impl Iterator<Item = u64>) -> String {
    let frames: Vec<u64> = frames.collect();
    abridged(frames.chunk_by(|earlier, later| later - earlier <= 1).map(|run| match (run[0], run[run.len() - 1]) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    }))
}

pub(super) fn abridged(mut items: impl Iterator<Item = String>) -> String {
    let shown = items.by_ref().take(8).collect::<Vec<_>>().join(", ");
    if items.next().is_some() { shown + " and more" } else { shown }
}

/// The outputs of `first` that `second` does not repeat.
pub(super) fn unsteady<'r>(first: &'r Replayed, second: &'r Replayed) -> impl Iterator<Item = Output> + 'r {
    first.hashes.iter().filter(|(output, hash)| second.hashes.get(output) != Some(hash)).map(|(output, _)| *output)
}
