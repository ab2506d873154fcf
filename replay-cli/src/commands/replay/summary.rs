//! What a replay prints when it ends.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;
use vkreplay_formats::container::Ending;
use vkreplay_model::text::safe;
use vkreplay_replay::Report;

use super::pictures::{Pictures, Verification};
use crate::input::Input;
use crate::{exit, terminal};

#[derive(Default, Serialize)]
pub struct Summary {
    trace: String,
    pub devices: Vec<String>,
    pub recording_threads: usize,
    /// In the trace.
    pub frames: u64,
    calls: u64,
    complete: bool,
    loops: usize,
    /// Over all passes.
    pub frames_played: u64,
    /// The user closed the window before the end.
    pub stopped: bool,
    /// Of the frames alone.
    seconds: f64,
    frames_per_second: f64,
    pub loop_seconds: Vec<f64>,
    /// The median of the passes after the first, which pays for what a driver does at first use.
    steady_seconds: Option<f64>,
    /// With loading, restoring and cleaning up.
    total_seconds: f64,
    verify: Option<Verification>,
    screenshots: Option<Vec<String>>,
    pub renderdoc: Option<String>,
    adaptations: Vec<String>,
    /// Those of the adaptations that may change the picture.
    may_differ: Vec<String>,
    #[serde(skip)]
    details: Vec<String>,
    counts: BTreeMap<&'static str, u64>,
    warnings: Vec<String>,
}

fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Summary {
    pub fn new(input: &Input, contents: &vkreplay_formats::Summary) -> Self {
        let complete = contents.ending == Ending::Complete;
        Self {
            trace: input.name.clone(),
            frames: contents.frames(),
            calls: contents.calls,
            complete,
            ..Self::default()
        }
    }

    pub fn finish(&mut self, report: Report, pictures: Pictures, total: Duration) {
        (self.loops, self.seconds) = (self.loop_seconds.len(), self.loop_seconds.iter().sum());
        self.frames_per_second = if self.seconds > 0.0 { self.frames_played as f64 / self.seconds } else { 0.0 };
        let mut later = self.loop_seconds.get(1..).unwrap_or_default().to_vec();
        later.sort_by(f64::total_cmp);
        self.steady_seconds = later.get(later.len() / 2).copied();
        self.total_seconds = total.as_secs_f64();
        (self.verify, self.screenshots) = (pictures.verification, pictures.written);
        (self.adaptations, self.counts, self.warnings) = (report.adaptations, report.counts, report.warnings);
        (self.may_differ, self.details) = (report.may_differ, report.details);
        if self.screenshots.as_ref().is_some_and(Vec::is_empty) {
            self.warnings.push("no screenshot was written, as those frames have no picture".into());
        }
    }

    pub fn has_mismatches(&self) -> bool {
        self.verify.as_ref().is_some_and(|verify| verify.frames_mismatched > 0)
    }

    /// What may change the picture comes first.
    fn print_adaptations(&self, out: &mut impl Write, verbose: bool) -> io::Result<()> {
        self.may_differ.iter().try_for_each(|line| writeln!(out, "May differ: {line}"))?;
        let exact = self.adaptations.iter().filter(|line| !self.may_differ.contains(line));
        let (shown, counted): (Vec<_>, Vec<_>) = exact.partition(|line| verbose || !self.details.contains(line));
        shown.iter().try_for_each(|line| writeln!(out, "Adapted: {line}"))?;
        match counted.len() as u64 {
            0 => Ok(()),
            count => {
                writeln!(out, "Adapted: {} that no result depends on (--verbose lists all)", plural(count, "detail"))
            }
        }
    }

    pub fn print(&self, json: bool, verbose: bool) -> io::Result<()> {
        self.warnings.iter().for_each(|warning| exit::say(format_args!("warning: {warning}")));
        if json {
            return terminal::print_json(self);
        }
        let out = &mut io::stdout().lock();
        write!(out, "Replayed {}", plural(self.frames_played, "frame"))?;
        if self.loops > 1 {
            write!(out, " in {} passes", self.loops)?;
        }
        if !self.devices.is_empty() {
            write!(out, " on {}", safe(&self.devices.join(" and ")))?;
        }
        let stopped = if self.stopped { ", until the window was closed" } else { "" };
        writeln!(out, ": {:.3} s, {:.1} frames a second{stopped}.", self.seconds, self.frames_per_second)?;
        if let (Some(first), Some(steady)) = (self.loop_seconds.first(), self.steady_seconds) {
            writeln!(out, "A steady pass takes {:.3} ms; the first took {:.3} ms.", steady * 1e3, first * 1e3)?;
        }
        self.print_adaptations(out, verbose)?;
        self.counts.iter().try_for_each(|(what, count)| writeln!(out, "  {count} {what}"))?;
        match self.screenshots.as_deref().unwrap_or_default() {
            [] => {}
            [only] => writeln!(out, "Wrote {}.", safe(only))?,
            all @ [first, .., last] => {
                writeln!(out, "Wrote {} screenshots, {} to {}.", all.len(), safe(first), safe(last))?
            }
        }
        self.renderdoc.iter().try_for_each(|file| writeln!(out, "Wrote {}.", safe(file)))?;
        let Some(verify) = &self.verify else { return Ok(()) };
        let checked = plural(verify.frames_checked, "frame");
        if verify.frames_mismatched == 0 {
            return writeln!(out, "Verified {checked}: identical to the capture.");
        }
        let listed: Vec<_> = verify.mismatched.iter().take(20).map(u64::to_string).collect();
        let more = if verify.mismatched.len() > listed.len() { ", …" } else { "" };
        let (count, listed) = (verify.frames_mismatched, listed.join(", "));
        writeln!(out, "Mismatch with the capture in {count} of {checked}: frame {listed}{more}.")
    }
}
