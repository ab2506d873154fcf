//! Asking the layer for frames: by number, by key and by file.

use std::fs::{self, File};
use std::time::Duration;

use vkreplay_harness::{Driver, Frame, Lab, Program, wait_until};

use crate::naming::resume;
use crate::survival::{installed, unruly};

/// The captured program's number for a trace's first frame.
pub fn first_frame(lab: &Lab, trace: &str) -> usize {
    lab.vkreplay(&["info", trace, "--json"]).succeeds().json()["first_frame"].as_u64().unwrap() as usize
}

#[track_caller]
fn assert_shows(lab: &Lab, trace: &str, shown: &[Frame], count: usize) {
    let replay = lab.replay(trace, &["--verify"]).succeeds();
    assert_eq!(replay.frames, shown[first_frame(lab, trace) - 1..][..count]);
}

fn traces(lab: &Lab) -> Vec<String> {
    let names = fs::read_dir(lab.folder()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.ends_with(".bin")).collect();
    names.sort();
    names
}

#[test]
fn each_range_gets_a_file() {
    let lab = Lab::new().x11();
    let options = ["--frames", "7,1-2,8-9", "--hash-frames"];
    let run = lab.run(&Program::sample("kept-buffers").captured("t.bin", &options)).succeeds();
    assert_eq!(traces(&lab), ["t-frame7.bin", "t-frame8.bin", "t.bin"]);
    for (trace, first, count) in [("t.bin", 1, 2), ("t-frame7.bin", 7, 1), ("t-frame8.bin", 8, 2)] {
        assert_eq!(first_frame(&lab, trace), first);
        assert_shows(&lab, trace, &run.frames, count);
    }
}

#[test]
fn a_file_triggers_a_capture_each_time_that_it_appears() {
    let lab = Lab::new().x11();
    let options = ["--trigger", "file:now", "--count", "3", "--hash-frames"];
    let mut game = lab.spawn(&Program::vkcube(100_000).captured("t.bin", &options));
    game.wait_for_frames(|frames| frames.len() > 5);
    assert!(traces(&lab).is_empty(), "nothing is written while the layer waits");
    for _ in 0..2 {
        File::create(lab.path("now")).unwrap();
        wait_until("the layer has taken the file", || !lab.path("now").exists());
        let shown = game.frames().len();
        game.wait_for_frames(|frames| frames.len() > shown + 10);
    }
    game.signal(libc::SIGTERM);
    let (run, traces) = (game.wait(), traces(&lab));
    assert_eq!(traces.len(), 2, "{run}");
    traces.iter().for_each(|trace| assert_shows(&lab, trace, &run.frames, 3));
}

#[test]
fn a_complete_range_is_told_of_at_once_though_no_frame_follows() {
    let lab = Lab::new().x11().env("ROLE", "game");
    let (game, options) = (unruly("linger", 3), ["--trigger", "file:now", "--count", "2"]);
    let by_variables = installed(&lab).env("VKREPLAY_TRIGGER", "file:now").env("VKREPLAY_COUNT", "2");
    for (lab, game) in [(&lab, game.clone().captured("trace.bin", &options)), (&by_variables, game)] {
        File::create(lab.path("now")).unwrap();
        let running = lab.spawn(&game.under(Program::new("sh").args(["-c", r#"exec "$@" 2>said"#, "sh"])));
        resume(lab, "game.opened");
        let told = || fs::read_to_string(lab.path("said")).unwrap().matches("wrote ").count();
        wait_until("the trace is told of", || told() > 0);
        assert_eq!(lab.vkreplay(&["info", "--json", "trace.bin"]).json()["complete"], true);
        resume(lab, "game.shown");
        running.wait().succeeds();
        assert_eq!(told(), 1);
    }
}

#[test]
fn a_key_takes_a_frame_of_a_game_after_a_thousand() {
    let lab = Lab::new().x11().time_limit(600);
    // A small window keeps the thousand frames quick.
    fs::create_dir(lab.path(".neverball")).unwrap();
    fs::write(lab.path(".neverball/neverballrc"), "width 160\nheight 120\nvsync 0\nreflection 0\nshadow 0\n").unwrap();
    let neverball = Program::new("neverball").env("SDL_AUDIODRIVER", "dummy").zink("db");
    let mut game = lab.spawn(&neverball.captured("t.bin", &["--trigger", "F11", "--hash-frames"]));
    let press = |key| lab.run(&Program::new("xdotool").args(["key", key])).succeeds();
    game.wait_for_frames(|frames| frames.len() > 10);
    press("F5");
    for count in (100..=1000).step_by(100) {
        game.wait_for_frames(|frames| frames.len() >= count);
    }
    press("F11");
    wait_until("the capture has begun", || lab.path("t.bin").exists());
    let shown = game.frames().len();
    game.wait_for_frames(|frames| frames.len() > shown + 10);
    game.signal(libc::SIGTERM);
    let run = game.wait();
    assert!(traces(&lab) == ["t.bin"] && first_frame(&lab, "t.bin") > 1000, "{run}");
    assert_shows(&lab, "t.bin", &run.frames, 1);
}

#[test]
fn a_bad_request_gets_a_message_and_the_game_runs_on() {
    let lab = Lab::new().x11();
    for (name, value, message) in [
        ("VKREPLAY_FRAMES", "9000", "frame 9000 was not captured: the program ended after frame 3"),
        ("VKREPLAY_FRAMES", "4", "frame 4 was not captured"),
        ("VKREPLAY_FRAMES", "9-3", "reversed; write 3-9"),
        ("VKREPLAY_FRAMES", "five", "\"five\" is not a frame range"),
        ("VKREPLAY_TRIGGER", "F99", "use file:PATH or a key"),
    ] {
        let game = Program::sample("kept-buffers").args(["--frames", "3"]).captured("t.bin", &[]);
        let run = lab.env(name, value).run(&game).succeeds().says(message);
        assert!(run.frames.len() == 3 && traces(&lab).is_empty(), "{run}");
    }
}

#[test]
fn a_range_that_outlasts_the_run_keeps_the_frames_that_there_were() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::sample("kept-buffers"), &["--frames", "11-20", "--hash-frames"]);
    assert_shows(&lab, &capture.trace, &capture.run.says("the range up to 20 stops there").frames, 2);
}

#[test]
fn a_crash_inside_the_range_keeps_its_whole_frames() {
    let lab = Lab::new().x11();
    let game = Program::sample("kept-buffers");
    let shown = lab.run(&game).succeeds().frames;
    let run = lab.fault("crash:vkQueueSubmit:24").run(&game.captured("t.bin", &["--frames", "5-100"]));
    assert!(!run.status.success(), "{run}");
    let replayed = lab.replay("t.bin", &[]).succeeds().says("cut short").frames;
    assert!(replayed.len() > 1 && replayed == shown[4..][..replayed.len()], "{replayed:?}\n{run}");
}

/// The memory of a process that no file backs, in KiB; `None` once it has ended.
fn own_memory(process: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let field =
        |name| status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB")?.trim().parse::<u64>().ok());
    Some(field("RssAnon:")? + field("RssShmem:")?)
}

#[test]
fn memory_stays_flat_over_ten_thousand_frames_of_waiting() {
    let lab = Lab::new().x11().driver(Driver::Null);
    // Each frame creates and destroys two buffers and an allocation.
    let game = Program::sample("kept-aliases").args(["--unchecked", "--frames", "10000"]);
    let game = game.under(Program::new("sh").args(["-c", r#"echo $$ >pid.new && mv pid.new pid && exec "$@""#, "sh"]));
    let running = lab.spawn(&game.captured("t.bin", &["--trigger", "file:never"]));
    wait_until("the game has started", || lab.path("pid").exists());
    let (process, mut sizes) = (fs::read_to_string(lab.path("pid")).unwrap(), Vec::new());
    while let Some(size) = own_memory(process.trim()) {
        sizes.push(size);
        std::thread::sleep(Duration::from_millis(10));
    }
    running.wait().succeeds();
    // The layer's ring fills in the first half.
    let (early, late) = sizes.split_at(sizes.len() / 2);
    let [early, late] = [early, late].map(|sizes| *sizes.iter().max().unwrap());
    println!("{early} KiB in the first half, {late} KiB in the second");
    assert!(late < early + 512);
}
