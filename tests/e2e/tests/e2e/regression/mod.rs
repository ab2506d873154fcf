//! `test`, `merge`, `bisect` and `shims`, on a driver with planted faults.

mod bisect;
mod gfxreconstruct;
mod report;
mod suites;

use std::fs;

use serde_json::Value;
use vkreplay_harness::{Lab, Program, Run};

/// In `many-draws`, and in no other sample.
const ONLY_IN_MANY_DRAWS: &str = "vkCmdDrawIndexed";

/// Captures three frames of a sample as `trace`.
fn capture(lab: &Lab, sample: &str, trace: &str) {
    fs::create_dir_all(lab.path(trace).parent().unwrap()).unwrap();
    lab.x11().run(&Program::sample(sample).args(["--frames", "3"]).captured(trace, &[])).succeeds();
}

/// A lab with the folder `traces`, which has `draws.bin`, `other.bin` and their baselines.
fn two_traces() -> Lab {
    let lab = Lab::new();
    capture(&lab, "many-draws", "traces/draws.bin");
    capture(&lab, "indirect-draws", "traces/other.bin");
    lab.vkreplay(&["test", "traces", "--update"]).succeeds().prints("2 updated");
    lab
}

/// One trace's result in a run with `--json`.
#[track_caller]
fn case(run: &Run, name: &str) -> Value {
    let found = run.json()["traces"].as_array().unwrap().iter().find(|case| case["name"] == name).cloned();
    found.unwrap_or_else(|| panic!("{name} has no result\n{run}"))
}

/// The number of the `nth` call of a command, from 1.
fn call_number(lab: &Lab, trace: &str, command: &str, nth: usize) -> Value {
    let calls = lab.vkreplay(&["dump", trace, "--calls", command, "--json"]).succeeds().stdout;
    serde_json::from_str::<Value>(calls.lines().nth(nth - 1).unwrap()).unwrap()["call"].clone()
}
