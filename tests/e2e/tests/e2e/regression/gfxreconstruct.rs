//! Living beside GFXReconstruct: the shims, and converting its traces.

use std::{env, fs};

use vkreplay_harness::{Lab, Program, assert_same_frames};

/// A lab with a GFXReconstruct trace of vkcube as `old.gfxr`, and the frames that vkcube showed.
fn old_trace(frames: usize) -> (Lab, Vec<vkreplay_harness::Frame>) {
    let lab = Lab::new().x11();
    let capturing = lab.layer("VK_LAYER_LUNARG_gfxreconstruct").env("GFXRECON_CAPTURE_FILE", "old.gfxr");
    let run = capturing.env("GFXRECON_CAPTURE_FILE_TIMESTAMP", "false").run(&Program::vkcube(frames)).succeeds();
    (lab, run.frames)
}

#[test]
fn the_shims_tell_traces_by_their_content() {
    let (lab, _) = old_trace(4);
    lab.run(&Program::vkcube(3).captured("ours.gfxr", &[])).succeeds();
    lab.vkreplay(&["shims", "the shims"]).succeeds();
    lab.vkreplay(&["shims", "the shims"]).succeeds();
    let shims = lab.path("the shims");
    let shimmed = lab.env("PATH", format!("{}:{}", shims.display(), env::var("PATH").unwrap()));
    let info = |file| Program::new(shims.join("gfxrecon-info")).args([file]);
    let replay = |options: &str| Program::new(shims.join("gfxrecon-replay")).args(options.split(' '));

    shimmed.run(&info("ours.gfxr")).succeeds().prints("Total frames: 3");
    let options =
        "--swapchain offscreen -m remap --screenshots 3 --screenshot-format png --screenshot-dir shots ours.gfxr";
    shimmed.without_display().run(&replay(options)).succeeds().prints("Measured FPS: ").prints(" fps,");
    assert!(fs::read(lab.path("shots/screenshot_frame_3.png")).unwrap().starts_with(b"\x89PNG"));
    shimmed.run(&replay("--replace-shaders x ours.gfxr")).exits_with(2).says("--replace-shaders");

    shimmed.run(&info("old.gfxr")).succeeds().prints("Total frames: 4").prints("Compression format");
    shimmed.run(&replay("old.gfxr")).succeeds().prints("Replay FPS");
    lab.env("PATH", &shims).run(&info("old.gfxr")).exits_with(2).says("not on the PATH");

    fs::write(shims.join("gfxrecon-info"), "the real tool").unwrap();
    lab.vkreplay(&["shims", "the shims"]).exits_with(2).says("is not a shim");
}

#[test]
fn capturing_its_replay_converts_a_trace() {
    let (lab, shown) = old_trace(10);
    lab.vkreplay(&["info", "old.gfxr"]).exits_with(2).says("vkreplay capture -- gfxrecon-replay");
    let converted = lab.capture(&Program::new("gfxrecon-replay").args(["old.gfxr"]), &["--hash-frames"]);
    let replayed = lab.replay_cleanly(&converted, &["--verify"]).frames;
    assert_eq!(replayed.len(), 10);
    assert_same_frames(&shown, &replayed);
}
