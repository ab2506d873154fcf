//! The program knows nothing of the work that replay submits itself, so it destroys what that work still uses.

use vkreplay_harness::{Driver, Lab, Program, Run};

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "6"])
}

#[track_caller]
fn valid(lab: &Lab, arguments: &[&str]) -> Run {
    let run = lab.validated().vkreplay(arguments).succeeds();
    assert!(run.validation_errors().is_empty(), "{run}");
    run
}

#[test]
fn semaphores_and_fences_outlive_the_stand_ins_for_acquires_and_presents() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("acquire-abandoned"), &[]);
    let (trace, shown) = (&*capture.trace, &capture.run.frames);
    assert_eq!(shown.len(), 6);
    for lab in [lab.clone(), lab.discrete(), lab.driver(Driver::SwiftShader)] {
        assert_eq!(valid(&lab, &[trace, "--loop", "2"]).frames, shown.repeat(2));
        valid(&lab, &[trace, "--headless"]);
    }
    valid(&lab, &[trace, "--strict"]);
    valid(&lab, &["trim", trace, "--frames", "3-5", "-o", "cut.bin"]);
    assert_eq!(valid(&lab, &["cut.bin"]).frames, shown[2..5]);
}

#[test]
fn memory_outlives_the_copy_of_a_frame_boundary() {
    let lab = Lab::new();
    let capture = lab.capture(&sample("freed-after-boundary"), &[]);
    for lab in [lab.clone(), lab.discrete()] {
        valid(&lab, &[&capture.trace, "--screenshots", "2-5"]);
        std::fs::remove_file(lab.path("screenshot_frame_5.png")).expect("the frame has a picture");
    }
}
