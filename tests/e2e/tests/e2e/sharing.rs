//! Memory, semaphores and fences that are shared by file descriptor, and pipelines that come from a driver's cache.

use vkreplay_harness::{Capture, Driver, Lab, Program, for_each};

use crate::snapshots::passes_three_ways;

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "10"])
}

/// Has no extension for sharing by descriptor.
fn alone(lab: &Lab) -> Lab {
    lab.driver(Driver::Lavapipe).sharing().env("TEST_SHARING", "none")
}

fn is_sound(capture: &Capture) -> bool {
    !capture.run.stderr.contains("vkreplay: warning") && !capture.run.stderr.contains("capture has stopped")
}

/// The samples check on the host that capture changes nothing for them or for the other process.
fn stands_alone(lab: &Lab, name: &str) {
    let capture = lab.round_trip(&sample(name), &[]);
    assert!(is_sound(&capture), "{}", capture.run);
    assert_eq!(alone(lab).replay_cleanly(&capture, &[]).frames, capture.run.frames);
    passes_three_ways(lab, &sample(name));
}

#[test]
fn what_another_process_writes_is_in_the_trace() {
    let (lab, names) = (Lab::new().x11(), ["outside-mapping", "outside-buffer", "outside-image"]);
    for_each(&names.map(String::from), |name| stands_alone(&lab, name));
}

#[test]
fn signals_from_another_process_are_supplied() {
    let lab = Lab::new().x11();
    for_each(&["outside-binary", "outside-timeline", "outside-dma-buf"].map(String::from), |name| {
        stands_alone(&if name == "outside-binary" { lab.driver(Driver::SwiftShader) } else { lab.sharing() }, name)
    });
}

#[test]
fn memory_that_the_host_cannot_map_is_read_by_the_device() {
    let lab = Lab::new().x11();
    let capture = lab.discrete().validated().capture(&sample("outside-buffer"), &[]);
    capture.assert_no_new_validation_errors(&capture.run);
    for lab in [lab.discrete(), alone(&lab)] {
        assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames);
    }
}

#[test]
fn descriptors_that_stay_in_the_process_are_shared_again() {
    let (lab, names) = (Lab::new().x11(), ["shared-by-fd", "shared-in-one-device", "shared-and-mapped"]);
    for_each(&names.map(String::from), |name| stands_alone(&lab, name));
}

#[test]
fn two_devices_share_their_results_again_and_the_trace_holds_none() {
    let (lab, program) = (Lab::new().x11(), sample("shared-by-two-devices"));
    let capture = lab.round_trip(&program, &[]);
    let dump = lab.vkreplay(&["dump", &capture.trace, "--json"]).succeeds().stdout;
    let records = Vec::from_iter(dump.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()));
    let of_kind = |kind| records.iter().filter(move |record| record["kind"] == kind);
    let shared = Vec::from_iter(of_kind("memory_alias").flat_map(|alias| [&alias["memory"], &alias["other"]]));
    let writes = Vec::from_iter(of_kind("memory_write").map(|write| &write["memory"]));
    assert!(
        shared.len() == 4 && !writes.is_empty() && !writes.iter().any(|memory| shared.contains(memory)),
        "{writes:?}"
    );
    assert!(!dump.contains("vkCopyMemoryToImage"));
    assert_eq!(lab.driver(Driver::SwiftShader).replay_cleanly(&capture, &[]).frames, capture.run.frames);
    alone(&lab).replay(&capture.trace, &[]).exits_with(77).says("VK_KHR_external_memory_fd");
    passes_three_ways(&lab, &program);
}

/// Captures on RADV, and replays on lavapipe whole, as a looped range and trimmed.
fn has_code_in_the_trace(lab: &Lab, program: &Program) -> Capture {
    let radv = lab.driver(Driver::Radv);
    let expected = lab.replay_cleanly(&radv.capture(&program.clone().args(["--expected"]), &[]), &[]).frames;
    let (mut whole, range) = (radv.capture(program, &[]), radv.capture(program, &["--frames", "5-10"]));
    assert!(is_sound(&whole) && expected.len() == 10, "{}", whole.run);
    assert_eq!(lab.replay_cleanly(&whole, &[]).frames, expected);
    assert_eq!(lab.replay_cleanly(&range, &["--loop", "2"]).frames, expected[4..].repeat(2));
    radv.replay_cleanly(&whole, &["--headless"]);
    whole.trace = crate::snapshots::trimmed(lab, &whole, "5-10");
    assert_eq!(lab.replay_cleanly(&whole, &[]).frames, expected[4..]);
    whole
}

#[test]
fn a_module_identifier_is_never_found() {
    let (lab, program) = (Lab::new().x11(), sample("module-identifiers").args(["--unchecked"]));
    lab.driver(Driver::Radv).run(&program).succeeds().prints("hit");
    assert_eq!(has_code_in_the_trace(&lab, &program).run.stdout, "miss\n".repeat(10));
}

#[test]
fn pipeline_binaries_are_those_of_this_run() {
    let (lab, program) = (Lab::new().x11(), sample("pipeline-binaries").args(["--unchecked"]));
    let radv = lab.driver(Driver::Radv);
    radv.run(&program).succeeds();
    radv.run(&program).succeeds().prints("key valid, data taken");
    radv.capture(&program, &[]).run.prints("key stale, data refused");
    has_code_in_the_trace(&lab, &program);
}
