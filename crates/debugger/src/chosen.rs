//! The frames that a user chooses.

use std::str::FromStr;

use vkreplay_formats::Trace;
use vkreplay_formats::frames::FrameRanges;

use crate::Error;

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

/// Continues a sentence about a trace of `frames` frames, the first of which was `first` in the original run.
pub fn no_such_frame(frame: u64, frames: u64, first: u64) -> String {
    match frame.checked_sub(first).filter(|earlier| first > 1 && *earlier < frames) {
        _ if frames == 0 => format!("has no frame {frame}: it ends before its first frame does"),
        Some(earlier) => format!(
            "has no frame {frame}: frames count from 1 in every trace, so frame {frame} of the original run is frame {} here",
            earlier + 1
        ),
        None => format!("has no frame {frame}; choose one from 1 to {frames}"),
    }
}

impl Frames {
    /// The first and last frame of each range.
    pub fn of(&self, trace: &Trace) -> Result<Vec<(u64, u64)>, Error> {
        let (frames, first) = (trace.summary()?.frames(), trace.header().first_frame);
        self.within(frames).map_err(|message| match self {
            Self::Ranges(ranges) if first > 1 => {
                Error::Usage(format!("the trace {}", no_such_frame(ranges.last(), frames, first)))
            }
            _ => Error::Usage(message),
        })
    }

    /// As [`Frames::of`], in a whole trace of `frames` frames.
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
