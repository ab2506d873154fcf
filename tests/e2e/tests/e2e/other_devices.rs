//! Samples captured on one device and replayed on another, whole and as a range.
//!
//! The judges are the witness, which must see the very pictures that the captured run showed, and the validation layer.
//! By default a few samples run for each adaptation. `TEST_SAMPLES=all`, or a list with commas, runs
//! `the_chosen_samples_replay_on_every_other_device` on those instead of its one.

use std::panic::{AssertUnwindSafe, catch_unwind};

use Device::*;
use vkreplay_harness::{Capture, Driver, Lab, Program, Run, sample_names};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Device {
    Lavapipe,
    SwiftShader,
    Lavapipe22,
    Discrete,
}

impl Device {
    fn lab(self, lab: &Lab) -> Lab {
        match self {
            Lavapipe => lab.clone(),
            SwiftShader => lab.driver(Driver::SwiftShader),
            Lavapipe22 => lab.driver(Driver::Lavapipe22),
            Discrete => lab.discrete(),
        }
    }
}

/// Every refusal: how the sample's name starts, the devices, and what they lack. `docs/adaptations.md` lists the same.
const REFUSALS: &[(&str, &[Device], &str)] = &[
    ("ray-", &[SwiftShader, Lavapipe22], "accelerationStructure"),
    ("dh-", &[SwiftShader, Lavapipe22], "descriptorHeap"),
    ("dgc-", &[SwiftShader, Lavapipe22], "deviceGeneratedCommands"),
    ("indirect-copies", &[SwiftShader, Lavapipe22], "indirectMemoryCopy"),
    ("by-address-draws", &[SwiftShader], "conditionalRendering"),
    ("by-address-feedback", &[SwiftShader], "transformFeedback"),
    ("by-address-mesh", &[SwiftShader, Lavapipe22], "meshShader"),
    ("by-address-structures", &[SwiftShader, Lavapipe22], "accelerationStructure"),
    ("kept-structures", &[SwiftShader, Lavapipe22], "accelerationStructure"),
    ("kept-sets", &[SwiftShader, Lavapipe22], "maxPerStageDescriptorSamplers of 100"),
    ("kept-planes", &[Lavapipe22], "VK_FORMAT_G8_B8R8_2PLANE_420_UNORM"),
    ("db-large-set", &[SwiftShader, Lavapipe22], "maxPerStageDescriptorSampledImages"),
];

/// Where the driver computes something else, so that the sample fails its own check there with no replay involved.
const DIFFERENCES: &[(&str, Device)] = &[("kept-queries", SwiftShader)];

/// Where a shader does what the device lacks, so that replay can only say that it may.
const WARNED: &[(&str, Device)] = &[("maintenance11", SwiftShader), ("maintenance11", Lavapipe22)];

/// It needs lavapipe 26, and the stand-in's descriptor buffers are those of lavapipe 25.
const NOT_FOR_THE_STAND_IN: &str = "by-address-descriptors";

/// It needs an extension that none of these devices has.
const RUNS_NOWHERE: &str = "bind-chained-layout";

const FRAMES: usize = 6;
/// As the option, and as indices.
const RANGE: (&str, std::ops::Range<usize>) = ("3-5", 2..5);

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", &FRAMES.to_string()])
}

fn capture(lab: &Lab, name: &str, ranged: bool) -> Capture {
    lab.capture(&sample(name), if ranged { &["--frames", RANGE.0][..] } else { &[] })
}

#[track_caller]
fn replay(lab: &Lab, name: &str, capture: &Capture, ranged: bool) -> Run {
    let (run, shown) = (lab.replay_cleanly(capture, &[]), &capture.run.frames[..]);
    let mut both = [&run.frames[..], if ranged { &shown[RANGE.1] } else { shown }].map(<[_]>::to_vec);
    // Each window is drawn by a thread of the driver, and nothing orders one after the other.
    if name == "two-devices" {
        both.iter_mut().for_each(|frames| frames.sort());
    }
    assert_eq!(both[0], both[1], "the pictures differ\n{run}");
    run
}

/// Replays the samples of lavapipe 25 on a device, which must say this of each.
#[track_caller]
fn adapts(to: impl Fn(&Lab) -> Lab, samples: &[(&str, &str)]) {
    let lab = Lab::new().x11();
    for (name, line) in samples {
        let run = replay(&to(&lab), name, &capture(&lab, name, false), false);
        assert!(run.stdout.contains(line) || run.stderr.contains(line), "expected {line:?}\n{run}");
    }
}

#[test]
fn resources_move_to_other_types_alignments_and_row_pitches() {
    let samples = [
        ("packed-resources", "memory: resources are placed"),
        ("inherited-memory", "memory: resources are placed"),
        ("many-allocations", "memory: resources are placed"),
        ("linear-image", "row pitch"),
        ("aliased-buffers", "kept alike"),
        ("aliased-images", "memory: resources are placed"),
    ];
    adapts(Lab::discrete, &samples);
}

#[test]
fn images_get_the_dedicated_allocations_that_they_need() {
    adapts(|lab| lab.discrete().env("TEST_DISCRETE_DEDICATED", "1"), &[("packed-resources", "memory:")]);
}

#[test]
fn sparse_and_imported_memory_become_ordinary() {
    adapts(|lab| SwiftShader.lab(lab), &[("sparse-binding", "sparse resources"), ("host-pointer", "memory:")]);
}

#[test]
fn descriptors_at_small_offsets_use_aligned_copies() {
    let samples = [("tight-offsets", "offsets:"), ("tight-draws", "offsets:"), ("tight-update-after-bind", "offsets:")];
    adapts(|lab| SwiftShader.lab(lab), &samples);
    adapts(Lab::discrete, &[("tight-writes", "merged afterwards"), ("tight-pushed-writes", "merged afterwards")]);
}

#[test]
fn swiftshader_gets_older_calls_and_plain_descriptors() {
    let samples = [
        ("maintenance6-forms", "maintenance6:"),
        ("push-template2", "push descriptors:"),
        ("null-shapes", "null descriptors:"),
        ("mutable-heap", "mutable descriptors:"),
        ("multi-draw", "multi-draws:"),
        ("shader-objects", "shader objects:"),
    ];
    adapts(|lab| SwiftShader.lab(lab), &samples);
}

#[test]
fn an_old_lavapipe_gets_older_calls_and_plain_sets() {
    let samples = [
        ("maintenance5-forms", "maintenance5:"),
        ("update-after-bind", "UPDATE_AFTER_BIND"),
        ("partially-bound", "PARTIALLY_BOUND"),
        ("variable-count", "VARIABLE_DESCRIPTOR_COUNT"),
        ("copy-unwritten-and-stale", "objects that are gone"),
        ("host-image-copy", "host image copies:"),
        ("inline-rollover", "are split"),
    ];
    adapts(|lab| Lavapipe22.lab(lab), &samples);
}

#[test]
fn the_capturing_device_needs_no_adaptation_and_strict_allows_none() {
    let lab = Lab::new();
    let trace = capture(&lab.x11(), "tight-offsets", false).trace;
    let summary = lab.replay(&trace, &["--strict", "--json"]).succeeds().stdout;
    assert!(!summary.contains("memory:") && !summary.contains("offsets:"), "{summary}");
    SwiftShader.lab(&lab).replay(&trace, &["--strict"]).exits_with(77).says("offsets:");
}

/// Replays a sample of one device on the others, and gives how many replays were identical and how many refused.
fn cross(lab: &Lab, name: &str, from: Device, targets: &[Device]) -> [usize; 2] {
    let mut counts = [0; 2];
    if name == RUNS_NOWHERE {
        from.lab(lab).run(&sample(name)).exits_with(77);
        return counts;
    }
    if from != Lavapipe && !from.lab(lab).run(&sample(name)).status.success() {
        return counts;
    }
    for ranged in [false, true] {
        let capture = capture(&from.lab(lab), name, ranged);
        for to in targets.iter().filter(|to| (name, **to) != (NOT_FOR_THE_STAND_IN, Discrete)) {
            let refusal = REFUSALS.iter().find(|(start, devices, _)| name.starts_with(start) && devices.contains(to));
            if let Some((.., lacking)) = refusal {
                let run = to.lab(lab).replay(&capture.trace, &[]).exits_with(77).says(lacking);
                assert!(run.frames.is_empty(), "the refusal came after a frame\n{run}");
                counts[1] += 1;
            } else if WARNED.contains(&(name, *to)) {
                to.lab(lab).replay(&capture.trace, &[]).succeeds().prints("may rely on what the device lacks");
            } else if DIFFERENCES.contains(&(name, *to)) {
                to.lab(lab).run(&sample(name)).exits_with(1);
            } else {
                replay(&to.lab(lab), name, &capture, ranged);
                counts[0] += 1;
            }
        }
        // With no window there are no pictures, and but for frame boundaries no second frame.
        if capture.run.frames.is_empty() {
            break;
        }
    }
    counts
}

#[test]
fn the_chosen_samples_replay_on_every_other_device() {
    let chosen = std::env::var("TEST_SAMPLES").unwrap_or_else(|_| "every-type".into());
    let names = if chosen == "all" { sample_names() } else { chosen.split(',').map(str::to_owned).collect() };
    let (lab, others) = (Lab::new().x11(), [SwiftShader, Lavapipe22, Discrete]);
    let (mut failed, mut counts) = (Vec::new(), [0; 2]);
    for name in &names {
        for (from, targets) in others.map(|from| (from, &[Lavapipe][..])).into_iter().chain([(Lavapipe, &others[..])]) {
            match catch_unwind(AssertUnwindSafe(|| cross(&lab.for_sample(name), name, from, targets))) {
                Ok([identical, refused]) => counts = [counts[0] + identical, counts[1] + refused],
                Err(_) => failed.push(format!("{name} from {from:?}")),
            }
        }
    }
    println!("{} samples: {} replays identical, {} refused", names.len(), counts[0], counts[1]);
    assert!(failed.is_empty() && counts != [0; 2], "failed: {failed:#?}");
}
