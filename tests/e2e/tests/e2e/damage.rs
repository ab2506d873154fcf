//! Files that are cut off, damaged, too new or past a limit, and `vkreplay repair`.

use std::fs;

use vkreplay_forge::{Forge, blocks, record};
use vkreplay_harness::{Lab, Program, Run, assert_same_frames};

const READERS: [&[&str]; 4] = [&["info"], &["dump"], &["check"], &["descriptors", "--frame", "100000"]];
const FIRST_CALL: u32 = 32;
const PREFIX: u32 = 2;

/// Writes a file and gives it to each command that reads one, under a cap on memory and time.
fn read_with_each(lab: &Lab, bytes: &[u8]) -> [Run; 4] {
    fs::write(lab.path("file.bin"), bytes).unwrap();
    READERS.map(|command| lab.memory_limit(2048).time_limit(60).vkreplay(&[command, &["file.bin"]].concat()))
}

fn assert_all_refuse(bytes: &[u8], message: &str) {
    for run in read_with_each(&Lab::new(), bytes) {
        run.exits_with(2).says("file.bin").says(message);
    }
}

#[test]
fn cut_off_is_told_from_damaged_and_repair_saves_the_frames_before_either() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::vkcube(12), &["--hash-frames"]);
    // The same records, in a block for each frame.
    let sound = blocks(&fs::read(&capture.trace).unwrap());
    let (mut forge, mut pending) = (Forge::bare(1), Vec::new());
    forge.compressed(b"HEAD", &sound[0].raw);
    let words: Vec<_> = sound
        .iter()
        .filter(|block| &block.tag == b"RECS")
        .flat_map(|block| vkreplay_forge::to_words(&block.raw))
        .collect();
    for record in vkreplay_forge::split(&words) {
        pending.extend(record);
        if record[0] & 0xFFFF == 4 {
            forge.records(&std::mem::take(&mut pending));
        }
    }
    let sixth = blocks(&forge.bytes)[6].offset;

    let cut = &forge.bytes[..sixth + 40];
    let [info, dump, check, _] = read_with_each(&lab, cut);
    info.succeeds().prints("cut short").prints("Frames      5");
    [dump, check].into_iter().for_each(|run| _ = run.succeeds().says("cut short"));
    let mut damaged = forge.bytes.clone();
    damaged[sixth + 40] ^= 1;
    for run in read_with_each(&lab, &damaged) {
        run.exits_with(2).says(&format!("damaged at byte {sixth}, in frame 6")).says("vkreplay repair");
    }

    for (bytes, was_damaged) in [(&damaged[..], true), (cut, false)] {
        fs::write(lab.path("file.bin"), bytes).unwrap();
        let report = lab.vkreplay(&["repair", "file.bin", "--json"]).succeeds().json();
        assert_eq!((&report["frames"], report["damage"].is_string()), (&5.into(), was_damaged));
        assert_eq!(fs::read(lab.path("file.bin")).unwrap(), bytes);
        let replay = lab.replay("file-repaired.bin", &["--verify"]).succeeds();
        assert_eq!(replay.frames.len(), 5);
        assert_same_frames(&capture.run.frames[..5], &replay.frames);
    }
}

#[test]
fn repair_never_overwrites_its_input_and_leaves_nothing_when_it_fails() {
    let lab = Lab::new();
    let mut forge = Forge::new("game", &["vkDeviceWaitIdle"]);
    forge.records(&record(FIRST_CALL, &[1]));
    fs::write(lab.path("file.bin"), &forge.bytes).unwrap();
    std::os::unix::fs::symlink("file.bin", lab.path("link.bin")).unwrap();
    for (output, message) in [
        ("./file.bin", "the trace itself"),
        ("link.bin", "the trace itself"),
        (".lab", "not a regular file"),
        ("missing/out.bin", "cannot write"),
        ("out.bin", "no call comes before that"),
    ] {
        lab.vkreplay(&["repair", "file.bin", "-o", output]).exits_with(2).says(message);
    }
    assert_eq!(fs::read(lab.path("file.bin")).unwrap(), forge.bytes);
    assert_eq!(fs::read_dir(lab.folder()).unwrap().count(), 3);
}

#[test]
fn info_and_dump_point_to_the_call_that_the_driver_crashed_in_also_after_repair() {
    let lab = Lab::new().x11();
    for (command, count) in [("vkQueueSubmit", 4), ("vkCreateComputePipelines", 2)] {
        let program = Program::sample("every-type").captured("crash.bin", &[]);
        assert!(!lab.fault(&format!("crash:{command}:{count}")).run(&program).status.success());
        lab.vkreplay(&["repair", "crash.bin", "-o", "saved.bin"]).succeeds();
        for trace in ["crash.bin", "saved.bin"] {
            let call = lab.vkreplay(&["info", trace, "--json"]).succeeds().json()["unfinished_calls"][0].clone();
            let pointer = format!("call {} ({command}) in frame 1 never returned", call["call"]);
            lab.vkreplay(&["info", trace]).succeeds().prints(&pointer);
            let dump =
                lab.vkreplay(&["dump", trace, "--calls", command]).succeeds().says(&pointer).prints("never returned");
            assert_eq!(dump.stdout.matches(&format!(" {command}(")).count(), count);
        }
    }
}

#[test]
fn other_files_newer_versions_and_unknown_commands_are_named() {
    assert_all_refuse(b"", "empty");
    assert_all_refuse(b"\x89PNG and so on", "not a vkreplay trace");
    assert_all_refuse(b"GFXR\0\0\0\0", "GFXReconstruct");
    assert_all_refuse(&Forge::bare(1).bytes, "cut off inside its header");
    assert_all_refuse(&Forge::bare(7).bytes, "format version 7");
    let mut forge = Forge::new("game", &["vkDeviceWaitIdle", "vkCmdTeleport"]);
    forge.records(&record(FIRST_CALL, &[1, 0]));
    read_with_each(&Lab::new(), &forge.bytes)[0].clone().succeeds();
    forge.records(&record(FIRST_CALL + 1, &[]));
    assert_all_refuse(&forge.bytes, "\"vkCmdTeleport\", which this vkreplay does not know");
}

#[test]
fn a_block_or_a_call_past_its_limit_is_refused() {
    let mut forge = Forge::new("game", &[]);
    forge.stored(b"RECS", &[], u32::MAX as usize - 3);
    assert_all_refuse(&forge.bytes, "past the limit of 64 MiB");

    let mut forge = Forge::new("game", &[]);
    let prefixes = vkreplay_forge::to_bytes(&record(PREFIX, &[0; 0xF000])).repeat(16);
    let stored = vkreplay_forge::compress(&prefixes);
    (0..1000).for_each(|_| forge.stored(b"RECS", &stored, prefixes.len()));
    assert_all_refuse(&forge.bytes, "the limit on the size of a call");
}

#[test]
fn counts_and_chains_past_their_limits_are_refused() {
    const EXTERNAL_MEMORY: u32 = 1_000_072_000;
    let buffer_with_chain =
        [&[1, 2, 0, 64, 0, 1, 0, 0, 0][..], &[EXTERNAL_MEMORY, 0].repeat(600), &[0, 0, 2, 5]].concat();
    let layout_of_sets = [&[1, 2, 0, 300, 301][..], &[0; 300], &[0, 0, 0, 0, 2, 5]].concat();
    for (command, words, message, readers) in [
        ("vkCreateBuffer", buffer_with_chain, "the limit on the length of a pNext chain", 1..4),
        ("vkUpdateDescriptorSets", vec![1, u32::MAX - 1, u32::MAX, 0, 0], "ends before its contents do", 1..4),
        ("vkCreatePipelineLayout", layout_of_sets, "the limit on the sets in a pipeline layout", 2..4),
    ] {
        let mut forge = Forge::new("game", &[command]);
        forge.records(&record(FIRST_CALL, &words));
        for run in &read_with_each(&Lab::new(), &forge.bytes)[readers] {
            run.clone().exits_with(2).says("call 1").says(message);
        }
    }
}

#[test]
fn names_in_a_trace_cannot_steer_a_terminal() {
    const NAME: &str = "a\x1b]0;b\x07\u{9b}c\u{202e}";
    let mut forge = Forge::new(NAME, &["vkSetDebugUtilsObjectNameEXT", NAME]);
    let name = vkreplay_forge::to_words(format!("{NAME}\0\0\0").as_bytes());
    forge.records(&record(FIRST_CALL, &[&[1, 2, 9, 3, NAME.len() as u32 + 1][..], &name, &[0, 0]].concat()));
    let lab = Lab::new();
    let mut runs = Vec::from(read_with_each(&lab, &forge.bytes));
    runs.extend(
        ["info", "dump"].map(|command| lab.vkreplay(&[command, "file.bin", "--json"]).succeeds().prints("]0;b")),
    );
    runs[..2].iter().for_each(|run| _ = run.clone().succeeds().prints("]0;b"));
    forge.records(&record(FIRST_CALL + 1, &[]));
    runs.extend(read_with_each(&lab, &forge.bytes));
    for run in runs {
        assert!(
            ![&run.stdout, &run.stderr].iter().any(|text| text.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}'])),
            "{run}"
        );
    }
}
