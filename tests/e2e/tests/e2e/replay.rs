//! `vkreplay TRACE` and its options.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;

use serde_json::json;
use vkreplay_harness::{Driver, Lab, Program, assert_same_frames};

/// A PNG in the form in which the witness keeps pictures.
fn as_ppm(path: &Path) -> Vec<u8> {
    let mut reader = png::Decoder::new(BufReader::new(File::open(path).unwrap())).read_info().unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let info = reader.next_frame(&mut pixels).unwrap();
    let mut file = format!("P6\n{} {}\n255\n", info.width, info.height).into_bytes();
    file.extend(pixels.chunks(info.color_type.samples()).flat_map(|pixel| &pixel[..3]));
    file
}

#[test]
fn verify_names_the_frame_that_a_faulty_driver_draws_differently() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("many-draws").args(["--frames", "4"]), &["--hash-frames"]);
    let sound = lab.without_display().replay(&capture.trace, &["--verify", "--json"]).succeeds().json();
    assert_eq!(sound["verify"], json!({"frames_checked": 4, "frames_mismatched": 0, "mismatched": []}));

    let faulty = lab.fault("corrupt:3:1").replay(&capture.trace, &["--verify"]).exits_with(1).prints("frame 3.");
    let same: Vec<_> =
        capture.run.frames.iter().zip(&faulty.frames).map(|(shown, replayed)| shown == replayed).collect();
    assert_eq!(same, [true, true, false, true], "the witness agrees");
}

#[test]
fn screenshots_are_the_pictures_that_were_on_screen() {
    let lab = Lab::new().x11();
    let capture = lab.env("WITNESS_DIR", lab.folder()).capture(&Program::real("vkcube").stop_after(6), &[]);
    let options = ["--headless", "--screenshots", "2,4-5", "--screenshot-dir", "a/b"];
    assert!(lab.replay(&capture.trace, &options).succeeds().frames.is_empty(), "--headless opens no window");
    assert_eq!(fs::read_dir(lab.path("a/b")).unwrap().count(), 3);
    for frame in [2, 4, 5] {
        let screenshot = as_ppm(&lab.path(&format!("a/b/screenshot_frame_{frame}.png")));
        assert!(screenshot == fs::read(lab.path(&format!("{frame}.ppm"))).unwrap(), "frame {frame}");
    }
    let last = lab.without_display().replay(&capture.trace, &["--screenshots", "last", "--json"]).succeeds().json();
    assert_eq!(last["screenshots"], json!([format!("screenshot_frame_{}.png", last["frames"])]));
}

#[test]
fn each_pass_of_a_loop_starts_from_the_same_state_and_leaks_nothing() {
    let lab = Lab::new().x11();
    // In the first the device's results carry over from frame to frame; the second destroys nothing.
    for name in ["sees-device-writes", "left-alive"] {
        let capture = lab.capture(&Program::sample(name).args(["--frames", "4"]), &["--hash-frames"]);
        let replay = lab.validated().replay(&capture.trace, &["--loop", "3"]).succeeds();
        assert_eq!(replay.validation_errors(), [].into(), "{replay}");
        assert_same_frames(&capture.run.frames.repeat(3), &replay.frames);
        let summary =
            lab.replay(&capture.trace, &["--loop", "3", "--verify", "--headless", "--json"]).succeeds().json();
        assert_eq!((&summary["frames_played"], &summary["verify"]["frames_checked"]), (&json!(12), &json!(12)));
        assert_eq!(summary["loop_seconds"].as_array().unwrap().len(), 3);
    }
}

#[test]
fn the_device_is_the_captured_one_unless_another_is_named() {
    let lab = Lab::new();
    let capture = lab.driver(Driver::SwiftShader).capture(&Program::sample("windowless-compute"), &[]);
    let manifests = std::env::join_paths([Driver::Lavapipe, Driver::SwiftShader].map(Driver::manifest)).unwrap();
    let both = lab.env("VK_DRIVER_FILES", manifests);
    both.replay(&capture.trace, &["--strict"]).succeeds().prints("SwiftShader");
    both.replay(&capture.trace, &["--gpu", "LLVMPIPE"]).succeeds().prints("llvmpipe");
    let by_index = ["0", "1"].map(|index| both.replay(&capture.trace, &["--gpu", index, "--json"]).succeeds().json());
    assert_ne!(by_index[0]["devices"], by_index[1]["devices"]);
    both.replay(&capture.trace, &["--gpu", "2"]).exits_with(2).says("llvmpipe").says("SwiftShader");
    lab.env("VK_DRIVER_FILES", "none.json").replay(&capture.trace, &[]).exits_with(3).says("no Vulkan driver");
}

#[test]
fn options_that_cannot_be_honoured_are_refused_before_the_replay() {
    let lab = Lab::new().x11();
    let trace = lab.capture(&Program::vkcube(3), &[]).trace;
    fs::write(lab.path("file"), "").unwrap();
    for (options, advice) in [
        (&["--verify"][..], "--hash-frames"),
        (&["--screenshots", "9"], "from 1 to 3"),
        (&["--screenshots", "0"], "count from 1"),
        (&["--screenshots", "all", "--screenshot-dir", "file/below"], "another --screenshot-dir"),
        (&["--loop", "0"], "--loop"),
    ] {
        assert!(lab.replay(&trace, options).exits_with(2).says(advice).frames.is_empty());
    }
}

#[test]
fn recording_on_several_threads_gives_the_same_frames() {
    let lab = Lab::new().x11();
    for name in ["parallel-recording", "recording-changes-thread", "ignored-inheritance", "long-recordings"] {
        let capture = lab.capture(&Program::sample(name).args(["--frames", "3"]), &[]);
        // The validation layer also reports an object that two threads use at once.
        assert_same_frames(&capture.run.frames, &lab.replay_cleanly(&capture, &["--threads", "3"]).frames);
    }
}

#[test]
fn recording_spreads_over_threads_only_where_the_program_did_much_of_it_so() {
    let (lab, cores) = (Lab::new().x11(), std::thread::available_parallelism().unwrap().get());
    for (name, spreads) in [("long-recordings", cores > 1), ("parallel-recording", false)] {
        let capture = lab.capture(&Program::sample(name), &[]);
        let replay = lab.replay(&capture.trace, &["--json"]).succeeds();
        assert_same_frames(&capture.run.frames, &replay.frames);
        assert_eq!(replay.json()["recording_threads"] != 1, spreads, "{replay}");
    }
}
