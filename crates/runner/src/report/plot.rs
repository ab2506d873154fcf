//! Frame times as inline SVG.

use maud::{Markup, html};

use crate::FrameTimes;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 120.0;
const MOST_POINTS: usize = 360;

pub(super) fn plot(times: &FrameTimes) -> Markup {
    let frames = FrameTimes::measured(&times.frames);
    let top = (times.most.max(times.baseline_median.unwrap_or_default()) * 1.1).max(0.001);
    let level = |time: f64| format!("{:.1}", HEIGHT * (1.0 - time / top));
    // Where frames share a point, it is the slowest of them, so that no spike is lost.
    let peaks =
        frames.chunks(frames.len().div_ceil(MOST_POINTS).max(1)).map(|run| run.iter().copied().fold(0.0, f64::max));
    let mut peaks: Vec<f64> = peaks.collect();
    if let [only] = peaks[..] {
        peaks.push(only);
    }
    let step = WIDTH / peaks.len().saturating_sub(1).max(1) as f64;
    let points: Vec<_> =
        (0..).zip(&peaks).map(|(index, time)| format!("{:.1},{}", f64::from(index) * step, level(*time))).collect();
    html! {
        svg.plot viewBox="-70 -10 800 152" role="img" aria-label="The time of each frame" {
            rect width=(WIDTH) height=(HEIGHT) {}
            @if let Some(median) = times.baseline_median {
                line.baseline x1="0" x2=(WIDTH) y1=(level(median)) y2=(level(median)) {}
            }
            polyline points=(points.join(" ")) {}
            text.end x="-6" y="6" { (milliseconds(top)) }
            text.end x="-6" y=(HEIGHT) { "0" }
            text x="0" y=(HEIGHT + 16.0) { "frame " (times.frames.len() - frames.len() + 1) }
            text.end x=(WIDTH) y=(HEIGHT + 16.0) { "frame " (times.frames.len()) }
        }
    }
}

/// With three digits that matter.
pub(super) fn milliseconds(time: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().position(|bound| time >= *bound).unwrap_or(3);
    format!("{time:.decimals$} ms")
}
