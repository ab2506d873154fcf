//! Resources that share memory come back as their last writer left them.

use vkreplay_harness::{Driver, Lab, Program, for_each};

use super::{passes_three_ways, trimmed};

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
    // Lavapipe has no disjoint images.
    passes_three_ways(&Lab::new().x11().driver(Driver::SwiftShader), &sample("disjoint-planes"));
}

#[test]
fn either_writer_is_right_on_another_driver() {
    let lab = Lab::new().x11();
    for_each(&["heap-wide-buffer", "shader-over-image"].map(String::from), |name| {
        let capture = lab.validated().capture(&sample(name), &["--frames", "5-10"]);
        capture.assert_no_new_validation_errors(&capture.run);
        let replay = lab.driver(Driver::SwiftShader).replay(&capture.trace, &[]).succeeds();
        assert_eq!(replay.frames, capture.run.frames[4..]);
    });
}

#[test]
fn a_trim_on_another_driver_says_that_it_cannot_tell_the_last_writer() {
    let lab = Lab::new().x11();
    let (whole, cut) = (lab.capture(&sample("heap-wide-buffer"), &[]), lab.path("cut.bin"));
    let trim = ["trim", &whole.trace, "--frames", "5-10", "-o", cut.to_str().unwrap()];
    lab.driver(Driver::SwiftShader).vkreplay(&trim).succeeds().says("cannot tell which wrote it last");
    assert_eq!(lab.replay(trim[5], &[]).succeeds().frames, whole.run.frames[4..]);
}

/// `VKREPLAY_TEST_SEEDS` says how many programs.
#[test]
fn random_programs_that_alias_are_cut_anywhere() {
    let count = std::env::var("VKREPLAY_TEST_SEEDS").map_or(3, |count| count.parse().expect("a number of seeds"));
    let lab = Lab::new().x11();
    for_each(&Vec::from_iter((0..count).map(|seed: u32| seed.to_string())), |seed| {
        let program = sample("random-aliasing").env("SAMPLE_SEED", seed);
        let random = seed.parse::<usize>().unwrap().wrapping_mul(0x9e37_79b9) >> 8;
        let [live_from, trimmed_from] = [random % 7 + 2, random / 7 % 7 + 2];
        let mut whole = lab.capture(&program, &[]);
        assert_eq!(whole.run.frames.len(), 10);
        let live = lab.capture(&program, &["--frames", &format!("{live_from}-10")]);
        assert!(!live.run.stderr.contains("vkreplay: warning"), "{}", live.run);
        assert_eq!(lab.replay_cleanly(&live, &[]).frames, whole.run.frames[live_from - 1..], "live");
        whole.trace = trimmed(&lab, &whole, &format!("{trimmed_from}-10"));
        assert_eq!(lab.replay(&whole.trace, &[]).succeeds().frames, whole.run.frames[trimmed_from - 1..], "trimmed");
    });
}
