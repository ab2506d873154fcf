//! Pictures as PNG files, and how far two of them are apart.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::texels::Texels;

const MOST_BYTES: usize = 1 << 30;
/// The least ΔE that can be seen.
pub const JUST_NOTICEABLE: f64 = 2.3;

/// Rows of red, green and blue bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    pub width: u32,
    pub height: u32,
    pub pixels: Vec<[u8; 3]>,
}

/// How different two pictures may be and still count as the same.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tolerance {
    /// The distance in CIELAB (ΔE 1976) up to which two colours count as one. About 2.3 is just noticeable.
    pub distance: f64,
    /// The percentage of pixels that may be further apart than that.
    pub outliers: f64,
}

impl Tolerance {
    pub fn is_exact(self) -> bool {
        self == Self::default()
    }

    pub fn allows(self, difference: &Difference) -> bool {
        !self.is_exact() && difference.beyond as f64 * 100.0 <= self.outliers * difference.pixels as f64
    }
}

/// Measures of two pictures of one size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Difference {
    pub pixels: u64,
    pub changed: u64,
    /// The changed pixels that are further apart than the tolerance.
    pub beyond: u64,
    /// The largest ΔE.
    pub largest: f64,
    /// The changed pixels that are further apart than is just noticeable.
    #[serde(default)]
    pub visible: u64,
}

impl Difference {
    /// Counts a changed pixel, which is this far apart.
    pub(crate) fn add(&mut self, distance: f64, tolerance: Tolerance) {
        self.changed += 1;
        self.beyond += u64::from(distance > tolerance.distance);
        self.visible += u64::from(distance > JUST_NOTICEABLE);
        self.largest = self.largest.max(distance);
    }

    /// The more of it can be seen, the worse it is.
    pub fn cmp_size(&self, other: &Self) -> std::cmp::Ordering {
        let share = |it: &Self| it.visible as f64 / it.pixels.max(1) as f64;
        share(self).total_cmp(&share(other)).then(self.largest.total_cmp(&other.largest))
    }

    /// The least that allows it, in round figures. What can be seen is left to the outliers.
    pub fn least_tolerance(&self) -> Tolerance {
        let distance = ((self.largest * 10.0).floor() + 1.0) / 10.0;
        let outliers = (self.visible as f64 * 1e5 / self.pixels.max(1) as f64).ceil() / 1000.0;
        Tolerance { distance: distance.min(JUST_NOTICEABLE), outliers }
    }
}

/// Such as `45 of 4096 pixels, by up to ΔE 0.6, which cannot be seen`.
impl Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let unseen = if self.largest <= JUST_NOTICEABLE { ", which cannot be seen" } else { "" };
        write!(out, "{} of {} pixels, by up to ΔE {:.1}{unseen}", self.beyond, self.pixels, self.largest)
    }
}

impl Picture {
    pub const MARK: [u8; 3] = [255, 40, 40];

    /// The grey that marks stand out against.
    pub fn dimmed([red, green, blue]: [u8; 3]) -> [u8; 3] {
        [red / 16 + green / 8 + blue / 16; 3]
    }

    /// As a window would show it, or as near as can be for a format that no window has.
    pub fn of(shown: &vkreplay_replay::present::Picture) -> Self {
        let pixels = match shown.to_rgba8() {
            Some(rgba) => rgba.as_chunks().0.iter().map(|&[red, green, blue, _]| [red, green, blue]).collect(),
            None => {
                let texels = Texels::new(shown.format, ash::vk::ImageAspectFlags::COLOR);
                shown.texels.chunks(texels.bytes).map(|texel| texels.colour(texel)).collect()
            }
        };
        Self { width: shown.width, height: shown.height, pixels }
    }

    pub fn to_png(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, self.width, self.height);
        encoder.set_color(png::ColorType::Rgb);
        encoder.set_compression(png::Compression::Fast);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(self.pixels.as_flattened())?;
        writer.finish()?;
        Ok(bytes)
    }

    /// Reads any kind of PNG, since an optimiser may have rewritten a baseline's.
    pub fn read(path: &Path) -> io::Result<Self> {
        let mut decoder = png::Decoder::new(BufReader::new(File::open(path)?));
        decoder.set_transformations(png::Transformations::normalize_to_color8());
        let mut reader = decoder.read_info()?;
        let size = reader.output_buffer_size().filter(|size| *size <= MOST_BYTES);
        let mut bytes = vec![0; size.ok_or_else(|| io::Error::other("the picture is too large"))?];
        let frame = reader.next_frame(&mut bytes)?;
        let pixels = bytes[..frame.buffer_size()].chunks_exact(frame.color_type.samples()).map(|pixel| match *pixel {
            [red, green, blue, ..] => [red, green, blue],
            _ => [pixel[0]; 3],
        });
        Ok(Self { width: frame.width, height: frame.height, pixels: pixels.collect() })
    }

    /// `None` if the sizes differ.
    pub fn difference(&self, other: &Self, tolerance: Tolerance) -> Option<Difference> {
        let mut difference = Difference { pixels: self.pixels.len() as u64, ..Difference::default() };
        for (one, other) in self.pairs(other)?.filter(|(one, other)| one != other) {
            difference.add(distance(one, other), tolerance);
        }
        Some(difference)
    }

    /// This picture in dim grey, with pixels beyond the tolerance in red and those within it in yellow.
    pub fn marked(&self, other: &Self, tolerance: Tolerance) -> Option<Self> {
        let pixels = self.pairs(other)?.map(|(one, other)| match one == other {
            true => Self::dimmed(one),
            false if distance(one, other) > tolerance.distance => Self::MARK,
            false => [255, 220, 0],
        });
        Some(Self { pixels: pixels.collect(), ..*self })
    }

    fn pairs(&self, other: &Self) -> Option<impl Iterator<Item = ([u8; 3], [u8; 3])>> {
        let is_same_size = (self.width, self.height) == (other.width, other.height);
        is_same_size.then(|| self.pixels.iter().copied().zip(other.pixels.iter().copied()))
    }
}

/// ΔE 1976 between two sRGB colours.
pub fn distance(one: [u8; 3], other: [u8; 3]) -> f64 {
    let (one, other) = (cielab(one), cielab(other));
    (0..3).map(|axis| (one[axis] - other[axis]).powi(2)).sum::<f64>().sqrt()
}

fn cielab(colour: [u8; 3]) -> [f64; 3] {
    static LINEAR: LazyLock<[f64; 256]> = LazyLock::new(|| {
        std::array::from_fn(|byte| match byte as f64 / 255.0 {
            level @ ..=0.04045 => level / 12.92,
            level => ((level + 0.055) / 1.055).powf(2.4),
        })
    });
    /// From linear sRGB to X, Y and Z, each as a fraction of white's.
    const MATRIX: [[f64; 3]; 3] =
        [[0.43395, 0.37621, 0.18984], [0.21267, 0.71515, 0.07218], [0.01776, 0.10947, 0.87277]];
    let [red, green, blue] = colour.map(|byte| LINEAR[usize::from(byte)]);
    let [x, y, z] = MATRIX.map(|row| match row[0] * red + row[1] * green + row[2] * blue {
        part @ ..=0.008856 => 7.787 * part + 16.0 / 116.0,
        part => part.cbrt(),
    });
    [116.0 * y - 16.0, 500.0 * (x - y), 200.0 * (y - z)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_have_their_published_cielab_values() {
        for (colour, expected) in
            [([255; 3], [100.0, 0.0, 0.0]), ([255, 0, 0], [53.24, 80.09, 67.20]), ([0; 3], [0.0; 3])]
        {
            let found = cielab(colour);
            assert!((0..3).all(|axis| (found[axis] - expected[axis]).abs() < 0.05), "{colour:?}: {found:?}");
        }
    }

    #[test]
    fn a_tolerance_forgives_faint_changes_and_counted_outliers() {
        let grey = Picture { width: 10, height: 10, pixels: vec![[128; 3]; 100] };
        let mut changed = Picture { pixels: vec![[129; 3]; 100], ..grey };
        let allows = |changed: &Picture, distance, outliers| {
            let tolerance = Tolerance { distance, outliers };
            tolerance.allows(&grey.difference(changed, tolerance).unwrap())
        };
        assert!(!allows(&changed, 0.0, 0.0) && allows(&changed, 1.0, 0.0));
        changed.pixels[7] = [255, 0, 0];
        assert!(!allows(&changed, 1.0, 0.9) && allows(&changed, 1.0, 1.0));
        let least = grey.difference(&changed, Tolerance::default()).unwrap().least_tolerance();
        assert_eq!(least, Tolerance { distance: JUST_NOTICEABLE, outliers: 1.0 });
        assert_eq!(grey.difference(&Picture { width: 20, height: 5, ..changed }, Tolerance::default()), None);
    }
}
