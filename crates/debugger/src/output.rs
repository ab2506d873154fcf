//! The things that a replay is judged by.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// Names something that a replay produces. Buffers and images go by the number of the call that made them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Output {
    /// A frame, and which of its pictures, from 1.
    Frame(u64, u32),
    Buffer(u64),
    Image(u64),
}

impl Output {
    pub fn frame(self) -> Option<u64> {
        match self {
            Self::Frame(frame, _) => Some(frame),
            Self::Buffer(_) | Self::Image(_) => None,
        }
    }

    pub fn png_name(self) -> String {
        format!("{self}.png").replace(' ', "_")
    }

    pub fn parse(kind: &str, number: &str) -> Option<Self> {
        match (kind, number.split_once('.')) {
            ("frame", Some((frame, picture))) => Some(Self::Frame(frame.parse().ok()?, picture.parse().ok()?)),
            ("frame", None) => Some(Self::Frame(number.parse().ok()?, 1)),
            ("buffer", _) => number.parse().ok().map(Self::Buffer),
            ("image", _) => number.parse().ok().map(Self::Image),
            _ => None,
        }
    }
}

impl Display for Output {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Frame(frame, 1) => write!(out, "frame {frame}"),
            Self::Frame(frame, picture) => write!(out, "frame {frame}.{picture}"),
            Self::Buffer(call) => write!(out, "buffer {call}"),
            Self::Image(call) => write!(out, "image {call}"),
        }
    }
}
