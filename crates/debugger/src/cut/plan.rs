//! Which commands to cut out of a trace, and what goes with them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::probe::Image;

#[derive(Clone, Serialize, Deserialize)]
pub struct Cut {
    pub frame: u64,
    pub device: u32,
    pub queue: u32,
    pub family: u32,
    /// The numbers of the call that began the recording and of the one that submits it.
    pub recording: u64,
    pub submit: u64,
    /// Among the command buffers of that call.
    pub place: usize,
    /// The commands to keep, from 0 in the recording.
    pub commands: Range<u64>,
    /// The earlier ones that set state for them, in order.
    pub state: Vec<u64>,
    /// No object of the trace has this id or a higher one.
    pub free_id: u32,
    pub shown: Option<Shown>,
    pub reach: Option<Reach>,
    pub crop: Option<Crop>,
}

/// The output that the new trace is judged by.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Shown {
    /// As it is after the kept commands.
    pub image: Image,
    /// The type of its memory, which scratch objects get too.
    pub memory_type: u32,
    pub can_blit: bool,
    /// Without a surface to present on, it is copied to a buffer.
    pub surface: Option<u32>,
}

/// All that the kept commands can read. Other contents are not stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Reach {
    pub buffers: Vec<(u32, Range<u64>)>,
    /// Each with the levels that a view of it has.
    pub images: Vec<(u32, Range<u32>)>,
}

/// Parts of the attachments whose earlier contents are not stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Crop {
    /// The aspect of each, and the index of a colour attachment.
    pub attachments: Vec<(u32, u32)>,
    /// Left, top, width and height.
    pub rectangles: Vec<[u32; 4]>,
}
