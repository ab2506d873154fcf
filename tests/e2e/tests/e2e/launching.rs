//! `capture`, `install-layer` and `doctor`: how the layer gets into a program, and what the user is told.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use vkreplay_harness::{Lab, Loader, Program, built, wait_until};

const LAYER: &str = "VK_LAYER_VKREPLAY_capture";

fn game() -> Program {
    Program::sample("windowless-compute").args(["--frames", "2"])
}

/// A shell script, in which `"$@"` runs the game.
fn launcher(script: &str) -> Program {
    game().under(Program::new("sh").args(["-c", script, "sh"]))
}

fn traces(lab: &Lab) -> Vec<String> {
    let names = fs::read_dir(lab.folder()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut traces: Vec<_> = names.filter(|name| name.contains(".bin") || name.starts_with(".vkreplay")).collect();
    traces.sort();
    traces
}

fn calls(lab: &Lab, trace: &str) -> String {
    lab.vkreplay(&["dump", trace, "--calls", "vk*Submit"]).succeeds().prints("vkQueueSubmit").stdout
}

#[test]
fn capture_exits_as_the_program_does_and_leaves_its_output_alone() {
    let lab = Lab::new();
    let run = lab.run(&launcher(r#"mkdir sub; cd sub; "$@"; echo mine; exit 7"#).captured("a b.bin", &[]));
    let run = run.exits_with(7).says(&format!("wrote {}", lab.path("a b.bin").display()));
    assert_eq!(run.stdout, "mine\n");
    let run = lab.run(&launcher("kill -USR1 $$").captured("none.bin", &[])).says("no trace was written");
    assert_eq!(run.status.signal(), Some(libc::SIGUSR1));
    lab.run(&game().under(Program::vkreplay(&["capture", "--"]))).succeeds();
    let found = traces(&lab);
    assert!(found.len() == 2 && found[1].starts_with("vkreplay-samples-2"), "{found:?}");
}

#[test]
fn capture_passes_signals_on() {
    let lab = Lab::new();
    let script = launcher("trap 'exit 9' TERM; touch ready; while :; do sleep 0.1; done");
    let capture = lab.spawn(&script.captured("none.bin", &[]));
    wait_until("the script has its trap", || lab.path("ready").exists());
    capture.signal(libc::SIGTERM);
    capture.wait().exits_with(9);
}

#[test]
fn the_trace_of_a_killed_program_is_finished() {
    let lab = Lab::new().x11();
    let program = Program::real("vkcube").stop_after(5).env("WITNESS_SIGNAL", libc::SIGKILL.to_string());
    let capture = lab.capture(&program, &["--hash-frames"]);
    assert_eq!(capture.run.clone().says("cut short").status.signal(), Some(libc::SIGKILL));
    let bytes = fs::metadata(&capture.trace).unwrap().len();
    assert!(bytes < 200 << 10, "{bytes} bytes: the rings are still in the file");
    let replay = lab.replay(&capture.trace, &[]).succeeds().says("cut short");
    assert_eq!(replay.frames[..5], capture.run.frames[..5]);
}

#[test]
fn mistakes_get_a_sentence_before_the_program_starts() {
    let lab = Lab::new();
    lab.vkreplay(&["capture", "--", "no-such-game"]).exits_with(2).says("cannot start no-such-game");
    for (options, sentence) in [
        (&["-o", "missing/x.bin"][..], "writable folder"),
        (&["--frames", "9-3"], "write 3-9"),
        (&["--count", "3"], "add --trigger"),
        (&["--for", "missing.json"], "missing.json"),
    ] {
        lab.run(&Program::vkreplay(&["capture"]).args(options).args(["--", "touch", "ran.bin"]))
            .exits_with(2)
            .says(sentence);
    }
    assert_eq!(traces(&lab), [""; 0]);
}

#[test]
fn the_last_process_keeps_its_trace_if_none_submits_work() {
    let lab = Lab::new();
    // The second is stopped while it has its instance, so its own layer cannot tidy up.
    // It must be waiting for the pipe by then: inside a call, its end would count as a crash.
    let stopped = "mkfifo out; vulkaninfo >out & exec 3<out; head -c 1 <&3
        for _ in $(seq 50); do grep -q pipe /proc/$!/wchan && break; sleep 0.1; done; kill $!; wait";
    let two = r#"vulkaninfo --summary; cp "$(command -v vulkaninfo)" last; ./last --summary"#;
    for (script, program) in [("vulkaninfo --summary", "vulkaninfo"), (stopped, "vulkaninfo"), (two, "last")] {
        fs::write(lab.path("t.bin"), "earlier").unwrap();
        lab.run(&launcher(script).captured("t.bin", &[])).succeeds().says("the last one is kept");
        assert_eq!(traces(&lab), ["t.bin", "t.bin.old"]);
        assert_eq!(fs::read_to_string(lab.path("t.bin.old")).unwrap(), "earlier");
        assert_eq!(lab.vkreplay(&["info", "t.bin", "--json"]).succeeds().json()["program"], program);
        lab.replay("t.bin", &[]).succeeds();
    }
}

#[test]
fn a_process_that_only_looks_leaves_earlier_traces_as_they_were() {
    let lab = Lab::new();
    fs::write(lab.path("t.bin"), "newer").unwrap();
    fs::write(lab.path("t.bin.old"), "older").unwrap();
    let unwrapped = launcher("env -u VKREPLAY_REPORT vulkaninfo --summary");
    lab.run(&unwrapped.captured("t.bin", &[])).succeeds().says("no trace was written");
    assert_eq!(traces(&lab), ["t.bin", "t.bin.old"]);
    assert_eq!(["t.bin", "t.bin.old"].map(|name| fs::read_to_string(lab.path(name)).unwrap()), ["newer", "older"]);
    // Beside a process that works, before it or after it.
    lab.run(&launcher(r#"vulkaninfo --summary; "$@"; vulkaninfo --summary"#).captured("t.bin", &[])).succeeds();
    assert_eq!(traces(&lab), ["t.bin", "t.bin.old"]);
    assert_eq!(fs::read_to_string(lab.path("t.bin.old")).unwrap(), "newer");
    calls(&lab, "t.bin");
}

#[test]
fn a_run_with_no_trace_is_told_why() {
    let lab = Lab::new();
    for (script, options, cause) in [
        ("true", &[][..], "the layer was never loaded"),
        (r#""$@""#, &["--process", "other"], "no process had the name"),
        (r#""$@""#, &["--frames", "3"], "add --frame-end submit"),
        (r#"VKREPLAY_FRAME_END=draw "$@""#, &[], "use present or submit"),
    ] {
        lab.run(&launcher(script).captured("t.bin", options)).succeeds().says("no trace was written").says(cause);
    }
}

#[test]
fn submissions_can_end_frames() {
    let (lab, by_submit) = (Lab::new().x11(), ["--frame-end", "submit"]);
    let counts = |trace: &str| {
        let info = lab.vkreplay(&["info", trace, "--json"]).succeeds().json();
        let calls = |name: &str| info["calls_by_command"][name].as_u64().unwrap_or(0);
        (info["frames"].as_u64().unwrap(), calls("vkQueueSubmit") + calls("vkQueuePresentKHR"))
    };
    let (frames, submissions) = counts(&lab.capture(&game(), &by_submit).trace);
    assert!(frames == submissions && frames > 2, "{frames} frames of {submissions} submissions");
    let range = lab.capture(&game(), &[&by_submit[..], &["--frames", "2-3"]].concat());
    assert_eq!(counts(&range.trace).0, 2);
    lab.replay_cleanly(&range, &["--loop", "2"]);

    // vkcube submits once to set up, and then once before each present. Frame 9 is its fourth present alone.
    let program = Program::vkcube(8);
    let mut whole = lab.round_trip(&program, &by_submit);
    let range = lab.capture(&program, &[&by_submit[..], &["--frames", "9-11"]].concat());
    assert_eq!(lab.replay_cleanly(&range, &["--loop", "2"]).frames, range.run.frames[3..5].repeat(2));
    whole.trace = crate::snapshots::trimmed(&lab, &whole, "9-11");
    assert_eq!(lab.replay_cleanly(&whole, &[]).frames, whole.run.frames[3..5]);
}

#[test]
fn each_game_of_a_launcher_gets_a_trace() {
    let lab = Lab::new();
    let run =
        lab.run(&launcher(r#"vulkaninfo --summary; "$@"; "$@"; "$@" & "$@"; wait"#).captured("t.bin", &[])).succeeds();
    let found = traces(&lab);
    assert!(found.len() == 4 && found.contains(&"t.bin".into()), "{found:?}");
    for trace in &found {
        run.clone().says(&format!("{trace} ("));
        lab.replay(trace, &[]).succeeds();
    }

    let lab = Lab::new();
    fs::copy(built("vkreplay-samples", "vkreplay-samples"), lab.path("other")).unwrap();
    let script = launcher(r#""$@"; ./other frame-boundary --frames 3; "$@""#);
    lab.run(&script.captured("t.bin", &["--process", "other"])).succeeds().says("3 frames");
    assert_eq!(traces(&lab), ["t.bin"]);
}

#[test]
fn an_installed_layer_captures_only_when_asked_and_only_once() {
    for loader in [Loader::New, Loader::System] {
        let lab = Lab::new().loader(loader);
        lab.vkreplay(&["install-layer"]).succeeds().prints(LAYER);
        assert_eq!(lab.env("VKREPLAY_OUTPUT", "off.bin").run(&game()).succeeds().stderr, "");
        lab.env("VKREPLAY_CAPTURE", "1")
            .env("VKREPLAY_OUTPUT", "switched.bin")
            .run(&game())
            .succeeds()
            .says("switched.bin");
        lab.layer(LAYER).env("VKREPLAY_OUTPUT", "named.bin").run(&game()).succeeds();
        lab.layer(LAYER).env("VKREPLAY_CAPTURE", "1").run(&game().captured("wrapped.bin", &[])).succeeds();
        lab.vkreplay(&["install-layer", "--uninstall"]).succeeds().prints("Removed");
        lab.env("VKREPLAY_CAPTURE", "1").env("VKREPLAY_OUTPUT", "gone.bin").run(&game()).succeeds();

        assert_eq!(traces(&lab), ["named.bin", "switched.bin", "wrapped.bin"], "{loader:?}");
        assert_eq!(calls(&lab, "named.bin"), calls(&lab, "switched.bin"));
        assert_eq!(calls(&lab, "wrapped.bin"), calls(&lab, "switched.bin"));
    }
}

#[test]
fn capture_works_whatever_the_loader_is_told_of_other_layers() {
    let lab = Lab::new();
    for (name, value) in [
        ("VK_LOADER_LAYERS_DISABLE", "~implicit~"),
        ("VK_IMPLICIT_LAYER_PATH", "/none"),
        ("VK_LAYER_PATH", "/none"),
        ("XDG_CACHE_HOME", "/dev/null"),
    ] {
        lab.env(name, value).capture(&game(), &[]);
    }
    for loader in [Loader::New, Loader::System] {
        let faulty = lab.loader(loader).fault("crash:vkQueueSubmit:1");
        let run = faulty.run(&game().captured("crash.bin", &[])).says("(vkQueueSubmit) in frame 1 never returned");
        assert!(run.status.signal().is_some(), "{run}");
    }
}

#[test]
fn a_packaged_layer_is_found_under_its_prefix() {
    let lab = Lab::new();
    lab.vkreplay(&["install-layer", "--root", "tree", "--prefix", "/usr"]).succeeds();
    fs::rename(lab.path("tree"), lab.path("moved")).unwrap();
    let lab = lab.env("XDG_DATA_DIRS", lab.path("moved/usr/share"));
    lab.env("VKREPLAY_CAPTURE", "1").env("VKREPLAY_OUTPUT", "t.bin").run(&game()).succeeds();
    assert_eq!(traces(&lab), ["t.bin"]);
}

#[test]
fn doctor_names_what_is_wrong_and_the_way_out() {
    let lab = Lab::new();
    lab.vkreplay(&["doctor"])
        .succeeds()
        .prints("llvmpipe")
        .prints("a trial capture works")
        .prints("install-layer")
        .prints("reading on demand");
    lab.env("VK_DRIVER_FILES", "/none.json").vkreplay(&["doctor"]).exits_with(1).prints("VK_DRIVER_FILES");
    lab.fault("crash:vkQueueSubmit:1").vkreplay(&["doctor"]).exits_with(1).prints("ended with signal");
    lab.vkreplay(&["install-layer"]).succeeds();
    assert_eq!(lab.vkreplay(&["doctor", "--json"]).succeeds().json()["ok"], true);
    fs::remove_dir_all(lab.path(".local/share/vkreplay")).unwrap();
    lab.vkreplay(&["doctor"]).exits_with(1).prints("does not lead to a library");
    assert_eq!(traces(&lab), [""; 0]);
}
