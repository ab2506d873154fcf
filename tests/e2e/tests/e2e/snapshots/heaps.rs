//! Descriptor heaps: frames as a range, trimmed and looped, and between devices with other descriptor sizes.

use vkreplay_harness::{Driver, Lab, Program, for_each, sample_names};

use super::{passes_three_ways, trimmed};

/// Of the samples, those that differ most in what a snapshot has to keep. `EVERY_PROGRAM=1` takes all.
const FEW: [&str; 7] = [
    "dh-host-copy",
    "dh-index-array",
    "dh-built-ins",
    "dh-shader-object",
    "dh-ray-query",
    "dh-border-colours",
    "dh-short-lived",
];

fn lab() -> Lab {
    Lab::new().x11().driver(Driver::Lavapipe26)
}

fn sample(name: &str, frames: u32) -> Program {
    Program::sample(name).args(["--frames", &frames.to_string()])
}

fn all() -> Vec<String> {
    sample_names().into_iter().filter(|name| name.starts_with("dh-")).chain(["dh-random".into()]).collect()
}

fn few_or_all() -> Vec<String> {
    if std::env::var_os("EVERY_PROGRAM").is_some() { all() } else { FEW.map(String::from).into() }
}

fn calls(lab: &Lab, trace: &str, glob: &str) -> usize {
    lab.vkreplay(&["dump", trace, "--calls", glob, "--json"]).succeeds().stdout.lines().count()
}

#[test]
fn frames_stand_alone() {
    let lab = lab();
    for_each(&few_or_all(), |name| passes_three_ways(&lab, &sample(name, 10)));
}

#[test]
fn a_range_of_the_discrete_device_is_valid_and_replays_on_lavapipe() {
    let lab = lab();
    for_each(&all(), |name| {
        let capture = lab.discrete().validated().capture(&sample(name, 6), &["--frames", "4-6"]);
        assert_eq!(capture.run.validation_errors(), [].into(), "{}", capture.run);
        assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames[3..]);
    });
}

#[test]
fn frames_are_trimmed_on_a_device_with_other_descriptor_sizes() {
    let lab = lab();
    for_each(&["dh-shader-copy", "dh-data-and-addresses", "dh-stores"].map(String::from), |name| {
        let mut capture = lab.capture(&sample(name, 6), &[]);
        capture.trace = trimmed(&lab.discrete(), &capture, "4-6");
        for lab in [&lab, &lab.discrete()] {
            assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames[3..]);
        }
    });
}

#[test]
fn a_snapshot_has_only_the_descriptors_and_border_colours_that_live() {
    let lab = lab();
    // The results' descriptor, two null ones, and a buffer and an image for each of three frames at most.
    let trace = lab.capture(&sample("dh-short-lived", 40), &["--frames", "39"]).trace;
    let in_the_frame = 2;
    assert_eq!(calls(&lab, &trace, "vkWriteResourceDescriptorsEXT"), 1 + 2 + 4 + in_the_frame);
    let trace = lab.capture(&sample("dh-border-colours", 12), &["--frames", "11"]).trace;
    assert_eq!(calls(&lab, &trace, "vkRegisterCustomBorderColorEXT"), 3 + 1);
}

#[test]
fn frames_that_bind_no_heap_keep_nothing_of_its_descriptors() {
    let (lab, program) = (lab(), sample("dh-idle", 4));
    let [bound, idle] = ["3", "4"].map(|frame| lab.capture(&program, &["--frames", frame]));
    assert_eq!([&bound, &idle].map(|it| calls(&lab, &it.trace, "vkCreateImage")), [7 + 12, 0]);
    assert_eq!(calls(&lab, &idle.trace, "vkWrite*DescriptorsEXT"), 0);
    assert_eq!(lab.replay_cleanly(&idle, &[]).frames, idle.run.frames[3..]);
}
