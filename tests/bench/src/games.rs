//! The frame rates of real programs on lavapipe, counted where the frames reach the X server.

use std::time::Instant;

use vkreplay_harness::{Driver, Lab, Program};

use crate::measure::{median, never_triggered, under_peer};
use crate::report::rounded;
use crate::{FRAMES, Options};

/// Loading and compiling shaders are over by this frame.
const WARM: usize = 30;

/// `None` if the program ends too soon, as it may under the peer.
fn frame_rate(lab: &Lab, program: &Program, frames: usize) -> Option<f64> {
    let mut process = lab.spawn(&program.clone().stop_after(WARM + frames));
    let mut time_of = |frame| process.reaches_frame(frame).then(Instant::now);
    let (start, end) = (time_of(WARM), time_of(WARM + frames));
    process.wait();
    Some(frames as f64 / (end? - start?).as_secs_f64())
}

pub fn print(options: &Options) {
    let frames = options.frames.unwrap_or(FRAMES);
    println!("frames a second on lavapipe, over {frames} frames, medians of {} runs\n", options.runs);
    println!(
        "| program | native | captured | waiting for a trigger | GFXReconstruct |\n| --- | ---: | ---: | ---: | ---: |"
    );
    // Zink crashes under the peer on the newer driver, whose structures that does not know.
    let drivers = [(Driver::Lavapipe, 25), (Driver::Lavapipe22, 22)];
    for ((driver, version), name) in drivers.into_iter().flat_map(|it| ["neverball", "glmark2"].map(|name| (it, name)))
    {
        let lab =
            Lab::new().driver(driver).x11().time_limit(3600).env("VKREPLAY_MEMORY_TRACKING", &options.memory_tracking);
        let native = Program::real(name);
        let mut ways = vec![native.clone(), native.clone().captured("ours.bin", &[]), never_triggered(&native)];
        ways.extend((!options.no_peer).then(|| under_peer(&native, "peer.gfxr")));
        let mut rates = vec![Vec::new(); 4];
        for _ in 0..options.runs {
            for (way, rates) in ways.iter().zip(&mut rates) {
                rates.extend(frame_rate(&lab, way, frames as usize));
            }
        }
        let cell = |rates: Vec<f64>| match rates.len() == options.runs as usize {
            true => rounded(median(rates.into_iter())),
            false => "-".to_owned(),
        };
        println!("| {name}, lavapipe {version} | {} |", rates.into_iter().map(cell).collect::<Vec<_>>().join(" | "));
    }
    println!();
}
