//! Mapped memory, in each tracking mode.

use vkreplay_harness::{Lab, Program, assert_same_frames};

/// Each sample checks what it reads itself, and the witness checks the replay.
fn memory_samples_replay_identically(lab: &Lab, mode: &str) {
    let lab = lab.x11().env("VKREPLAY_MEMORY_TRACKING", mode);
    let list = lab.run(&Program::sample("--list")).succeeds().stdout;
    let names: Vec<_> = list.lines().filter_map(|line| line.strip_suffix("\tmemory")).collect();
    assert!(names.len() >= 15, "{list}");
    for name in names {
        let capture = lab.capture(&Program::sample(name).args(["--frames", "4"]), &[]);
        assert_same_frames(&capture.run.frames, &lab.replay(&capture.trace, &[]).succeeds().frames);
        if name == "device-noise" {
            let bytes = std::fs::metadata(&capture.trace).unwrap().len();
            assert!(bytes < 256 << 10, "what only the device wrote is in the trace, which has {bytes} bytes");
        }
    }
}

#[test]
fn auto() {
    memory_samples_replay_identically(&Lab::new(), "auto");
}

#[test]
fn shadow() {
    memory_samples_replay_identically(&Lab::new(), "shadow");
}

#[test]
fn compare() {
    memory_samples_replay_identically(&Lab::new(), "compare");
}

#[test]
fn on_a_discrete_card() {
    memory_samples_replay_identically(&Lab::new().discrete(), "auto");
}

#[test]
fn the_layers_own_calls_are_valid() {
    let lab = Lab::new().x11().discrete().validated();
    for name in ["persistent-non-coherent", "partial-maps", "linear-image", "swapchain-resize", "db-in-place"] {
        let capture = lab.capture(&Program::sample(name).args(["--frames", "4"]), &["--hash-frames"]);
        capture.assert_no_new_validation_errors(&capture.run);
    }
}
