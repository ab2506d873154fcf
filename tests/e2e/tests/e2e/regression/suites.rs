//! `vkreplay test` and `vkreplay merge`.

use std::fs;

use serde_json::json;
use vkreplay_harness::{Driver, Lab, Program};

use super::{ONLY_IN_MANY_DRAWS, call_number, capture, case, two_traces};

const HASHES: &str = "traces/baselines/llvmpipe/draws.bin.baseline/hashes.txt";

#[test]
fn a_planted_fault_fails_its_trace_alone() {
    let lab = two_traces();
    lab.vkreplay(&["test", "traces"]).succeeds().prints("2 traces: 2 pass");
    let call = call_number(&lab, "traces/draws.bin", ONLY_IN_MANY_DRAWS, 200);
    for (effect, status) in [("corrupt", "mismatch"), ("crash", "crash"), ("hang", "hang"), ("lose", "failed")] {
        let faulty = lab.fault(&format!("{effect}:{ONLY_IN_MANY_DRAWS}:200"));
        let patience = if effect == "hang" { ["--timeout=10", "--retries=0"].as_slice() } else { &[] };
        let run = faulty.run(&Program::vkreplay(&["test", "traces", "--json"]).args(patience)).exits_with(1);
        let found = case(&run, "draws.bin");
        assert_eq!((&found["status"], &case(&run, "other.bin")["status"]), (&json!(status), &json!("pass")), "{run}");
        match effect {
            "corrupt" => assert_eq!((&found["mismatches"][0]["frame"], &found["runs"]), (&json!(2), &json!(2))),
            "lose" => {
                assert_eq!((&found["place"]["frame"], &found["place"]["command"]), (&json!(2), &json!("vkQueueSubmit")))
            }
            _ => assert_eq!(found["place"], json!({"frame": 2, "call": call, "command": ONLY_IN_MANY_DRAWS})),
        }
    }

    let faulty = lab.fault("corrupt:2:100");
    faulty.vkreplay(&["test", "traces", "--frames", "1,3"]).succeeds();
    faulty.vkreplay(&["test", "traces", "--tolerance", "2", "--outliers", "1"]).succeeds();
    faulty.vkreplay(&["test", "traces", "--tolerance", "2"]).exits_with(1).prints("frame 2 differs in");
}

#[test]
fn only_a_whole_and_sound_baseline_passes() {
    let lab = two_traces();
    let hashes = fs::read_to_string(lab.path(HASHES)).unwrap();
    lab.fault(&format!("crash:{ONLY_IN_MANY_DRAWS}:200")).vkreplay(&["test", "traces", "--update"]).exits_with(1);
    assert_eq!(fs::read_to_string(lab.path(HASHES)).unwrap(), hashes, "a failed update leaves the baseline");
    lab.driver(Driver::Lavapipe22).vkreplay(&["test", "traces", "--only", "draws.bin"]).succeeds();

    let without_last = &hashes[..hashes.find("frame 3").unwrap()];
    fs::write(lab.path(HASHES), without_last).unwrap();
    lab.vkreplay(&["test", "traces/draws.bin"]).exits_with(1).prints("the baseline has no frame 3");
    lab.vkreplay(&["test", "traces", "--baselines", "nowhere"]).exits_with(1).prints("2 no-baseline");
    fs::write(lab.path("traces/other.bin"), "").unwrap();
    lab.vkreplay(&["test", "traces", "--only", "other.bin"]).exits_with(1).prints("the file is empty");
    fs::create_dir(lab.path("empty")).unwrap();
    lab.vkreplay(&["test", "empty"]).exits_with(2).says("has no traces");
}

#[test]
fn a_failure_that_does_not_repeat_is_flaky() {
    let lab = two_traces();
    let once = |marker: &str| lab.fault("corrupt:2:100").env("TEST_FAULT_ONCE", lab.path(marker));
    let run = once("first").vkreplay(&["test", "traces/draws.bin", "--json"]).succeeds();
    assert_eq!(case(&run, "draws.bin")["status"], "flaky");
    once("second").vkreplay(&["test", "traces/draws.bin", "--fail-flaky"]).exits_with(1).prints("1 flaky");
}

#[test]
fn a_limit_on_slowdown_goes_by_the_baseline() {
    let lab = two_traces();
    let hashes = fs::read_to_string(lab.path(HASHES)).unwrap();
    for (milliseconds, code, status) in [("0.0001", 1, "slow"), ("1000000", 0, "pass")] {
        let timed = |line: &str| {
            if line.starts_with("frame-ms") { format!("frame-ms {milliseconds}\n") } else { format!("{line}\n") }
        };
        fs::write(lab.path(HASHES), hashes.lines().map(timed).collect::<String>()).unwrap();
        let run = lab.vkreplay(&["test", "traces/draws.bin", "--max-slowdown", "50", "--json"]).exits_with(code);
        let found = case(&run, "draws.bin");
        assert_eq!((&found["status"], found["frame_times"]["frames"].as_array().unwrap().len()), (&json!(status), 3));
    }
}

#[test]
fn a_trace_without_pictures_is_judged_by_what_the_device_wrote() {
    let lab = Lab::new();
    capture(&lab, "windowless-compute", "compute/a.bin");
    lab.vkreplay(&["test", "compute", "--update", "--baselines", "known"]).succeeds();
    let test = ["test", "compute", "--baselines", "known", "--json"];
    for elsewhere in [lab.validated(), lab.discrete(), lab.driver(Driver::SwiftShader)] {
        let log = &case(&elsewhere.vkreplay(&test).succeeds(), "a.bin")["log"];
        assert!(!log.as_str().unwrap().contains("Validation Error"), "{log}");
    }
    let found = case(&lab.fault("corrupt:vkCmdDispatch:2").vkreplay(&test).exits_with(1), "a.bin");
    assert!(found["mismatches"][0]["output"].as_str().unwrap().starts_with("buffer "), "{found}");
}

#[test]
fn frame_boundaries_and_cut_traces_are_judged_by_their_pictures() {
    let lab = Lab::new();
    capture(&lab, "frame-boundary", "traces/boundary.bin");
    capture(&lab, "many-draws", "whole.bin");
    lab.vkreplay(&["trim", "whole.bin", "--frames", "2-3", "-o", "traces/cut.bin"]).succeeds();
    lab.vkreplay(&["test", "traces", "--update"]).succeeds();
    assert!(lab.path("traces/baselines/llvmpipe/boundary.bin.baseline/frame_3.png").exists());
    let faulty = lab.fault("corrupt:2:100");
    faulty.vkreplay(&["test", "traces"]).exits_with(1).prints("frame 2 differs").prints("1 mismatch, 1 pass");
    let bisect = ["bisect", "traces/cut.bin", "--good", "TEST_FAULT=corrupt:9:9"];
    faulty.vkreplay(&bisect).exits_with(1).prints("frame 2, draw 100: ");
}

#[test]
fn a_device_that_cannot_run_a_trace_skips_it_with_the_reason() {
    let lab = Lab::new();
    capture(&lab, "ray-query", "traces/rays.bin");
    let old = lab.driver(Driver::Lavapipe22);
    old.vkreplay(&["test", "traces"]).exits_with(77).prints("VK_KHR_ray_query").says("not a pass");
    capture(&lab, "indirect-draws", "traces/other.bin");
    old.vkreplay(&["test", "traces", "--update"]).succeeds().prints("1 unsupported, 1 updated");
    old.vkreplay(&["test", "traces", "--git-bisect"]).exits_with(125);
    let sides =
        ["bisect", "traces/rays.bin", "--bad", &format!("VK_DRIVER_FILES={}", Driver::Lavapipe22.manifest().display())];
    lab.vkreplay(&sides).exits_with(77).says("on the bad side");
    lab.run(&Program::vkreplay(&sides).args(["--git-bisect"])).exits_with(125);
}

#[test]
fn a_suite_gives_each_trace_its_settings_however_it_was_saved() {
    const SUITE: &str = r#"
[defaults]
frames = "1-2"

[[trace]]
path = "тест 試験/a b.bin"

[[trace]]
path = "тест 試験/a b.bin"
name = "known"
env = { TEST_FAULT = "crash:vkCmdDraw:5" }
expect_failure = { lavapipe = "a known crash" }

[[trace]]
path = "not fetched.bin"
skip = { radv = "hangs", llvmpipe = "too slow" }
"#;
    let lab_without_fault = Lab::new();
    let lab = lab_without_fault.fault("corrupt:3:1");
    capture(&lab_without_fault, "many-draws", "my suite/тест 試験/a b.bin");
    let test = |saved: &[u8], options: &[&str]| {
        fs::write(lab.path("my suite/s.toml"), saved).unwrap();
        lab.run(&Program::vkreplay(&["test", "my suite/s.toml"]).args(options))
    };
    test(SUITE.as_bytes(), &["--update"]).succeeds();
    let windows = format!("\u{FEFF}{}", SUITE.replace('\n', "\r\n"));
    for saved in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        test(&saved, &[]).succeeds().prints("1 expected-failure, 1 skipped, 1 pass").prints("too slow");
    }
    let misspelt = windows.replace("skip", "skp");
    test(misspelt.as_bytes(), &[]).exits_with(2).says("line 16: unknown key `skp`; did you mean `skip`?");
    let mended = SUITE.replace("crash:vkCmdDraw:5", "corrupt:3:1");
    test(mended.as_bytes(), &["--update", "--only", "known"]).succeeds();
    test(mended.as_bytes(), &["--only", "known"]).exits_with(1).prints("unexpected-pass");
}

#[test]
fn shards_merge_into_one_report_and_a_lost_one_is_a_failure() {
    let lab = two_traces().fault("corrupt:2:100");
    lab.vkreplay(&["test", "traces", "--shard", "1/2", "--report", "one"]).prints("1 trace in shard 1/2");
    let gitlab = lab.env("CI_NODE_INDEX", "2").env("CI_NODE_TOTAL", "2");
    gitlab.vkreplay(&["test", "traces", "--report", "two"]).prints("1 trace in shard 2/2");

    let run = lab.vkreplay(&["merge", "one", "two", "--report", "all", "--junit", "all.xml", "--json"]).exits_with(1);
    assert_eq!(run.json()["counts"], json!({"mismatch": 1, "pass": 1}));
    let picture = &case(&run, "draws.bin")["mismatches"][0]["pictures"]["actual"];
    assert!(lab.path("all").join(picture.as_str().unwrap()).exists());
    assert_eq!(fs::read_to_string(lab.path("all.xml")).unwrap().matches("<testcase ").count(), 2);
    lab.vkreplay(&["merge", "one"]).exits_with(1).prints("1 not-run");
    lab.vkreplay(&["merge", "one", "one"]).exits_with(2).says("both ran");
    lab.vkreplay(&["merge", "one", "two", "--report", "one"]).exits_with(2).says("is an input");
}
