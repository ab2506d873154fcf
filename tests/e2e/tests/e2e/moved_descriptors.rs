//! Descriptors that the device itself moves. The witness compares what reaches the screen.

use vkreplay_harness::{Capture, Driver, Lab, Program, assert_same_frames, for_each, sample_names};

use crate::snapshots::passes_three_ways;

const CUTS: &str = "submissions cut for descriptors that the device writes";
const READ: &str = "bytes of descriptors read back";

fn sample(name: &str, frames: u32) -> Program {
    Program::sample(name).args(["--frames", &frames.to_string()])
}

fn moving_samples() -> Vec<String> {
    let names = Vec::from_iter(sample_names().into_iter().filter(|name| name.contains("-moved-")));
    assert!(names.len() >= 8, "{names:?}");
    names
}

/// Asserts the same frames and no warning, and gives the summary's counts.
#[track_caller]
fn replays(lab: &Lab, capture: &Capture, options: &[&str]) -> serde_json::Value {
    let replay = lab.replay_cleanly(capture, &[options, &["--json"]].concat());
    assert_same_frames(&capture.run.frames, &replay.frames);
    assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
    // The validation layer greets on standard output.
    let summary = replay.stdout.trim_start_matches(|character| character != '{');
    serde_json::from_str::<serde_json::Value>(summary).expect("a summary")["counts"].take()
}

#[test]
fn moved_descriptors_are_right_with_other_sizes_and_in_plain_sets() {
    let lab = Lab::new().x11();
    for_each(&moving_samples(), |name| {
        let capture = lab.capture(&sample(name, 4), &[]);
        assert!(replays(&lab.discrete(), &capture, &[])[CUTS].as_u64() >= Some(4), "{name}");
        // A plain set of this driver cannot be so large.
        if !name.starts_with("db-large-set") {
            replays(&lab.driver(Driver::Lavapipe22), &capture, &[]);
        }
    });
}

#[test]
fn moved_descriptors_are_right_as_a_range_trimmed_and_looped() {
    let lab = Lab::new().x11();
    for_each(&moving_samples(), |name| passes_three_ways(&lab, &sample(name, 10)));
}

#[test]
fn descriptors_that_were_moved_in_unmappable_memory_are_right_on_another_device() {
    let lab = Lab::new().x11();
    for name in ["db-moved-in-secondaries", "db-moved-through-image"] {
        replays(&lab, &lab.discrete().capture(&sample(name, 4), &[]), &[]);
    }
}

#[test]
fn a_sparse_descriptor_buffer_is_read_where_it_is_bound() {
    let lab = Lab::new().x11();
    replays(&lab, &lab.capture(&sample("db-sparse", 4), &[]), &[]);
    passes_three_ways(&lab, &sample("db-sparse", 10));
}

#[test]
fn frames_in_which_only_the_host_writes_descriptors_read_nothing_back() {
    let lab = Lab::new().x11();
    for name in ["db-in-place", "db-buffer-copy"] {
        let counts = replays(&lab, &lab.capture(&sample(name, 2), &[]), &[]);
        assert!(counts[CUTS].is_null() && counts[READ].is_null(), "{name}: {counts}");
    }
    let [short, long] = [2, 8].map(|frames| replays(&lab, &lab.capture(&sample("db-beside-stores", frames), &[]), &[]));
    assert!(short[READ].is_u64() && (&short[CUTS], &short[READ]) == (&long[CUTS], &long[READ]), "{short} {long}");
}

#[test]
fn a_store_through_a_disguised_address_gets_a_warning_whose_advice_helps() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("db-disguised-pointer", 4), &[]);
    lab.replay(&capture.trace, &[]).succeeds().says("replay with --follow-stores");
    replays(&lab, &capture, &["--follow-stores"]);
}

#[test]
fn what_cannot_be_cut_cleanly_gets_a_warning() {
    let lab = Lab::new().x11();
    for (name, warning) in
        [("db-stored-in-query", "while a query is active"), ("db-stored-in-pass", "inside a render pass")]
    {
        let capture = lab.capture(&sample(name, 3), &[]);
        assert_same_frames(&capture.run.frames, &lab.replay_cleanly(&capture, &[]).says(warning).frames);
    }
}
