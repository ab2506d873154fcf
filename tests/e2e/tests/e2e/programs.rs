//! Real programs and every sample: what replay puts on screen is what the captured run did, by the witness.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use vkreplay_harness::{Lab, Program, assert_same_frames};

fn replays_identically(name: &str) {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::real(name), &["--hash-frames"]);
    let shown = &capture.run.frames;
    assert!(shown.iter().collect::<BTreeSet<_>>().len() > 1, "{name} shows one picture only");
    assert_same_frames(shown, &lab.replay_cleanly(&capture, &["--verify"]).prints("identical").frames);
}

/// One test for each real program, so that they run side by side and fail apart.
macro_rules! real_programs {
    ($($test:ident: $name:literal,)*) => {$(
        #[test]
        fn $test() {
            replays_identically($name);
        }
    )*};
}

real_programs! {
    vkcube_replays_identically: "vkcube",
    vkd3d_gears_replays_identically: "vkd3d-gears",
    mpv_replays_identically: "mpv",
    glxgears_replays_identically: "glxgears",
    glmark2_replays_identically: "glmark2",
    neverball_replays_identically: "neverball",
}

#[test]
fn capture_does_not_change_what_a_deterministic_program_shows() {
    let (lab, vkcube) = (Lab::new().x11(), Program::real("vkcube"));
    let alone = lab.run(&vkcube).frames;
    for options in [&[][..], &["--hash-frames"]] {
        assert_eq!(lab.capture(&vkcube, options).run.frames[..30], alone[..30], "{options:?}");
    }
}

fn samples_replay_identically(group: &str) {
    let lab = Lab::new().x11();
    let list = lab.run(&Program::sample("--list")).succeeds().stdout;
    let names: Vec<_> = list.lines().filter_map(|line| line.strip_suffix(group)?.strip_suffix('\t')).collect();
    assert!(!names.is_empty(), "there is no group {group}");
    let replays = |name: &str| {
        let sample = Program::sample(name).args(["--frames", "4"]);
        match name {
            // These open no window, so the witness has nothing to see.
            "windowless-compute" | "frame-boundary" => drop(lab.replay_cleanly(&lab.capture(&sample, &[]), &[])),
            // No test driver has this feature. Should one gain it, this fails, and the sample joins the others.
            "bind-chained-layout" => drop(lab.run(&sample).exits_with(77)),
            // Each window is drawn to by a thread of the driver, so their frames may overtake each other.
            "two-devices" => {
                let capture = lab.capture(&sample, &[]);
                let mut shown = [capture.run.frames.clone(), lab.replay_cleanly(&capture, &[]).frames];
                shown.iter_mut().for_each(|frames| frames.sort());
                assert_same_frames(&shown[0], &shown[1]);
            }
            _ => drop(lab.round_trip(&sample, &[])),
        }
    };
    let failed: Vec<_> =
        names.into_iter().filter(|name| catch_unwind(AssertUnwindSafe(|| replays(name))).is_err()).collect();
    assert!(failed.is_empty(), "{failed:?} failed");
}

#[test]
fn api_samples_replay_identically() {
    samples_replay_identically("api");
}

#[test]
fn descriptor_samples_replay_identically() {
    samples_replay_identically("descriptors");
}

#[test]
fn thread_samples_replay_identically() {
    samples_replay_identically("threads");
}

#[test]
fn memory_samples_replay_identically() {
    samples_replay_identically("memory");
}

#[test]
fn portability_samples_replay_identically() {
    samples_replay_identically("portability");
}

/// Among them is one that presents while its queue waits for a signal that comes later.
#[test]
fn snapshot_samples_replay_identically_as_whole_traces() {
    samples_replay_identically("snapshots");
}

#[test]
fn housekeeping_samples_replay_identically() {
    samples_replay_identically("housekeeping");
}

#[test]
fn a_program_that_trusts_its_present_to_wait_replays_identically_with_no_window() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("trusts-the-present").args(["--frames", "5"]), &["--hash-frames"]);
    lab.replay_cleanly(&capture, &["--headless", "--verify"]).prints("Verified 5 frames");
}
