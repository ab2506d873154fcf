//! `vkreplay extract`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use vkreplay_debugger::extract::{Extracted, Group, Options, extract};
use vkreplay_debugger::worker::Side;
use vkreplay_model::text::safe;

use super::shaders::Edited;
use super::test::seconds;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::print_json;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to replay
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The frame, from 1
    #[arg(long, value_name = "N", default_value_t = 1)]
    frame: u64,
    /// The draw, dispatch or ray trace, as `vkreplay draws` numbers them [default: the frame, pass by pass]
    #[arg(long, value_name = "K")]
    draw: Option<u64>,
    /// The folder for the pictures, the bytes, the shaders and index.html
    #[arg(short, long, value_name = "DIR", default_value = "vkreplay-extract", value_hint = clap::ValueHint::DirPath)]
    output: PathBuf,
    #[command(flatten)]
    replays: Replays,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// How a command that looks into a frame replays it.
#[derive(clap::Args)]
pub struct Replays {
    /// The device, by index or by part of its name [default: the first discrete one, or the nearest to that]
    #[arg(long, value_name = "INDEX|NAME")]
    gpu: Option<String>,
    #[command(flatten)]
    edited: Edited,
    /// The time limit of each replay, in seconds [default: 300]
    #[arg(long, value_name = "S", value_parser = seconds)]
    timeout: Option<f64>,
}

impl Replays {
    /// Refuses what is wrong with the trace, the frame or the shaders before anything is replayed.
    pub fn check(&self, trace: &std::path::Path, frame: u64) -> Result<(Side, Option<Duration>), Failure> {
        let input = Input::open(trace)?;
        input.require_frame(frame)?;
        self.edited.for_trace(&input)?;
        Ok((Side { env: self.edited.environment()?, gpu: self.gpu.clone() }, self.timeout.map(Duration::from_secs_f64)))
    }
}

/// Passes on what the replays and the driver printed.
pub fn say_log(log: &str) {
    log.lines().for_each(|line| _ = writeln!(io::stderr(), "{}", safe(line)));
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (side, timeout) = arguments.replays.check(&arguments.trace, arguments.frame)?;
    let options =
        Options { frame: arguments.frame, draw: arguments.draw, side, timeout, folder: arguments.output.clone() };
    let extracted = extract(&arguments.trace, &options)?;
    say_log(&extracted.log);
    if arguments.json { print_json(&extracted) } else { print(&extracted) }?;
    Ok(exit::DONE)
}

fn print(extracted: &Extracted) -> io::Result<()> {
    let out = &mut io::stdout().lock();
    let is_thumbnail = |group| extracted.draw.is_some() && matches!(group, Group::Pass | Group::Presented);
    for item in extracted.items.iter().filter(|item| !is_thumbnail(item.group)) {
        let file = item.picture.as_ref().or(item.raw.as_ref()).map_or(&item.name, |file| &file.0);
        write!(out, "{file:<28} {}, {}", item.resource, item.description)?;
        item.variable.iter().try_for_each(|variable| write!(out, ", as {}", safe(variable)))?;
        item.missing.iter().try_for_each(|why| write!(out, "; not read: {why}"))?;
        writeln!(out)?;
    }
    extracted
        .shaders
        .iter()
        .try_for_each(|shader| writeln!(out, "{:<28} the {} shader", shader.file.0, shader.stage))?;
    extracted.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    writeln!(out, "the page is {}", safe(&extracted.page))
}
