//! Descriptor heaps. The witness compares what reaches the screen. Captures on RADV are in `hardware`.

use vkreplay_harness::{Capture, Driver, Lab, Program, assert_same_frames, for_each, sample_names};

const REWRITTEN: &str = "shaders rewritten for descriptor heaps";
const LAID_OUT_ANEW: &str = "descriptor heaps are laid out anew";

fn lab() -> Lab {
    Lab::new().driver(Driver::Lavapipe26).x11()
}

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "4"])
}

fn for_each_sample(check: impl Fn(&str)) {
    let names: Vec<String> = sample_names().into_iter().filter(|name| name.starts_with("dh-")).collect();
    assert!(names.len() > 10, "only {names:?}");
    for_each(&names, check);
}

/// Asserts the same frames and no word of doubt, and gives the summary.
#[track_caller]
fn replays(lab: &Lab, capture: &Capture) -> serde_json::Value {
    let replay = lab.replay_cleanly(capture, &["--json"]);
    assert_same_frames(&capture.run.frames, &replay.frames);
    assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
    // The validation layer greets on standard output.
    serde_json::from_str(replay.stdout.trim_start_matches(|character| character != '{')).expect("a summary")
}

fn is_laid_out_anew(summary: &serde_json::Value) -> bool {
    summary["adaptations"].to_string().contains(LAID_OUT_ANEW)
}

#[test]
fn samples_replay_identically_and_on_a_device_with_larger_descriptors() {
    let lab = lab();
    for_each_sample(|name| {
        let capture = lab.capture(&sample(name), &[]);
        assert!(!is_laid_out_anew(&replays(&lab, &capture)), "{name}");
        assert!(is_laid_out_anew(&replays(&lab.discrete(), &capture)), "{name}");
    });
}

#[test]
fn samples_replay_on_a_device_with_smaller_descriptors_and_no_reserved_ranges() {
    let lab = lab();
    for_each_sample(|name| assert!(is_laid_out_anew(&replays(&lab, &lab.discrete().capture(&sample(name), &[])))));
}

#[test]
fn the_same_device_gets_the_captured_shaders_unless_they_follow_addresses() {
    let lab = lab();
    for (name, follows_addresses) in
        [("dh-push-index", false), ("dh-indirect-index", true), ("dh-data-and-addresses", true)]
    {
        let capture = lab.pinning().capture(&sample(name), &[]);
        assert_eq!(replays(&lab, &capture)["counts"][REWRITTEN].is_u64(), follows_addresses, "{name}");
        assert!(replays(&lab.pinning(), &capture)["counts"][REWRITTEN].is_null(), "{name}");
    }
}

#[test]
fn a_frame_costs_what_it_changes_of_a_large_heap() {
    let lab = lab();
    let made = |frames: &str| {
        let capture = lab.capture(&Program::sample("dh-large").args(["--frames", frames]), &[]);
        let summary = lab.replay(&capture.trace, &["--headless", "--json"]).succeeds().json();
        summary["counts"]["heap descriptors made anew"].as_u64().expect("a count")
    };
    let (first, all) = (made("1"), made("11"));
    assert!(first > 3900 && (first + 10..first + 50).contains(&all), "{first}, then {all}");
}

#[test]
fn a_device_with_no_heaps_refuses_and_so_does_a_strict_replay_with_other_sizes() {
    let lab = lab();
    let capture = lab.capture(&sample("dh-in-place"), &[]);
    lab.driver(Driver::Lavapipe).replay(&capture.trace, &[]).exits_with(77).says("VK_EXT_descriptor_heap");
    lab.discrete().replay(&capture.trace, &["--strict"]).exits_with(77).says(LAID_OUT_ANEW);
}
