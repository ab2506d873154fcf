//! The texels of any uncompressed format as colours. A format's name says how its bits are laid out.

use ash::vk::{Format, ImageAspectFlags as Aspect};
use vkreplay_formats::schema::{EnumId, ImageFormat};
use vkreplay_model::text::enumerant;

pub(crate) struct Texels {
    pub bytes: usize,
    /// For red, green and blue, the lowest bit and the number of bits.
    channels: [Option<(u32, u32)>; 3],
    is_float: bool,
    is_signed: bool,
}

impl Texels {
    /// As a copy of one aspect to a buffer leaves them. Depth and stencil are grey.
    pub fn new(format: Format, aspect: Aspect) -> Self {
        let facts = ImageFormat::of(format);
        let bytes = facts.map_or(1, |facts| facts.block(aspect).0.clamp(1, 32)) as usize;
        if aspect != Aspect::COLOR {
            let bits = facts.filter(|_| aspect == Aspect::DEPTH).map_or(8, |facts| facts.depth_bits.into());
            return Self { bytes, channels: [Some((0, bits)); 3], is_float: bits == 32, is_signed: false };
        }
        let name = enumerant(EnumId::Format, format.as_raw()).to_string();
        let layout = name.trim_start_matches("VK_FORMAT_").split('_').next().unwrap_or_default();
        let widths =
            layout.split(|letter: char| letter.is_alphabetic()).filter_map(|digits| digits.parse::<u32>().ok());
        let mut parts: Vec<(char, u32)> = layout.chars().filter(|letter| letter.is_alphabetic()).zip(widths).collect();
        // A packed format names its highest bits first.
        if name.contains("_PACK") {
            parts.reverse();
        }
        let find = |wanted| {
            let place = parts.iter().position(|(letter, _)| *letter == wanted)?;
            Some((parts[..place].iter().map(|(_, bits)| bits).sum(), parts[place].1))
        };
        let channels = match ['R', 'G', 'B'].map(find) {
            [red, None, None] => [red.or(find('A')); 3],
            channels => channels,
        };
        Self {
            bytes,
            channels,
            is_float: name.contains("FLOAT"),
            is_signed: name.contains("_SNORM") || name.contains("_SINT"),
        }
    }

    /// From 0 to 1, unless the format is of floats.
    pub fn levels(&self, texel: &[u8]) -> [f32; 3] {
        self.channels.map(|channel| channel.map_or(0.0, |(shift, bits)| self.level(texel, shift, bits.clamp(1, 64))))
    }

    pub fn colour(&self, texel: &[u8]) -> [u8; 3] {
        // Floats hold linear light.
        let shown = |level: f32| if self.is_float { level.powf(1.0 / 2.2) } else { level };
        self.levels(texel).map(|level| (shown(level) * 255.0).round() as u8)
    }

    fn level(&self, texel: &[u8], shift: u32, bits: u32) -> f32 {
        let from = texel.iter().skip(shift as usize / 8).take(8).rev();
        let most = u64::MAX >> (64 - bits);
        let value = from.fold(0, |wide, byte| wide << 8 | u64::from(*byte)) >> (shift % 8) & most;
        match bits {
            64 if self.is_float => f64::from_bits(value) as f32,
            32 if self.is_float => f32::from_bits(value as u32),
            10..=16 if self.is_float => {
                let fraction_bits = bits.min(15) - 5;
                let fraction = (value & ((1 << fraction_bits) - 1)) as f32 / (1 << fraction_bits) as f32;
                match value >> fraction_bits {
                    0 | 32.. => 0.0,
                    exponent => (1.0 + fraction) * 2f32.powi(exponent as i32 - 15),
                }
            }
            _ => (value ^ u64::from(self.is_signed) << (bits - 1)) as f32 / most as f32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_format_gives_its_levels() {
        for (format, aspect, texel, expected) in [
            (Format::B8G8R8A8_SRGB, Aspect::COLOR, &[0, 51, 255, 9][..], [1.0, 0.2, 0.0]),
            (Format::R5G6B5_UNORM_PACK16, Aspect::COLOR, &0x07FFu16.to_le_bytes(), [0.0, 1.0, 1.0]),
            (Format::R16G16_SFLOAT, Aspect::COLOR, &0x3800_4000u32.to_le_bytes(), [2.0, 0.5, 0.0]),
            (Format::B10G11R11_UFLOAT_PACK32, Aspect::COLOR, &(15u32 << 27).to_le_bytes(), [0.0, 0.0, 1.0]),
            (Format::R8_SNORM, Aspect::COLOR, &[127], [1.0; 3]),
            (Format::D24_UNORM_S8_UINT, Aspect::DEPTH, &[255, 255, 255, 0], [1.0; 3]),
            (Format::D32_SFLOAT_S8_UINT, Aspect::DEPTH, &0.25f32.to_le_bytes(), [0.25; 3]),
            (Format::D32_SFLOAT_S8_UINT, Aspect::STENCIL, &[51], [0.2; 3]),
        ] {
            let texels = Texels::new(format, aspect);
            assert_eq!((texels.bytes, texels.levels(texel)), (texel.len(), expected), "{format:?}");
        }
    }
}
