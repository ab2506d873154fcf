//! What a replay shows, in a window and off screen.

use std::fs::File;
use std::io::BufReader;

use vkreplay_harness::{Driver, Frame, Lab, Loader, Program};

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "6"])
}

#[test]
fn every_driver_shows_each_frame_once_across_resizes() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("swapchain-resize"), &["--hash-frames"]);
    let shown = &capture.run.frames;
    assert_eq!(shown.len(), 12);
    assert!(shown.iter().any(|frame| frame.width != shown[0].width));
    for lab in [
        lab.clone(),
        lab.loader(Loader::System),
        lab.discrete(),
        lab.driver(Driver::Lavapipe22),
        lab.driver(Driver::SwiftShader),
    ] {
        assert_eq!(&lab.replay_cleanly(&capture, &["--verify"]).frames, shown);
    }
    assert_eq!(lab.replay_cleanly(&capture, &["--loop", "2"]).frames, shown.repeat(2));
}

#[test]
fn headless_shows_nothing_and_needs_no_display() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::vkcube(5), &["--hash-frames"]);
    assert_eq!(lab.replay_cleanly(&capture, &["--headless", "--verify"]).frames, []);
    let plain = lab.without_display().replay_cleanly(&capture, &["--verify"]).prints("Verified 5 frames");
    assert_eq!(plain.stderr, "");
    let absent = lab.without_display().env("WAYLAND_DISPLAY", "absent");
    absent.replay(&capture.trace, &["--verify"]).succeeds().says("does not answer").prints("Verified 5 frames");
}

#[test]
fn the_last_frame_reaches_a_slow_display_from_a_hardware_device() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::vkcube(3), &[]);
    for lab in [lab.discrete(), lab.driver(Driver::Radv)] {
        // Each loop ends a swapchain, and Mesa's thread wins that race about every other time.
        let replay = lab.env("WITNESS_DELAY", "600").replay(&capture.trace, &["--loop", "3"]).succeeds();
        assert_eq!(replay.frames.len(), 9, "{replay}");
    }
}

#[test]
fn replay_needs_no_library_of_a_window_system() {
    // Unlike Mesa's drivers, this one is not linked to them itself.
    let lab = Lab::new().x11().driver(Driver::SwiftShader);
    let capture = lab.capture(&sample("persistent-coherent"), &["--hash-frames"]);
    // The dynamic linker gives up at the first file of the right name.
    for library in ["libxcb.so.1", "libwayland-client.so.0"] {
        File::create(lab.path(library)).unwrap();
    }
    let bare = lab.without_witness().env("LD_LIBRARY_PATH", lab.folder());
    let verified = |lab: Lab| lab.replay(&capture.trace, &["--verify"]).succeeds().prints("Verified 6 frames");
    assert_eq!(verified(bare.without_display()).stderr, "");
    verified(bare.without_display().env("WAYLAND_DISPLAY", "absent")).says("the frames are not shown");
    verified(bare).says("the frames are not shown");
}

#[test]
fn the_rarer_ways_to_present_replay() {
    let lab = Lab::new().x11();
    // The older driver lacks the newer extensions, and the newer one crashes on images bound to a swapchain.
    let (newer, older) = (Driver::Lavapipe, Driver::Lavapipe22);
    for (name, able, unable) in [("swapchain-maintenance", newer, older), ("swapchain-memory", older, newer)] {
        let capture = lab.driver(able).round_trip(&sample(name), &["--hash-frames"]);
        assert_eq!(capture.run.frames.len(), 6, "{name}");
        assert_eq!(lab.driver(unable).replay_cleanly(&capture, &["--verify"]).frames, capture.run.frames);
    }
}

#[test]
fn each_swapchain_gets_a_window() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("two-swapchains"), &["--hash-frames"]);
    let replay = lab.replay_cleanly(&capture, &["--verify"]);
    for side in [48, 32] {
        let in_window = |frames: &[Frame]| frames.iter().copied().filter(|it| it.width == side).collect::<Vec<_>>();
        assert_eq!(in_window(&capture.run.frames).len(), 6);
        assert_eq!(in_window(&replay.frames), in_window(&capture.run.frames));
    }
}

#[test]
fn a_trace_moves_between_wayland_and_x11() {
    let (wayland, x11) = (Lab::new().wayland(), Lab::new().x11());
    let capture = wayland.capture(&Program::new("vkcube-wayland").args(["--c", "7"]), &["--hash-frames"]);
    // libwayland itself logs what it sends to the compositor.
    let replay = wayland.env("WAYLAND_DEBUG", "client").replay_cleanly(&capture, &["--verify"]);
    assert_eq!(replay.stderr.matches(".attach(wl_buffer").count(), 7, "{replay}");
    assert!(!replay.stderr.contains("wl_display@1.error"), "{replay}");
    assert_eq!(x11.replay_cleanly(&capture, &["--verify"]).frames.len(), 7);

    let resized = x11.capture(&Program::sample("swapchain-resize"), &["--hash-frames"]);
    let replay = wayland.env("WAYLAND_DEBUG", "client").replay_cleanly(&resized, &["--verify"]);
    assert_eq!(replay.stderr.matches(".attach(wl_buffer").count(), 12, "{replay}");
}

#[test]
fn the_user_can_resize_and_close_the_window() {
    let lab = Lab::new().x11().time_limit(60);
    let capture = lab.capture(&sample("persistent-coherent"), &[]);
    let mut replay = lab.validated().spawn(&Program::vkreplay(&[&capture.trace, "--loop", "100000"]));
    replay.wait_for_frames(|frames| !frames.is_empty());
    let xdotool = |words: &[&str]| {
        lab.run(&Program::new("xdotool").args(["search", "--name", "^vkreplay$"]).args(words)).succeeds()
    };
    xdotool(&["windowsize", "200", "100"]);
    replay.wait_for_frames(|frames| frames.iter().any(|frame| (frame.width, frame.height) == (200, 100)));
    xdotool(&["windowclose"]);
    capture.assert_no_new_validation_errors(&replay.wait().succeeds());
}

#[test]
fn a_frame_boundary_has_a_screenshot() {
    let lab = Lab::new();
    let capture = lab.capture(&sample("drawn-frame-boundary"), &[]);
    for lab in [lab.clone(), lab.discrete(), lab.driver(Driver::SwiftShader)] {
        let replay = lab.validated().replay(&capture.trace, &["--screenshots", "5"]).succeeds();
        assert!(replay.validation_errors().is_empty(), "{replay}");
        let path = lab.path("screenshot_frame_5.png");
        let mut reader = png::Decoder::new(BufReader::new(File::open(&path).unwrap())).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        let channels = reader.next_frame(&mut pixels).unwrap().color_type.samples();
        assert_eq!(pixels, [5, 10, 15, 255][..channels].repeat(24 * 24));
        std::fs::remove_file(path).unwrap();
    }
}
