//! Hardware drivers on drm-shim. They draw nothing, but a trace holds only what the host wrote, so a capture on one of
//! them must give the right picture on lavapipe.

use vkreplay_harness::{Driver, Frame, Lab, Program, assert_same_frames, for_each, sample_names};

/// The samples that ask for what a driver does not have: how their names start, and on which drivers.
const LACKING: &[(&str, &[Driver])] = &[
    ("bind-chained-layout", &[Driver::Radv, Driver::RadvPolaris, Driver::Nvk]),
    ("host-image-copy", &[Driver::Radv, Driver::RadvPolaris]),
    ("depth-24", &[Driver::Radv, Driver::RadvPolaris]),
    ("dh-", &[Driver::RadvPolaris, Driver::Nvk]),
    ("dgc-rays-from-set", &[Driver::Radv]),
    ("dgc-rays", &[Driver::RadvPolaris, Driver::Nvk]),
    ("dgc-mesh", &[Driver::RadvPolaris, Driver::Nvk]),
    ("dgc-push-data", &[Driver::RadvPolaris, Driver::Nvk]),
    ("by-address-", &[Driver::RadvPolaris, Driver::Nvk]),
    ("indirect-copies", &[Driver::RadvPolaris, Driver::Nvk]),
    ("maintenance11", &[Driver::Radv, Driver::RadvPolaris, Driver::Nvk]),
    ("ray-", &[Driver::RadvPolaris, Driver::Nvk]),
    ("kept-structures", &[Driver::RadvPolaris, Driver::Nvk]),
    ("deferred-operation", &[Driver::Nvk]),
    ("host-pointer", &[Driver::Nvk]),
    ("import", &[Driver::Nvk]),
];

/// How the names start of those whose words depend on the device's limits. On lavapipe they rightly show other pictures.
const SHAPED_BY_THE_DEVICE: [&str; 4] = ["aliased-buffers", "inherited-memory", "many-allocations", "tight-"];

/// For the drivers on which not every sample runs by default: what depends most on memory types and descriptor sizes.
const FEW: [&str; 10] = [
    "persistent-coherent",
    "persistent-non-coherent",
    "linear-image",
    "sparse-binding",
    "packed-resources",
    "every-type",
    "tight-offsets",
    "db-offsets",
    "pointer-to-pointer",
    "subpasses",
];

#[test]
fn vkcube_captured_on_each_hardware_driver_shows_its_own_frames_on_lavapipe() {
    let lab = Lab::new().x11();
    let own = lab.run(&Program::vkcube(8)).succeeds().frames;
    for (driver, device) in [(Driver::Radv, "NAVI21"), (Driver::RadvPolaris, "POLARIS10"), (Driver::Nvk, "NVK")] {
        let capture = lab.driver(driver).capture(&Program::vkcube(8), &[]);
        lab.vkreplay(&["info", &capture.trace]).succeeds().prints(device);
        assert_same_frames(&own, &lab.replay_cleanly(&capture, &[]).frames);
    }
}

fn shows_its_own_frames(lab: &Lab, driver: Driver, name: &str) {
    let (hardware, lab) = (lab.driver(driver).for_sample(name), lab.for_sample(name));
    let sample = Program::sample(name).args(["--frames", "4"]);
    let blind = sample.clone().args(["--unchecked"]);
    if LACKING.iter().any(|(start, drivers)| name.starts_with(start) && drivers.contains(&driver)) {
        hardware.run(&blind).exits_with(77);
        return;
    }
    let by_way_of_a_trace = |program: &Program| lab.replay_cleanly(&hardware.capture(program, &[]), &[]).frames;
    // These open no window, so the validation layer is their only judge.
    if ["windowless-compute", "frame-boundary"].contains(&name) {
        by_way_of_a_trace(&blind);
        return;
    }
    let own = match SHAPED_BY_THE_DEVICE.iter().any(|start| name.starts_with(start)) {
        true => by_way_of_a_trace(&blind.clone().args(["--expected"])),
        false => lab.run(&sample).succeeds().frames,
    };
    assert!(!own.is_empty(), "{name} shows nothing");
    let mut both: [Vec<Frame>; 2] = [own, by_way_of_a_trace(&blind)];
    // Each window is drawn to by a thread of the driver, so their frames may overtake each other.
    if name == "two-devices" {
        both.iter_mut().for_each(|frames| frames.sort());
    }
    assert_eq!(both[0], both[1], "{name}");
}

fn samples_show_their_own_frames(driver: Driver, is_chosen: impl Fn(usize, &str) -> bool) {
    let lab = Lab::new().x11();
    let reading = lab.run(&Program::sample("--list-reading")).succeeds().stdout;
    let reads_results = |name: &str| reading.lines().any(|line| line.split('\t').next() == Some(name));
    let names = sample_names().into_iter().enumerate();
    let names = names.filter(|(index, name)| is_chosen(*index, name) && !reads_results(name)).map(|(_, name)| name);
    for_each(&names.collect::<Vec<_>>(), |name| shows_its_own_frames(&lab, driver, name));
}

/// In halves, which run side by side.
#[test]
fn half_of_the_samples_captured_on_radv_show_their_own_frames_on_lavapipe() {
    samples_show_their_own_frames(Driver::Radv, |index, _| index % 2 == 0);
}

#[test]
fn the_other_samples_captured_on_radv_show_their_own_frames_on_lavapipe() {
    samples_show_their_own_frames(Driver::Radv, |index, _| index % 2 == 1);
}

fn few_or_all(_: usize, name: &str) -> bool {
    FEW.contains(&name) || std::env::var_os("EVERY_PROGRAM").is_some()
}

#[test]
fn samples_captured_on_polaris_show_their_own_frames_on_lavapipe() {
    samples_show_their_own_frames(Driver::RadvPolaris, few_or_all);
}

#[test]
fn samples_captured_on_nvk_show_their_own_frames_on_lavapipe() {
    samples_show_their_own_frames(Driver::Nvk, few_or_all);
}
