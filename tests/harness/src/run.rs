//! What a finished process left, and assertions about it.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::ExitStatus;
use std::{fmt, fs};

/// A picture that reached the X server.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame {
    pub width: u32,
    pub height: u32,
    pub hash: u64,
}

impl Frame {
    pub(crate) fn read_log(path: &Path) -> Vec<Self> {
        let parse = |line: &str| {
            let (width, rest) = line.split_once('x')?;
            let (height, hash) = rest.strip_suffix('\n')?.split_once(' ')?;
            let hash = u64::from_str_radix(hash, 16).ok()?;
            Some(Self { width: width.parse().ok()?, height: height.parse().ok()?, hash })
        };
        fs::read_to_string(path).unwrap_or_default().split_inclusive('\n').map_while(parse).collect()
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}x{} {:016x}", self.width, self.height, self.hash)
    }
}

/// A finished process. The assertions chain, and print the command and its output when they fail.
#[derive(Clone)]
pub struct Run {
    pub command_line: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// What the witness saw; empty without [`Lab::x11`](crate::Lab::x11).
    pub frames: Vec<Frame>,
}

impl Run {
    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits_with(0)
    }

    #[track_caller]
    pub fn exits_with(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "expected exit code {code}\n{self}");
        assert!(
            !["panicked at", "internal error"].iter().any(|text| self.stderr.contains(text)),
            "a panic reached the user\n{self}"
        );
        self
    }

    /// Asserts that standard error has `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "expected {text:?} on standard error\n{self}");
        self
    }

    /// Asserts that standard output has `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "expected {text:?} on standard output\n{self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("standard output is not JSON: {error}\n{self}"),
        }
    }

    /// The VUID of each error from the validation layer; empty without [`Lab::validated`](crate::Lab::validated).
    pub fn validation_errors(&self) -> BTreeSet<String> {
        let reports = self.stderr.split("Validation Error: [").skip(1);
        reports.filter_map(|report| Some(report.split_once(']')?.0.trim().to_owned())).collect()
    }
}

impl fmt::Display for Run {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const LINES_AT_EACH_END: usize = 20;
        writeln!(out, "$ {}\n{}, {} frames on screen", self.command_line, self.status, self.frames.len())?;
        for (stream, text) in [("out", &self.stdout), ("err", &self.stderr)] {
            let count = text.lines().count();
            for (index, line) in text.lines().enumerate() {
                if index < LINES_AT_EACH_END || index + LINES_AT_EACH_END >= count {
                    writeln!(out, "{stream}| {line:.400}")?;
                } else if index == LINES_AT_EACH_END {
                    writeln!(out, "{stream}| ...")?;
                }
            }
        }
        Ok(())
    }
}
