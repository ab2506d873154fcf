//! Keeps the host's writes out of the journal between ranges.
//!
//! A snapshot reads mapped memory itself. All that it needs from earlier records is how far they reach in each
//! allocation, so a write inside that reach says nothing new.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use vkreplay_formats::record::{halves, long};

/// The reach is kept in these units, rounded inwards.
const UNIT: u64 = 256;

/// Whether earlier writes lie on both sides of `bytes`. If not, `reach` takes them in. It starts as zero, and only
/// the thread that has the lock of mapped memory may use it.
#[inline]
pub fn is_within(reach: &AtomicU64, bytes: Range<u64>) -> bool {
    let [start, end] = halves(reach.load(Relaxed));
    let start = !start;
    let is_within = bytes.start >= u64::from(start) * UNIT && bytes.end <= u64::from(end) * UNIT;
    if !is_within && let (Ok(first), Ok(last)) = (bytes.start.div_ceil(UNIT).try_into(), (bytes.end / UNIT).try_into())
    {
        reach.store(long(!start.min(first), end.max(last)), Relaxed);
    }
    is_within
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_left_out_only_between_two_that_were_not() {
        let reach = AtomicU64::new(0);
        let writes =
            [300..310, 300..310, 5000..5010, 512..4864, 290..600, 4000..5020, 0..4, 100..200, 1 << 50..1 << 51];
        let left_out = writes.map(|bytes| is_within(&reach, bytes));
        assert_eq!(left_out, [false, false, false, true, false, false, false, true, false]);
    }
}
