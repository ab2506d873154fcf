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
    assert!(!lab.path("ran").exists());
}
