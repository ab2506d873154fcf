//! What one target held on both sides, before and after some draws.

use ash::vk::ImageAspectFlags as Aspect;

use crate::picture::distance;
use crate::probe::{Image, Target};
use crate::texels::{Numeric, Texels};
use crate::{Difference, Picture, Tolerance};

/// A buffer is compared in words.
const WORD: usize = 4;

#[derive(Clone)]
pub(super) struct Contents {
    pub target: Target,
    /// The good side's, then the bad side's.
    pub before: [Vec<u8>; 2],
    pub after: [Vec<u8>; 2],
}

impl Contents {
    fn texels(&self) -> Option<(&Image, Texels)> {
        if let Target::Image(image) = &self.target {
            Some((image, Texels::new(image.format(), image.aspect())))
        } else {
            None
        }
    }

    /// For each texel or word, whether the draws made it differ. What differed already is not their doing.
    pub fn blamed(&self, tolerance: Tolerance) -> Vec<bool> {
        let texels = self.texels().map(|(_, texels)| texels);
        let size = texels.as_ref().map_or(WORD, |texels| texels.bytes);
        let differs = |(good, bad): (&[u8], &[u8])| match &texels {
            Some(texels) if good != bad && !tolerance.is_exact() => {
                distance(texels.colour(good), texels.colour(bad)) > tolerance.distance
            }
            _ => good != bad,
        };
        let [before, after] = [&self.before, &self.after].map(|[good, bad]| good.chunks(size).zip(bad.chunks(size)));
        before.zip(after).map(|(before, after)| differs(after) && !differs(before)).collect()
    }

    pub fn is_guilty(&self, tolerance: Tolerance) -> bool {
        let blamed = self.blamed(tolerance);
        let count = blamed.iter().filter(|blamed| **blamed).count();
        let allowed = if self.texels().is_some() { tolerance.outliers * blamed.len() as f64 / 100.0 } else { 0.0 };
        count as f64 > allowed
    }

    /// By the measure of `test`, over the blamed texels. `None` for a buffer, depth and integers, which are no colours.
    pub fn difference(&self, tolerance: Tolerance) -> Option<Difference> {
        let (_, texels) = self.texels().filter(|(image, texels)| {
            image.aspect() == Aspect::COLOR && !matches!(texels.numeric(), Numeric::Uint | Numeric::Sint)
        })?;
        let [good, bad] = self.after.each_ref().map(|side| side.chunks(texels.bytes));
        let mut difference = Difference { pixels: good.len() as u64, ..Difference::default() };
        for ((good, bad), _) in good.zip(bad).zip(self.blamed(Tolerance::default())).filter(|(_, is_blamed)| *is_blamed)
        {
            difference.add(distance(texels.colour(good), texels.colour(bad)), tolerance);
        }
        Some(difference)
    }

    /// How far apart the blamed texels of a depth image are at most.
    fn depth_difference(&self) -> Option<f32> {
        let (_, texels) = self.texels().filter(|(image, _)| image.aspect() == Aspect::DEPTH)?;
        let [good, bad] = self.after.each_ref().map(|side| side.chunks(texels.bytes).map(|it| texels.levels(it)[0]));
        let blamed = good.zip(bad).zip(self.blamed(Tolerance::default())).filter(|(_, is_blamed)| *is_blamed);
        blamed.map(|((good, bad), _)| (good - bad).abs()).reduce(f32::max)
    }

    /// Such as `12 texels of Image#4, …, the first at 3,9, by up to ΔE 0.6`.
    pub fn describe(&self, tolerance: Tolerance) -> String {
        let blamed = self.blamed(tolerance);
        let (count, first) =
            (blamed.iter().filter(|blamed| **blamed).count(), blamed.iter().take_while(|blamed| !**blamed).count());
        let (noun, place) = match self.target {
            Target::Buffer { offset, .. } => ("word", format!("byte {}", offset + (first * WORD) as u64)),
            Target::Image(Image { width, height, .. }) => {
                ("texel", format!("{},{}", first % width as usize, first / width as usize % height as usize))
            }
        };
        let size = match (self.difference(tolerance), self.depth_difference()) {
            (Some(colour), _) => format!(", by up to ΔE {:.1}", colour.largest),
            (_, Some(depth)) => format!(", by up to {depth:.1e} in depth"),
            _ => String::new(),
        };
        format!("{} of {}, the first at {place}{size}", crate::text::counted(count, noun), self.target)
    }

    /// Good, bad, and what is blamed, with layers one below the other. `None` for a buffer.
    pub fn pictures(&self, tolerance: Tolerance) -> Option<[Picture; 3]> {
        let (image, texels) = self.texels()?;
        // Depth and stencil use a sliver of their range, which is spread out to be seen.
        let levels =
            || self.after.iter().flat_map(|side| side.chunks(texels.bytes)).map(|texel| texels.levels(texel)[0]);
        let range = (image.aspect() != Aspect::COLOR)
            .then(|| (levels().fold(f32::MAX, f32::min), levels().fold(f32::MIN, f32::max)));
        let colour = |texel: &[u8]| match range {
            Some((least, most)) => [((texels.levels(texel)[0] - least) / (most - least) * 255.0) as u8; 3],
            None => texels.colour(texel),
        };
        let picture = |pixels| Picture { width: image.width, height: image.height * image.layers, pixels };
        let [good, bad] = self.after.each_ref().map(|side| picture(side.chunks(texels.bytes).map(colour).collect()));
        let marks = good.pixels.iter().zip(self.blamed(tolerance));
        let marked = picture(
            marks.map(|(pixel, is_blamed)| if is_blamed { Picture::MARK } else { Picture::dimmed(*pixel) }).collect(),
        );
        Some([good, bad, marked])
    }
}
