//! Presented pictures and their hashes.

use ash::vk::Format;

use crate::Id;

/// A picture that a frame shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Picture {
    /// The swapchain image, or the image of a frame boundary.
    pub image: Id,
    pub width: u32,
    pub height: u32,
    /// See [`hash`].
    pub hash: u64,
}

impl Picture {
    pub(crate) const WORDS: usize = 5;

    pub fn to_words(self) -> [u32; Self::WORDS] {
        [self.image.0, self.width, self.height, self.hash as u32, (self.hash >> 32) as u32]
    }

    pub(crate) fn from_words(&[image, width, height, low, high]: &[u32; Self::WORDS]) -> Self {
        Self { image: Id(image), width, height, hash: crate::record::long(low, high) }
    }
}

/// Hashes tightly packed texels after making their alpha opaque in place, since a window does not show it.
pub fn hash(format: Format, texels: &mut [u8]) -> u64 {
    let alpha: u64 = match format {
        Format::R8G8B8A8_UNORM
        | Format::R8G8B8A8_SRGB
        | Format::B8G8R8A8_UNORM
        | Format::B8G8R8A8_SRGB
        | Format::A8B8G8R8_UNORM_PACK32
        | Format::A8B8G8R8_SRGB_PACK32 => 0xFF00_0000_FF00_0000,
        Format::A2R10G10B10_UNORM_PACK32 | Format::A2B10G10R10_UNORM_PACK32 => 0xC000_0000_C000_0000,
        Format::R16G16B16A16_UNORM | Format::R16G16B16A16_SFLOAT => 0xFFFF_0000_0000_0000,
        _ => 0,
    };
    let (whole, rest) = texels.as_chunks_mut::<8>();
    for bytes in whole {
        *bytes = (u64::from_le_bytes(*bytes) | alpha).to_le_bytes();
    }
    rest.iter_mut().zip(alpha.to_le_bytes()).for_each(|(byte, alpha)| *byte |= alpha);
    xxhash_rust::xxh3::xxh3_64(texels)
}
