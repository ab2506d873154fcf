//! What is known of each buffer and image.

use std::rc::Rc;

use ash::vk;

use super::allocation::Key;
use super::heap::Region;
use super::rows::Rows;

pub enum Contents {
    Buffer {
        size: u64,
    },
    Linear {
        shape: (vk::Format, vk::Extent3D),
        rows: Vec<(vk::ImageAspectFlags, Rows)>,
    },
    /// With `VK_IMAGE_CREATE_ALIAS_BIT`, the texels outlive the image.
    Tiled {
        aliased: bool,
    },
}

pub struct Resource {
    pub contents: Contents,
    /// What the capturing device needed, if the trace says.
    pub captured: Option<vk::MemoryRequirements>,
    pub addressable: bool,
    /// All the memory of a sparse resource that is an ordinary one here.
    pub backing: Option<Rc<Region>>,
    pub bound: Vec<(vk::DeviceMemory, Key)>,
}

impl Resource {
    pub fn new(contents: Contents) -> Self {
        Self { contents, captured: None, addressable: false, backing: None, bound: Vec::new() }
    }

    /// The bytes that mean something to the host, in the whole resource or in one plane of a disjoint image.
    pub fn rows(&self, plane: Option<vk::ImageAspectFlags>) -> Vec<Rows> {
        match &self.contents {
            Contents::Buffer { size } => vec![Rows::single(*size)],
            Contents::Linear { rows, .. } => {
                let in_plane = rows.iter().filter(|(aspect, _)| plane.is_none_or(|plane| plane == *aspect));
                in_plane.map(|(_, rows)| *rows).collect()
            }
            Contents::Tiled { .. } => Vec::new(),
        }
    }
}
