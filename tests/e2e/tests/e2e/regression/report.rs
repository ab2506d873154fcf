//! The page and the JUnit file, as a real browser reads them.

use std::fs;

use serde_json::json;
use vkreplay_harness::{Lab, Program, vkreplay_binary};

use super::capture;
use crate::browser::Browser;

const AWKWARD: &str = "z <img src=x onerror=\"document.title='ran'\"> & $(touch ran) ]]>.bin";

#[test]
fn the_report_works_from_a_file_and_names_stay_text() {
    let lab = Lab::new();
    capture(&lab, "many-draws", &format!("traces/{AWKWARD}"));
    capture(&lab, "indirect-draws", "traces/a.bin");
    lab.vkreplay(&["test", "traces", "--update"]).succeeds();
    let faulty = lab.fault("corrupt:2:100").env("RADV_DEBUG", "a b").env("RADV_TOKEN", "private");
    faulty.vkreplay(&["test", "traces", "--report", "report", "--junit", "junit.xml"]).exits_with(1);
    fs::rename(lab.path("report"), lab.path("downloaded")).unwrap();

    let mut browser = Browser::open(&lab, &lab.path("downloaded/index.html"));
    let traces = "[...document.querySelectorAll('.trace')].map(it => [it.querySelector('.name').textContent, it.open])";
    assert_eq!(browser.evaluate(traces), json!([[AWKWARD, true], ["a.bin", false]]));
    assert_eq!(browser.evaluate("document.title"), "Failed: traces");
    browser.wait_for("document.images.length == 5 && [...document.images].every(it => it.naturalWidth > 0)");
    assert_eq!(browser.evaluate("document.querySelector('.plot polyline').points.length"), 2);

    let cut = "parseFloat(getComputedStyle(document.querySelector('.over')).clipPath.split(' ').pop())";
    assert_eq!(browser.evaluate(cut), 50);
    browser.click(".slider input", 0.15);
    browser.wait_for(&format!("{cut} < 25"));

    let xml = json!(fs::read_to_string(lab.path("junit.xml")).unwrap());
    let cases = format!(
        "[...new DOMParser().parseFromString({xml}, 'text/xml').querySelectorAll('testcase, parsererror')]
            .map(it => [it.getAttribute('name'), it.querySelectorAll('failure').length])"
    );
    assert_eq!(browser.evaluate(&cases), json!([[AWKWARD, 1], ["a.bin", 0]]));

    let command = browser.evaluate("document.querySelector('.reproduce').textContent");
    assert!(
        command.as_str().is_some_and(|text| text.contains("RADV_DEBUG='a b' ") && !text.contains("private")),
        "{command}"
    );
    let path = format!("{}:/usr/bin:/bin", vkreplay_binary().parent().unwrap().display());
    let shell = Program::new("/bin/sh").args(["-c", command.as_str().unwrap()]).env("PATH", path);
    faulty.run(&shell).exits_with(1).prints("1 trace: 1 mismatch");

    let rows =
        "[...document.querySelectorAll('.overview tr')].slice(1).map(it => [...it.cells].map(it => it.textContent))";
    let rows = browser.evaluate(rows);
    assert_eq!((&rows[0][1], &rows[1][1]), (&json!(AWKWARD), &json!("a.bin")));
    assert!(rows[0][2].as_str().unwrap().starts_with("frame 2: 16 of "), "{rows}");
    assert!(browser.evaluate("document.querySelector('.baseline').textContent").as_str().unwrap().contains("llvmpipe"));
    assert!(!lab.path("ran").exists());
}

/// The faulty driver is a layer here, so the baseline's environment is one without it.
#[test]
fn the_commands_of_a_failure_find_its_draw_and_cut_it_out() {
    let lab = Lab::new();
    capture(&lab, "many-draws", &format!("traces/{AWKWARD}"));
    let with_layer = lab.fault("corrupt:draw:6:1:816");
    with_layer.env("VK_INSTANCE_LAYERS", "").vkreplay(&["test", "traces", "--update"]).succeeds();
    let commands =
        with_layer.vkreplay(&["test", "traces", "--json"]).exits_with(1).json()["traces"][0]["commands"].clone();
    let path = format!("{}:/usr/bin:/bin", vkreplay_binary().parent().unwrap().display());
    let shell = |name: &str| Program::new("/bin/sh").args(["-c", commands[name].as_str().unwrap()]).env("PATH", &path);
    with_layer
        .run(&shell("bisect"))
        .exits_with(1)
        .prints("frame 1, draw 137")
        .prints("the picture of frame 1 differs in 16 of");
    with_layer.run(&shell("reduce")).succeeds().prints("wrote 1 draw");
    assert!(!lab.path("ran").exists());
}

#[test]
fn a_difference_that_cannot_be_seen_is_called_so_and_passes_with_the_suggested_tolerance() {
    let lab = Lab::new();
    std::fs::create_dir(lab.path("traces")).unwrap();
    lab.x11().run(&Program::vkcube(3).captured("traces/cube.bin", &[])).succeeds();
    lab.vkreplay(&["test", "traces", "--update", "--baselines", "known"]).succeeds();
    // Another driver's baseline: one level of red in a pixel of frame 1, and two in frame 3.
    let hashes = lab.path("known/cube.bin.baseline/hashes.txt");
    for (frame, levels) in [(1, 1), (3, 2)] {
        let path = lab.path(&format!("known/cube.bin.baseline/frame_{frame}.png"));
        let mut picture = vkreplay_debugger::Picture::read(&path).unwrap();
        picture.pixels[0][0] += levels;
        fs::write(path, picture.to_png().unwrap()).unwrap();
        let (text, start) = (fs::read_to_string(&hashes).unwrap(), format!("frame {frame} "));
        let lines =
            text.lines().map(|line| if line.starts_with(&start) { format!("{start}0\n") } else { format!("{line}\n") });
        fs::write(&hashes, String::from_iter(lines)).unwrap();
    }
    let test =
        |options: &[&str]| lab.run(&Program::vkreplay(&["test", "traces", "--baselines", "known"]).args(options));
    test(&[])
        .exits_with(1)
        .prints("the worst is frame 3, in 1 of")
        .prints("cannot be seen; it passes with --tolerance");
    let suggested = test(&["--json"]).exits_with(1).json()["traces"][0]["suggestion"]["tolerance"].as_f64().unwrap();
    test(&["--tolerance", &suggested.to_string()]).succeeds();
    test(&["--tolerance", &(suggested - 0.1).to_string()]).exits_with(1);
}
