//! What [`inspect`](crate::inspect) finds. It serialises as the JSON of `vkreplay descriptors`.

use serde::Serialize;

use crate::object::{Named, Place};

#[derive(Debug, Serialize)]
pub struct Report {
    pub frame: u64,
    pub draw: u64,
    /// Where the draw was recorded.
    pub call: Place,
    pub command_buffer: Named,
    pub submitted_by: Place,
    pub bind_point: String,
    pub pipeline: Option<Named>,
    /// Shader objects, where there is no pipeline.
    pub shaders: Vec<Named>,
    pub sets: Vec<SetReport>,
    /// The written descriptors of the sets that are not disturbed, by set, binding and element.
    pub descriptors: Vec<DescriptorReport>,
    pub unwritten: Vec<Unwritten>,
    /// Oldest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<History>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SetSource {
    #[default]
    Set,
    Push,
    DescriptorBuffer,
    EmbeddedSamplers,
}

#[derive(Debug, Serialize)]
pub struct SetReport {
    pub set: u32,
    pub source: SetSource,
    /// The descriptor set, or the descriptor buffer.
    pub object: Option<Named>,
    /// In the descriptor buffer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    pub bound_by: Place,
    pub disturbed_by: Option<Place>,
    /// With the pipeline's layout; `None` where that does not have this set.
    pub compatible: Option<bool>,
}

/// A run of elements that hold no descriptor.
#[derive(Debug, Serialize)]
pub struct Unwritten {
    pub set: u32,
    pub binding: u32,
    pub element: u32,
    pub count: u32,
    #[serde(rename = "type")]
    pub ty: String,
}

#[derive(Debug, Default, Serialize)]
pub struct DescriptorReport {
    pub set: u32,
    pub binding: u32,
    /// In an inline uniform block, the offset of `data`.
    pub element: u32,
    /// In a mutable binding, the active type.
    #[serde(rename = "type")]
    pub ty: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mutable: bool,
    pub source: SetSource,
    /// The buffer, image, tensor, acceleration structure or lone sampler. `None` for a null descriptor.
    pub resource: Option<Named>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub view: Option<Named>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampler: Option<Named>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub immutable_sampler: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_layout: Option<String>,
    /// What a descriptor in a descriptor buffer was made from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    pub offset: Option<u64>,
    pub dynamic_offset: Option<u32>,
    /// The sum of the two, from the buffer's start.
    pub effective_offset: Option<u64>,
    /// In bytes, also where it was written as `VK_WHOLE_SIZE`.
    pub range: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub whole_size: bool,
    /// In hexadecimal: an inline uniform block's bytes, or those in a descriptor buffer that are not a known descriptor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unrecognised: bool,
    /// The update, copy or push; in a descriptor buffer the `vkGetDescriptorEXT`; for an immutable sampler, `None`.
    pub written_by: Option<Place>,
    /// For a copy, the number of the call that first wrote the descriptor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy_of_call: Option<u64>,
    /// How the bytes got into a descriptor buffer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<Provenance>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contents: Option<Contents>,
}

/// How bytes came to be in memory.
#[derive(Debug, Serialize)]
pub struct Provenance {
    /// The last call before the trace noted the host's write to a mapping.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_write_after: Option<Place>,
    /// The command that had the bytes as an argument.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub given_by: Option<Place>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copied_by: Option<Place>,
}

/// The bytes behind a buffer descriptor, from its effective offset.
#[derive(Debug, Serialize)]
pub struct Contents {
    /// In hexadecimal. What the host never wrote is zero.
    pub bytes: String,
    /// Whether the range goes on after them.
    pub truncated: bool,
    /// The latest write to the range; `None` if there was none.
    pub written: Option<Provenance>,
    pub device_may_have_written: bool,
    /// A command that ran earlier and could write there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_writer: Option<Place>,
}

#[derive(Debug, Default, Serialize)]
pub struct History {
    /// Older changes that are not listed.
    pub omitted: u64,
    pub changes: std::collections::VecDeque<Change>,
}

#[derive(Debug, Serialize)]
pub struct Change {
    /// The call at which it took effect.
    pub at: Place,
    /// `None` where the descriptor became unwritten.
    pub descriptor: Option<DescriptorReport>,
}

impl History {
    const MOST_CHANGES: usize = 16;

    pub(super) fn push(&mut self, at: Place, descriptor: Option<DescriptorReport>) {
        if self.changes.len() == Self::MOST_CHANGES {
            self.changes.pop_front();
            self.omitted += 1;
        }
        self.changes.push_back(Change { at, descriptor });
    }
}
