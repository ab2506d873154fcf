//! What is bound at one draw.
//!
//! A [`Pass`](pass::Pass) reads the trace up to the submission of the draw, running each submitted command buffer in
//! the model. One pass is usually enough. Another follows for a history, and where the trace writes so much memory that
//! only the allocations which the draw turned out to need are followed.

mod bound;
mod describe;
mod dictionary;
mod history;
mod memory;
mod pass;
pub mod report;
mod run;
mod schedule;
mod text;

use std::collections::BTreeSet;
use std::str::FromStr;

use ash::vk::DescriptorType as Type;
use vkreplay_formats::container::Ending;
use vkreplay_formats::{Error, Trace};

use self::history::{Found, Watch};
use self::memory::Scope;
use self::pass::Pass;
use self::report::Report;
use crate::object::{Detail, Obj};
use crate::set::Content;

/// One descriptor of a draw. It parses from `SET:BINDING` or `SET:BINDING:ELEMENT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub set: u32,
    pub binding: u32,
    pub element: u32,
}

impl FromStr for Slot {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.trim_end_matches(']').split([':', '.', ',', '/', '[']).map(|number| number.trim().parse());
        match numbers.collect::<Result<Vec<u32>, _>>().as_deref() {
            Ok(&[set, binding]) => Ok(Self { set, binding, element: 0 }),
            Ok(&[set, binding, element]) => Ok(Self { set, binding, element }),
            _ => Err("write it as SET:BINDING or SET:BINDING:ELEMENT, like 0:2 or 0:2:5".to_owned()),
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
        Self { frame, draw, contents: None, history: None, most_bytes: crate::MODEL_BYTES }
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

/// Describes a draw. `progress` hears how far into the file each pass is.
pub fn inspect(trace: &Trace, query: &Query, mut progress: impl FnMut(u64)) -> Result<Answer, Error> {
    let has_descriptor_buffers = trace
        .index()
        .is_none_or(|summary| summary.calls_by_command.iter().any(|(name, _)| name == "vkCmdBindDescriptorBuffersEXT"));
    let needs_memory = query.contents.is_some() || has_descriptor_buffers;
    let mut scope = if needs_memory { Scope::Everything } else { Scope::Only(BTreeSet::new()) };
    let mut home = None;
    loop {
        let watch = query.history.filter(|_| home.is_some()).map(|slot| Watch::new(slot, home.clone()));
        let mut pass = Pass::new(*query, scope, watch, trace.header().has_snapshot);
        let (mut records, mut sighting) = (trace.records(), None);
        while sighting.is_none() && !pass.has_missed() {
            progress(records.file_offset());
            let frame = records.frame();
            let record = records.next()?;
            let is_end = record.is_none();
            sighting = pass.take(record, frame).map_err(|cause| records.malformed(cause))?;
            if is_end {
                break;
            }
        }
        let Some(mut sighting) = sighting else { return Ok(pass.miss(records.frame(), records.ending())) };
        if sighting.needs.iter().any(|memory| !pass.memory().follows(*memory)) {
            scope = pass.memory().widened(sighting.needs);
            continue;
        }
        scope = pass.memory().widened(sighting.needs);
        sighting.report.history = match (query.history, sighting.found) {
            (None, _) => None,
            (Some(_), None) => return Ok(Answer::NoSuchDescriptor),
            (Some(_), Some(Found::History(history))) => Some(history),
            (Some(_), Some(Found::Home(_))) if home.is_some() => pass.into_history(),
            (Some(_), Some(Found::Home(found))) => {
                home = Some(found);
                continue;
            }
        };
        return Ok(Answer::Found(Box::new(sighting.report)));
    }
}

/// Whether a shader can write to a buffer through a descriptor of this type.
fn is_writable(ty: Type) -> bool {
    matches!(ty, Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC | Type::STORAGE_TEXEL_BUFFER)
}

/// The buffer, the offset and the range behind a buffer or texel buffer descriptor.
fn buffer_range(content: &Content<Obj>) -> Option<(&Obj, u64, u64)> {
    match content {
        Content::Buffer { buffer, offset, range } => Some((buffer.as_ref()?, *offset, *range)),
        Content::Object(Some(view)) => match &view.detail {
            Detail::BufferView { buffer, offset, range, .. } => Some((buffer.as_ref()?, *offset, *range)),
            _ => None,
        },
        _ => None,
    }
}
