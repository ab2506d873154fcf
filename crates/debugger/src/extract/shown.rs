//! Texels of any kind as a picture that can be seen, and as data for the page.

use ash::vk::{Format, ImageAspectFlags as Aspect};
use serde_json::json;
use vkreplay_formats::Id;

use crate::Picture;
use crate::probe::Image;
use crate::texels::{Numeric, Texels};

const THUMBNAIL_SIDE: u32 = 256;
/// The page reads one texel from it at a time.
const PACKED_WIDTH: usize = 2048;

/// With layers one below the other. Also gives the scale, where it is not the usual one.
pub(super) fn picture(image: &Image, format: Format, bytes: &[u8], is_presented: bool) -> (Picture, Option<String>) {
    let (texels, width, height) = (Texels::new(format, image.aspect()), image.width, image.height * image.layers);
    let each = || bytes.chunks_exact(texels.bytes);
    let scaled = |scale: String, level: &dyn Fn(f64) -> f64| {
        let colour =
            |texel| texels.shown.map(|channel| channel.map_or(0, |it| (level(it.number(texel)) * 255.0).round() as u8));
        (Picture { width, height, pixels: each().map(colour).collect() }, Some(scale))
    };
    let range = |keeps: fn(f64) -> bool| {
        let numbers = each().flat_map(|texel| texels.shown.iter().flatten().map(move |channel| channel.number(texel)));
        numbers.filter(|number| keeps(*number)).fold(None, |range: Option<(f64, f64)>, number| {
            Some(range.map_or((number, number), |(least, most)| (least.min(number), most.max(number))))
        })
    };
    match texels.numeric() {
        // A scene takes a sliver of the range, and what was cleared lies at an end of it.
        _ if image.aspect() == Aspect::DEPTH => {
            let (least, most) =
                range(|depth| depth > 0.0 && depth < 1.0).filter(|(least, most)| least < most).unwrap_or((0.0, 1.0));
            return scaled(format!("depth from {} (black) to {} (white)", least as f32, most as f32), &|it| {
                (it - least) / (most - least)
            });
        }
        Numeric::Uint | Numeric::Sint => {
            let (least, most) = range(|_| true).unwrap_or_default();
            let least = if least == most { least.min(0.0) } else { least };
            return scaled(format!("from {least} (black) to {most} (white)"), &|it| {
                (it - least) / (most - least).max(1.0)
            });
        }
        Numeric::Float if !is_presented => {
            if let Some((least, most)) = range(f64::is_finite).filter(|(least, most)| *least < 0.0 || *most > 1.0) {
                let (least, most) = (least.min(0.0), most.max(1.0));
                let squeezed = |number: f64| (number - least) / (1.0 + number - least);
                let scale = format!("tone-mapped from {} (black) to {} (white)", least as f32, most as f32);
                return scaled(scale, &|it| (squeezed(it.min(most)) / squeezed(most)).powf(1.0 / 2.2));
            }
        }
        _ => {}
    }
    let shown =
        vkreplay_replay::present::Picture { frame: 0, image: Id::NULL, width, height, format, texels: bytes.to_vec() };
    (Picture::of(&shown), None)
}

pub(super) fn thumbnail(picture: &Picture) -> Picture {
    let step = picture.width.max(picture.height).div_ceil(THUMBNAIL_SIDE).max(1);
    let rows = picture.pixels.chunks(picture.width as usize).step_by(step as usize);
    let pixels = rows.flat_map(|row| row.iter().step_by(step as usize)).copied().collect();
    Picture { width: picture.width.div_ceil(step), height: picture.height.div_ceil(step), pixels }
}

/// Any bytes as the pixels of a picture, which a browser can decompress.
pub(super) fn packed(bytes: &[u8]) -> Picture {
    let (whole, rest) = bytes.as_chunks();
    let mut pixels = whole.to_vec();
    pixels.push(std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0)));
    pixels.resize(pixels.len().next_multiple_of(PACKED_WIDTH), [0; 3]);
    Picture { width: PACKED_WIDTH as u32, height: (pixels.len() / PACKED_WIDTH) as u32, pixels }
}

/// A page that was opened from a file may run a script beside it, but may not read a file or a picture there.
pub(super) fn script(name: &str, image: &Image, format: Format, packed_png: &[u8]) -> String {
    let texels = Texels::new(format, image.aspect());
    let about =
        json!({"width": image.width, "height": image.height, "bytes": texels.bytes, "channels": texels.channels});
    format!("takeTexels({}, {about}, \"data:image/png;base64,{}\");\n", json!(name), base64(packed_png))
}

fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = String::with_capacity(bytes.len().div_ceil(3) * 4);
    for group in bytes.chunks(3) {
        let bits = group.iter().fold(0, |bits, byte| bits << 8 | usize::from(*byte)) << (24 - 8 * group.len());
        for place in 0..4 {
            text.push(if place > group.len() { '=' } else { DIGITS[bits >> (18 - 6 * place) & 63].into() });
        }
    }
    text
}
