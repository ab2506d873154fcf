//! A presented image, on the host.

use ash::vk::Format;
use vkreplay_formats::{Id, picture};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    pub frame: u64,
    /// The swapchain image, or the image of a frame boundary.
    pub image: Id,
    pub width: u32,
    pub height: u32,
    pub format: Format,
    /// Tightly packed rows, from the top.
    pub texels: Vec<u8>,
}

/// The red, green and blue of a packed texel, each as its lowest bit and its number of bits.
type Channels = [(u32, u32); 3];

impl Picture {
    /// The hash that capture stores.
    pub fn hash(&self) -> u64 {
        picture::hash(self.format, &mut self.texels.clone())
    }

    /// What a window shows: opaque sRGB. `None` for a format that no window system has.
    pub fn to_rgba8(&self) -> Option<Vec<u8>> {
        const RGB8: Channels = [(0, 8), (8, 8), (16, 8)];
        const BGR8: Channels = [(16, 8), (8, 8), (0, 8)];
        Some(match self.format {
            Format::R8G8B8A8_UNORM | Format::A8B8G8R8_UNORM_PACK32 => self.unpack::<4>(RGB8, scale),
            Format::R8G8B8A8_SRGB | Format::A8B8G8R8_SRGB_PACK32 => self.unpack::<4>(RGB8, scale),
            Format::B8G8R8A8_UNORM | Format::B8G8R8A8_SRGB => self.unpack::<4>(BGR8, scale),
            Format::R8G8B8_UNORM | Format::R8G8B8_SRGB => self.unpack::<3>(RGB8, scale),
            Format::B8G8R8_UNORM | Format::B8G8R8_SRGB => self.unpack::<3>(BGR8, scale),
            Format::A2B10G10R10_UNORM_PACK32 => self.unpack::<4>([(0, 10), (10, 10), (20, 10)], scale),
            Format::A2R10G10B10_UNORM_PACK32 => self.unpack::<4>([(20, 10), (10, 10), (0, 10)], scale),
            Format::R5G6B5_UNORM_PACK16 => self.unpack::<2>([(11, 5), (5, 6), (0, 5)], scale),
            Format::B5G6R5_UNORM_PACK16 => self.unpack::<2>([(0, 5), (5, 6), (11, 5)], scale),
            Format::A1R5G5B5_UNORM_PACK16 => self.unpack::<2>([(10, 5), (5, 5), (0, 5)], scale),
            Format::R5G5B5A1_UNORM_PACK16 => self.unpack::<2>([(11, 5), (6, 5), (1, 5)], scale),
            Format::B5G5R5A1_UNORM_PACK16 => self.unpack::<2>([(1, 5), (6, 5), (11, 5)], scale),
            Format::R4G4B4A4_UNORM_PACK16 => self.unpack::<2>([(12, 4), (8, 4), (4, 4)], scale),
            Format::B4G4R4A4_UNORM_PACK16 => self.unpack::<2>([(4, 4), (8, 4), (12, 4)], scale),
            Format::R16G16B16A16_UNORM => self.unpack::<8>([(0, 16), (16, 16), (32, 16)], scale),
            Format::R16G16B16A16_SFLOAT => self.unpack::<8>([(0, 16), (16, 16), (32, 16)], encode_float),
            Format::B10G11R11_UFLOAT_PACK32 => self.unpack::<4>([(0, 11), (11, 11), (22, 10)], encode_float),
            _ => return None,
        })
    }

    fn unpack<const BYTES: usize>(&self, channels: Channels, to_byte: impl Fn(u32, u32) -> u8) -> Vec<u8> {
        let pixel = |texel: &[u8; BYTES]| {
            let mut bytes = [0; 8];
            bytes[..BYTES].copy_from_slice(texel);
            let channel = |(shift, bits): (u32, u32)| {
                to_byte((u64::from_le_bytes(bytes) >> shift) as u32 & ((1 << bits) - 1), bits)
            };
            [channel(channels[0]), channel(channels[1]), channel(channels[2]), u8::MAX]
        };
        self.texels.as_chunks::<BYTES>().0.iter().map(pixel).collect::<Vec<_>>().into_flattened()
    }
}

/// Whether [`Picture::to_rgba8`] knows a format.
pub fn can_show(format: Format) -> bool {
    Picture { frame: 0, image: Id::NULL, width: 0, height: 0, format, texels: Vec::new() }.to_rgba8().is_some()
}

fn scale(value: u32, bits: u32) -> u8 {
    let most = (1 << bits) - 1;
    if bits == 8 { value as u8 } else { ((value * 255 + most / 2) / most) as u8 }
}

/// A float of 16 bits with a sign, or of fewer without, which holds linear light.
fn encode_float(value: u32, bits: u32) -> u8 {
    let fraction_bits = bits.min(15) - 5;
    let fraction = (value & ((1 << fraction_bits) - 1)) as f32 / (1 << fraction_bits) as f32;
    let linear = match value >> fraction_bits {
        32.. => 0.0,
        0 => fraction * 2f32.powi(-14),
        exponent => (1.0 + fraction) * 2f32.powi(exponent as i32 - 15),
    };
    let encoded = if linear <= 0.003_130_8 { linear * 12.92 } else { 1.055 * linear.powf(1.0 / 2.4) - 0.055 };
    (encoded * 255.0).round() as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(format: Format, texel: &[u8]) -> Option<Vec<u8>> {
        Picture { frame: 1, image: Id(1), width: 1, height: 1, format, texels: texel.to_vec() }.to_rgba8()
    }

    #[test]
    fn each_kind_of_texel_becomes_opaque_srgb() {
        let half: Vec<u8> = [0x3C00u16, 0x3800, 0xBC00, 0].iter().flat_map(|half| half.to_le_bytes()).collect();
        for (format, texel, expected) in [
            (Format::B8G8R8A8_SRGB, &[1, 2, 3, 4][..], [3, 2, 1, 255]),
            (Format::A2R10G10B10_UNORM_PACK32, &(1023u32 << 20 | 512 << 10).to_le_bytes(), [255, 128, 0, 255]),
            (Format::R5G6B5_UNORM_PACK16, &0x07FFu16.to_le_bytes(), [0, 255, 255, 255]),
            (Format::R16G16B16A16_SFLOAT, &half, [255, 188, 0, 255]),
        ] {
            assert_eq!(shown(format, texel).unwrap(), expected, "{format:?}");
        }
        assert_eq!(shown(Format::D16_UNORM, &[0, 0]), None);
    }
}
