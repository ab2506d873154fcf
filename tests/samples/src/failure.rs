//! The two ways in which a sample ends early.

use std::fmt;

#[derive(Debug)]
pub enum Failure {
    /// The device cannot run the sample.
    Lacks(String),
    /// The sample ran and got a wrong result, or the machine is not set up for it.
    Wrong(String),
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Lacks(what) => write!(out, "this device lacks {what}"),
            Self::Wrong(what) => out.write_str(what),
        }
    }
}

impl std::error::Error for Failure {}

/// Refuses the device for lack of `what`, unless it is `present`.
pub fn require(present: bool, what: &str) -> Outcome {
    if present { Ok(()) } else { Err(Failure::Lacks(what.into())) }
}

/// Names the first word that differs.
pub fn expect_words(what: &str, found: &[u32], expected: &[u32]) -> Outcome {
    if found == expected {
        return Ok(());
    }
    Err(Failure::Wrong(match found.iter().zip(expected).position(|(a, b)| a != b) {
        Some(at) => format!("{what}: word {at} is {:#010x}, not {:#010x}", found[at], expected[at]),
        None => format!("{what}: {} words, not {}", found.len(), expected.len()),
    }))
}
