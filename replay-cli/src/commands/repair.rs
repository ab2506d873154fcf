//! `vkreplay repair`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::json;
use vkreplay_formats::container::salvage;

use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::output::Output;
use crate::terminal::{Progress, print_json};

#[derive(clap::Args)]
pub struct Arguments {
    /// The damaged or cut-off trace
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The new file [default: TRACE with -repaired before its extension]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let input = Input::open(&arguments.trace)?;
    let output = arguments.output.clone().unwrap_or_else(|| default_output(&arguments.trace));
    let output = Output::new(output, &arguments.trace)?;
    let (writer, draft) = output.draft(input.trace.header())?;
    let mut progress = Progress::new("Repairing", input.trace.file_bytes());
    let (summary, damage) =
        salvage(&input.trace, writer, |offset| progress.set(offset)).map_err(|error| output.failure(error))?;
    progress.clear();
    let damage = match damage {
        Some(error) if error.damage().is_none() => return Err(input.failure(error)),
        damage => damage.and_then(|error| error.damage()),
    };
    if let Some(damage) = damage.as_ref().filter(|_| summary.calls == 0) {
        return Err(Failure::usage(format_args!(
            "{}: {damage}, and no call comes before that; capture it again",
            input.name
        )));
    }
    output.keep(draft)?;
    let (frames, calls) = (summary.frames(), summary.calls);
    if arguments.json {
        print_json(
            &json!({"output": output.path.to_string_lossy(), "frames": frames, "calls": calls, "damage": damage}),
        )?;
    } else {
        let mut out = io::stdout().lock();
        writeln!(out, "{}: {}", input.name, damage.as_deref().unwrap_or("no damage found"))?;
        writeln!(out, "saved {frames} frames and {calls} calls in {}", output.name)?;
    }
    Ok(exit::DONE)
}

fn default_output(trace: &Path) -> PathBuf {
    let mut name = trace.file_stem().unwrap_or_default().to_owned();
    name.push("-repaired.");
    name.push(trace.extension().unwrap_or("bin".as_ref()));
    trace.with_file_name(name)
}
