//! Frames that are cut out of a run, by the layer or by `trim`, show what they showed in that run.

mod aliasing;
mod heaps;
mod left_out;
mod triggers;
mod trim;
mod waiting;

use vkreplay_harness::{Capture, Driver, Lab, Program, for_each};

const MEBIBYTE: u64 = 1 << 20;

fn size(trace: &str) -> u64 {
    std::fs::metadata(trace).unwrap().len()
}

/// Cuts frames out of a capture, and gives the new trace's path.
pub(crate) fn trimmed(lab: &Lab, capture: &Capture, frames: &str) -> String {
    let path = format!("{}.{frames}", capture.trace);
    let run = lab.validated().vkreplay(&["trim", &capture.trace, "--frames", frames, "-o", &path]).succeeds();
    capture.assert_no_new_validation_errors(&run);
    path
}

/// Frames 5 to 10 captured live and looped three times, and the same frames cut by `trim`.
pub(crate) fn passes_three_ways(lab: &Lab, program: &Program) {
    let expected = |capture: &Capture| capture.run.frames.get(4..10).unwrap_or_default().to_vec();
    let live = lab.capture(program, &["--frames", "5-10"]);
    assert!(!live.run.stderr.contains("vkreplay: warning"), "{}", live.run);
    assert_eq!(lab.replay_cleanly(&live, &["--loop", "3"]).frames, expected(&live).repeat(3), "live");
    let mut whole = lab.capture(program, &[]);
    whole.trace = trimmed(lab, &whole, "5-10");
    assert_eq!(lab.replay_cleanly(&whole, &[]).frames, expected(&whole), "trimmed");
}

macro_rules! real_programs {
    ($($test:ident: $program:expr,)*) => {$(
        #[test]
        fn $test() {
            passes_three_ways(&Lab::new().x11(), &$program.stop_after(12));
        }
    )*};
}

real_programs! {
    frames_of_vkcube_stand_alone: Program::real("vkcube"),
    frames_of_vkd3d_gears_stand_alone: Program::real("vkd3d-gears"),
    frames_of_mpv_stand_alone: Program::real("mpv"),
    frames_of_glxgears_stand_alone: Program::real("glxgears"),
    frames_of_glxgears_with_descriptor_buffers_stand_alone: Program::real("glxgears").zink("db"),
}

/// With `EVERY_PROGRAM=1`, which takes minutes, every sample and the larger real programs too.
#[test]
fn frames_of_samples_stand_alone() {
    let (lab, is_thorough) = (Lab::new().x11(), std::env::var_os("EVERY_PROGRAM").is_some());
    let others = ["address-in-staged-buffer", "db-offsets", "ray-query-by-address", "sparse-binding", "linear-image"];
    let list = lab.run(&Program::sample("--list")).succeeds().stdout;
    let samples = list.lines().filter_map(|line| line.split_once('\t'));
    let chosen = samples.filter(|(name, group)| is_thorough || *group == "snapshots" || others.contains(name));
    let mut names: Vec<String> = chosen.map(|(name, _)| name.into()).collect();
    // One needs a feature that no driver here has, one has no frames, and two windows reach the screen in any order.
    names.retain(|name| !["bind-chained-layout", "windowless-compute", "two-devices"].contains(&name.as_str()));
    for_each(&names, |name| passes_three_ways(&lab.for_sample(name), &Program::sample(name).args(["--frames", "10"])));
    for (name, descriptors) in [("glmark2", "lazy"), ("glmark2", "db"), ("neverball", "lazy"), ("neverball", "db")] {
        if is_thorough {
            passes_three_ways(&lab, &Program::real(name).zink(descriptors));
        }
    }
}

#[test]
fn frames_stand_alone_with_unmappable_memory_and_several_queues() {
    let lab = Lab::new().x11().discrete();
    let names = ["kept-ownership", "kept-waiting-work", "kept-subresources", "persistent-non-coherent"];
    for_each(&names.map(String::from), |name| passes_three_ways(&lab, &Program::sample(name).args(["--frames", "10"])));
}

#[test]
fn results_in_uncached_memory_are_kept_where_no_buffer_lies_over_them() {
    let (lab, names) = (Lab::new().x11().discrete(), ["kept-between-buffers", "kept-dedicated-linear-image"]);
    for_each(&names.map(String::from), |name| passes_three_ways(&lab, &Program::sample(name).args(["--frames", "10"])));
}

#[test]
fn taking_a_snapshot_adds_no_validation_error_to_the_program() {
    let lab = Lab::new().x11().discrete().validated();
    let names = ["kept-samples", "kept-ownership", "kept-acquired-image", "kept-presented-images", "kept-structures"];
    for_each(&names.map(String::from), |name| {
        let capture = lab.capture(&Program::sample(name).args(["--frames", "7"]), &["--frames", "6"]);
        capture.assert_no_new_validation_errors(&capture.run);
    });
}

#[test]
fn a_command_buffer_that_is_recorded_once_copies_old_query_results_and_new() {
    passes_three_ways(&Lab::new().x11(), &Program::sample("queries-recorded-once").args(["--frames", "10"]));
}

#[test]
fn a_pipeline_outlives_its_libraries() {
    let lab = Lab::new().x11().driver(Driver::SwiftShader);
    let capture = lab.capture(&Program::sample("dead-libraries"), &["--frames", "5-6", "--hash-frames"]);
    lab.replay(&capture.trace, &["--verify"]).succeeds().prints("identical");
}

#[test]
fn identical_contents_are_stored_once() {
    let capture = Lab::new().x11().capture(&Program::sample("twin-textures"), &["--frames", "5"]);
    assert!((8 * MEBIBYTE..9 * MEBIBYTE).contains(&size(&capture.trace)), "two textures of 8 MiB are the same noise");
}

#[test]
fn a_frame_that_reaches_16_mib_of_a_gibibyte_takes_under_32() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("gibibyte-of-textures").args(["--frames", "2"]), &["--frames", "2"]);
    assert!(size(&capture.trace) < 32 * MEBIBYTE, "{} bytes", size(&capture.trace));
    assert_eq!(lab.replay(&capture.trace, &[]).succeeds().frames, capture.run.frames[1..]);
}
