//! `vkreplay bisect`.

use std::fs;

use serde_json::{Value, json};
use vkreplay_harness::{Lab, Program};

use super::{ONLY_IN_MANY_DRAWS, call_number, capture};

/// Compares a sound driver with one that has `fault`.
#[track_caller]
fn bisect(lab: &Lab, trace: &str, fault: &str, options: &[&str]) -> Value {
    let sides = ["--good", "TEST_FAULT=corrupt:1000:1", "--bad", &format!("TEST_FAULT={fault}")];
    let program = Program::vkreplay(&["bisect", trace, "--json"]).args(sides).args(options);
    let finding = lab.fault("corrupt:1000:1").run(&program).exits_with(1).json();
    // The copies that it adds must be valid Vulkan.
    let log = finding["files"]["good_log"].as_str().map(|path| fs::read_to_string(lab.path(path)).unwrap());
    assert!(log.as_ref().is_none_or(|log| !log.contains("Validation Error")), "{log:?}");
    finding
}

#[track_caller]
fn assert_names(finding: &Value, frame: u64, draw: u64) {
    assert_eq!((&finding["frame"], &finding["draw"]), (&json!(frame), &json!(draw)), "{finding:#}");
}

#[test]
fn the_one_wrong_draw_of_hundreds_is_named_and_shown() {
    let lab = Lab::new();
    capture(&lab, "many-draws", "t.bin");
    let finding = bisect(&lab.validated(), "t.bin", "corrupt:2:137", &[]);
    assert_names(&finding, 2, 137);
    // Draw 137 alone colours the ninth tile of the ninth row.
    assert!(finding["message"].as_str().unwrap().contains("4 texels"), "{finding}");
    assert!(finding["message"].as_str().unwrap().ends_with("the first at 16,16"), "{finding}");
    assert_eq!(finding["bound"]["call"]["call"], call_number(&lab, "t.bin", "vkCmdDraw", 128 + 69));
    let read = |path: &Value| fs::read(lab.path(path.as_str().unwrap())).unwrap();
    assert_ne!(read(&finding["files"]["good"]), read(&finding["files"]["bad"]));
    assert_eq!(
        (&finding["shaders"][0]["stage"], &finding["shaders"][1]["stage"]),
        (&json!("vertex"), &json!("fragment"))
    );
    assert!(read(&finding["shaders"][1]["file"]).starts_with(&0x0723_0203_u32.to_le_bytes()));

    assert_names(&bisect(&lab.discrete(), "t.bin", "corrupt:3:256", &[]), 3, 256);
    assert_names(&bisect(&lab, "t.bin", "corrupt:1:1", &["--tolerance", "1"]), 1, 1);
    lab.vkreplay(&["bisect", "t.bin", "--bad", "LP_NUM_THREADS=1"]).succeeds().prints("the same output");
}

#[test]
fn the_draw_that_crashes_hangs_or_loses_the_device_is_named() {
    let lab = Lab::new();
    capture(&lab, "many-draws", "t.bin");
    for (effect, status) in [("crash", "crash"), ("hang", "hang"), ("lose", "failed")] {
        let finding = bisect(&lab, "t.bin", &format!("{effect}:{ONLY_IN_MANY_DRAWS}:200"), &["--timeout", "10"]);
        // Every other one of a frame's 256 draws is indexed.
        assert_names(&finding, 2, (200 - 128) * 2);
        assert_eq!(finding["status"], status);
    }
    let finding = bisect(&lab, "t.bin", "crash:vkCmdBindPipeline:2", &[]);
    assert_eq!((&finding["draw"], &finding["place"]["command"]), (&Value::Null, &json!("vkCmdBindPipeline")));
}

#[test]
fn a_wrong_dispatch_is_named_with_its_descriptors() {
    let lab = Lab::new();
    capture(&lab, "windowless-compute", "t.bin");
    let finding = bisect(&lab.validated(), "t.bin", "corrupt:vkCmdDispatch:2", &[]);
    assert_names(&finding, 1, 2);
    assert!(!finding["bound"]["descriptors"].as_array().unwrap().is_empty(), "{finding}");
    assert_eq!(finding["shaders"][0]["stage"], "compute");
}

#[test]
fn a_multisampled_pass_is_interrupted_in_a_query_and_in_a_secondary() {
    let lab = Lab::new();
    capture(&lab, "subpasses", "t.bin");
    for draw in [7, 16 + 7] {
        let finding = bisect(&lab.validated(), "t.bin", &format!("corrupt:push:{draw}"), &[]);
        assert_names(&finding, 1, draw);
        assert!(finding["message"].as_str().unwrap().ends_with(&format!("the first at 0,{}", draw - 1)), "{finding}");
    }
}

#[test]
fn work_that_waits_for_the_host_is_looked_into() {
    let lab = Lab::new();
    capture(&lab, "wait-before-signal", "t.bin");
    assert_names(&bisect(&lab.validated(), "t.bin", "corrupt:vkCmdDispatch:2", &[]), 2, 1);
}

#[test]
fn a_command_buffer_that_is_submitted_again_is_read_again() {
    let lab = Lab::new();
    lab.x11().run(&Program::vkcube(8).captured("t.bin", &[])).succeeds();
    let finding = bisect(&lab.validated(), "t.bin", "corrupt:vkCmdDraw:1", &["--frames", "4-8"]);
    let call = call_number(&lab, "t.bin", "vkCmdDraw", 1);
    assert_eq!((&finding["draw"], &finding["bound"]["call"]["call"]), (&json!(1), &call), "{finding}");
    assert!(finding["frame"].as_u64() >= Some(4));
}
