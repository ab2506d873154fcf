//! What the program last handed to the driver, as a hash of each line: a sixteenth of the size of a copy.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64;

use super::spans::Span;

pub const LINE: usize = 128;

/// Zero for a line of zeros, so that a table which was never written stands for fresh memory and costs nothing.
pub struct Digests(Vec<u64>);

static OF_ZEROS: LazyLock<u64> = LazyLock::new(|| xxh3_64(&[0; LINE]));

impl Digests {
    pub fn new(size: usize) -> Self {
        Self(vec![0; size.div_ceil(LINE)])
    }

    /// Each line of `bytes`, which stand at `offset`, with its digest and the stored one.
    fn lines(&mut self, offset: usize, bytes: &[u8]) -> impl Iterator<Item = (Span, u64, &mut u64)> {
        let (of_zeros, lines) = (*OF_ZEROS, bytes.as_chunks::<LINE>().0.iter());
        let starts = (offset..).step_by(LINE).zip(&mut self.0[offset / LINE..]);
        lines.zip(starts).map(move |(line, (start, stored))| (start..start + LINE, xxh3_64(line) ^ of_zeros, stored))
    }

    /// Takes in whole lines, and hands on those that have changed.
    pub fn update(&mut self, offset: usize, bytes: &[u8], mut changed: impl FnMut(Span)) {
        for (line, digest, stored) in self.lines(offset, bytes) {
            if digest != *stored {
                *stored = digest;
                changed(line);
            }
        }
    }

    /// The whole lines that have changed, each with whether it was zeros.
    pub fn changes(&mut self, offset: usize, bytes: &[u8]) -> Vec<(Span, bool)> {
        let changed = self.lines(offset, bytes).filter(|(_, digest, stored)| digest != *stored);
        changed.map(|(line, _, stored)| (line, *stored == 0)).collect()
    }

    /// Has a line count as changed, whatever it holds.
    pub fn forget(&mut self, line: &Span) {
        self.0[line.start / LINE] = u64::MAX;
    }

    pub fn are_zeros(&self, lines: &Span) -> bool {
        self.0[lines.start / LINE..lines.end.div_ceil(LINE)].iter().all(|digest| *digest == 0)
    }
}
