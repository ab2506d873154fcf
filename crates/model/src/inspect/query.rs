//! What can be asked about a draw, and the kinds of answer.

use std::str::FromStr;

use vkreplay_formats::container::Ending;
use vkreplay_state::heap::Kind;

use super::report::{RESOURCE_HEAP, Report, SAMPLER_HEAP};
use crate::budget::MODEL_BYTES;

/// One descriptor of a draw. It parses from `SET:BINDING` or `SET:BINDING:ELEMENT`; in a heap that a
/// shader indexes by itself, from `resources:OFFSET` or `samplers:OFFSET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub set: u32,
    pub binding: u32,
    pub element: u32,
}

impl Slot {
    pub(super) fn in_heap(kind: Kind, offset: u32) -> Self {
        Self { set: if kind == Kind::Sampler { SAMPLER_HEAP } else { RESOURCE_HEAP }, binding: 0, element: offset }
    }

    pub(super) fn heap(self) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| Self::in_heap(*kind, self.element) == self)
    }
}

impl FromStr for Slot {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        for (name, kind) in [("resources:", Kind::Resource), ("samplers:", Kind::Sampler)] {
            if let Some(offset) = text.strip_prefix(name).and_then(|offset| offset.trim().parse().ok()) {
                return Ok(Self::in_heap(kind, offset));
            }
        }
        let numbers = text.trim_end_matches(']').split([':', '.', ',', '/', '[']).map(|number| number.trim().parse());
        match numbers.collect::<Result<Vec<u32>, _>>().as_deref() {
            Ok(&[set, binding]) => Ok(Self { set, binding, element: 0 }),
            Ok(&[set, binding, element]) => Ok(Self { set, binding, element }),
            _ => Err("write it as SET:BINDING or SET:BINDING:ELEMENT, like 0:2 or 0:2:5; in a heap also as resources:OFFSET or samplers:OFFSET".to_owned()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub frame: u64,
    /// Counts from 1 in each frame, in the order of submission.
    pub draw: u64,
    /// Show up to this many of the bytes behind each buffer descriptor.
    pub contents: Option<u64>,
    pub history: Option<Slot>,
    /// The trace is refused once the model holds more than this.
    pub most_bytes: usize,
}

impl Query {
    pub fn new(frame: u64, draw: u64) -> Self {
        Self { frame, draw, contents: None, history: None, most_bytes: MODEL_BYTES }
    }
}

#[derive(Debug)]
pub enum Answer {
    Found(Box<Report>),
    /// The trace has only this many frames.
    NoSuchFrame(u64, Ending),
    /// The frame has only this many draws.
    NoSuchDraw(u64),
    /// The descriptor whose history was asked for is not among those of the draw.
    NoSuchDescriptor,
}
