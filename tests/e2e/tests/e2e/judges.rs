//! The judges themselves: a witness or a validation layer that saw nothing would pass every other test.

use std::collections::BTreeSet;

use vkreplay_harness::{Driver, Frame, Lab, Loader, Program, assert_same_frames};

#[test]
fn the_witness_tells_frames_apart_and_sees_them_again_on_every_driver() {
    let lab = Lab::new().x11();
    for driver in [Driver::Lavapipe, Driver::Lavapipe22, Driver::SwiftShader] {
        let watch = || lab.driver(driver).run(&Program::real("vkcube").stop_after(5)).frames[..5].to_vec();
        let frames = watch();
        assert_eq!(frames.iter().collect::<BTreeSet<_>>().len(), 5, "{driver:?}: the cube turns");
        assert_eq!((frames[0].width, frames[0].height), (500, 500), "{driver:?}: row padding is cut off");
        assert_eq!(frames, watch(), "{driver:?}");
    }
}

#[test]
fn validation_errors_are_collected_under_both_loaders() {
    let lab = Lab::new().x11().validated();
    for loader in [Loader::New, Loader::System] {
        let run = lab.loader(loader).run(&Program::vkcube(1).args(["--force_errors"]));
        assert!(run.validation_errors().iter().any(|vuid| vuid.starts_with("VUID-")), "{run}");
    }
}

fn frames(hashes: &[u64]) -> Vec<Frame> {
    hashes.iter().map(|&hash| Frame { width: 1, height: 1, hash }).collect()
}

#[test]
#[should_panic(expected = "first frame 2")]
fn a_changed_frame_is_noticed() {
    assert_same_frames(&frames(&[1, 2, 3]), &frames(&[1, 9, 3]));
}

#[test]
#[should_panic(expected = "showed 3 frames and the replay 2")]
fn a_missing_last_frame_is_noticed() {
    assert_same_frames(&frames(&[1, 2, 3]), &frames(&[1, 2]));
}

#[test]
#[should_panic(expected = "the time limit ran out")]
fn a_process_that_hangs_is_ended() {
    Lab::new().time_limit(0).run(&Program::new("sleep").args(["60"]));
}
