//! How a replay or a test came out, and where.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// In the order of a report: failures first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Crash,
    Hang,
    /// The driver lost the device or gave an error.
    Failed,
    Mismatch,
    Slow,
    UnexpectedPass,
    NoBaseline,
    /// The trace or its baseline cannot be read or written.
    #[default]
    Error,
    /// No shard that was merged has a result for it.
    NotRun,
    /// It failed, and passed when it was run again.
    Flaky,
    ExpectedFailure,
    Unsupported,
    Skipped,
    Updated,
    Pass,
}

impl Status {
    pub fn is_failure(self) -> bool {
        self < Self::Flaky
    }

    pub fn is_skip(self) -> bool {
        matches!(self, Self::Unsupported | Self::Skipped)
    }
}

impl Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let name = serde_json::to_value(self).map_err(|_| fmt::Error)?;
        out.pad(name.as_str().unwrap_or_default())
    }
}

/// The call that a replay was in when it ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub frame: u64,
    pub call: u64,
    pub command: String,
}

impl Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "frame {}, call {} ({})", self.frame, self.call, self.command)
    }
}
