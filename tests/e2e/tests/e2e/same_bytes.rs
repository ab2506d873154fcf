//! Bytes that reach a resource by a way of their own: through another allocation, or raw from the host.

use vkreplay_formats::container::Ending;
use vkreplay_formats::{Command, MemoryAlias, Record};
use vkreplay_harness::{Capture, Driver, Frame, Lab, Program};

use crate::edited::{edit, edit_calls};

const MODES: [&str; 3] = ["auto", "shadow", "compare"];

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "8"])
}

#[track_caller]
fn shows(lab: &Lab, capture: &Capture, options: &[&str], expected: &[Frame]) {
    let replay = lab.replay_cleanly(capture, options);
    assert_eq!(replay.frames, expected, "{replay}");
    assert!(!replay.stderr.contains("vkreplay: warning"), "{replay}");
}

/// Whole and as a range in every tracking mode; then looped, trimmed and on other devices. The judge is the uncaptured run.
fn replays_in_every_way(name: &str) {
    let (lab, program) = (Lab::new().x11(), sample(name));
    let own = lab.run(&program).succeeds().frames;
    assert_eq!(own.len(), 8);
    for mode in MODES {
        let tracked = lab.env("VKREPLAY_MEMORY_TRACKING", mode);
        let (mut whole, range) = (tracked.capture(&program, &[]), tracked.capture(&program, &["--frames", "4-8"]));
        assert_eq!([&whole.run.frames, &range.run.frames], [&own; 2], "{mode}");
        shows(&lab, &whole, &["--loop", "2"], &own.repeat(2));
        shows(&lab, &range, &["--loop", "2"], &own[3..].repeat(2));
        if mode != "auto" {
            continue;
        }
        for other in [lab.driver(Driver::SwiftShader), lab.driver(Driver::Lavapipe22), lab.discrete()] {
            shows(&other, &whole, &[], &own);
            shows(&other, &range, &[], &own[3..]);
        }
        let trace = std::mem::replace(&mut whole.trace, "cut.bin".into());
        for (trimmer, frames, first) in [(&lab, "4-8", 3), (&lab.driver(Driver::SwiftShader), "6-8", 5), (&lab, "8", 7)]
        {
            let trim = trimmer.validated().vkreplay(&["trim", &trace, "--frames", frames, "-o", "cut.bin"]).succeeds();
            whole.assert_no_new_validation_errors(&trim);
            shows(&lab, &whole, &[], &own[first..]);
        }
    }
}

#[test]
fn raw_bytes_of_an_image() {
    replays_in_every_way("host-uploaded-raw");
}

/// Raw bytes stay in a trace where the driver cannot give their texels, and in older traces.
#[test]
fn raw_bytes_that_stayed_raw_are_refused_on_another_device() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("host-uploaded-unpadded"), &[]);
    let raw = edit_calls(&capture.trace, Command::CopyMemoryToImage, |call, editor| {
        editor.keep_with(call, |call| call.get("pCopyMemoryToImageInfo").get("flags"), 1);
    });
    assert_eq!(lab.replay(&raw, &[]).succeeds().frames, capture.run.frames);
    lab.discrete().replay(&raw, &[]).exits_with(77).says("raw bytes");
}

#[test]
fn memory_that_is_imported_twice() {
    replays_in_every_way("imported-twice");
}

#[test]
fn imports_that_overlap() {
    replays_in_every_way("imports-overlap");
}

#[test]
fn imports_with_buffers_that_another_device_has_to_part() {
    replays_in_every_way("imports-overlap-unevenly");
}

#[test]
fn an_imported_mapping() {
    replays_in_every_way("imported-mapping");
}

#[test]
fn an_import_that_takes_over_an_image() {
    replays_in_every_way("imported-over-image");
}

#[test]
fn imports_that_follow_one_another() {
    replays_in_every_way("imports-slide");
}

#[test]
fn imports_on_a_discrete_card() {
    let (lab, program) = (Lab::new().x11(), sample("imports-overlap"));
    let (own, range) = (lab.run(&program).succeeds().frames, lab.discrete().capture(&program, &["--frames", "4-8"]));
    shows(&lab.discrete(), &range, &[], &own[3..]);
    shows(&lab, &range, &[], &own[3..]);
}

#[test]
fn memory_that_two_devices_share_is_refused() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("imported-by-two-devices"), &[]);
    assert_eq!(lab.replay(&capture.trace, &[]).exits_with(3).says("two devices share memory").frames, []);
}

#[test]
fn only_a_trace_with_an_alias_has_a_newer_format() {
    let lab = Lab::new().x11();
    for (name, version, aliases) in [("host-pointer", 1, 0), ("imported-twice", 3, 1)] {
        let trace = lab.capture(&sample(name), &[]).trace;
        assert_eq!(lab.vkreplay(&["info", &trace, "--json"]).succeeds().json()["format_version"], version);
        let dump = lab.vkreplay(&["dump", &trace, "--json"]).succeeds().stdout;
        assert_eq!(dump.matches(r#""kind":"memory_alias""#).count(), aliases);
    }
}

#[test]
fn contents_show_what_was_written_through_the_other_import() {
    let lab = Lab::new().x11();
    let trace = lab.capture(&sample("imports-overlap"), &[]).trace;
    for frame in [2u32, 7] {
        let arguments = ["descriptors", &trace, "--frame", &frame.to_string(), "--draw", "2", "--contents", "--json"];
        let report = lab.vkreplay(&arguments).succeeds().json();
        // A fill through one import wrote the first word and a shader the rest, and a copy in a second took them here.
        let contents = &report["descriptors"][1]["contents"];
        let expected = format!("{:08x}", frame.swap_bytes());
        assert!(contents["bytes"].as_str().unwrap().starts_with(&expected), "{report:#}");
        assert_eq!(contents["device_may_have_written"], true, "{report:#}");
    }
}

#[test]
fn aliases_that_cannot_be_true_are_refused() {
    let lab = Lab::new().x11();
    let trace = lab.capture(&sample("imports-overlap"), &[]).trace;
    let changed = |change: fn(usize, MemoryAlias) -> Option<MemoryAlias>| {
        let mut indices = 0..;
        let path = edit(&trace, Ending::Complete, |record, editor| match record {
            Record::MemoryAlias(alias) => {
                change(indices.next().unwrap(), alias).into_iter().for_each(|it| editor.keep(Record::MemoryAlias(it)));
            }
            _ => editor.keep(record),
        });
        lab.replay(&path, &["--headless"])
    };
    changed(|_, alias| Some(MemoryAlias { other_offset: u64::MAX - 9, ..alias })).exits_with(2).says("alias");
    changed(|_, alias| Some(MemoryAlias { other: alias.memory, ..alias })).exits_with(2).says("alias");
    // The last import overlaps two others, and now says so of one only.
    changed(|index, alias| (index != 3).then_some(alias)).exits_with(3).says("cannot be laid out");
}
