//! Facts from the registry about extensions, image formats and SPIR-V.

use ash::vk;

use super::Level;
pub use crate::generated::extensions::EXTENSIONS;
pub use crate::generated::image_formats::IMAGE_FORMATS;
pub use crate::generated::spirv::{SPIRV_CAPABILITIES, SPIRV_EXTENSIONS};

#[derive(Debug)]
pub struct ExtensionDef {
    pub name: &'static str,
    pub level: Level,
    pub promoted_to: Option<&'static str>,
    /// In the registry's notation: `+` is "and", `,` is "or".
    pub depends: &'static str,
    /// Why programs are not offered it.
    pub hidden: Option<&'static str>,
    /// The first version of the file format that can hold it.
    pub format_version: u32,
}

impl ExtensionDef {
    pub fn named(name: &str) -> Option<&'static Self> {
        EXTENSIONS.binary_search_by_key(&name, |extension| extension.name).ok().map(|index| &EXTENSIONS[index])
    }

    pub fn is_captured(name: &str) -> bool {
        Self::named(name).is_some_and(|extension| extension.hidden.is_none())
    }
}

/// One way for a device to allow a SPIR-V capability.
#[derive(Debug)]
pub enum Enabler {
    /// A version or an extension.
    Provider(&'static str),
    /// A feature structure and its member.
    Feature(&'static str, &'static str),
    /// A property structure, its member, and the value or bit that it must have.
    Property(&'static str, &'static str, &'static str),
}

#[derive(Debug)]
pub struct ImageFormat {
    pub format: vk::Format,
    pub block_bytes: u32,
    pub block_extent: [u32; 3],
    /// The first component's numeric format, such as `UNORM`.
    pub numeric: &'static str,
    pub depth_bits: u8,
    pub stencil_bits: u8,
    /// Empty unless the format is multi-planar.
    pub planes: &'static [Plane],
}

#[derive(Debug)]
pub struct Plane {
    pub format: vk::Format,
    pub divisor: [u32; 2],
}

pub const PLANE_ASPECTS: [vk::ImageAspectFlags; 3] =
    [vk::ImageAspectFlags::PLANE_0, vk::ImageAspectFlags::PLANE_1, vk::ImageAspectFlags::PLANE_2];

impl ImageFormat {
    pub fn of(format: vk::Format) -> Option<&'static Self> {
        IMAGE_FORMATS.binary_search_by_key(&format, |known| known.format).ok().map(|index| &IMAGE_FORMATS[index])
    }

    /// The aspects that are copied one at a time.
    pub fn aspects(&self) -> &'static [vk::ImageAspectFlags] {
        use vk::ImageAspectFlags as Aspect;
        match (self.depth_bits, self.stencil_bits) {
            _ if !self.planes.is_empty() => &PLANE_ASPECTS[..self.planes.len()],
            (0, 0) => &[Aspect::COLOR],
            (_, 0) => &[Aspect::DEPTH],
            (0, _) => &[Aspect::STENCIL],
            _ => &[Aspect::DEPTH, Aspect::STENCIL],
        }
    }

    pub fn plane(&self, aspect: vk::ImageAspectFlags) -> Option<&'static Plane> {
        self.planes.get(PLANE_ASPECTS.iter().position(|plane| *plane == aspect)?)
    }

    /// The bytes and the extent of one texel block of an aspect, as copies to and from memory lay it out.
    pub fn block(&self, aspect: vk::ImageAspectFlags) -> (u32, [u32; 3]) {
        match aspect {
            vk::ImageAspectFlags::DEPTH => (if self.depth_bits == 16 { 2 } else { 4 }, [1; 3]),
            vk::ImageAspectFlags::STENCIL => (1, [1; 3]),
            _ => {
                let format = self.plane(aspect).and_then(|plane| Self::of(plane.format)).unwrap_or(self);
                (format.block_bytes, format.block_extent)
            }
        }
    }

    /// The bytes from the first to the last that a copy touches in memory. A row length or image height of zero
    /// means tightly packed.
    pub fn copy_bytes(
        &self,
        aspect: vk::ImageAspectFlags,
        extent: vk::Extent3D,
        layers: u32,
        [row_length, image_height]: [u32; 2],
    ) -> u64 {
        let (bytes, block) = self.block(aspect);
        let blocks = |texels: u32, axis: usize| u128::from(texels.div_ceil(block[axis]));
        let (width, height) = (blocks(extent.width, 0), blocks(extent.height, 1));
        let slices = blocks(extent.depth, 2) * u128::from(layers);
        if width == 0 || height == 0 || slices == 0 {
            return 0;
        }
        let (row, rows) = (blocks(row_length, 0).max(width), blocks(image_height, 1).max(height));
        let total = ((slices - 1) * rows + height - 1).saturating_mul(row).saturating_add(width);
        u64::try_from(total.saturating_mul(bytes.into())).unwrap_or(u64::MAX)
    }
}
