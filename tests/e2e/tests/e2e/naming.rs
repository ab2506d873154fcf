//! Which of several processes gets the output's name, and what a trace calls its program.

use std::fs;

use vkreplay_harness::{Lab, Process, Program, built, wait_until};

use crate::survival::{installed, unruly};

/// Waits until a lingering program is at this point, and gives its process id.
fn reached(lab: &Lab, point: &str) -> String {
    wait_until(point, || lab.path(point).exists());
    fs::read_to_string(lab.path(point)).unwrap()
}

pub fn resume(lab: &Lab, point: &str) {
    reached(lab, point);
    fs::remove_file(lab.path(point)).unwrap();
}

/// Starts a program under a Windows name, as Wine does, and leaves it with a device and no work submitted.
fn start(lab: &Lab, role: &str, frames: u32) -> (Process, String) {
    let launcher = Program::new("bash").args(["-c", r#"exec -a "C:\\Games\\$ROLE.exe" "$@""#, "bash"]);
    let process = lab.spawn(&unruly("linger", frames).env("ROLE", role).under(launcher));
    (process, reached(lab, &format!("{role}.opened")))
}

fn play(lab: &Lab, role: &str) {
    resume(lab, &format!("{role}.opened"));
    reached(lab, &format!("{role}.shown"));
}

fn end(lab: &Lab, process: Process, point: &str) {
    resume(lab, point);
    process.wait().succeeds();
}

/// Each file, with its program or its text.
fn files(lab: &Lab) -> Vec<String> {
    let names = fs::read_dir(lab.folder()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let describe = |name: String| match fs::read_to_string(lab.path(&name)) {
        Ok(text) if text.len() < 10 => format!("{name}: {text}"),
        _ => format!("{name}: {}", lab.vkreplay(&["info", "--json", &name]).json()["program"].as_str().unwrap()),
    };
    let mut files: Vec<_> = names.filter(|name| name.contains(".bin")).map(describe).collect();
    files.sort();
    files
}

fn with_earlier_traces() -> Lab {
    let lab = Lab::new();
    fs::write(lab.path("trace.bin"), "newer").unwrap();
    fs::write(lab.path("trace.bin.old"), "older").unwrap();
    lab
}

#[test]
fn the_name_goes_to_the_game_and_not_to_a_helper_that_started_first() {
    for frames in ["", "1-2"] {
        for helper_ends_first in [false, true] {
            let lab = installed(&with_earlier_traces()).env("VKREPLAY_FRAMES", frames);
            let lab = if frames.is_empty() { lab } else { lab.x11() };
            let (mut helper, (game, _)) = (Some(start(&lab, "helper", 0).0), start(&lab, "game", 3));
            helper.take_if(|_| helper_ends_first).into_iter().for_each(|helper| end(&lab, helper, "helper.opened"));
            play(&lab, "game");
            end(&lab, game, "game.shown");
            helper.into_iter().for_each(|helper| end(&lab, helper, "helper.opened"));
            assert_eq!(files(&lab), ["trace.bin.old: newer", "trace.bin: game.exe"]);
            lab.replay("trace.bin", &[]).succeeds();
        }
    }
}

#[test]
fn a_process_that_submits_later_adds_its_id_though_it_started_first() {
    // A range is finished long before its process ends.
    for frames in ["", "1", "2"] {
        let lab = installed(&with_earlier_traces()).env("VKREPLAY_FRAMES", frames).x11();
        let ((late, id), (early, _)) = (start(&lab, "late", 3), start(&lab, "early", 3));
        play(&lab, "early");
        play(&lab, "late");
        end(&lab, late, "late.shown");
        end(&lab, early, "early.shown");
        let expected = [&format!("trace-{id}.bin: late.exe"), "trace.bin.old: newer", "trace.bin: early.exe"];
        assert_eq!(files(&lab), expected, "frames {frames:?}");
        assert_eq!(lab.vkreplay(&["info", "--json", &format!("trace-{id}.bin")]).json()["complete"], true);
    }
}

#[test]
fn a_crash_leaves_a_trace_before_the_first_submission_and_has_the_name_inside_it() {
    let lab = installed(&Lab::new());
    assert!(!lab.fault("crash:vkCreateBuffer:1").run(&unruly("none", 1)).status.success());
    assert_eq!(files(&lab), ["trace.bin: vkreplay-unruly"]);

    let (helper, _) = start(&lab, "helper", 0);
    let (game, _) = start(&lab.fault("crash:vkQueueSubmit:1"), "game", 1);
    resume(&lab, "game.opened");
    assert!(!game.wait().status.success());
    end(&lab, helper, "helper.opened");
    assert_eq!(files(&lab), ["trace.bin.old: vkreplay-unruly", "trace.bin: game.exe"]);
}

#[test]
fn capture_tells_of_the_game_and_not_of_a_helper_that_outlives_it() {
    let lab = with_earlier_traces();
    let script = r#"ROLE=helper "$1" linger 0 & until [ -e helper.opened ]; do sleep 0.05; done; "$1" none 2"#;
    let launcher = Program::new("sh").args(["-c", script, "sh"]).args([built("vkreplay-samples", "vkreplay-unruly")]);
    let run = lab.run(&launcher.captured("trace.bin", &[])).succeeds().says("trace.bin (");
    assert_eq!(run.stderr.lines().count(), 1, "{run}");
    assert_eq!(files(&lab)[1..], ["trace.bin.old: newer", "trace.bin: vkreplay-unruly"]);
}

#[test]
fn a_trace_is_named_for_the_program_and_not_for_its_loader_or_its_title() {
    let loader = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = loader.split_whitespace().find(|word| word.contains("/ld-")).expect("a dynamic linker");
    let titled = |title| Program::new("bash").args(["-c", r#"exec -a "$0" "$@""#, title]);
    for (launcher, name) in [
        (Program::new(loader), "vkreplay-unruly"),
        (titled(r"Z:\my games\Game.exe"), "Game.exe"),
        (titled("game --password=/secret"), "vkreplay-unruly"),
    ] {
        let lab = Lab::new();
        lab.run(&unruly("none", 1).under(launcher).captured(".", &[])).succeeds();
        let found = files(&lab);
        assert!(found.len() == 1 && found[0].starts_with(name) && found[0].ends_with(name), "{found:?}");
    }
}

#[test]
fn a_cold_start_of_wine_gives_the_name_to_the_game() {
    let lab = Lab::new().x11();
    let run = lab.run(&Program::windows("d3d11-game").args(["--frames", "4"]).captured("trace.bin", &[])).succeeds();
    assert!(files(&lab).contains(&"trace.bin: d3d11-game.exe".into()), "{:?}", files(&lab));
    assert_eq!(run.stderr.matches("vkreplay: ").count(), 1, "{run}");
}
