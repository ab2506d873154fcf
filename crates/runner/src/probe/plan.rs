//! What to look at, and what was seen.

use std::fmt::{self, Display};

use ash::vk;
use serde::{Deserialize, Serialize};
use vkreplay_formats::schema::ImageFormat;

use crate::baseline::Output;

/// The usages by which a device writes. Whatever has one is also made a source of transfers.
pub(crate) const WRITABLE_BUFFERS: vk::BufferUsageFlags = {
    use vk::BufferUsageFlags as Usage;
    let storage =
        Usage::STORAGE_BUFFER.as_raw() | Usage::STORAGE_TEXEL_BUFFER.as_raw() | Usage::SHADER_DEVICE_ADDRESS.as_raw();
    Usage::from_raw(storage | Usage::TRANSFER_DST.as_raw() | Usage::TRANSFORM_FEEDBACK_BUFFER_EXT.as_raw())
};
pub(crate) const WRITABLE_IMAGES: vk::ImageUsageFlags = {
    use vk::ImageUsageFlags as Usage;
    Usage::from_raw(
        Usage::COLOR_ATTACHMENT.as_raw() | Usage::DEPTH_STENCIL_ATTACHMENT.as_raw() | Usage::STORAGE.as_raw(),
    )
};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub spans: Vec<Span>,
    /// Whether any span is of draws, and so may lie inside a render pass.
    pub splits_passes: bool,
    /// Whether submitted work always finishes without a later call.
    pub may_wait: bool,
    /// Whether the worker leaves the bytes of each copy in a file.
    pub keeps_contents: bool,
    /// No object of the trace has this id or a higher one.
    pub free_id: u32,
}

/// One execution of some consecutive draws of a primary command buffer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Span {
    pub device: u32,
    /// The numbers of the call that began the recording and of the one that submitted it.
    pub recording: u64,
    pub submit: u64,
    /// The first and the last draw, from 0 in the recording. `None` looks only at the end of the recording.
    pub draws: Option<(u64, u64)>,
    pub targets: Vec<Target>,
}

impl Span {
    /// What its targets hold, together.
    pub fn bytes(&self) -> u64 {
        self.targets.iter().map(Target::bytes).fold(0, u64::saturating_add)
    }
}

/// The hashes of one target of a span. `None` where no copy could be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Probed {
    pub before: Option<u64>,
    pub after: Option<u64>,
}

/// Something that a draw may write. `created` is the number of the call that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Target {
    Image(Image),
    Buffer { id: u32, created: u64, size: u64 },
}

/// One aspect of one mip level. Vulkan's enums are kept as numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Image {
    pub id: u32,
    pub created: u64,
    pub format: i32,
    pub aspect: u32,
    /// The layout where the copy is made, and the aspects that must change it together.
    pub layout: i32,
    pub layout_aspects: u32,
    pub level: u32,
    pub width: u32,
    pub height: u32,
    /// Of a volume, its slices.
    pub first_layer: u32,
    pub layers: u32,
    pub is_volume: bool,
    pub is_multisampled: bool,
}

impl Image {
    pub fn format(&self) -> vk::Format {
        vk::Format::from_raw(self.format)
    }

    pub fn aspect(&self) -> vk::ImageAspectFlags {
        vk::ImageAspectFlags::from_raw(self.aspect)
    }

    /// Whether each texel is 24 bits of depth and a byte that a copy may fill with anything.
    pub fn has_undefined_byte(&self) -> bool {
        self.aspect() == vk::ImageAspectFlags::DEPTH
            && ImageFormat::of(self.format()).is_some_and(|format| format.depth_bits == 24)
    }

    pub fn texel_bytes(&self) -> u32 {
        ImageFormat::of(self.format()).map_or(0, |format| format.block(self.aspect()).0)
    }
}

impl Target {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Buffer { size, .. } => *size,
            Self::Image(image) => {
                let sides = [image.width, image.height, image.layers, image.texel_bytes()];
                sides.into_iter().map(u64::from).fold(1, u64::saturating_mul)
            }
        }
    }

    pub fn output(&self) -> Output {
        match self {
            Self::Buffer { created, .. } => Output::Buffer(*created),
            Self::Image(image) => Output::Image(image.created),
        }
    }
}

impl Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Buffer { id, size, .. } => write!(out, "Buffer#{id}, {size} bytes"),
            Self::Image(image @ Image { id, width, height, level, .. }) => {
                let format = vkreplay_model::text::enumerant(vkreplay_formats::schema::EnumId::Format, image.format);
                let aspect = format!("{:?}", image.aspect()).to_lowercase();
                write!(out, "Image#{id}, {aspect} of level {level}, {width}x{height}, {format}")
            }
        }
    }
}
