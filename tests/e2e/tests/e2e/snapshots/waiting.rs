//! What waiting for a trigger costs the program.

use vkreplay_harness::{Lab, Program};

#[test]
fn thousands_of_builds_take_a_few_allocations_and_leave_older_inputs_whole() {
    // The sample allocates about 35 times itself, and the snapshot a few times more.
    let lab = Lab::new().x11();
    let game = Program::sample("many-builds").args(["--frames", "40"]);
    let capture = lab.fault("crash:vkAllocateMemory:80").capture(&game, &["--frames", "38-40"]);
    assert!(capture.run.status.success() && !capture.run.stderr.contains("warning"), "{}", capture.run);
    assert_eq!(lab.replay(&capture.trace, &[]).succeeds().frames, capture.run.frames[37..]);
}

#[test]
fn builds_are_recorded_while_a_submission_is_in_the_driver() {
    let lab = Lab::new().fault("hang:vkQueueSubmit2:1").time_limit(60);
    lab.run(&Program::sample("builds-beside-a-submission").captured("t.bin", &["--trigger", "file:never"])).succeeds();
}
