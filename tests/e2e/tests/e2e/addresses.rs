//! Descriptor buffers, device addresses and ray tracing. The witness compares what reaches the screen.

use std::collections::BTreeSet;

use vkreplay_harness::{Capture, Driver, Lab, Program, assert_same_frames};

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "4"])
}

fn group(lab: &Lab, group: &str) -> Vec<String> {
    let list = lab.run(&Program::sample("--list")).succeeds().stdout;
    let names: Vec<_> =
        list.lines().filter_map(|line| Some(line.strip_suffix(group)?.strip_suffix('\t')?.to_owned())).collect();
    assert!(!names.is_empty(), "there is no group {group}");
    names
}

/// Asserts the same frames and no word of doubt, and gives the summary.
#[track_caller]
fn replays(lab: &Lab, capture: &Capture) -> serde_json::Value {
    let replay = lab.replay_cleanly(capture, &["--json"]);
    assert_same_frames(&capture.run.frames, &replay.frames);
    assert!(
        !replay.stderr.lines().any(|line| line.starts_with("vkreplay: warning") && line.contains("descriptor")),
        "{replay}"
    );
    // The validation layer greets on standard output.
    serde_json::from_str(replay.stdout.trim_start_matches(|character| character != '{')).expect("a summary")
}

#[track_caller]
fn assert_counts(summary: &serde_json::Value, what: &str) {
    assert!(summary["counts"][what].as_u64() > Some(0), "no {what} in {summary}");
}

fn replays_on_zink(name: &str) {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::real(name).zink("db").stop_after(12), &[]);
    assert!(capture.run.frames.iter().collect::<BTreeSet<_>>().len() > 1, "{name} shows one picture only");
    assert_counts(&replays(&lab, &capture), "descriptors made anew");
}

#[test]
fn glxgears_replays_with_descriptor_buffers() {
    replays_on_zink("glxgears");
}

#[test]
fn glmark2_replays_with_descriptor_buffers() {
    replays_on_zink("glmark2");
}

#[test]
fn neverball_replays_with_descriptor_buffers() {
    replays_on_zink("neverball");
}

#[test]
fn descriptor_buffer_samples_replay_identically() {
    let lab = Lab::new().x11();
    for name in group(&lab, "descriptor-buffers") {
        assert_counts(&replays(&lab, &lab.capture(&sample(&name), &[])), "descriptors made anew");
    }
}

#[test]
fn address_samples_replay_identically() {
    let lab = Lab::new().x11();
    for name in group(&lab, "addresses") {
        let summary = replays(&lab, &lab.capture(&sample(&name), &[]));
        let rewritten = &summary["counts"]["shaders rewritten to relocate device addresses"];
        assert_eq!(
            rewritten.as_u64(),
            (name != "address-lookalike-in-texels").then_some(1),
            "{name}: only the one with pointers"
        );
    }
}

#[test]
fn ray_tracing_samples_replay_identically() {
    let lab = Lab::new().x11();
    for name in group(&lab, "ray-tracing") {
        assert_counts(&replays(&lab, &lab.capture(&sample(&name), &[])), "acceleration structure instances relocated");
    }
}

#[test]
fn descriptor_buffers_move_between_descriptor_sizes() {
    let lab = Lab::new().x11();
    for name in ["db-buffer-copy", "db-offsets", "db-mutable-and-null", "db-inline-block"] {
        for (from, to) in [(&lab, &lab.discrete()), (&lab.discrete(), &lab)] {
            let summary = replays(to, &from.capture(&sample(name), &[]));
            assert!(summary["adaptations"].to_string().contains("descriptor sizes"), "{summary}");
        }
    }
}

#[test]
fn descriptor_buffers_become_sets_on_a_device_with_none() {
    let lab = Lab::new().x11();
    for name in [
        "db-update-buffer",
        "db-embedded-samplers",
        "db-rewritten-between-dispatches",
        "db-recorded-once",
        "db-written-after-submit",
    ] {
        let capture = lab.capture(&sample(name), &["--hash-frames"]);
        assert!(
            replays(&lab.driver(Driver::Lavapipe22), &capture)["adaptations"].to_string().contains("descriptor sets")
        );
        let other = lab.driver(Driver::SwiftShader);
        other
            .replay_cleanly(&capture, &["--headless", "--verify"])
            .prints("lowered to descriptor sets")
            .prints("identical");
        other.replay(&capture.trace, &["--strict"]).exits_with(77).says("descriptor buffers");
    }
}

#[test]
fn a_range_of_frames_has_its_descriptors_addresses_and_structures() {
    let lab = Lab::new().x11();
    for name in ["db-offsets", "db-relayed", "db-large-set", "address-made-by-shader", "ray-pipeline"] {
        let capture = lab.capture(&sample(name), &["--frames", "3-4"]);
        assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames[2..], "{name}");
    }
}

#[test]
fn a_driver_that_gives_addresses_again_runs_the_captured_shaders() {
    const REWRITTEN: &str = "shaders rewritten to relocate device addresses";
    let plain = Lab::new().x11();
    let lab = plain.pinning();
    for name in ["pointer-to-pointer", "address-reused"] {
        let capture = lab.capture(&sample(name), &[]);
        let summary = replays(&lab, &capture);
        assert_counts(&summary, "buffers kept at their captured addresses");
        assert!(summary["counts"][REWRITTEN].is_null(), "{summary}");
        assert_counts(&replays(&plain, &capture), REWRITTEN);

        let crowded = lab.env("TEST_PINNING", "taken");
        crowded.replay(&capture.trace, &[]).exits_with(3).says("--relocate");
        assert_same_frames(&capture.run.frames, &crowded.replay_cleanly(&capture, &["--relocate"]).frames);
    }
    let range = lab.validated().capture(&sample("pointer-to-pointer"), &["--frames", "3-4"]);
    assert_eq!(range.run.validation_errors(), BTreeSet::new());
    assert_eq!(lab.replay_cleanly(&range, &[]).prints("kept at").frames, range.run.frames[2..]);
}

#[test]
fn finely_aligned_descriptors_become_sets_on_a_stricter_device() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::real("glxgears").zink("db").stop_after(5), &[]);
    assert!(replays(&lab.discrete(), &capture)["adaptations"].to_string().contains("lowered to descriptor sets"));
}
