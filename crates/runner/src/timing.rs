//! Frame times and their spread.

use serde::{Deserialize, Serialize};

/// All in milliseconds. The measures leave out the first of several frames, which includes the loading.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrameTimes {
    pub median: f64,
    pub mean: f64,
    pub deviation: f64,
    pub p5: f64,
    pub p95: f64,
    pub most: f64,
    pub baseline_median: Option<f64>,
    /// Every frame's time, from frame 1.
    pub frames: Vec<f64>,
}

impl FrameTimes {
    pub fn of(frames: &[f64], baseline_median: Option<f64>) -> Option<Self> {
        let mut sorted = Self::measured(frames).to_vec();
        sorted.sort_by(f64::total_cmp);
        let (most, count) = (*sorted.last()?, sorted.len() as f64);
        let quantile = |fraction: f64| {
            let place = fraction * (count - 1.0);
            let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
            rounded(below + (above - below) * place.fract())
        };
        let mean = sorted.iter().sum::<f64>() / count;
        let variance = sorted.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / count;
        Some(Self {
            median: quantile(0.5),
            mean: rounded(mean),
            deviation: rounded(variance.sqrt()),
            p5: quantile(0.05),
            p95: quantile(0.95),
            most: rounded(most),
            baseline_median,
            frames: frames.iter().copied().map(rounded).collect(),
        })
    }

    pub(crate) fn measured(frames: &[f64]) -> &[f64] {
        &frames[usize::from(frames.len() > 1)..]
    }

    /// By how many percent the median is above the baseline's.
    pub fn slowdown(&self) -> Option<f64> {
        self.baseline_median.filter(|baseline| *baseline > 0.0).map(|baseline| (self.median / baseline - 1.0) * 100.0)
    }
}

pub(crate) fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loading_frame_is_left_out_unless_it_is_the_only_one() {
        let times = FrameTimes::of(&[900.0, 4.0, 2.0, 8.0, 6.0], Some(4.0)).unwrap();
        assert_eq!((times.median, times.mean, times.deviation, times.p95, times.most), (5.0, 5.0, 2.236, 7.7, 8.0));
        assert_eq!(times.slowdown(), Some(25.0));
        assert_eq!(FrameTimes::of(&[900.0], None).unwrap().median, 900.0);
        assert_eq!(FrameTimes::of(&[], None), None);
    }
}
