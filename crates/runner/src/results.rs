//! What a run found. This is the JSON that `--json` prints, that a report keeps and that `merge` reads.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::text::counted;
use crate::{Device, Difference, FrameTimes, Place, Shard, Status};

pub(crate) const VERSION: u32 = 1;

/// An output that is not as the baseline says.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Mismatch {
    /// As in the baseline, such as `frame 12` or `buffer 57`.
    pub output: String,
    pub frame: Option<u64>,
    pub expected: String,
    /// `None` if the replay did not produce it.
    pub actual: Option<String>,
    pub difference: Option<Difference>,
    /// Only for the worst few, and only with a report.
    pub pictures: Pictures,
}

impl Mismatch {
    /// Those that were not measured come last.
    pub(crate) fn worst_first(&self, other: &Self) -> Ordering {
        match (&self.difference, &other.difference) {
            (Some(one), Some(other)) => other.cmp_size(one),
            (one, other) => other.is_some().cmp(&one.is_some()),
        }
    }
}

/// Paths below the report's folder.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pictures {
    pub expected: Option<String>,
    pub actual: Option<String>,
    pub difference: Option<String>,
}

impl Pictures {
    pub(crate) fn each_mut(&mut self) -> [&mut Option<String>; 3] {
        [&mut self.expected, &mut self.actual, &mut self.difference]
    }
}

/// The settings with which a mismatch would pass.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Suggestion {
    pub tolerance: f64,
    pub outliers: f64,
}

impl Display for Suggestion {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "--tolerance {}", self.tolerance)?;
        if self.outliers > 0.0 { write!(out, " --outliers {}", self.outliers) } else { Ok(()) }
    }
}

/// Shell commands that find the draw behind a failure, from the folder where the run started.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commands {
    pub bisect: String,
    pub reduce: String,
}

/// The result of one trace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Case {
    pub name: String,
    pub status: Status,
    pub message: String,
    pub device: Option<Device>,
    /// The device and the driver that the baseline was made with, if it says.
    pub baseline_driver: Option<String>,
    pub seconds: f64,
    pub runs: u32,
    pub place: Option<Place>,
    /// In the order of the frames.
    pub mismatches: Vec<Mismatch>,
    pub suggestion: Option<Suggestion>,
    pub commands: Option<Commands>,
    pub frame_times: Option<FrameTimes>,
    /// A shell command that runs this trace alone, from the folder where the run started.
    pub reproduce: String,
    /// The end of what the replay and the driver printed.
    pub log: String,
}

impl Case {
    /// The earliest of its largest mismatches.
    pub fn worst(&self) -> Option<&Mismatch> {
        self.mismatches.iter().min_by(|one, other| one.worst_first(other))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub suite: String,
    pub shard: Option<Shard>,
    /// The names in the whole suite, by which `merge` notices a shard that is missing.
    pub suite_traces: BTreeSet<String>,
    /// Whether a flaky trace counts as a failure.
    pub fail_flaky: bool,
    pub seconds: f64,
    pub counts: BTreeMap<Status, usize>,
    /// Failures first.
    pub traces: Vec<Case>,
}

/// What a whole run comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    /// None failed, but the device cannot run some.
    PassedInPart,
    /// Every trace was skipped, which is not a pass.
    NothingRan,
    Failed,
}

impl Results {
    /// Orders and counts the traces.
    pub(crate) fn finish(mut self) -> Self {
        self.traces.sort_by(|one, other| (one.status, &one.name).cmp(&(other.status, &other.name)));
        self.counts.clear();
        self.traces.iter().for_each(|case| *self.counts.entry(case.status).or_default() += 1);
        self
    }

    pub fn fails(&self, status: Status) -> bool {
        status.is_failure() || status == Status::Flaky && self.fail_flaky
    }

    pub fn verdict(&self) -> Verdict {
        let any = |test: &dyn Fn(Status) -> bool| self.counts.keys().copied().any(test);
        // One shard may be left with nothing to run. Whether they all were is for `merge` to say.
        let is_part = self.shard.is_some_and(|shard| shard.of > 1);
        match () {
            () if any(&|status| self.fails(status)) => Verdict::Failed,
            () if !any(&|status| !status.is_skip()) && !is_part => Verdict::NothingRan,
            () if any(&|status| status == Status::Unsupported) => Verdict::PassedInPart,
            () => Verdict::Passed,
        }
    }

    /// Such as `3 traces: 1 mismatch, 2 pass`.
    pub fn summary(&self) -> String {
        let counts: Vec<_> = self.counts.iter().map(|(status, count)| format!("{count} {status}")).collect();
        let shard = self.shard.map(|shard| format!(" in shard {shard}")).unwrap_or_default();
        let colon = if counts.is_empty() { "" } else { ": " };
        format!("{}{shard}{colon}{}", counted(self.traces.len(), "trace"), counts.join(", "))
    }
}
