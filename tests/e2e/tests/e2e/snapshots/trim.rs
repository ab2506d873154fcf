//! The `trim` command.

use std::fs;

use vkreplay_harness::{Driver, Lab, Program};

use super::triggers::first_frame;
use super::trimmed;

#[test]
fn a_cut_can_be_cut_again_and_keeps_its_numbers_and_hashes() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("kept-queries"), &["--frames", "3-9", "--hash-frames"]);
    for (frames, first, count) in [("1-2", 3, 2), ("4-7", 6, 4)] {
        let cut = trimmed(&lab, &capture, frames);
        assert_eq!(first_frame(&lab, &cut), first);
        assert_eq!(lab.replay(&cut, &["--verify"]).succeeds().frames, capture.run.frames[first - 1..][..count]);
    }
}

#[test]
fn several_ranges_are_cut_on_one_driver_and_replay_on_another() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("kept-subresources"), &["--hash-frames"]);
    let other = lab.driver(Driver::SwiftShader);
    let cuts =
        other.vkreplay(&["trim", &capture.trace, "--frames", "3,4-5", "-o", "cut.bin", "--json"]).succeeds().json();
    assert_eq!(cuts["traces"][1]["output"], "cut-frame4.bin");
    other.replay("cut.bin", &["--verify"]).succeeds().prints("identical");
    assert_eq!(lab.replay("cut-frame4.bin", &[]).succeeds().frames, capture.run.frames[3..5]);
}

#[test]
fn a_refused_trim_leaves_every_file_as_it_was() {
    let lab = Lab::new().x11();
    let trace = &lab.capture(&Program::sample("kept-buffers").args(["--frames", "3"]), &[]).trace;
    let original = fs::read(trace).unwrap();
    fs::write(lab.path("cut.bin"), "earlier").unwrap();
    for (frames, output, message) in [
        ("2-4", "cut.bin", "has no frame 4; choose one from 1 to 3"),
        ("3-2", "cut.bin", "reversed"),
        ("2", trace, "is the trace itself"),
        ("2", "missing/cut.bin", "cannot write missing/cut.bin"),
    ] {
        lab.vkreplay(&["trim", trace, "--frames", frames, "-o", output]).exits_with(2).says(message);
    }
    lab.fault("lose:vkQueueSubmit:4").vkreplay(&["trim", trace, "--frames", "3", "-o", "cut.bin"]).exits_with(3);
    assert!(fs::read(trace).unwrap() == original && fs::read(lab.path("cut.bin")).unwrap() == b"earlier");
    let mut names = fs::read_dir(lab.folder()).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(!names.any(|name| name.as_encoded_bytes().starts_with(b".vkreplay")), "a draft is left");
}

/// The snapshot's own buffers and images are of the captured types of memory, whichever the trimming device has.
#[test]
fn a_device_with_other_memory_types_trims_a_trace() {
    let (lab, names) = (Lab::new().x11(), ["kept-buffers", "kept-aliases", "kept-samples", "write-before-bind"]);
    for (capturer, trimmer) in [(lab.discrete(), lab.clone()), (lab.clone(), lab.discrete())] {
        for name in names {
            let mut capture = capturer.capture(&Program::sample(name).args(["--frames", "7"]), &[]);
            capture.trace = trimmed(&trimmer, &capture, "5-7");
            for lab in [&capturer, &trimmer] {
                assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames[4..], "{name}");
            }
        }
    }
}
