//! The texels of any uncompressed format as numbers and as colours. A format's name says how its bits are laid out.

use ash::vk::{Format, ImageAspectFlags as Aspect};
use serde::Serialize;
use serde_json::Value as Json;
use vkreplay_formats::schema::{EnumId, ImageFormat};
use vkreplay_model::text::enumerant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Numeric {
    Unorm,
    Snorm,
    Uint,
    Sint,
    Float,
}

/// One number in a texel.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Channel {
    /// `R`, `G`, `B`, `A`, `D` or `S`.
    pub name: char,
    /// Its lowest bit.
    pub shift: u32,
    pub bits: u32,
    pub numeric: Numeric,
}

impl Channel {
    /// A number that stands alone.
    pub fn whole(bits: u32, numeric: Numeric) -> Self {
        Self { name: 'R', shift: 0, bits, numeric }
    }

    fn most(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    fn stored(self, texel: &[u8]) -> u64 {
        let from = texel.iter().skip(self.shift as usize / 8).take(8).rev();
        from.fold(0, |wide, byte| wide << 8 | u64::from(*byte)) >> (self.shift % 8) & self.most()
    }

    fn signed(self, texel: &[u8]) -> i64 {
        (self.stored(texel) << (64 - self.bits)) as i64 >> (64 - self.bits)
    }

    fn float(self, texel: &[u8]) -> f64 {
        let stored = self.stored(texel);
        match self.bits {
            64 => f64::from_bits(stored),
            32 => f32::from_bits(stored as u32).into(),
            // Five bits of exponent, and a sign only with 16 bits.
            bits => {
                let fraction_bits = bits.clamp(6, 15) - 5;
                let fraction = (stored & ((1 << fraction_bits) - 1)) as f64 / f64::from(1 << fraction_bits);
                let size = match stored >> fraction_bits & 31 {
                    0 => fraction / 16384.0,
                    31 if fraction == 0.0 => f64::INFINITY,
                    31 => f64::NAN,
                    exponent => (1.0 + fraction) * 2f64.powi(exponent as i32 - 15),
                };
                if stored >> 15 == 1 { -size } else { size }
            }
        }
    }

    /// A float, or the integer that is stored, normalised or not. What JSON has no number for is a string.
    pub fn value(self, texel: &[u8]) -> Json {
        match self.numeric {
            Numeric::Unorm | Numeric::Uint => self.stored(texel).into(),
            Numeric::Snorm | Numeric::Sint => self.signed(texel).into(),
            Numeric::Float => match self.float(texel) {
                number if !number.is_finite() => number.to_string().into(),
                // The shortest digits that give the same 32 bits.
                number if self.bits < 64 => (number as f32).to_string().parse().unwrap_or(number).into(),
                number => number.into(),
            },
        }
    }

    /// What a shader reads, apart from sRGB's curve.
    pub fn number(self, texel: &[u8]) -> f64 {
        match self.numeric {
            Numeric::Unorm => self.stored(texel) as f64 / self.most() as f64,
            Numeric::Snorm => (self.signed(texel) as f64 / (self.most() >> 1) as f64).max(-1.0),
            Numeric::Uint => self.stored(texel) as f64,
            Numeric::Sint => self.signed(texel) as f64,
            Numeric::Float => self.float(texel),
        }
    }

    /// From 0 to 1 over all that an integer can be, or the float.
    fn level(self, texel: &[u8]) -> f32 {
        let sign = match self.numeric {
            Numeric::Float => return self.float(texel) as f32,
            Numeric::Snorm | Numeric::Sint => 1 << (self.bits - 1),
            Numeric::Unorm | Numeric::Uint => 0,
        };
        (self.stored(texel) ^ sign) as f32 / self.most() as f32
    }
}

pub struct Texels {
    pub bytes: usize,
    /// In the order red, green, blue, alpha.
    pub channels: Vec<Channel>,
    /// What is shown as red, green and blue. A single channel is grey.
    pub shown: [Option<Channel>; 3],
}

impl Texels {
    /// As a copy of one aspect to a buffer leaves them.
    pub fn new(format: Format, aspect: Aspect) -> Self {
        let facts = ImageFormat::of(format);
        let bytes = facts.map_or(1, |facts| facts.block(aspect).0.clamp(1, 32)) as usize;
        let channels = match facts.map_or(0, |facts| facts.depth_bits.into()) {
            _ if aspect == Aspect::COLOR => colour_channels(format),
            bits @ 1.. if aspect == Aspect::DEPTH => {
                vec![Channel {
                    name: 'D',
                    ..Channel::whole(bits, if bits == 32 { Numeric::Float } else { Numeric::Unorm })
                }]
            }
            _ => vec![Channel { name: 'S', ..Channel::whole(8, Numeric::Uint) }],
        };
        let shown = match channels[..] {
            [only] => [Some(only); 3],
            _ => ['R', 'G', 'B'].map(|name| channels.iter().find(|channel| channel.name == name).copied()),
        };
        Self { bytes, channels, shown }
    }

    pub fn numeric(&self) -> Numeric {
        self.channels.first().map_or(Numeric::Unorm, |channel| channel.numeric)
    }

    pub fn values(&self, texel: &[u8]) -> Vec<Json> {
        self.channels.iter().map(|channel| channel.value(texel)).collect()
    }

    /// From 0 to 1, unless the format is of floats.
    pub fn levels(&self, texel: &[u8]) -> [f32; 3] {
        self.shown.map(|channel| channel.map_or(0.0, |channel| channel.level(texel)))
    }

    pub fn colour(&self, texel: &[u8]) -> [u8; 3] {
        // Floats hold linear light.
        let shown = |level: f32| if self.numeric() == Numeric::Float { level.powf(1.0 / 2.2) } else { level };
        self.levels(texel).map(|level| (shown(level) * 255.0).round() as u8)
    }
}

fn colour_channels(format: Format) -> Vec<Channel> {
    let name = enumerant(EnumId::Format, format.as_raw()).to_string();
    let layout = name.trim_start_matches("VK_FORMAT_").split('_').next().unwrap_or_default();
    let widths = layout.split(|letter: char| letter.is_alphabetic()).filter_map(|digits| digits.parse::<u32>().ok());
    let mut parts: Vec<(char, u32)> = layout.chars().filter(|letter| letter.is_alphabetic()).zip(widths).collect();
    // A packed format names its highest bits first.
    if name.contains("_PACK") {
        parts.reverse();
    }
    let kinds = [
        ("FLOAT", Numeric::Float),
        ("_SNORM", Numeric::Snorm),
        ("_SINT", Numeric::Sint),
        ("_SSCALED", Numeric::Sint),
        ("_UINT", Numeric::Uint),
        ("_USCALED", Numeric::Uint),
    ];
    let numeric =
        kinds.into_iter().find(|(word, _)| name.contains(word)).map_or(Numeric::Unorm, |(_, numeric)| numeric);
    let find = |name| {
        let place = parts.iter().position(|(letter, _)| *letter == name)?;
        let shift = parts[..place].iter().map(|(_, bits)| bits).sum();
        Some(Channel { name, shift, bits: parts[place].1.clamp(1, 64), numeric })
    };
    ['R', 'G', 'B', 'A'].into_iter().filter_map(find).collect()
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

    #[test]
    fn values_are_in_the_order_of_rgba_with_their_signs() {
        let values = |format, texel: &[u8]| Json::from(Texels::new(format, Aspect::COLOR).values(texel)).to_string();
        assert_eq!(values(Format::B8G8R8A8_UNORM, &[1, 2, 3, 4]), "[3,2,1,4]");
        assert_eq!(values(Format::R16G16_SINT, &[254, 255, 7, 0]), "[-2,7]");
        assert_eq!(values(Format::R16G16_SFLOAT, &0x7C00_B800u32.to_le_bytes()), r#"[-0.5,"inf"]"#);
        assert_eq!(values(Format::R32_SFLOAT, &0.1f32.to_le_bytes()), "[0.1]");
    }
}
