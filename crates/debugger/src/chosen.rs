//! The frames that a user chooses.

use std::str::FromStr;

use vkreplay_formats::frames::FrameRanges;

/// The frames to judge.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Frames {
    #[default]
    All,
    Last,
    Ranges(FrameRanges),
}

impl FromStr for Frames {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "all" => Ok(Self::All),
            "last" => Ok(Self::Last),
            ranges => ranges.parse().map(Self::Ranges),
        }
    }
}

impl Frames {
    /// The first and last frame of each range, in a trace of `frames` frames.
    pub fn within(&self, frames: u64) -> Result<Vec<(u64, u64)>, String> {
        match self {
            _ if frames == 0 => Err("the trace ends before its first frame does; capture it again".to_owned()),
            Self::All => Ok(vec![(1, frames)]),
            Self::Last => Ok(vec![(frames, frames)]),
            Self::Ranges(ranges) if ranges.last() > frames => {
                Err(format!("the trace has no frame {}; choose frames from 1 to {frames}", ranges.last()))
            }
            Self::Ranges(ranges) => Ok(ranges.ranges().iter().map(|range| (*range.start(), *range.end())).collect()),
        }
    }
}

/// Whether a frame is in what [`Frames::within`] gave.
pub fn is_within(ranges: &[(u64, u64)], frame: u64) -> bool {
    ranges.iter().any(|&(first, last)| (first..=last).contains(&frame))
}
