//! Resources that share memory come back as their last writer left them.

use vkreplay_harness::{Driver, Lab, Program, for_each};

use super::passes_three_ways;

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "10"])
}

#[test]
fn a_barrier_on_a_heap_wide_buffer_is_no_write() {
    passes_three_ways(&Lab::new().x11(), &sample("heap-wide-buffer"));
}

#[test]
fn what_a_shader_wrote_over_an_image_is_kept() {
    passes_three_ways(&Lab::new().x11(), &sample("shader-over-image"));
}

#[test]
fn disjoint_planes_keep_their_sizes_and_their_one_call() {
    passes_three_ways(&Lab::new().x11(), &sample("disjoint-planes"));
}

#[test]
fn a_driver_without_disjoint_planes_refuses_them() {
    let lab = Lab::new().x11();
    for options in [&[][..], &["--frames", "5-10"]] {
        let capture = lab.capture(&sample("disjoint-planes"), options);
        lab.driver(Driver::SwiftShader).replay(&capture.trace, &[]).exits_with(77).says("DISJOINT");
    }
}

#[test]
fn either_writer_is_right_on_this_driver_and_on_another() {
    let lab = Lab::new().x11();
    for_each(&["heap-wide-buffer", "shader-over-image"].map(String::from), |name| {
        let capture = lab.validated().capture(&Program::sample(name), &["--frames", "10-12"]);
        capture.assert_no_new_validation_errors(&capture.run);
        for driver in [Driver::Lavapipe, Driver::SwiftShader] {
            let replay = lab.driver(driver).replay(&capture.trace, &[]).succeeds();
            assert_eq!(replay.frames, capture.run.frames[9..], "{driver:?}");
        }
    });
}

#[test]
fn a_trim_on_another_driver_says_that_it_cannot_tell_the_last_writer() {
    let lab = Lab::new().x11();
    let (whole, cut) = (lab.capture(&Program::sample("heap-wide-buffer"), &[]), lab.path("cut.bin"));
    let trim = ["trim", &whole.trace, "--frames", "5-12", "-o", cut.to_str().unwrap()];
    lab.driver(Driver::SwiftShader).vkreplay(&trim).succeeds().says("cannot tell which wrote it last");
    assert_eq!(lab.replay(trim[5], &[]).succeeds().frames, whole.run.frames[4..]);
}

#[test]
fn a_tile_that_is_unbound_at_the_cut_returns_with_its_texels() {
    passes_three_ways(&Lab::new().x11(), &sample("returning-tile"));
}

#[test]
fn texels_that_are_stored_as_bytes_give_a_warning_on_another_driver() {
    const WARNING: &str = "in the capturing driver's own layout";
    let (lab, program) = (Lab::new().x11(), sample("inherited-texels"));
    let other = lab.driver(Driver::SwiftShader);
    let (unread, read) = (lab.capture(&program, &["--frames", "2-3"]), lab.capture(&program, &["--frames", "6-8"]));
    let again = lab.path("again.bin");
    lab.vkreplay(&["trim", &read.trace, "--frames", "2-3", "-o", again.to_str().unwrap()]).succeeds();
    for (trace, frames) in [(read.trace.as_str(), 5..8), (again.to_str().unwrap(), 6..8)] {
        let same = lab.replay(trace, &[]).succeeds();
        assert!(same.frames == read.run.frames[frames] && !same.stderr.contains(WARNING), "{same}");
        other.replay(trace, &[]).succeeds().says(WARNING);
    }
    let quiet = other.replay(&unread.trace, &[]).succeeds();
    assert!(!quiet.stderr.contains(WARNING), "{quiet}");
    let whole = lab.capture(&program, &[]);
    let trim = ["trim", &whole.trace, "--frames", "6", "-o", again.to_str().unwrap()];
    other.vkreplay(&trim).succeeds().says("texels that no image holds");
}

#[test]
fn a_structure_that_a_transfer_wrote_over_is_not_built_again() {
    passes_three_ways(&Lab::new().x11(), &sample("transfer-over-structure"));
}

#[test]
fn what_a_shader_wrote_over_a_structure_is_kept_even_if_the_frames_reach_both() {
    let lab = Lab::new().x11();
    passes_three_ways(&lab, &sample("shader-over-structure"));
    let capture = lab.capture(&Program::sample("shader-over-structure"), &["--frames", "11"]);
    assert!(!capture.run.stderr.contains("vkreplay: warning"), "{}", capture.run);
    assert_eq!(lab.replay_cleanly(&capture, &[]).frames, capture.run.frames[10..11]);
}

/// `VKREPLAY_TEST_SEEDS` says how many programs.
#[test]
fn random_programs_that_alias_are_cut_anywhere() {
    let count = std::env::var("VKREPLAY_TEST_SEEDS").map_or(5, |count| count.parse().expect("a number of seeds"));
    let lab = Lab::new().x11();
    for_each(&Vec::from_iter((0..count).map(|seed: u32| seed.to_string())), |seed| {
        let program = Program::sample("random-aliasing").args(["--frames", "20"]).env("SAMPLE_SEED", seed);
        // Short ranges reach little, so a resource seldom comes back by the luck of its neighbour's bytes.
        let random = seed.parse::<usize>().unwrap().wrapping_mul(0x9e37_79b9) >> 8;
        let firsts = [0, 1, 2].map(|nth| 2 + 6 * nth + (random >> (2 * nth)) % 4);
        let ranges = firsts.map(|first| format!("{first}-{}", first + 1)).join(",");
        let mut whole = lab.capture(&program, &[]);
        let live = lab.capture(&program, &["--frames", &ranges]);
        let cut = whole.trace.replace(".bin", "-cut.bin");
        let trim = lab.vkreplay(&["trim", &whole.trace, "--frames", &ranges, "-o", &cut]).succeeds();
        for (run, path) in [(&live.run, &live.trace), (&trim, &cut)] {
            assert!(!run.stderr.contains("vkreplay: warning"), "{run}");
            whole.trace.clone_from(path);
            assert_eq!(lab.replay_cleanly(&whole, &[]).frames, whole.run.frames[firsts[0] - 1..][..2], "{path}");
            for first in &firsts[1..] {
                let path = path.replace(".bin", &format!("-frame{first}.bin"));
                assert_eq!(lab.replay(&path, &[]).succeeds().frames, whole.run.frames[first - 1..][..2], "{path}");
            }
        }
    });
}
