//! Compiling ahead, steady loops, and finding where a device has stopped.

use vkreplay_harness::{Driver, Lab, Program, assert_same_frames};

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "3"])
}

/// The numbers of the calls of a command.
fn calls_of(lab: &Lab, trace: &str, command: &str) -> Vec<u64> {
    let dump = lab.vkreplay(&["dump", trace, "--calls", command, "--json"]).succeeds();
    let calls = dump.stdout.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    calls.filter_map(|call| call["call"].as_u64()).collect()
}

#[test]
fn pipelines_that_other_threads_compile_give_the_same_frames() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("many-pipelines"), &[]);
    let replay = lab.replay_cleanly(&capture, &["--threads", "3", "--loop", "2"]);
    assert_same_frames(&capture.run.frames.repeat(2), &replay.frames);
}

#[test]
fn a_pipeline_that_fails_or_crashes_on_another_thread_is_blamed_on_a_call_that_creates_one() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("many-pipelines"), &[]);
    for fault in ["lose", "crash"] {
        let faulty = lab.without_display().fault(&format!("{fault}:vkCreateComputePipelines:20"));
        faulty.replay(&capture.trace, &["--threads", "2"]).exits_with(3).says("(vkCreateComputePipelines)");
    }
}

#[test]
fn the_passes_of_a_loop_share_their_pipelines() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("many-draws"), &["--frames", "2-3", "--hash-frames"]);
    let created = calls_of(&lab, &capture.trace, "vkCreateGraphicsPipelines").len();
    let crashing_at = |number| lab.without_display().fault(&format!("crash:vkCreateGraphicsPipelines:{number}"));
    let options = ["--loop", "3", "--verify", "--json"];
    crashing_at(created).replay(&capture.trace, &options).exits_with(3);
    let summary = crashing_at(created + 1).replay(&capture.trace, &options).succeeds().json();
    assert_eq!(summary["verify"]["frames_checked"], 6);
    assert!(summary["steady_seconds"].is_f64());
}

#[test]
fn waiting_after_each_submission_changes_no_frame() {
    let lab = Lab::new().x11();
    for name in ["many-draws", "wait-before-signal", "subpasses"] {
        let capture = lab.capture(&sample(name), &[]);
        assert_same_frames(&capture.run.frames, &lab.replay_cleanly(&capture, &["--sync"]).frames);
        lab.driver(Driver::Radv).without_display().replay_cleanly(&capture, &["--sync"]);
    }
}

#[test]
fn a_lost_or_hanging_device_is_named_with_its_submission_and_its_last_draws() {
    let lab = Lab::new();
    let trace = lab.capture(&sample("windowless-compute"), &[]).trace;
    let (submits, dispatches) = (calls_of(&lab, &trace, "vkQueueSubmit"), calls_of(&lab, &trace, "vkCmdDispatch"));
    let last = submits.len();
    let place = format!("call {} (vkQueueSubmit)", submits[last - 1]);
    let draw = dispatches.iter().rposition(|call| *call < submits[last - 2]).unwrap();
    let ended = format!("the last that ended is draw {} of frame 1 (call {})", draw + 1, dispatches[draw]);

    let losing = lab.fault(&format!("lose:vkQueueSubmit:{last}"));
    losing.replay(&trace, &[]).exits_with(3).says("replay with --sync");
    losing.replay(&trace, &["--sync"]).exits_with(3).says(&place).says(&ended);
    losing.driver(Driver::Radv).validated().replay(&trace, &["--sync"]).exits_with(3).says(&place);

    let hanging = lab.fault(&format!("hang:vkQueueSubmit:{last}"));
    let replay = Program::vkreplay(&[&trace, "--sync"]).under(Program::new("timeout").args(["12"]));
    hanging.run(&replay).exits_with(124).says(&format!("{place} has not finished")).says(&ended);
}
