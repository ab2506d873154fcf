//! The page. It loads nothing but its own pictures, and without scripts loses only the slider.

use std::collections::BTreeSet;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::plot::{milliseconds, plot};
use crate::results::Mismatch;
use crate::text::legible;
use crate::{Case, FrameTimes, Results, Status, Verdict};

const POLICY: &str = "default-src 'none'; img-src 'self' file:; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
const MOST_LISTED: usize = 50;

pub(super) fn page(results: &Results) -> Markup {
    let (verdict, tone) = match results.verdict() {
        Verdict::Passed | Verdict::PassedInPart => ("Passed", "good"),
        Verdict::NothingRan => ("Nothing ran", "bad"),
        Verdict::Failed => ("Failed", "bad"),
    };
    let devices: BTreeSet<_> =
        results.traces.iter().filter_map(|case| Some(case.device.as_ref()?.to_string())).collect();
    let makers: BTreeSet<_> = results.traces.iter().filter_map(|case| case.baseline_driver.as_ref()).collect();
    let mut cases = Vec::from_iter(&results.traces);
    cases.sort_by(|one, other| {
        let [one_size, other_size] = [one, other].map(|case| case.worst().cloned().unwrap_or_default());
        one.status.cmp(&other.status).then_with(|| one_size.worst_first(&other_size))
    });
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (verdict) ": " (legible(&results.suite)) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                header {
                    h1 { span class=(tone) { (verdict) } " " (legible(&results.suite)) }
                    p { (results.summary()) (format!(", in {:.1} s", results.seconds)) }
                    @for device in &devices { p.quiet { "Tested: " (legible(device)) } }
                    @for maker in &makers { p.quiet.baseline { "Baseline: " (legible(maker)) } }
                }
                main {
                    (overview(&cases, results))
                    @for (place, case) in cases.iter().enumerate() { (trace(place, case, results, devices.len().max(makers.len()) > 1)) }
                }
                script { (PreEscaped(include_str!("report.js"))) }
            }
        }
    }
}

fn tone(case: &Case, results: &Results) -> &'static str {
    match case.status {
        status if results.fails(status) => "bad",
        Status::Flaky | Status::ExpectedFailure => "warn",
        Status::Unsupported | Status::Skipped => "quiet",
        _ => "good",
    }
}

fn overview(cases: &[&Case], results: &Results) -> Markup {
    html! {
        table.overview {
            tr { th { "Result" } th { "Trace" } th { "Worst difference" } th { "Passes with" } th { "Time" } }
            @for (place, case) in cases.iter().enumerate() {
                tr {
                    td class=(tone(case, results)) { (case.status) }
                    td { a href={ "#trace" (place) } { (legible(&case.name)) } }
                    td { @if let Some(worst) = case.worst() { (legible(&worst.output)) @if let Some(size) = worst.difference { ": " (size) } } }
                    td { @if let Some(suggestion) = case.suggestion { (suggestion) } }
                    td { (format!("{:.1} s", case.seconds)) }
                }
            }
        }
    }
}

fn trace(place: usize, case: &Case, results: &Results, names_device: bool) -> Markup {
    let mut mismatches = Vec::from_iter(&case.mismatches);
    mismatches.sort_by(|one, other| one.worst_first(other));
    let (pictured, listed): (Vec<_>, Vec<_>) = mismatches.into_iter().partition(|it| it.pictures.actual.is_some());
    html! {
        details.trace id={ "trace" (place) } open[case.status <= Status::Flaky] {
            summary {
                span class={ "status " (tone(case, results)) } { (case.status) }
                span.name { (legible(&case.name)) }
                span.time.quiet { (format!("{:.1} s", case.seconds)) }
                span.message { (legible(&case.message)) }
            }
            @if let Some(device) = case.device.as_ref().filter(|_| names_device) { p.quiet { "Tested: " (legible(&device.to_string())) } }
            @if let Some(maker) = case.baseline_driver.as_ref().filter(|_| names_device) { p.quiet { "Baseline: " (legible(maker)) } }
            @if !case.reproduce.is_empty() { h2 { "Reproduce" } pre.reproduce { (legible(&case.reproduce)) } }
            @if let Some(commands) = &case.commands {
                h2 { "Find the draw" } pre.bisect { (legible(&commands.bisect)) }
                h2 { "Cut it out" } pre.reduce { (legible(&commands.reduce)) }
            }
            @for mismatch in pictured { (comparison(mismatch)) }
            @if !listed.is_empty() { (hash_table(&listed)) }
            @if let Some(times) = &case.frame_times { (frame_times(times)) }
            @if !case.log.is_empty() { h2 { "Log" } pre.log { (legible(&case.log)) } }
        }
    }
}

fn comparison(mismatch: &Mismatch) -> Markup {
    let pictures = &mismatch.pictures;
    let captioned =
        [("Expected", &pictures.expected), ("Actual", &pictures.actual), ("Difference", &pictures.difference)];
    html! {
        h2 { (legible(&mismatch.output)) }
        @if let Some(difference) = mismatch.difference {
            p.quiet {
                (difference.changed) " of " (difference.pixels) " pixels changed, by a ΔE of up to " (format!("{:.1}", difference.largest)) "."
                @if difference.beyond < difference.changed {
                    " The " (difference.beyond) " beyond the tolerance are red, the others yellow."
                }
            }
        }
        @if pictures.expected.is_none() { p.quiet { "The baseline has no readable picture of this frame." } }
        div.pictures {
            @for (caption, path) in captioned {
                @if let Some(path) = path {
                    figure { a href=(path) { img src=(path) alt=(caption) loading="lazy"; } figcaption { (caption) } }
                }
            }
            @if let (Some(expected), Some(actual), Some(_)) = (&pictures.expected, &pictures.actual, &pictures.difference) {
                figure.slider hidden {
                    div {
                        img src=(expected) alt="Expected" loading="lazy";
                        img.over src=(actual) alt="Actual" loading="lazy";
                        input type="range" min="0" max="100" step="0.5" value="50" aria-label="Expected on the left, actual on the right";
                    }
                    figcaption { "Expected ◂ drag ▸ Actual" }
                }
            }
        }
    }
}

fn hash_table(mismatches: &[&Mismatch]) -> Markup {
    html! {
        h2 { "Other outputs that differ" }
        table {
            tr { th { "Output" } th { "Expected" } th { "Actual" } th { "Difference" } }
            @for mismatch in mismatches.iter().take(MOST_LISTED) {
                tr {
                    td { (legible(&mismatch.output)) }
                    td { (legible(&mismatch.expected)) }
                    td { (legible(mismatch.actual.as_deref().unwrap_or("not produced"))) }
                    td { @if let Some(size) = mismatch.difference { (size) } }
                }
            }
        }
        @if mismatches.len() > MOST_LISTED { p.quiet { (mismatches.len() - MOST_LISTED) " more are in results.json." } }
    }
}

fn frame_times(times: &FrameTimes) -> Markup {
    html! {
        h2 { "Frame times" }
        p.quiet {
            "Median " (milliseconds(times.median)) ", 5th to 95th percentile " (milliseconds(times.p5)) " to " (milliseconds(times.p95))
            ", standard deviation " (milliseconds(times.deviation)) "."
            @if let Some((median, slowdown)) = times.baseline_median.zip(times.slowdown()) {
                " The median is " (format!("{slowdown:+.0}%")) " against the baseline's " (milliseconds(median)) " (dashed)."
            }
        }
        (plot(times))
    }
}
