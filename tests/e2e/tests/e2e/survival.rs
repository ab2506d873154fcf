//! The trace survives the program, and the program survives the capture.

use std::collections::BTreeSet;
use std::io::Read;
use std::time::Duration;
use std::{fs, thread};

use vkreplay_harness::{Driver, Lab, Program, Run, assert_same_frames, built};

const STOPPED: &str = "the capture has stopped and the program runs on";

pub fn unruly(habit: &str, frames: u32) -> Program {
    Program::new(built("vkreplay-samples", "vkreplay-unruly")).args([habit, &frames.to_string()])
}

/// With the layer installed and switched on, so that no wrapper tidies up after the program.
pub fn installed(lab: &Lab) -> Lab {
    lab.vkreplay(&["install-layer"]).succeeds();
    lab.env("VKREPLAY_CAPTURE", "1").env("VKREPLAY_OUTPUT", "trace.bin")
}

#[track_caller]
fn assert_replays(lab: &Lab, trace: &str, run: &Run) -> Run {
    let replay = lab.replay(trace, &[]).succeeds();
    assert_same_frames(&run.frames, &replay.frames);
    replay
}

#[test]
fn every_presented_frame_outlives_the_process() {
    let lab = Lab::new().x11();
    let captured = installed(&lab);
    for death in ["kill", "segfault", "abort", "_exit", "exec"] {
        let run = captured.run(&unruly(death, 4));
        assert_eq!(run.frames.len(), 4, "{run}");
        assert_eq!(assert_replays(&lab, "trace.bin", &run).says("cut short").frames.len(), 4);
    }
}

/// `KILLS` sets their number.
#[test]
fn kills_at_random_moments_lose_no_presented_frame() {
    let kills: u64 = std::env::var("KILLS").map_or(10, |kills| kills.parse().unwrap());
    let lab = Lab::new().x11();
    let captured = installed(&lab);
    for kill in 0..kills {
        let mut game = captured.spawn(&unruly("none", 1_000_000));
        game.wait_for_frames(|frames| !frames.is_empty());
        thread::sleep(Duration::from_micros(kill * 61_803 % 150_000));
        game.signal(libc::SIGKILL);
        assert_replays(&lab, "trace.bin", &game.wait());
    }
}

#[test]
fn a_game_keeps_its_habits_and_gets_a_whole_trace() {
    let lab = Lab::new().x11();
    let captured = installed(&lab);
    for habit in ["own-handler", "fork", "close", "reload", "no-userfaultfd", "watch-mapping", "exit-while-recording"] {
        let run = captured.run(&unruly(habit, 6)).succeeds();
        let falls_back = ["close", "no-userfaultfd"].contains(&habit);
        let messages = run.stderr.lines().filter(|line| line.starts_with("vkreplay")).count();
        assert_eq!(messages, 1 + usize::from(falls_back), "{run}");
        assert_eq!(run.stderr.contains("found through the page map"), falls_back, "{run}");
        assert_replays(&lab, "trace.bin", &run.says("wrote"));
        assert_eq!(lab.vkreplay(&["info", "--json", "trace.bin"]).json()["complete"], true, "{habit}");
    }
}

#[test]
fn a_child_that_inherits_the_environment_gets_a_trace_of_its_own() {
    let lab = Lab::new().x11();
    assert_replays(&lab, "trace.bin", &installed(&lab).run(&unruly("child", 5)).succeeds());
    let names = fs::read_dir(lab.folder()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let children: Vec<_> = names.filter(|name| name.starts_with("trace-")).collect();
    assert_eq!(children.len(), 1, "{children:?}");
    lab.replay(&children[0], &[]).succeeds();
}

#[test]
fn a_failure_stops_the_capture_with_one_message_and_the_game_shows_the_same() {
    let lab = Lab::new().x11();
    let (captured, game) = (installed(&lab), unruly("none", 24));
    let native = lab.run(&game).succeeds().frames;
    fs::create_dir(lab.path("disk")).unwrap();
    let mounted = |options: &str| {
        let script = format!("mount -t tmpfs -o {options} none disk && exec \"$@\"");
        let launcher = Program::new("unshare").args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
        game.clone().env("VKREPLAY_OUTPUT", "disk/trace.bin").under(launcher)
    };
    let failures = [
        (mounted("size=4m"), "No space left"),
        (mounted("size=1m"), "No space left"),
        (mounted("ro"), "Read-only"),
        (game.clone().under(Program::new("prlimit").args(["--fsize=1000000"])), "File too large"),
        (game.clone().env("VKREPLAY_OUTPUT", "missing/trace.bin"), "No such file"),
        (game.clone().env("VKREPLAY_MEMORY_TRACKING", "fast"), "use auto, shadow or compare"),
        (game.clone().env("VKREPLAY_HASH_FRAMES", "maybe"), "set it to 1 or 0"),
        (game.clone().env("VKREPLAY_TEST_PANIC", "vkCmdCopyBuffer"), "please report it"),
        (game.clone().env("VKREPLAY_TEST_PANIC", "vkQueuePresentKHR"), "please report it"),
    ];
    for (program, cause) in failures {
        let run = captured.run(&program).says(cause);
        assert!(run.status.success() && run.frames == native, "{run}");
        let messages: Vec<_> = run.stderr.lines().filter(|line| line.contains("vkreplay")).collect();
        assert!(messages.len() == 1 && messages[0].contains(STOPPED), "{run}");
    }
}

fn peak_kibibytes(run: &Run) -> u64 {
    run.stdout.split_whitespace().nth(1).and_then(|number| number.parse().ok()).expect("the program prints its peak")
}

#[test]
fn a_slow_disk_holds_the_game_back_and_neither_drops_calls_nor_fills_memory() {
    let lab = Lab::new();
    let captured = installed(&lab);
    let short = captured.run(&unruly("none", 20)).succeeds();
    lab.run(&Program::new("mkfifo").args(["slow"])).succeeds();
    let pipe = lab.path("slow");
    let disk = thread::spawn(move || {
        let (mut pipe, mut bytes) = (fs::File::open(pipe).unwrap(), Vec::new());
        thread::sleep(Duration::from_secs(3));
        pipe.read_to_end(&mut bytes).unwrap();
        bytes
    });
    let long = captured.env("VKREPLAY_OUTPUT", "slow").run(&unruly("none", 200)).succeeds();
    fs::write(lab.path("slow.bin"), disk.join().unwrap()).unwrap();
    let info = lab.vkreplay(&["info", "--json", "slow.bin"]).json();
    assert!(info["complete"] == true && info["memory_bytes"].as_u64().unwrap() > 199 * (256 << 10), "{info}");
    assert!(peak_kibibytes(&long) < peak_kibibytes(&short) + (12 << 10), "{long}{short}");
}

#[test]
fn a_trace_holds_no_environment_and_no_stray_memory() {
    let lab = Lab::new().env("PRIVATE", "SCRTSCRT");
    let capture = lab.capture(&unruly("padding", 3), &[]);
    let mut records = Vec::new();
    for words in vkreplay_formats::Trace::open(capture.trace.as_ref()).map(|trace| words_of(&trace)).unwrap() {
        records.extend(words.to_le_bytes());
    }
    assert!(records.len() > 1000);
    for bytes in [records, fs::read(&capture.trace).unwrap(), lab.vkreplay(&["info", &capture.trace]).stdout.into()] {
        assert!(!bytes.windows(4).any(|word| word == b"SCRT"));
    }
}

/// The words of every call, uncompressed.
fn words_of(trace: &vkreplay_formats::Trace) -> Vec<u32> {
    let (mut records, mut words) = (trace.records(), Vec::new());
    while let Some(record) = records.next().unwrap() {
        if let vkreplay_formats::Record::Call(call) = record {
            words.extend(call.words);
        }
    }
    words
}

#[test]
fn what_a_driver_leaves_unset_is_not_stray_memory_in_the_trace() {
    let lab = Lab::new().driver(Driver::Null);
    let capture = lab.capture(&Program::sample("windowless-compute").args(["--frames", "1", "--unchecked"]), &[]);
    let dump = lab.vkreplay(&["dump", "--json", "--calls", "vkGetPhysicalDeviceProperties", &capture.trace]).stdout;
    let identifiers: BTreeSet<_> = dump.split("\"pipelineCacheUUID\":\"").skip(1).map(|rest| &rest[2..32]).collect();
    assert_eq!(Vec::from_iter(identifiers), ["0".repeat(30)], "the null driver sets only the first byte");
}
