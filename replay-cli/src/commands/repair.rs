//! `vkreplay repair`.

use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde_json::json;
use vkreplay_formats::container::{TraceFile, Writer, salvage};
use vkreplay_model::text::safe;

use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::{Progress, print_json};

#[derive(clap::Args)]
pub struct Arguments {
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
    let name = safe(&output.to_string_lossy()).into_owned();
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    if identity(&output) == identity(&arguments.trace) {
        return Err(Failure::usage(format_args!("{name} is the trace itself; name another file with -o")));
    }
    if output.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(Failure::usage(format_args!("{name} is not a regular file; name one with -o")));
    }
    let cannot_write =
        |error: io::Error| Failure::usage(format_args!("cannot write {name} ({error}); name another place with -o"));
    let mut draft = tempfile::Builder::new();
    draft.prefix(".vkreplay").permissions(PermissionsExt::from_mode(0o666));
    let (file, draft) = draft.tempfile_in(output.with_file_name("")).map_err(cannot_write)?.into_parts();
    let writer =
        TraceFile::new(file, &draft).and_then(|file| Writer::new(file, input.trace.header())).map_err(cannot_write)?;
    let mut progress = Progress::new("Repairing", input.trace.file_bytes());
    let (summary, damage) = salvage(&input.trace, writer, |offset| progress.set(offset)).map_err(cannot_write)?;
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
    draft.persist(&output).map_err(|error| cannot_write(error.error))?;
    let (frames, calls) = (summary.frames(), summary.calls);
    if arguments.json {
        print_json(&json!({"output": output.to_string_lossy(), "frames": frames, "calls": calls, "damage": damage}))?;
    } else {
        let mut out = io::stdout().lock();
        writeln!(out, "{}: {}", input.name, damage.as_deref().unwrap_or("no damage found"))?;
        writeln!(out, "saved {frames} frames and {calls} calls in {name}")?;
    }
    Ok(exit::DONE)
}

fn default_output(trace: &Path) -> PathBuf {
    let mut name = trace.file_stem().unwrap_or_default().to_owned();
    name.push("-repaired.");
    name.push(trace.extension().unwrap_or("bin".as_ref()));
    trace.with_file_name(name)
}
