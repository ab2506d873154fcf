//! Presented pictures and their hashes.

use ash::vk::Format;

pub use crate::record::Picture;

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
