//! What to look at, and what was seen.

use std::fmt::{self, Display};

use ash::vk;
use serde::{Deserialize, Serialize};
use vkreplay_formats::schema::ImageFormat;

use crate::Output;

/// The usages by which a device writes. Whatever has one is also made a source of transfers.
pub const WRITABLE_BUFFERS: vk::BufferUsageFlags = {
    use vk::BufferUsageFlags as Usage;
    let storage =
        Usage::STORAGE_BUFFER.as_raw() | Usage::STORAGE_TEXEL_BUFFER.as_raw() | Usage::SHADER_DEVICE_ADDRESS.as_raw();
    Usage::from_raw(storage | Usage::TRANSFER_DST.as_raw() | Usage::TRANSFORM_FEEDBACK_BUFFER_EXT.as_raw())
};
pub const WRITABLE_IMAGES: vk::ImageUsageFlags = {
    use vk::ImageUsageFlags as Usage;
    Usage::from_raw(
        Usage::COLOR_ATTACHMENT.as_raw() | Usage::DEPTH_STENCIL_ATTACHMENT.as_raw() | Usage::STORAGE.as_raw(),
    )
};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Plan {
    pub spans: Vec<Span>,
    /// Whether any span is of draws, and so may lie inside a render pass.
    pub splits_passes: bool,
    /// Whether a target may be something that the device only reads.
    pub reads_inputs: bool,
    /// Whether submitted work always finishes without a later call.
    pub may_wait: bool,
    /// Whether the worker leaves the bytes of each copy in a file.
    pub keeps_contents: bool,
    /// No object of the trace has this id or a higher one.
    pub free_id: u32,
}

/// One execution of some consecutive draws of a primary command buffer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Span {
    pub device: u32,
    /// The numbers of the call that began the recording and of the one that submitted it.
    pub recording: u64,
    pub submit: u64,
    pub around: Around,
    pub targets: Vec<Target>,
}

/// The part of a recording that a span is. Those of secondary command buffers count in their place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Around {
    /// The first and the last draw, from 0.
    Draws(u64, u64),
    /// This many commands from the start. It is looked at only after them.
    Commands(u64),
    /// All of it. It is looked at only at its end.
    Recording,
}

impl Span {
    /// What its targets hold, together.
    pub fn bytes(&self) -> u64 {
        self.targets.iter().map(Target::bytes).fold(0, u64::saturating_add)
    }
}

/// The hashes of one target of a span. `None` where no copy could be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Probed {
    pub before: Option<u64>,
    pub after: Option<u64>,
}

/// Something that a draw may write. `created` is the number of the call that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Target {
    Image(Image),
    Buffer { id: u32, created: u64, offset: u64, size: u64 },
}

/// A rectangle in one aspect of one mip level. Vulkan's enums are kept as numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Image {
    pub id: u32,
    pub created: u64,
    pub format: i32,
    pub aspect: u32,
    /// The layout where the copy is made, and the aspects that must change it together.
    pub layout: i32,
    pub layout_aspects: u32,
    pub level: u32,
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
    /// Of a volume, its slices.
    pub first_layer: u32,
    pub layers: u32,
    pub is_volume: bool,
    pub is_multisampled: bool,
    /// The device converts the texels to this format, as it does to sample them.
    pub decoded_as: Option<i32>,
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

    /// The format of the copy.
    pub fn copied_format(&self) -> vk::Format {
        vk::Format::from_raw(self.decoded_as.unwrap_or(self.format))
    }

    pub fn extent(&self) -> vk::Extent3D {
        vk::Extent3D { width: self.width, height: self.height, depth: if self.is_volume { self.layers } else { 1 } }
    }

    pub fn offset(&self) -> vk::Offset3D {
        vk::Offset3D { x: self.x as i32, y: self.y as i32, z: if self.is_volume { self.first_layer as i32 } else { 0 } }
    }

    pub fn subresource(&self) -> vk::ImageSubresourceLayers {
        let (base_array_layer, layer_count) = if self.is_volume { (0, 1) } else { (self.first_layer, self.layers) };
        vk::ImageSubresourceLayers { aspect_mask: self.aspect(), mip_level: self.level, base_array_layer, layer_count }
    }

    /// The barrier that takes it from one layout to another.
    pub fn transition(
        &self,
        image: vk::Image,
        old: vk::ImageLayout,
        new: vk::ImageLayout,
    ) -> vk::ImageMemoryBarrier<'static> {
        let vk::ImageSubresourceLayers { mip_level: base_mip_level, base_array_layer, layer_count, .. } =
            self.subresource();
        let aspect_mask = vk::ImageAspectFlags::from_raw(self.layout_aspects);
        let range =
            vk::ImageSubresourceRange { aspect_mask, base_mip_level, level_count: 1, base_array_layer, layer_count };
        vk::ImageMemoryBarrier::default().image(image).subresource_range(range).old_layout(old).new_layout(new)
    }

    /// All of an image of its size that has one sample, and the format of the copy.
    pub fn scratch(&self) -> Self {
        let (format, layout) = (self.copied_format().as_raw(), vk::ImageLayout::UNDEFINED.as_raw());
        let (id, created, level, x, y, first_layer, is_multisampled, decoded_as) = Default::default();
        Self { id, created, format, layout, level, x, y, first_layer, is_multisampled, decoded_as, ..*self }
    }

    /// For a [scratch](Self::scratch) image.
    pub fn create_info(&self) -> vk::ImageCreateInfo<'static> {
        vk::ImageCreateInfo::default()
            .image_type(if self.is_volume { vk::ImageType::TYPE_3D } else { vk::ImageType::TYPE_2D })
            .format(self.format())
            .extent(self.extent())
            .mip_levels(1)
            .array_layers(self.subresource().layer_count)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST)
    }

    /// The region of a resolve or a copy into an image of its size.
    pub fn region_into(&self, other: &Self) -> vk::ImageResolve {
        let region = vk::ImageResolve::default().src_subresource(self.subresource()).src_offset(self.offset());
        region.dst_subresource(other.subresource()).extent(self.extent())
    }

    /// The region of a blit into an image of its size.
    pub fn blit_into(&self, other: &Self) -> vk::ImageBlit {
        let corners = |image: &Self| {
            let (near, size) = (image.offset(), self.extent());
            let far = |near: i32, side: u32| near.saturating_add_unsigned(side);
            [near, vk::Offset3D { x: far(near.x, size.width), y: far(near.y, size.height), z: far(near.z, size.depth) }]
        };
        let region = vk::ImageBlit::default().src_subresource(self.subresource()).src_offsets(corners(self));
        region.dst_subresource(other.subresource()).dst_offsets(corners(other))
    }

    /// The region of a copy to or from a buffer.
    pub fn buffer_region(&self) -> vk::BufferImageCopy {
        let region = vk::BufferImageCopy::default().image_subresource(self.subresource());
        region.image_offset(self.offset()).image_extent(self.extent())
    }
}

impl Target {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Buffer { size, .. } => *size,
            Self::Image(image) => {
                let layers = image.subresource().layer_count;
                let format = ImageFormat::of(image.copied_format());
                format.map_or(0, |format| format.copy_bytes(image.aspect(), image.extent(), layers, [0; 2]))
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
            Self::Buffer { id, offset: 0, size, .. } => write!(out, "Buffer#{id}, {size} bytes"),
            Self::Buffer { id, offset, size, .. } => write!(out, "Buffer#{id}, {size} bytes from offset {offset}"),
            Self::Image(image @ Image { id, width, height, level, .. }) => {
                let format = vkreplay_model::text::enumerant(vkreplay_formats::schema::EnumId::Format, image.format);
                let aspect = format!("{:?}", image.aspect()).to_lowercase();
                write!(out, "Image#{id}, {aspect} of level {level}, {width}x{height}, {format}")
            }
        }
    }
}
