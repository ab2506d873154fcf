//! Takes each sample between x86-64 and aarch64, and prints a line for it. `scripts/test-aarch64` runs it.

use std::path::Path;

use vkreplay_harness::Processor::Aarch64;
use vkreplay_harness::{Frame, Lab, Program, Run, for_each, sample_names};

const FRAMES: &str = "4";
/// As the option, and as indices.
const RANGE: (&str, std::ops::Range<usize>) = ("2-3", 1..3);

/// Each of a program's windows is drawn to by a thread of the driver, so their frames may overtake each other.
fn frames(name: &str, run: Run) -> Vec<Frame> {
    assert!(!run.stderr.contains("has stopped"), "{run}");
    let mut frames = run.succeeds().frames;
    if name == "two-devices" {
        frames.sort();
    }
    frames
}

fn check(name: &str, vkreplay: &Path) {
    let (lab, on_arm) = (Lab::new().x11().time_limit(900), Aarch64.program(vkreplay));
    let [x86_sample, arm_sample] =
        [Program::sample(name), Aarch64.sample(name)].map(|it| it.args(["--frames", FRAMES]));
    if lab.run(&x86_sample).status.code() == Some(77) {
        lab.run(&arm_sample).exits_with(77);
        return println!("{name}: lavapipe 25 runs it on neither");
    }
    let replay_on_arm = |trace: &str| frames(name, lab.run(&on_arm.clone().args([trace])));
    let capture_on_arm = |trace: &str, options: &[&str]| {
        let capture = on_arm.clone().args(["capture", "-o", trace]).args(options).args(["--"]);
        frames(name, lab.run(&arm_sample.clone().under(capture)))
    };
    let (from_x86, shown) = (lab.capture(&x86_sample, &[]), capture_on_arm("arm.bin", &[]));
    assert_eq!(replay_on_arm("arm.bin"), shown, "{name}, from aarch64 to aarch64");
    assert_eq!(frames(name, lab.replay("arm.bin", &[])), shown, "{name}, from aarch64 to x86-64");
    assert_eq!(replay_on_arm(&from_x86.trace), frames(name, from_x86.run), "{name}, from x86-64 to aarch64");
    if shown.is_empty() || name == "two-devices" {
        return println!("{name}: replays each way, with {} identical frames", shown.len());
    }
    let range = &capture_on_arm("range.bin", &["--frames", RANGE.0])[RANGE.1];
    assert_eq!(lab.replay("range.bin", &[]).succeeds().frames, range, "{name}, as a range from aarch64 to x86-64");
    println!("{name}: replays each way and as a range, with {} identical frames", shown.len());
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let vkreplay = arguments.next().expect("the first argument is the aarch64 vkreplay");
    let (filters, mut names) = (Vec::from_iter(arguments), sample_names());
    names.retain(|name| filters.is_empty() || filters.iter().any(|filter| name.contains(filter)));
    for_each(&names, |name| check(name, vkreplay.as_ref()));
}
