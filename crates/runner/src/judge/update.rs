//! Writing a baseline. It takes two replays, so that what changes by itself is known before it raises an alarm.

use super::Judge;
use super::compare::{NOTHING_TO_JUDGE, abridged, frame_list, unsteady};
use crate::baseline::{Baseline, Maker, Output};
use crate::text::{counted, shown};
use crate::{Case, Error, Picture, Status};

impl Judge<'_> {
    pub(super) fn update(&self, old: Option<Baseline>) -> Result<Case, Error> {
        let first = self.replay(Vec::new(), usize::MAX, false)?;
        if first.ending.status().is_some() {
            return Ok(self.describe(&first, None));
        }
        // A limit on slowdown is tested on a quiet machine, so its baseline must come from one.
        let is_timed = self.entry.settings.max_slowdown.is_some();
        let most_pictures = if self.tolerance.is_exact() { 0 } else { usize::MAX };
        let second = self.replay(first.hashes.clone().into_iter().collect(), most_pictures, is_timed)?;
        let case = Case { runs: 2, ..self.describe(&second, None) };
        if case.status != Status::Pass {
            return Ok(case);
        }

        let (frames, others): (Vec<_>, Vec<_>) = unsteady(&first, &second).partition(|output| output.frame().is_some());
        let baseline = Baseline {
            hashes: first
                .hashes
                .iter()
                .map(|(output, hash)| (*output, (!others.contains(output)).then_some(*hash)))
                .collect(),
            trace_bytes: Some(self.trace_bytes),
            run_milliseconds: Some((second.seconds * 1000.0) as u64),
            frame_milliseconds: case.frame_times.as_ref().map(|times| times.median),
            made_by: Some(Maker { driver: self.device.to_string(), variables: self.run.options.variables.clone() }),
        };
        let judged = baseline.hashes.values().flatten().count();
        if judged == 0 {
            return Ok(Case { status: Status::Error, message: NOTHING_TO_JUDGE.to_owned(), ..case });
        }
        let (mut status, mut message) = (Status::Pass, "the baseline is up to date".to_owned());
        if is_timed || !old.is_some_and(|old| self.still_holds(&old, &baseline)) {
            baseline.write(&self.folder, |hash| first.picture(hash))?;
            (status, message) = (Status::Updated, format!("{} in {}", counted(judged, "output"), shown(&self.folder)));
        }
        if !others.is_empty() {
            let others = abridged(others.iter().map(Output::to_string));
            message += &format!("; not judged, for changing from run to run: {others}");
        }
        let frames = frame_list(
            frames
                .into_iter()
                .filter(|frame| !first.is_near(&second, *frame, self.tolerance))
                .filter_map(Output::frame),
        );
        if !frames.is_empty() {
            status = Status::Flaky;
            message += &format!("; two runs differ in frames {frames}, so give it a tolerance or other frames");
        }
        Ok(Case { status, message, ..case })
    }

    /// Whether writing `new` would only put noise in the times before a reviewer.
    fn still_holds(&self, old: &Baseline, new: &Baseline) -> bool {
        let is_near = |(old, new): (u64, u64)| old.max(new) <= old.min(new).saturating_mul(2).saturating_add(2000);
        let has_picture =
            |output: &Output| output.frame().is_none() || Picture::read(&self.folder.join(output.png_name())).is_ok();
        (&old.hashes, old.trace_bytes) == (&new.hashes, new.trace_bytes)
            && old.run_milliseconds.zip(new.run_milliseconds).is_some_and(is_near)
            && old.hashes.keys().all(has_picture)
    }
}
