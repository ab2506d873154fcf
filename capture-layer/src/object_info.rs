//! What the layer remembers of an object beside its id.

use ash::vk;
use vkreplay_formats::codec::liveness::Fact;
use vkreplay_formats::typed::{Native, Structure, view};

pub enum ObjectInfo {
    /// Only the encoder asks.
    Fact(Fact),
    Buffer {
        size: u64,
        usage: vk::BufferUsageFlags,
    },
    Image(Image),
    Swapchain(Swapchain),
    Queue {
        family: u32,
    },
}

#[derive(Clone, Copy)]
pub struct Image {
    pub format: vk::Format,
    pub layers: u32,
    pub is_linear: bool,
    pub usage: vk::ImageUsageFlags,
    pub flags: vk::ImageCreateFlags,
}

pub struct Swapchain {
    pub format: vk::Format,
    pub extent: vk::Extent2D,
    pub present_mode: vk::PresentModeKHR,
    /// Whether its images can be copied from.
    pub is_readable: bool,
}

impl ObjectInfo {
    pub fn fact(&self) -> Fact {
        match self {
            Self::Fact(fact) => fact.clone(),
            Self::Image(image) => Fact::Image { format: image.format, layers: image.layers },
            _ => Fact::None,
        }
    }
}

/// A buffer's usage, which a chained structure may replace.
pub fn buffer_usage(info: view::BufferCreateInfo<Native<'_>>) -> vk::BufferUsageFlags {
    let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
    wide.map_or(info.usage(), |wide| vk::BufferUsageFlags::from_raw(wide.usage().as_raw() as u32))
}
