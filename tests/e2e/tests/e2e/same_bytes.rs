//! Bytes that reach a resource by a way of their own: through another allocation, or raw from the host.

use vkreplay_formats::Command;
use vkreplay_harness::{Capture, Driver, Frame, Lab, Program};

use crate::edited::edit_calls;

const MODES: [&str; 3] = ["auto", "shadow", "compare"];

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "8"])
}

#[track_caller]
fn shows(lab: &Lab, capture: &Capture, options: &[&str], expected: &[Frame]) {
    let replay = lab.replay_cleanly(capture, options);
    assert_eq!(replay.frames, expected, "{replay}");
    assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
}

/// Whole and as a range in every tracking mode; then looped, trimmed and on other devices. The judge is the uncaptured run.
fn replays_in_every_way(name: &str) {
    let (lab, program) = (Lab::new().x11(), sample(name));
    let own = lab.run(&program).succeeds().frames;
    assert_eq!(own.len(), 8);
    for mode in MODES {
        let tracked = lab.env("VKREPLAY_MEMORY_TRACKING", mode);
        let (mut whole, range) = (tracked.capture(&program, &[]), tracked.capture(&program, &["--frames", "4-8"]));
        assert_eq!([&whole.run.frames, &range.run.frames], [&own; 2], "{mode}");
        shows(&lab, &whole, &["--loop", "2"], &own.repeat(2));
        shows(&lab, &range, &["--loop", "2"], &own[3..].repeat(2));
        if mode != "auto" {
            continue;
        }
        for other in [lab.driver(Driver::SwiftShader), lab.driver(Driver::Lavapipe22), lab.discrete()] {
            shows(&other, &whole, &[], &own);
            shows(&other, &range, &[], &own[3..]);
        }
        let trace = std::mem::replace(&mut whole.trace, "cut.bin".into());
        for (trimmer, frames, first) in [(&lab, "4-8", 3), (&lab.driver(Driver::SwiftShader), "6-8", 5), (&lab, "8", 7)]
        {
            let trim = trimmer.validated().vkreplay(&["trim", &trace, "--frames", frames, "-o", "cut.bin"]).succeeds();
            whole.assert_no_new_validation_errors(&trim);
            shows(&lab, &whole, &[], &own[first..]);
        }
    }
}

#[test]
fn raw_bytes_of_an_image() {
    replays_in_every_way("host-uploaded-raw");
}

/// Raw bytes stay in a trace where the driver cannot give their texels, and in older traces.
#[test]
fn raw_bytes_that_stayed_raw_are_refused_on_another_device() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("host-uploaded-unpadded"), &[]);
    let raw = edit_calls(&capture.trace, Command::CopyMemoryToImage, |call, editor| {
        editor.keep_with(call, |call| call.get("pCopyMemoryToImageInfo").get("flags"), 1);
    });
    assert_eq!(lab.replay(&raw, &[]).succeeds().frames, capture.run.frames);
    lab.discrete().replay(&raw, &[]).exits_with(77).says("raw bytes");
}
