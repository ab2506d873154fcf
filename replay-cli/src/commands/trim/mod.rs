//! `vkreplay trim`.

mod player;

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::json;
use vkreplay_formats::container::{Ending, Records};
use vkreplay_formats::frames::FrameRanges;
use vkreplay_formats::{Header, Record, Trace};
use vkreplay_replay::{Options, Replayer};
use vkreplay_snapshot::{Copier, Error, Plan, later_range_path, prune};

use self::player::Player;
use super::replay::crash;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::output::Output;
use crate::terminal::{Progress, print_json, shown, size};

#[derive(clap::Args)]
pub struct Arguments {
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
    let options = Options { gpu: arguments.gpu.clone(), ..Options::default() };
    // The first frames need no snapshot, and so no driver.
    let replayer = (last_start > 1).then(|| Replayer::new(&input.trace, options)).transpose();
    let mut trim = Trim {
        player: replayer.map_err(|error| input.replay_failure(&error))?.map(Player::new),
        records: input.trace.records(),
        progress: Progress::new("Trimming", arguments.frames.last()),
        input: &input,
        last_start,
    };
    let mut files = Vec::new();
    for (range, output) in ranges.iter().zip(outputs) {
        trim.cut(range, &output)?;
        files.push((range, output.path.metadata().map_or(0, |file| file.len()), output.path));
    }
    trim.progress.clear();
    let replayed = trim.player.map(Player::finish).transpose().map_err(|error| input.replay_failure(&error))?;
    for line in replayed.iter().flat_map(|report| &report.may_differ) {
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

struct Trim<'a> {
    input: &'a Input,
    records: Records,
    player: Option<Player>,
    /// The replay stops where the last range starts.
    last_start: u64,
    progress: Progress,
}

impl Trim<'_> {
    fn cut(&mut self, range: &RangeInclusive<u64>, output: &Output) -> Result<(), Failure> {
        let (input, first) = (self.input, *range.start());
        let original = input.trace.header();
        let first_frame = original.first_frame.saturating_add(first - 1);
        let header = Header { first_frame, has_snapshot: original.has_snapshot || first > 1, ..original.clone() };
        let (mut writer, draft) = output.draft(&header)?;
        self.read_until(first, |_| Ok(()))?;
        let taken = self.player.as_mut().filter(|_| first > 1).map(|player| player.snapshot(&mut writer));
        let taken = taken.transpose().map_err(|error| input.replay_failure(&error))?;
        let plan = taken.transpose().map_err(|error| failure(error, output))?;
        let mut copier = Copier::default();
        self.read_until(range.end().saturating_add(1), |record| {
            copier.copy(record, &mut writer).map_err(|error| output.failure(error))
        })?;
        let ending = if self.records.frame() > *range.end() { Ending::Complete } else { self.records.ending() };
        writer.finish(ending).map_err(|error| output.failure(error))?;
        match plan {
            Some(plan) => finish(&draft, plan, &output.path).map_err(|error| failure(error, output)),
            None => output.keep(draft),
        }
    }

    /// Reads up to the start of `frame`.
    fn read_until(
        &mut self,
        frame: u64,
        mut keep: impl FnMut(Record<'_>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        while self.records.frame() < frame {
            self.progress.set(self.records.frame());
            let player = self.player.as_mut().filter(|_| self.records.frame() < self.last_start);
            let Some(record) = self.records.next().map_err(|error| self.input.failure(error))? else { break };
            player.map_or(Ok(()), |player| player.play(record)).map_err(|error| self.input.replay_failure(&error))?;
            keep(record)?;
        }
        Ok(())
    }
}

fn finish(draft: &Path, mut plan: Plan, path: &Path) -> Result<(), Error> {
    prune(&Trace::open(draft)?, &mut plan, path)?;
    plan.warnings.iter().for_each(|warning| exit::say(format_args!("warning: {warning}")));
    Ok(())
}

fn failure(error: Error, output: &Output) -> Failure {
    match error {
        Error::Io(error) => output.failure(error),
        error => Failure::new(exit::FAILED, format_args!("cannot take the snapshot for {}: {error}", output.name)),
    }
}
