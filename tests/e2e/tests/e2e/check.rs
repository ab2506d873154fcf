//! `vkreplay check`, judged by the validation layer.

use std::collections::BTreeSet;

use vkreplay_harness::{Driver, Lab, Program, REAL_PROGRAMS};

/// The specification forbids these. The layer looks only at the sets that a draw has used, and not at copies.
const BEYOND_THE_LAYER: [&str; 2] =
    ["VUID-vkQueueSubmit-pCommandBuffers-00070/bound-and-unused", "VUID-vkUpdateDescriptorSets-None-03047/copy"];

fn findings(lab: &Lab, trace: &str) -> BTreeSet<String> {
    let run = lab.vkreplay(&["check", trace, "--json"]);
    let report = run.json();
    let vuids =
        report["findings"].as_array().unwrap().iter().map(|finding| finding["vuid"].as_str().unwrap().to_owned());
    let vuids: BTreeSet<_> = vuids.collect();
    run.exits_with(i32::from(!vuids.is_empty()));
    vuids
}

fn fault(name: &str) -> Program {
    Program::sample("--fault").args([name])
}

#[test]
fn each_fault_gets_its_vuid_from_check_and_from_the_validation_layer() {
    let (lab, mut wrong) = (Lab::new(), Vec::new());
    let list = lab.run(&Program::sample("--list-faults")).succeeds().stdout;
    assert!(list.lines().count() > 100, "{list}");
    for (name, place) in list.lines().map(|line| line.split_once('\t').unwrap()) {
        let lab = match place {
            "Null" => lab.driver(Driver::Null),
            "Discrete" => lab.discrete(),
            "Lavapipe26" => lab.driver(Driver::Lavapipe26),
            "Discrete26" => lab.driver(Driver::Lavapipe26).discrete(),
            _ => lab.clone(),
        };
        // The layer crashes on a few of these, after it has reported them.
        let theirs = lab.validated().run(&fault(name)).validation_errors();
        let ours = findings(&lab, &lab.capture(&fault(name), &[]).trace);
        let agrees = match name.split('/').next().unwrap() {
            "valid" => ours.is_empty() && !theirs.iter().any(|id| id.starts_with("VUID-")),
            vuid => ours.contains(vuid) && (ours.is_subset(&theirs) || BEYOND_THE_LAYER.contains(&name)),
        };
        wrong.extend((!agrees).then(|| format!("{name}: check gives {ours:?} and the layer {theirs:?}")));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_finding_names_its_frame_its_call_and_the_values() {
    let lab = Lab::new().driver(Driver::Null);
    let vuid = "VUID-vkCmdBindDescriptorSets-pDescriptorSets-01979";
    let trace = lab.capture(&fault(vuid), &[]).trace;
    let call =
        lab.vkreplay(&["dump", &trace, "--calls", "vkCmdBindDescriptorSets", "--json"]).succeeds().json()["call"]
            .clone();
    lab.vkreplay(&["check", &trace])
        .exits_with(1)
        .prints(&format!("frame 1, call {call} (vkCmdBindDescriptorSets): {vuid}"))
        .prints("pDynamicOffsets[1], for binding 3[0]")
        .prints("is 512; with offset 256 and range 260 that runs past the 1024 bytes");
    let finding = &lab.vkreplay(&["check", &trace, "--json"]).exits_with(1).json()["findings"][0];
    assert_eq!((&finding["frame"], &finding["call"]), (&1.into(), &call));
    let counted = lab.vkreplay(&["check", &trace, "--json", "--limit", "0"]).exits_with(1).json();
    assert_eq!((counted["findings"].as_array().unwrap().len(), &counted["counts"][vuid]), (0, &1.into()));
}

#[track_caller]
fn assert_no_false_finding(lab: &Lab, program: &Program) {
    let ours = findings(lab, &lab.capture(program, &[]).trace);
    if !ours.is_empty() {
        let theirs = lab.validated().run(program).validation_errors();
        assert!(ours.is_subset(&theirs), "{program:?}: check gives {ours:?} and the layer {theirs:?}");
    }
}

#[test]
fn valid_samples_get_no_finding() {
    let lab = Lab::new().x11();
    for name in vkreplay_harness::sample_names() {
        let trace = lab.path(&format!("{name}.bin")).to_str().unwrap().to_owned();
        let run = lab.for_sample(&name).run(&Program::sample(&name).args(["--frames", "3"]).captured(&trace, &[]));
        // A sample that needs what lavapipe lacks runs on the null driver, or has a fault that stands in for it.
        if run.status.code() != Some(77) {
            run.succeeds();
            assert_eq!(findings(&lab, &trace), BTreeSet::new(), "{name}");
        }
    }
}

#[test]
fn real_programs_get_no_finding_that_the_layer_does_not_give() {
    let lab = Lab::new().x11();
    for name in REAL_PROGRAMS {
        assert_no_false_finding(&lab, &Program::real(name).stop_after(10));
    }
    assert_no_false_finding(&lab, &Program::real("glxgears").zink("db"));
}
