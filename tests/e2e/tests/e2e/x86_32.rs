//! 32-bit programs, captured by the 32-bit layer and replayed in 64 bits.

use std::collections::BTreeSet;
use std::fs;

use vkreplay_harness::Processor::I686;
use vkreplay_harness::{Driver, Lab, Loader, Program, assert_same_frames, for_each, sample_names, vkreplay_binary};

const LAYER: &str = "VK_LAYER_VKREPLAY_capture";

/// Between them they use each kind of member whose size or place depends on that of a pointer.
const FEW: [&str; 8] = [
    "every-type",
    "push-template2",
    "debugging-aids",
    "persistent-non-coherent",
    "host-pointer",
    "pointer-to-pointer",
    "db-offsets",
    "update-template",
];

fn lab() -> Lab {
    Lab::new().x11().env("VKREPLAY_LAYER_32", I686.built("libvkreplay_layer.so"))
}

fn vkcube(loader: Loader) -> Program {
    I686.program_on(Driver::Lavapipe, loader, &I686.unpacked("root/usr/bin/vkcube")).args(["--c", "12"])
}

#[test]
fn a_32_bit_vkcube_replays_in_64_bits_to_the_same_frames() {
    let lab = lab();
    let capture = lab.capture(&vkcube(Loader::New), &["--hash-frames"]);
    let shown = &capture.run.frames;
    assert!(shown.iter().collect::<BTreeSet<_>>().len() > 1, "it shows one picture only");
    assert_same_frames(shown, &lab.replay_cleanly(&capture, &["--verify"]).prints("identical").frames);
    let range = lab.capture(&vkcube(Loader::System), &["--frames", "3-5"]);
    assert_eq!(lab.replay_cleanly(&range, &[]).frames, shown[2..5]);
}

#[test]
fn samples_of_32_bits_replay_in_64_whole_and_as_a_range() {
    let lab = lab();
    let names = if std::env::var_os("EVERY_PROGRAM").is_some() { sample_names() } else { FEW.map(Into::into).to_vec() };
    for_each(&names, |name| {
        let sample = I686.sample(name).args(["--frames", "4"]);
        if !FEW.contains(&name) && !lab.run(&sample).status.success() {
            // The 32-bit lavapipe crashes in ray tracing. Any other sample needs what only a newer driver has.
            if !name.starts_with("ray-") && !name.contains("structures") {
                lab.run(&Program::sample(name)).exits_with(77);
            }
            return println!("{name} does not run on the 32-bit lavapipe");
        }
        for (options, frames) in [(&[][..], 0..usize::MAX), (&["--frames", "2-3"], 1..3)] {
            let capture = lab.capture(&sample, options);
            let shown = capture.run.frames.iter().copied().take(frames.end).skip(frames.start).collect();
            let mut both = [shown, lab.replay_cleanly(&capture, &[]).frames];
            // Each window is drawn to by a thread of the driver, so their frames may overtake each other.
            if name == "two-devices" {
                both.iter_mut().for_each(|frames| frames.sort());
            }
            assert_eq!(both[0], both[1], "{name} {options:?}");
            // With no window there is but one frame, and the validation layer is the only judge.
            if both[0].is_empty() {
                assert!(!FEW.contains(&name), "{name} shows nothing");
                break;
            }
        }
    });
}

#[test]
fn a_32_bit_program_keeps_its_address_space() {
    let lab = lab();
    lab.round_trip(&I686.sample("maps-1024-mib").args(["--frames", "3"]), &[]);
    // Like a hardware driver, the null driver takes addresses only for what is mapped.
    let arguments = ["maps-2560-mib", "--frames", "3"];
    let blind = I686.program_on(Driver::Null, Loader::New, &I686.built("vkreplay-samples")).args(arguments);
    let capture = lab.capture(&blind.args(["--unchecked"]), &[]);
    let own = lab.run(&Program::sample(arguments[0]).args(&arguments[1..])).succeeds().frames;
    assert_same_frames(&own, &lab.replay(&capture.trace, &[]).succeeds().frames);
}

#[test]
fn threads_of_a_32_bit_program_can_be_ended_inside_the_layer() {
    let lab = lab();
    let capture = lab.capture(&I686.program(&I686.built("vkreplay-doomed")).args(["quit", "3"]), &[]);
    assert!(!capture.run.clone().prints("threads were ended").stderr.contains("has stopped"), "{}", capture.run);
    assert_same_frames(&capture.run.frames, &lab.replay(&capture.trace, &[]).succeeds().frames);
}

#[test]
fn the_installed_layer_captures_programs_of_both_widths() {
    let lab = lab();
    lab.env("VKREPLAY_LAYER_32", "").vkreplay(&["install-layer"]).succeeds();
    lab.vkreplay(&["doctor"]).succeeds().prints("captured too").prints("has no 32-bit layer beside it");
    lab.vkreplay(&["install-layer"]).succeeds().prints("for 32-bit programs");
    for loader in [Loader::New, Loader::System] {
        let lab = lab.loader(loader).env("VKREPLAY_OUTPUT", "t.bin");
        for asked in [lab.env("VKREPLAY_CAPTURE", "1"), lab.layer(LAYER), lab.layer(LAYER).env("VKREPLAY_CAPTURE", "1")]
        {
            for program in [vkcube(loader), Program::vkcube(12)] {
                asked.run(&program).succeeds();
                assert_eq!(lab.vkreplay(&["info", "--json", "t.bin"]).succeeds().json()["frames"], 12);
                fs::remove_file(lab.path("t.bin")).unwrap();
            }
        }
    }
    lab.vkreplay(&["install-layer", "--uninstall"]).succeeds();
    let manifests = ["implicit_layer.d", "explicit_layer.d"].map(|kind| lab.path(".local/share/vulkan").join(kind));
    assert!(manifests.iter().all(|folder| fs::read_dir(folder).unwrap().next().is_none()));
    assert!(!lab.path(".local/share/vkreplay").exists());
}

#[test]
fn a_build_without_the_32_bit_layer_says_what_is_missing() {
    let (lab, way_out) = (Lab::new().x11(), "scripts/build-release x86_64");
    let program = Program::new(I686.unpacked("lib/ld-linux.so.2")).args(["--version"]);
    lab.run(&program.captured("t.bin", &[])).succeeds().says("is a 32-bit program").says(way_out);
    let launched = lab.run(&vkcube(Loader::New).captured("t.bin", &[])).succeeds();
    assert!(!launched.says("no trace was written").says("no 32-bit layer").frames.is_empty());
    lab.vkreplay(&["doctor"]).succeeds().prints("32-bit processes are not captured").prints(way_out);

    for (path, cause) in [(vkreplay_binary(), "is not for 32-bit x86"), (lab.path("missing"), "cannot be read")] {
        let lab = lab.env("VKREPLAY_LAYER_32", path);
        lab.vkreplay(&["capture", "--", "true"]).exits_with(2).says(cause);
        lab.vkreplay(&["doctor"]).exits_with(1).prints(cause);
    }
}
