//! What [`inspect`](crate::inspect) finds. It serialises as the JSON of `vkreplay descriptors`.

use serde::Serialize;
use vkreplay_formats::Value;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::view;

pub use crate::mapped::SamplerState;
use crate::object::{Named, Place};
use crate::text;

/// The set numbers under which a heap is listed that shaders index by themselves. Its one binding has the descriptors'
/// offsets for elements.
pub const RESOURCE_HEAP: u32 = u32::MAX - 1;
pub const SAMPLER_HEAP: u32 = u32::MAX;

/// Those two are `null`.
fn set_number<S: serde::Serializer>(set: &u32, out: S) -> Result<S::Ok, S::Error> {
    Some(set).filter(|set| **set < RESOURCE_HEAP).serialize(out)
}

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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub heaps: Vec<HeapReport>,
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
    /// A descriptor in a heap. A set that is mapped has this source, whatever its bindings have.
    Heap,
    /// A uniform buffer that is mapped to bytes of the resource heap, of the push data or of a shader record.
    HeapData,
    PushData,
    ShaderRecord,
    /// A buffer or an acceleration structure that is mapped to an address.
    Address,
}

#[derive(Debug, Serialize)]
pub struct HeapReport {
    /// `resource` or `sampler`.
    pub kind: &'static str,
    pub buffer: Option<Named>,
    /// In the buffer.
    pub offset: Option<u64>,
    pub address: String,
    pub size: u64,
    pub reserved_offset: u64,
    pub reserved_size: u64,
    pub bound_by: Place,
    /// A command that ran earlier and could write somewhere in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_writer: Option<Place>,
}

/// The part of an image that a descriptor in a heap shows. A count is `None` for all that remain.
#[derive(Clone, Debug, Serialize)]
pub struct Subresources {
    pub view_type: String,
    pub aspects: String,
    pub base_mip_level: u32,
    pub level_count: Option<u32>,
    pub base_array_layer: u32,
    pub layer_count: Option<u32>,
}

impl Subresources {
    pub(super) fn new(view: view::ImageViewCreateInfo<Value>) -> Self {
        let (range, counted) = (view.subresource_range(), |count| Some(count).filter(|count| *count != u32::MAX));
        Self {
            view_type: text::enumerant(EnumId::ImageViewType, view.view_type().as_raw()).into(),
            aspects: text::flags(EnumId::ImageAspectFlagBits, range.aspect_mask.as_raw().into()),
            base_mip_level: range.base_mip_level,
            level_count: counted(range.level_count),
            base_array_layer: range.base_array_layer,
            layer_count: counted(range.layer_count),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct SetReport {
    #[serde(serialize_with = "set_number")]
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
    #[serde(serialize_with = "set_number")]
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
    /// What a descriptor in a descriptor buffer or a heap was made from, or what a binding is mapped to.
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
    /// In hexadecimal: an inline uniform block's bytes, push data, or bytes that are not a known descriptor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unrecognised: bool,
    /// The update, copy or push; in memory the call that gave the bytes; for an immutable sampler, `None`.
    pub written_by: Option<Place>,
    /// For a copy, the number of the call that first wrote the descriptor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy_of_call: Option<u64>,
    /// How the bytes got into a descriptor buffer or a heap.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored: Option<Provenance>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contents: Option<Contents>,
    /// The rest is for draws that read heaps. These are the stages that have the binding.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heap_offset: Option<u64>,
    /// Of the sampler of a combined image and sampler.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampler_heap_offset: Option<u64>,
    /// The descriptor's own debug name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subresources: Option<Box<Subresources>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sampler_state: Option<Box<SamplerState>>,
    /// A command that may have changed the descriptor, or the index or address that leads to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_writer: Option<Place>,
    /// Why it is not known what the shader sees.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unresolved: Option<&'static str>,
    /// A shader's name for it, and its contents by that shader's types. The inspector leaves both to its user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<Member>,
}

impl DescriptorReport {
    /// Whether it is a known descriptor, and no null one.
    pub(super) fn is_of_something(&self) -> bool {
        self.resource.is_some() || self.sampler_state.is_some() || self.address.is_some()
    }
}

/// A scalar, a vector or a matrix in a shader's block.
#[derive(Debug, Serialize)]
pub struct Member {
    /// Such as `lights[2].colour`. A member with no name is `_` and its index.
    pub name: String,
    /// As GLSL calls it.
    #[serde(rename = "type")]
    pub ty: String,
    pub offset: u64,
    /// A matrix is a list of columns.
    pub value: serde_json::Value,
}

impl Member {
    pub fn text(&self) -> String {
        self.value.to_string().replace(',', ", ").replace('"', "")
    }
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
