//! The benchmark's `engine` on RADV, judged by the kernel's count of the pages of the driver's mappings that are touched.
//! On a discrete card those are uncached, and reading them is what would make a game crawl.

use vkreplay_harness::{Driver, Lab, Program, built};

const STREAMED_MEBIBYTES: f64 = 2.0;
const MOST_MEBIBYTES: f64 = 8.0;

#[test]
fn a_frame_touches_little_of_a_gibibyte_of_the_drivers_memory() {
    let lab = Lab::new().x11().driver(Driver::Radv);
    let engine = Program::new(built("vkreplay-bench", "vkreplay-bench"));
    let engine = engine.args(["--native", "engine", "--mapped", "1024", "--frames", "2"]);
    for (way, program) in [
        ("native", engine.clone()),
        ("captured", engine.clone().captured("trace.bin", &[])),
        ("waiting", engine.clone().captured("never.bin", &["--trigger", "file:never"])),
    ] {
        let run = lab.run(&program).succeeds();
        let touched = run.json()["touched_mib"].as_f64().unwrap();
        // Fewer than were streamed would mean that the count is blind, or that the device never gets them.
        assert!((STREAMED_MEBIBYTES..=MOST_MEBIBYTES).contains(&touched), "{way}: {touched} MiB\n{run}");
    }
    // A capture that had given up would touch little too.
    let info = lab.vkreplay(&["info", "trace.bin", "--json"]).succeeds().json();
    assert_eq!((&info["frames"], &info["complete"]), (&8.into(), &true.into()), "{info}");
}
