//! No write of the host's or the device's is lost, by any method of tracking, and the cost follows what is touched.

use std::fs;

use vkreplay_formats::{Record, Trace};
use vkreplay_harness::{Capture, Driver, Lab, Program, built, for_each};

/// What the kernel allows, and `VKREPLAY_MEMORY_TRACKING`.
type Method = (Option<&'static str>, &'static str);

const PRIVILEGED: Method = (None, "auto");
const UNPRIVILEGED: Method = (Some("unprivileged"), "auto");
const ON_DEMAND: Method = (Some("unprivileged"), "demand");
const CONTAINER: Method = (Some("container"), "shadow");
const OLD_KERNEL: Method = (Some("old-kernel"), "auto");
const COMPARE: Method = (None, "compare");
const METHODS: [Method; 6] = [PRIVILEGED, UNPRIVILEGED, ON_DEMAND, CONTAINER, OLD_KERNEL, COMPARE];

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "5"])
}

/// Each sample checks what it reads itself.
#[track_caller]
fn capture(lab: &Lab, program: Program, (confinement, mode): Method) -> Capture {
    let launcher = confinement.map(|way| Program::new(built("vkreplay-samples", "vkreplay-confined")).args([way]));
    lab.env("VKREPLAY_MEMORY_TRACKING", mode).capture(&launcher.into_iter().fold(program, Program::under), &[])
}

/// The witness checks the replay, here and on these other devices.
fn replay_identically(lab: &Lab, names: &[&str], methods: &[Method], others: &[Lab]) {
    for_each(&Vec::from_iter(names.iter().map(|name| name.to_string())), |name| {
        for method in methods {
            let capture = capture(lab, sample(name), *method);
            assert!(capture.run.frames.len() == 5 && !capture.run.stderr.contains("warning"), "{}", capture.run);
            for device in std::iter::once(lab).chain(others) {
                assert_eq!(device.replay(&capture.trace, &[]).succeeds().frames, capture.run.frames, "{method:?}");
            }
        }
    });
}

#[test]
fn the_host_overwrites_results() {
    let names = ["ring-after-timestamps", "ring-while-busy", "timestamps-written-back", "interleaved-words"];
    replay_identically(&Lab::new().x11(), &names, &METHODS, &[]);
}

#[test]
fn the_host_overwrites_what_an_image_left() {
    let (lab, names) = (Lab::new().x11(), ["sparse-page-reused", "sparse-page-lent"]);
    replay_identically(&lab, &names, &METHODS, &[]);
    let names = ["image-page-reused", "image-in-a-heap-buffer"];
    replay_identically(&lab, &names, &[PRIVILEGED, OLD_KERNEL, COMPARE], &[lab.driver(Driver::SwiftShader)]);
}

/// That driver computes nothing, so the host's zeros change nothing there.
#[test]
fn a_write_that_changes_nothing_on_this_device_is_kept_for_another() {
    let lab = Lab::new().x11();
    for name in ["zeroed-read-back", "ring-after-timestamps"] {
        let blind = capture(&lab.driver(Driver::Radv), sample(name).args(["--unchecked"]), UNPRIVILEGED);
        assert_eq!(lab.replay(&blind.trace, &[]).succeeds().frames, lab.run(&sample(name)).succeeds().frames);
    }
}

#[test]
fn overwriting_results_takes_a_few_records() {
    for method in [PRIVILEGED, OLD_KERNEL, COMPARE] {
        let lab = Lab::new().x11();
        let trace = Trace::open(capture(&lab, sample("zeroed-read-back"), method).trace.as_ref()).unwrap();
        let (mut records, mut writes) = (trace.records(), 0);
        while let Some(record) = records.next().unwrap() {
            writes += usize::from(matches!(record, Record::MemoryWrite { .. }));
        }
        assert!((5..100).contains(&writes), "{writes} records for five times 1 MiB, {method:?}");
    }
}

#[test]
fn a_store_through_an_address_reaches_the_program() {
    let lab = Lab::new().x11();
    let names = ["heap-store-bounded", "heap-store-indexed", "heap-store-loaded"];
    replay_identically(&lab, &names, &[PRIVILEGED, UNPRIVILEGED, ON_DEMAND, OLD_KERNEL], &[]);
    replay_identically(&lab.discrete(), &names[2..], &[ON_DEMAND, COMPARE], &[]);
    // Its index is the distance between two buffers in this run, which means nothing in a replay.
    capture(&lab, sample("heap-store-next-door"), UNPRIVILEGED);
}

#[test]
fn system_calls_can_use_a_heap_that_shaders_store_to() {
    replay_identically(&Lab::new().x11(), &["heap-read-into"], &[PRIVILEGED, UNPRIVILEGED, CONTAINER], &[]);
}

#[test]
fn streams_and_stray_writes_of_other_threads_all_arrive() {
    replay_identically(&Lab::new().x11(), &["heap-streams"], &[UNPRIVILEGED, CONTAINER, OLD_KERNEL], &[]);
}

#[test]
fn every_kind_of_wait_brings_the_results() {
    let lab = Lab::new().x11();
    replay_identically(&lab, &["results-by-any-wait"], &[UNPRIVILEGED], &[]);
    replay_identically(&lab.discrete(), &["results-by-any-wait"], &[UNPRIVILEGED], &[]);
}

#[test]
fn a_mapping_goes_where_the_program_places_it() {
    let lab = Lab::new().x11();
    // No software driver has the extension, so the judge is a picture of what the sample expects.
    let frames = |options: &[&str], method| {
        let capture = capture(&lab.driver(Driver::Radv), sample("heap-placed").args(options), method);
        lab.replay_cleanly(&capture, &[]).frames
    };
    let expected = frames(&["--unchecked", "--expected"], COMPARE);
    assert_eq!(expected.len(), 5);
    for method in [PRIVILEGED, OLD_KERNEL, COMPARE] {
        assert_eq!(frames(&["--unchecked"], method), expected, "{method:?}");
    }
}

/// The most uncached memory that was read in one frame.
fn most_read(lab: &Lab, name: &str, method: Method) -> usize {
    let log = lab.path("reads.txt");
    capture(&lab.discrete().env("TEST_DISCRETE_READS", &log), sample(name), method);
    let frames = Vec::from_iter(fs::read_to_string(&log).unwrap().lines().map(|line| line.parse::<usize>().unwrap()));
    fs::remove_file(log).unwrap();
    assert_eq!(frames.len(), 5);
    frames.into_iter().max().unwrap()
}

#[test]
fn a_wait_reads_only_what_its_work_can_have_written() {
    /// Each sample reads its own picture back.
    const LITTLE: usize = 256 << 10;
    let lab = Lab::new().x11();
    for (name, method) in [
        ("results-not-waited-for", UNPRIVILEGED),
        ("heap-store-bounded", UNPRIVILEGED),
        ("heap-store-bounded", COMPARE),
        ("heap-store-loaded", ON_DEMAND),
    ] {
        let read = most_read(&lab, name, method);
        assert!(read <= LITTLE, "{name} read {read} bytes in a frame, {method:?}");
    }
    // With no way to trap system calls, all that the shader can reach has to be read. This also shows that reads count.
    assert!(most_read(&lab, "heap-store-loaded", UNPRIVILEGED) >= 32 << 20);
}

#[test]
fn a_snapshot_reads_little_uncached_memory() {
    let (lab, log) = (Lab::new().x11().discrete(), "reads.txt");
    let range = lab.env("TEST_DISCRETE_READS", log).capture(&sample("device-noise"), &["--frames", "3-4"]);
    // The program itself is given its 32 MiB of results in or before the first frame.
    let reads = fs::read_to_string(lab.path(log)).unwrap();
    assert!(reads.lines().skip(1).all(|line| line.parse::<usize>().unwrap() < 1 << 20), "{reads}");
    assert_eq!(lab.replay(&range.trace, &[]).succeeds().frames, range.run.frames[2..4]);
}

#[test]
fn the_layer_says_what_slows_it_down() {
    let lab = Lab::new().x11().discrete();
    capture(&lab, sample("heap-store-loaded"), UNPRIVILEGED).run.says("VKREPLAY_MEMORY_TRACKING=demand");
    capture(&lab, sample("persistent-coherent"), OLD_KERNEL).run.says("through the page map");
}

/// The peak of the resident set, in MiB.
fn peak(lab: &Lab, program: Program) -> u64 {
    let timed = program.under(Program::new("time").args(["--format=peak %M"]));
    let run = lab.run(&timed).succeeds();
    run.stderr.lines().find_map(|line| line.strip_prefix("peak ")?.parse::<u64>().ok()).expect("a peak") >> 10
}

#[test]
fn memory_costs_by_the_pages_used_and_twice_at_most() {
    let lab = Lab::new().x11();
    let extra = |lab: &Lab, program: Program| {
        peak(lab, program.clone().captured("trace.bin", &[])).saturating_sub(peak(lab, program))
    };
    // 512 MiB are mapped in each frame. The stand-in's new memory is not zeros.
    for lab in [lab.clone(), lab.discrete(), lab.driver(Driver::Radv)] {
        let used = extra(&lab, sample("heap-barely-used").args(["--unchecked"]));
        assert!(used < 24, "{used} MiB more under capture");
    }
    replay_identically(&lab.discrete(), &["heap-barely-used"], &[UNPRIVILEGED, OLD_KERNEL], &[]);
    // It fills 32 MiB in one go. Pages that are touched again and again would be counted once for each of their views.
    let filled = extra(&lab, sample("heap-store-bounded"));
    assert!(filled < 32 + 24, "{filled} MiB more under capture");
}
