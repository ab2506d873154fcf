//! Shaders that replay rewrites stay valid. A capture of the replay has what the driver got, and `spirv-val` judges that.

use std::collections::BTreeSet;
use std::fs;

use vkreplay_formats::{Decoder, Record, Trace};
use vkreplay_harness::{Capture, Driver, Lab, Program, assert_same_frames};

fn modules(capture: &Capture) -> BTreeSet<Vec<u8>> {
    let trace = Trace::open(capture.trace.as_ref()).unwrap();
    let (mut records, mut decoder, mut modules) = (trace.records(), Decoder::default(), BTreeSet::new());
    while let Some(record) = records.next().unwrap() {
        let Record::Call(call) = record else { continue };
        decoder.decode(&call).unwrap().walk(&mut |_, field, code| {
            modules.extend((field.name == "pCode").then(|| code.bytes().to_vec()));
        });
    }
    modules
}

/// Replays a program on `driver`, and validates and counts the modules that the program did not have itself.
fn rewritten(lab: &Lab, program: &Program, driver: Driver) -> usize {
    let capture = lab.capture(program, &[]);
    let replay = lab.driver(driver).capture(&Program::vkreplay(&[&capture.trace, "--relocate"]), &[]);
    assert_same_frames(&capture.run.frames, &replay.run.frames);
    let new = &modules(&replay) - &modules(&capture);
    for module in &new {
        fs::write(lab.path("module.spv"), module).unwrap();
        lab.run(&Program::new("spirv-val").args(["--target-env", "vulkan1.3", "module.spv"])).succeeds();
    }
    new.len()
}

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "2"])
}

#[test]
fn those_that_follow_addresses() {
    let lab = Lab::new().x11();
    let list = lab.run(&Program::sample("--list")).succeeds().stdout;
    let samples = list.lines().filter_map(|line| line.split_once('\t'));
    let chosen = samples.filter(|(_, group)| ["addresses", "ray-tracing"].contains(group));
    let count: usize = chosen.map(|(name, _)| rewritten(&lab, &sample(name), Driver::Lavapipe)).sum();
    assert!(count >= 10, "only {count} shaders were rewritten");
}

#[test]
fn those_that_follow_addresses_to_small_numbers() {
    let (lab, program) = (Lab::new().x11(), sample("address-of-small-numbers"));
    assert_eq!(rewritten(&lab, &program, Driver::Lavapipe), 1);
    lab.round_trip(&program, &[]);
}

#[test]
fn those_with_mutable_descriptors() {
    let lab = Lab::new().x11();
    for name in ["mutable-descriptors", "mutable-heap"] {
        assert!(rewritten(&lab, &sample(name), Driver::Lavapipe22) > 0, "{name}");
    }
}
