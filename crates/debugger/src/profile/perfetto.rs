//! A profile in the Trace Event Format, which Perfetto opens.
//!
//! The times are the least of several passes, so they share no clock. The work is laid end to end, without gaps.

use serde_json::{Value, json};

use super::report::{Profile, Time};

/// One side's slices. Whole nanoseconds keep each inside its parent.
struct Track<'a> {
    events: &'a mut Vec<Value>,
    process: usize,
    now: u64,
    milliseconds: fn(Time) -> f64,
}

impl Track<'_> {
    fn nanoseconds(&self, time: Time) -> u64 {
        ((self.milliseconds)(time) * 1e6) as u64
    }

    fn mark(&mut self, phase: &str, name: &str, args: Value) {
        let microseconds = self.now as f64 / 1000.0;
        self.events
            .push(json!({"ph": phase, "name": name, "pid": self.process, "tid": 1, "ts": microseconds, "args": args}));
    }

    fn slice(&mut self, name: &str, time: Time, args: Value, inside: impl FnOnce(&mut Self)) {
        let end = self.now + self.nanoseconds(time);
        self.mark("B", name, args);
        inside(self);
        self.now = self.now.max(end);
        self.mark("E", name, json!({}));
    }

    fn lay_out(&mut self, profile: &Profile) {
        let (mut passes, mut draws) = (profile.passes.iter().peekable(), profile.draws.iter().peekable());
        let mut draws_of = |track: &mut Self, frame: u64, pass: Option<usize>| {
            while let Some(it) = draws.next_if(|it| (it.frame, it.pass) == (frame, pass)) {
                let args = json!({"call": it.call, "labels": it.labels, "shaders": it.shaders});
                track.slice(&format!("draw {}: {}", it.draw, it.name), it.time, args, |_| ());
            }
        };
        for frame in &profile.frames {
            self.slice(&format!("frame {}", frame.frame), frame.time, json!({}), |track| {
                draws_of(track, frame.frame, None);
                while let Some(it) = passes.next_if(|it| it.frame == frame.frame) {
                    let label = it.labels.last().map(|label| format!(": {label}")).unwrap_or_default();
                    let (name, args) =
                        (format!("pass {}{label}", it.pass), json!({"call": it.call, "labels": it.labels}));
                    track.slice(&name, it.time, args, |track| draws_of(track, it.frame, Some(it.pass)));
                    draws_of(track, frame.frame, None);
                }
            });
        }
    }
}

impl Profile {
    pub fn to_perfetto(&self) -> Value {
        let mut events = Vec::new();
        let mut add = |process, name: String, milliseconds| {
            let mut track = Track { events: &mut events, process, now: 0, milliseconds };
            track.mark("M", "process_name", json!({"name": name}));
            track.lay_out(self);
        };
        let side = if self.good_device.is_some() { "bad: " } else { "" };
        add(1, format!("{side}{}", self.device), |time| time.gpu_ms);
        if let Some(good) = &self.good_device {
            add(2, format!("good: {good}"), |time| time.good_gpu_ms.unwrap_or(0.0));
        }
        json!({"traceEvents": events, "displayTimeUnit": "ns"})
    }
}
