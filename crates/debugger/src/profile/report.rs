//! What was measured. It serialises as the JSON of `vkreplay profile`.

use std::collections::BTreeMap;
use std::iter::Sum;

use serde::Serialize;

use crate::Device;
use crate::draws::{self, Listing};

/// With two sides, `gpu_ms` is the bad side's.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Time {
    pub gpu_ms: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub good_gpu_ms: Option<f64>,
}

impl Time {
    /// What lists are sorted by: the time, or how much it has grown.
    pub(super) fn weight(self) -> f64 {
        self.gpu_ms - self.good_gpu_ms.unwrap_or(0.0)
    }

    fn join(self, other: Self, join: fn(f64, f64) -> f64) -> Self {
        let good = [self.good_gpu_ms, other.good_gpu_ms].into_iter().flatten();
        Self { gpu_ms: join(self.gpu_ms, other.gpu_ms), good_gpu_ms: good.reduce(join) }
    }
}

impl Sum for Time {
    fn sum<I: Iterator<Item = Self>>(times: I) -> Self {
        times.fold(Self::default(), |sum, time| sum.join(time, |one, other| one + other))
    }
}

#[derive(Serialize)]
pub struct Frame {
    pub frame: u64,
    /// Of its passes, and of its draws outside them. Transfers are not timed.
    #[serde(flatten)]
    pub time: Time,
}

#[derive(Serialize)]
pub struct Pass {
    pub frame: u64,
    pub pass: usize,
    pub call: u64,
    pub labels: Vec<String>,
    pub draws: usize,
    /// With its loads, stores and resolves.
    #[serde(flatten)]
    pub time: Time,
}

#[derive(Serialize)]
pub struct Draw {
    pub frame: u64,
    pub draw: u64,
    pub call: u64,
    pub name: &'static str,
    pub pass: Option<usize>,
    pub labels: Vec<String>,
    pub shaders: Vec<draws::Shader>,
    #[serde(flatten)]
    pub time: Time,
}

/// Timestamps cannot tell a draw's stages apart, so each of its shaders gets all of its time.
#[derive(Serialize)]
pub struct Shader {
    pub stage: String,
    pub hash: String,
    pub draws: usize,
    #[serde(flatten)]
    pub time: Time,
}

/// Frames, passes and draws are in the order of submission. Shaders are in that of their [`Time`], worst first.
#[derive(Default, Serialize)]
pub struct Profile {
    pub device: Device,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub good_device: Option<Device>,
    pub frames: Vec<Frame>,
    pub passes: Vec<Pass>,
    pub draws: Vec<Draw>,
    pub shaders: Vec<Shader>,
    /// Draws that are in no list: they wait for a later frame, or are in a snapshot's command buffer that never runs.
    pub untimed_draws: usize,
    /// What the replays and the driver printed.
    #[serde(skip)]
    pub log: String,
}

impl Profile {
    /// `time_of` takes a frame and a call.
    pub(super) fn add(&mut self, listing: &Listing, time_of: &mut impl FnMut(u64, u64) -> Option<Time>) {
        let frame = listing.frame;
        let times = listing.groups().into_iter().map(|(pass, draws)| {
            let first = self.draws.len();
            for it in draws {
                let Some(time) = time_of(frame, it.call) else {
                    self.untimed_draws += 1;
                    continue;
                };
                let (labels, shaders) = (it.labels.clone(), it.shaders.clone());
                let (draw, call, name, pass) = (it.draw, it.call, it.name, it.pass);
                self.draws.push(Draw { frame, draw, call, name, pass, labels, shaders, time });
            }
            let of_draws: Time = self.draws[first..].iter().map(|draw| draw.time).sum();
            let Some(pass) = pass else { return of_draws };
            // A pass that is suspended or resumed has no timestamps of its own.
            let time = time_of(frame, pass.call).unwrap_or_default().join(of_draws, f64::max);
            let (labels, draws) = (pass.labels.clone(), draws.len());
            self.passes.push(Pass { frame, pass: pass.pass, call: pass.call, labels, draws, time });
            time
        });
        let time = times.sum();
        self.frames.push(Frame { frame, time });
    }

    pub(super) fn sum_shaders(&mut self) {
        let mut times = BTreeMap::<_, Vec<Time>>::new();
        for draw in &self.draws {
            draw.shaders.iter().for_each(|it| times.entry((&it.hash, &it.stage)).or_default().push(draw.time));
        }
        self.shaders = Vec::from_iter(times.into_iter().map(|((hash, stage), times)| Shader {
            stage: stage.clone(),
            hash: hash.clone(),
            draws: times.len(),
            time: times.into_iter().sum(),
        }));
        self.shaders.sort_by(|one, other| other.time.weight().total_cmp(&one.time.weight()));
    }
}
