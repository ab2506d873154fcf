//! JUnit XML: one test case for each trace.

use std::path::Path;

use maud::{Markup, PreEscaped, html};

use crate::text::legible;
use crate::{Case, Error, Results, Status, files};

pub fn write_junit(path: &Path, results: &Results) -> Result<(), Error> {
    let count = |test: &dyn Fn(Status) -> bool| results.traces.iter().filter(|case| test(case.status)).count();
    let (tests, failures, skipped) = (results.traces.len(), count(&|status| results.fails(status)), count(&is_skipped));
    let time = format!("{:.3}", results.seconds);
    let xml = html! {
        (PreEscaped("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"))
        testsuites name="vkreplay" tests=(tests) failures=(failures) errors="0" time=(time) {
            testsuite name=(legible(&results.suite)) tests=(tests) failures=(failures) errors="0" skipped=(skipped) time=(time) {
                @for case in &results.traces { "\n" (test_case(case, results)) }
                "\n"
            }
        }
        "\n"
    };
    files::write(path, xml.into_string())
}

/// JUnit has no expected failure, and other runners report one as skipped.
fn is_skipped(status: Status) -> bool {
    status.is_skip() || status == Status::ExpectedFailure
}

fn test_case(case: &Case, results: &Results) -> Markup {
    let class = case
        .device
        .as_ref()
        .map_or_else(|| "vkreplay".to_owned(), |device| format!("vkreplay.{}", device.folder_name()));
    let message = legible(&case.message);
    let commands =
        case.commands.iter().map(|it| format!("\nTo find the draw: {}\nTo cut it out: {}", it.bisect, it.reduce));
    let details =
        legible(&format!("{}\n\nTo reproduce: {}{}", case.message, case.reproduce, String::from_iter(commands)));
    html! {
        testcase name=(legible(&case.name)) classname=(class) time=(format!("{:.3}", case.seconds)) {
            @if results.fails(case.status) {
                failure type=(case.status) message=(message) { (details) }
            } @else if case.status == Status::Flaky {
                flakyFailure type=(case.status) message=(message) { stackTrace { (details) } }
            } @else if is_skipped(case.status) {
                skipped message=(message) {}
            }
            @if !case.log.is_empty() { system-err { (legible(&case.log)) } }
        }
    }
}
