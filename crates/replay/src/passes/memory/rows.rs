//! Where the bytes of a resource lay in the program's allocation, and where they lie now.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::schema::ImageFormat;

/// Rows of equal length at one pitch on each side. A buffer is one row, a slice of a linear image many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rows {
    /// The offset of the first row and the pitch, as the program saw them.
    pub captured: [u64; 2],
    /// The same on this device.
    pub real: [u64; 2],
    pub bytes: u64,
    pub count: u64,
}

impl Rows {
    pub fn single(bytes: u64) -> Self {
        Self { captured: [0, bytes], real: [0, bytes], bytes, count: 1 }
    }

    /// The slices of one subresource of a linear image. Nothing for a layout that cannot be one.
    pub fn of_image(
        (format, extent): (vk::Format, vk::Extent3D),
        subresource: vk::ImageSubresource,
        captured: vk::SubresourceLayout,
        real: vk::SubresourceLayout,
    ) -> Vec<Self> {
        let Some(format) = ImageFormat::of(format) else { return Vec::new() };
        let (block_bytes, block) = format.block(subresource.aspect_mask);
        let [across, down] = format.plane(subresource.aspect_mask).map_or([1, 1], |plane| plane.divisor);
        let blocks = |texels: u32, block: u32| {
            u64::from(texels.checked_shr(subresource.mip_level).unwrap_or(0).max(1).div_ceil(block))
        };
        let bytes = blocks(extent.width / across, block[0]) * u64::from(block_bytes);
        let (count, slices) = (blocks(extent.height / down, block[1]), blocks(extent.depth, block[2]));
        let places = [captured.offset, captured.row_pitch, if slices > 1 { captured.depth_pitch } else { 0 }];
        if captured.row_pitch < bytes || places.iter().any(|place| *place >= 1 << 40) || count.max(slices) > 1 << 20 {
            return Vec::new();
        }
        let side =
            |layout: vk::SubresourceLayout, slice| [layout.offset + slice * layout.depth_pitch, layout.row_pitch];
        (0..slices)
            .map(|slice| Self { captured: side(captured, slice), real: side(real, slice), bytes, count })
            .collect()
    }

    pub fn is_unmoved(&self) -> bool {
        self.captured[0] == self.real[0] && (self.count == 1 || self.captured[1] == self.real[1])
    }

    /// The same rows in a resource that starts at these offsets.
    pub fn at(mut self, captured: u64, real: u64) -> Self {
        self.captured[0] = self.captured[0].saturating_add(captured);
        self.real[0] = self.real[0].saturating_add(real);
        self
    }

    pub fn captured_end(&self) -> u64 {
        self.captured[0].saturating_add((self.count - 1) * self.captured[1]).saturating_add(self.bytes)
    }

    /// The parts of a captured range that fall into the rows, each with its real offset.
    pub fn parts(self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> {
        let [start, pitch] = self.captured;
        let row = |offset: u64| offset.saturating_sub(start) / pitch.max(1);
        (row(range.start)..self.count.min(row(range.end) + 1)).filter_map(move |index| {
            let first = start + index * pitch;
            let part = range.start.max(first)..range.end.min(first.saturating_add(self.bytes));
            let real = self.real[0] + index * self.real[1] + (part.start - first);
            (!part.is_empty()).then_some((part, real))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_cut_at_the_rows_and_skips_their_padding() {
        let rows = Rows { captured: [100, 16], real: [512, 256], bytes: 12, count: 3 };
        let parts = |range| rows.parts(range).collect::<Vec<_>>();
        assert_eq!(parts(0..1000), [(100..112, 512), (116..128, 768), (132..144, 1024)]);
        assert_eq!(parts(110..118), [(110..112, 522), (116..118, 768)]);
        assert_eq!(parts(112..116), []);
        assert_eq!(parts(0..100), []);
        assert_eq!(parts(144..u64::MAX), []);
    }
}
