//! Generated commands, indirect copies and the commands that take addresses. `hardware` has their captures on RADV.

use std::collections::BTreeSet;

use vkreplay_harness::{Capture, Driver, Lab, Program, Run, assert_same_frames, for_each, sample_names};

const RELOCATED: &str = "streams of indirect commands relocated";
const TURNED: &str = "device-address commands replayed with buffers";

/// Those whose frames inherit something of their own kind. `EVERY_PROGRAM=1` has `snapshots` cut all samples.
const CUT: [&str; 8] = [
    "dgc-recorded-once",
    "dgc-preprocessed-apart",
    "dgc-pipeline-set",
    "dgc-shader-set",
    "dgc-rays-from-set",
    "by-address-transfers",
    "by-address-structures",
    "indirect-copies",
];

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "5"])
}

fn named(starts: &[&str]) -> Vec<String> {
    sample_names().into_iter().filter(|name| starts.iter().any(|start| name.starts_with(start))).collect()
}

/// The validation layer greets on standard output.
fn json(run: &Run) -> serde_json::Value {
    serde_json::from_str(run.stdout.trim_start_matches(|character| character != '{')).expect("a summary")
}

/// Asserts the same frames, no validation error and no warning, and gives the summary.
#[track_caller]
fn replays(lab: &Lab, capture: &Capture) -> serde_json::Value {
    let replay = lab.validated().replay(&capture.trace, &["--json"]).succeeds();
    assert_eq!(replay.validation_errors(), BTreeSet::new(), "{replay}");
    assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
    assert_same_frames(&capture.run.frames, &replay.frames);
    json(&replay)
}

/// Whole, and for those that are [`CUT`] also trimmed and as a live range that is looped. Gives the counts of the whole replay.
fn passes_every_way(lab: &Lab, name: &str) -> serde_json::Value {
    let lab = lab.for_sample(name);
    let mut whole = lab.capture(&sample(name), &[]);
    let (counts, range) = (replays(&lab, &whole)["counts"].take(), whole.run.frames[3..].to_vec());
    if !CUT.contains(&name) {
        return counts;
    }
    let trimmed = format!("{}.trimmed", whole.trace);
    lab.vkreplay(&["trim", &whole.trace, "--frames", "4-5", "-o", &trimmed]).succeeds();
    whole.trace = trimmed;
    assert_eq!(lab.replay_cleanly(&whole, &[]).frames, range, "{name}, trimmed");
    let live = lab.capture(&sample(name), &["--frames", "4-5"]);
    assert_eq!(lab.replay(&live.trace, &["--loop", "2"]).succeeds().frames, range.repeat(2), "{name}, looped");
    counts
}

#[test]
fn generated_commands_replay_whole_trimmed_and_looped() {
    let lab = Lab::new().x11();
    for_each(&named(&["dgc-"]), |name| {
        let counts = passes_every_way(&lab, name);
        let has_only_pushed_addresses =
            name.starts_with("dgc-push") || ["dgc-pipeline-set", "dgc-shader-set"].contains(&name);
        assert_eq!(counts[RELOCATED].is_null(), has_only_pushed_addresses, "{name}: {counts}");
        let preprocessed =
            ["ahead", "when they are executed"].map(|when| format!("generated commands preprocessed {when}"));
        let expected = [name == "dgc-preprocessed", name == "dgc-preprocessed-apart"];
        assert_eq!(preprocessed.map(|what| counts[what].is_u64()), expected, "{name}: {counts}");
    });
}

#[test]
fn commands_by_address_replay_whole_trimmed_and_looped() {
    let lab = Lab::new().x11();
    for_each(&named(&["by-address-", "indirect-copies", "maintenance11"]), |name| {
        let counts = passes_every_way(&lab, name);
        assert_eq!(counts[RELOCATED].is_u64(), name == "indirect-copies", "{name}: {counts}");
        let has_to_be_turned = ["by-address-structures", "by-address-descriptors"].contains(&name);
        assert_eq!(counts[TURNED].is_u64(), has_to_be_turned, "{name}: {counts}");
    });
}

#[test]
fn commands_by_address_take_buffers_on_a_device_that_lacks_them() {
    let lab = Lab::new().x11();
    for_each(&named(&["by-address-"]), |name| {
        let capture = lab.driver(Driver::Lavapipe26).capture(&sample(name), &[]);
        assert!(replays(&lab, &capture)["adaptations"].to_string().contains("forms that take buffers"), "{name}");
        lab.replay(&capture.trace, &["--strict"]).exits_with(77).says("device-address commands");
    });
}

#[test]
fn a_device_without_generated_commands_or_indirect_copies_refuses_them() {
    let lab = Lab::new().x11();
    let copies = lab.driver(Driver::Lavapipe26).capture(&sample("indirect-copies"), &[]);
    lab.replay(&copies.trace, &[]).exits_with(77).says("indirectMemoryCopy");
    let generated = lab.capture(&sample("dgc-from-host"), &[]);
    lab.driver(Driver::Lavapipe22).replay(&generated.trace, &[]).exits_with(77).says("deviceGeneratedCommands");
    // RADV crashes at the execution set, which comes before the layout that tells.
    let rays = lab.for_sample("dgc-rays-from-set").capture(&sample("dgc-rays-from-set"), &[]);
    let radv = lab.driver(Driver::Radv).for_sample("dgc-rays-from-set");
    radv.replay(&rays.trace, &["--headless"]).exits_with(77).says("ShaderStagesPipelineBinding");
}

/// The samples read their results themselves, from a mapping that the layer has to bring up to date.
#[test]
fn what_they_write_reaches_the_mappings_of_a_discrete_device() {
    let lab = Lab::new().x11().discrete();
    let starts = [
        "dgc-pushed",
        "dgc-pipeline-set",
        "dgc-shader-set",
        "by-address-transfers",
        "by-address-feedback",
        "indirect-copies",
    ];
    for_each(&named(&starts), |name| _ = lab.for_sample(name).capture(&sample(name), &[]));
}

/// RADV needs other amounts of memory to preprocess, of other types. It draws nothing, so the validation layer judges.
#[test]
fn preprocessing_gets_the_memory_that_a_hardware_driver_needs() {
    let lab = Lab::new().x11();
    for name in ["dgc-preprocessed", "dgc-pipeline-set"] {
        let capture = lab.capture(&sample(name), &[]);
        let replay = lab.driver(Driver::Radv).validated().replay(&capture.trace, &["--headless"]).succeeds();
        assert_eq!(replay.validation_errors(), BTreeSet::new(), "{replay}");
    }
}

/// The last dispatch of a frame paints what the copies have left in a mapped buffer.
#[test]
fn the_inspector_follows_writes_by_address() {
    let lab = Lab::new().x11().driver(Driver::Lavapipe26);
    for (name, draw, writer) in [
        ("indirect-copies", "2", "vkCmdCopyMemoryIndirectKHR"),
        ("by-address-transfers", "1", "vkCmdCopyQueryPoolResultsToMemoryKHR"),
    ] {
        let mut trace = lab.capture(&sample(name), &[]).trace;
        if name == "indirect-copies" {
            // This one comes later, and only the latest writer is named.
            trace = crate::edited::edit_calls(&trace, vkreplay_formats::Command::CmdCopyImageToBuffer, |_, _| ());
        }
        lab.vkreplay(&["descriptors", &trace, "--frame", "2", "--draw", draw, "--contents"]).succeeds().prints(writer);
    }
}

#[test]
fn generated_commands_count_as_one_draw_of_their_own_bind_point() {
    let lab = Lab::new().x11();
    let trace = lab.capture(&sample("dgc-rays"), &[]).trace;
    // The shader that writes the stream has two buffers, the rays have one, and the shader that paints has two.
    let descriptors = ["1", "2", "3"].map(|draw| {
        let run = lab.vkreplay(&["descriptors", &trace, "--frame", "2", "--draw", draw, "--json"]).succeeds();
        json(&run)["descriptors"].as_array().map(Vec::len)
    });
    assert_eq!(descriptors, [Some(2), Some(1), Some(2)]);
}
