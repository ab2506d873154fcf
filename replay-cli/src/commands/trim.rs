//! `vkreplay trim`.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::json;
use vkreplay_debugger::trim::{Error, Trim};
use vkreplay_formats::frames::FrameRanges;
use vkreplay_snapshot::later_range_path;

use super::replay::crash;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::output::Output;
use crate::terminal::{Progress, print_json, shown, size};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to cut
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The frames to keep, like 300, 300-310 or 5,300-310; each range after the first gets a file of its own
    #[arg(long, value_name = "RANGES")]
    frames: FrameRanges,
    /// The new file [default: TRACE with -frameN before its extension]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The device that plays the earlier frames, by index or by part of its name
    #[arg(long, value_name = "INDEX|NAME")]
    gpu: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let input = Input::open(&arguments.trace)?;
    let frames = input.trace.summary().map_err(|error| input.failure(error))?.frames();
    if arguments.frames.last() > frames {
        return Err(input.no_such_frame(arguments.frames.last(), frames));
    }
    let ranges = arguments.frames.ranges();
    let path = |(index, range): (usize, &RangeInclusive<u64>)| match &arguments.output {
        Some(path) if index == 0 => path.clone(),
        path => later_range_path(path.as_ref().unwrap_or(&arguments.trace), *range.start()),
    };
    let outputs = ranges.iter().enumerate().map(path).map(|path| Output::new(path, &arguments.trace));
    let outputs: Vec<Output> = outputs.collect::<Result<_, _>>()?;
    crash::report_crashes(&input.name);
    let last_start = *ranges[ranges.len() - 1].start();
    let failed = |error| failure(error, &input, &outputs[0]);
    let mut trim = Trim::new(&input.trace, last_start, arguments.gpu.clone()).map_err(failed)?;
    let mut progress = Progress::new("Trimming", arguments.frames.last());
    let mut files = Vec::new();
    for (range, output) in ranges.iter().zip(&outputs) {
        let warnings = trim.cut(range, &output.path, &mut |frame| progress.set(frame));
        let warnings = warnings.map_err(|error| failure(error, &input, output))?;
        warnings.iter().for_each(|warning| exit::say(format_args!("warning: {warning}")));
        files.push((range, output.path.metadata().map_or(0, |file| file.len()), output.path.clone()));
    }
    progress.clear();
    for line in trim.finish().map_err(failed)?.may_differ {
        exit::say(format_args!("warning: what the earlier frames left may differ on this device: {line}"));
    }
    report(&files, arguments.json)?;
    Ok(exit::DONE)
}

fn report(files: &[(&RangeInclusive<u64>, u64, PathBuf)], json: bool) -> io::Result<()> {
    if json {
        let file = |(range, bytes, path): &(&RangeInclusive<u64>, u64, PathBuf)| json!({"output": path.to_string_lossy(), "first_frame": range.start(), "last_frame": range.end(), "bytes": bytes});
        return print_json(&json!({"traces": files.iter().map(file).collect::<Vec<_>>()}));
    }
    files.iter().try_for_each(|(range, bytes, path)| {
        let frames = match (range.start(), range.end()) {
            (first, last) if first == last => format!("frame {first}"),
            (first, last) => format!("frames {first}-{last}"),
        };
        writeln!(io::stdout(), "wrote {frames} to {} ({})", shown(path), size(*bytes))
    })
}

fn failure(error: Error, input: &Input, output: &Output) -> Failure {
    match error {
        Error::Replay(error) => input.replay_failure(&error),
        Error::Write(error) => output.failure(error),
        Error::Snapshot(error) => {
            Failure::new(exit::FAILED, format_args!("cannot take the snapshot for {}: {error}", output.name))
        }
    }
}
