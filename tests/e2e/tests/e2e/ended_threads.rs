//! Threads that are ended inside the layer harm neither the program nor its trace.

use vkreplay_harness::{Capture, Driver, Lab, Program, built};

const FRAMES: usize = 10;

/// Captures a run in which four hundred threads are ended.
fn capture(lab: &Lab, how: &str, options: &[&str]) -> Capture {
    let game = Program::new(built("vkreplay-samples", "vkreplay-doomed")).args([how, &FRAMES.to_string()]);
    let capture = lab.capture(&game, options);
    let run = capture.run.clone().succeeds().prints("400 threads were ended");
    assert!(!["has stopped", "no snapshot", "never returned"].iter().any(|text| run.stderr.contains(text)), "{run}");
    let info = lab.vkreplay(&["info", "--json", &capture.trace]).json();
    assert!(info["complete"] == true && info["frames"] == if options.is_empty() { FRAMES } else { 3 }, "{info}");
    capture
}

#[test]
fn a_signal_that_ends_threads_leaves_the_whole_run_whole() {
    let lab = Lab::new().x11();
    let capture = capture(&lab, "quit", &[]);
    assert_eq!(lab.replay(&capture.trace, &[]).succeeds().frames, capture.run.frames);
}

#[test]
fn a_signal_that_ends_threads_leaves_a_later_snapshot_possible() {
    let lab = Lab::new().x11();
    let capture = capture(&lab, "quit", &["--frames", "8-10"]);
    assert_eq!(lab.replay(&capture.trace, &[]).succeeds().frames, capture.run.frames[7..]);
}

#[test]
fn cancelled_threads_leave_the_trace_whole() {
    let lab = Lab::new().x11().driver(Driver::Null);
    for options in [&[][..], &["--frames", "8-10"]] {
        let trace = capture(&lab, "cancel", options).trace;
        let presents = lab.vkreplay(&["dump", "--json", "--calls", "vkQueuePresentKHR", &trace]).succeeds().stdout;
        assert_eq!(presents.matches("pPresentInfo").count(), if options.is_empty() { FRAMES } else { 3 });
    }
}
