//! Prints results as a Markdown table.

use crate::Options;
use crate::measure::{Results, ToolResult};
use crate::workload::Workload;

enum Better {
    Lower,
    Higher,
}

/// Three significant digits, and no exponent.
pub fn rounded(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{value:.decimals$}")
}

fn print_row(cells: [&str; 4]) {
    println!("| {:<33} | {:>10} | {:>14} | {:>12} |", cells[0], cells[1], cells[2], cells[3]);
}

pub fn print(workload: Workload, options: &Options, results: &Results) {
    let (native, calls) = (results.native, results.calls as f64);
    println!("{}: {} frames, {calls} calls, {}", workload.name(), options.frames_of(workload), options.conditions());
    let [wall, cpu, peak] = [native.wall_seconds, native.cpu_seconds, native.peak_mebibytes].map(rounded);
    println!("native: {wall} s, {cpu} s of CPU, {peak} MiB at its peak");
    let waiting = results.waiting.wall_seconds - native.wall_seconds;
    let [extra, each, peak] =
        [waiting, waiting / calls * 1e9, results.waiting.peak_mebibytes - native.peak_mebibytes].map(rounded);
    println!("waiting for a trigger: {extra} s more, {each} ns a call, {peak} MiB more at its peak\n");
    print_row(["", "vkreplay", "GFXReconstruct", "times better"]);
    print_row(["---", "---:", "---:", "---:"]);

    let row = |name: &str, better: Better, figure: &dyn Fn(&ToolResult) -> f64| {
        let (ours, peer) = (figure(&results.tools[0]), results.tools.get(1).map(figure));
        // An overhead that is lost in the noise can come out below zero, and then has no ratio.
        let ratio = peer.filter(|&peer| peer > 0.0 && ours > 0.0).map(|peer| match better {
            Better::Lower => peer / ours,
            Better::Higher => ours / peer,
        });
        let [ours, peer, ratio] = [Some(ours), peer, ratio].map(|value| value.map_or("-".to_owned(), rounded));
        print_row([name, &ours, &peer, &ratio]);
    };
    let overhead = |tool: &ToolResult| tool.capture.wall_seconds - native.wall_seconds;
    row("capture overhead (s)", Better::Lower, &overhead);
    row("capture cost per call (ns)", Better::Lower, &|tool| overhead(tool) / calls * 1e9);
    row("capture, extra CPU time (s)", Better::Lower, &|tool| tool.capture.cpu_seconds - native.cpu_seconds);
    row("capture, extra peak memory (MiB)", Better::Lower, &|tool| tool.capture.peak_mebibytes - native.peak_mebibytes);
    row("trace size (MiB)", Better::Lower, &|tool| tool.trace_mebibytes);
    row("replay time (s)", Better::Lower, &|tool| tool.replay.wall_seconds);
    row("replay rate (calls/s)", Better::Higher, &|tool| calls / tool.replay.wall_seconds);
    row("replay CPU time (s)", Better::Lower, &|tool| tool.replay.cpu_seconds);
    row("replay peak memory (MiB)", Better::Lower, &|tool| tool.replay.peak_mebibytes);
    results.tools[0].readers.iter().for_each(|(name, seconds)| print_row([name, &rounded(*seconds), "-", "-"]));
    println!();
}
