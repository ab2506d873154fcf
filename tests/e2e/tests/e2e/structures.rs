//! Acceleration structures belong to memory, not to handles, and get the room that the replaying device needs.

use vkreplay_harness::{Driver, Lab, Program, assert_same_frames, for_each, sample_names};

use crate::snapshots::passes_three_ways;

const OWN_STORAGE: &str = "acceleration structures given storage of their own";

fn sample(name: &str, frames: u32) -> Program {
    Program::sample(name).args(["--frames", &frames.to_string()])
}

fn of_storage() -> Vec<String> {
    let names = ["handle-destroyed", "other-handle", "other-buffer", "compacted", "overwritten-by-pointer"];
    names.map(|name| format!("ray-{name}")).into()
}

#[test]
fn structures_outlive_their_handles_as_a_range_trimmed_and_looped() {
    let lab = Lab::new().x11();
    for_each(&of_storage(), |name| passes_three_ways(&lab, &sample(name, 10)));
}

#[test]
fn structures_in_storage_of_their_own_give_the_same_picture() {
    let lab = Lab::new().x11();
    for_each(&of_storage(), |name| {
        let capture = lab.capture(&sample(name, 5), &[]);
        assert_same_frames(
            &capture.run.frames,
            &lab.discrete().replay_cleanly(&capture, &[]).prints(OWN_STORAGE).frames,
        );
    });
}

#[test]
fn a_whole_trace_keeps_its_structures_where_they_were_on_the_capturing_device() {
    let lab = Lab::new().x11();
    let replay = lab.replay(&lab.capture(&sample("ray-handle-destroyed", 2), &[]).trace, &[]).succeeds();
    assert!(replay.stdout.contains("instances relocated") && !replay.stdout.contains(OWN_STORAGE), "{replay}");
}

/// RADV draws nothing here, so the validation layer judges. It knows the room that each build needs there.
#[test]
fn each_ray_tracing_sample_of_lavapipe_replays_on_radv() {
    let lab = Lab::new().x11();
    let names = Vec::from_iter(sample_names().into_iter().filter(|name| name.starts_with("ray-")));
    assert!(names.len() >= 13, "{names:?}");
    for_each(&names, |name| {
        let is_kept = of_storage().iter().any(|it| it == name);
        for range in [&[][..], &["--frames", "2"]].into_iter().take(1 + usize::from(is_kept)) {
            let capture = lab.capture(&sample(name, 2), range);
            let replay = lab.driver(Driver::Radv).replay_cleanly(&capture, &["--headless"]).prints(OWN_STORAGE);
            assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
        }
    });
}
