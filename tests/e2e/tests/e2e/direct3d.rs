//! Direct3D programs under Wine and DXVK. `REPEAT=50` runs each test that many times over.

use std::collections::BTreeSet;

use vkreplay_harness::{Driver, Frame, Lab, Program, assert_same_frames};

use crate::snapshots::passes_three_ways;

const D3D11: &str = "d3d11-game";
const D3D9: &str = "d3d9-game";

/// DXVK's shaders for Direct3D 9 declare each texture a second time, for depth comparison, whatever its format.
const DXVKS_OWN_ERROR: &str = "VUID-vkCmdDrawIndexed-None-06479";

/// The last few may never reach the screen, and the cuts go up to frame 10.
const FRAMES: [&str; 2] = ["--frames", "16"];

/// DXVK's threads run in another order each time, so some faults show only now and then.
fn repeat(check: impl Fn(&Lab)) {
    let times = std::env::var("REPEAT").map_or(1, |times| times.parse().expect("REPEAT is a number"));
    assert!(times > 0);
    (0..times).for_each(|_| check(&Lab::new().x11()));
}

/// What a sample shows on lavapipe with no layer.
fn own_frames(lab: &Lab, game: &Program) -> Vec<Frame> {
    let frames = lab.run(game).succeeds().frames;
    assert!(frames.len() > 10 && frames.iter().collect::<BTreeSet<_>>().len() == frames.len(), "{frames:?}");
    frames
}

/// Stricter than `replay_cleanly`, which would excuse an error of ours in any run in which DXVK made the same one.
#[track_caller]
fn replayed_frames(lab: &Lab, trace: &str) -> Vec<Frame> {
    let replay = lab.validated().replay(trace, &[]).succeeds();
    assert!(replay.validation_errors().iter().all(|vuid| vuid == DXVKS_OWN_ERROR), "{replay}");
    replay.frames
}

fn replays_identically(game: Program) {
    let game = game.args(FRAMES);
    let own = own_frames(&Lab::new().x11(), &game);
    repeat(|lab| {
        let capture = lab.capture(&game, &[]);
        assert_eq!(capture.run.frames[..10], own[..10], "capture changes the picture");
        assert_same_frames(&capture.run.frames, &replayed_frames(lab, &capture.trace));
    });
}

#[test]
fn the_direct3d_11_sample_replays_identically() {
    replays_identically(Program::windows(D3D11));
}

#[test]
fn the_direct3d_9_sample_replays_identically() {
    replays_identically(Program::windows(D3D9));
}

/// Its mappings must lie below 4 GiB.
#[test]
fn a_32_bit_sample_under_wow64_replays_identically() {
    replays_identically(Program::windows_32(D3D9));
}

#[test]
fn frames_of_the_direct3d_11_sample_stand_alone() {
    repeat(|lab| passes_three_ways(lab, &Program::windows(D3D11).args(FRAMES)));
}

#[test]
fn frames_of_the_direct3d_9_sample_stand_alone() {
    repeat(|lab| passes_three_ways(lab, &Program::windows(D3D9).args(FRAMES)));
}

fn shows_its_own_frames_on_lavapipe(name: &str, drivers: &[Driver]) {
    let game = Program::windows(name).args(FRAMES);
    let own = own_frames(&Lab::new().x11(), &game);
    repeat(|lab| {
        let profile = lab.profile();
        for &driver in drivers {
            let capture = lab.driver(driver).capture(&game.clone().args(["--unchecked"]), &["--for", &profile]);
            assert_eq!(replayed_frames(lab, &capture.trace)[..10], own[..10], "{driver:?}");
        }
    });
}

#[test]
fn the_direct3d_11_sample_captured_on_radv_and_nvk_shows_its_own_frames_on_lavapipe() {
    shows_its_own_frames_on_lavapipe(D3D11, &[Driver::Radv, Driver::Nvk]);
}

#[test]
fn the_direct3d_9_sample_captured_on_both_radvs_shows_its_own_frames_on_lavapipe() {
    shows_its_own_frames_on_lavapipe(D3D9, &[Driver::Radv, Driver::RadvPolaris]);
}

#[test]
fn a_game_keeps_its_exit_code_when_its_trace_cannot_be_finished_in_time() {
    // Nobody reads the pipe, and the trace is longer than it holds.
    let stuck = r#"mkfifo stuck && exec 9<>stuck && VKREPLAY_OUTPUT=$PWD/stuck "$@"; echo "ended with $?""#;
    let game = Program::windows(D3D9).args(FRAMES).under(Program::new("sh").args(["-c", stuck, "sh"]));
    let run = Lab::new().x11().run(&game.captured("unused.bin", &[]));
    run.prints("ended with 0").says("Wine gives no more time");
}
