//! `vkreplay reduce`.

use std::io::{self, Write};
use std::path::PathBuf;

use vkreplay_debugger::reduce::{Goal, Reduced, reduce};
use vkreplay_debugger::text::counted;
use vkreplay_model::text::safe;

use super::sides::Sides;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::output::Output;
use crate::terminal::{print_json, size};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to reduce
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    #[command(flatten)]
    sides: Sides,
    /// The frame of --draw, from 1 [default: 1]
    #[arg(long, value_name = "N", requires = "draw")]
    frame: Option<u64>,
    /// Keep this draw alone, in place of looking for a fault
    #[arg(long, value_name = "K", conflicts_with_all = ["bad", "bad_gpu", "frames"])]
    draw: Option<u64>,
    /// The new trace
    #[arg(short, long, value_name = "FILE", default_value = "reduced.bin", value_hint = clap::ValueHint::FilePath)]
    output: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (input, frame) = (Input::open(&arguments.trace)?, arguments.frame.unwrap_or(1));
    let goal = match arguments.draw {
        Some(draw) => input.require_frame(frame).map(|()| Goal::Draw(frame, draw))?,
        None if arguments.sides.environments.are_given() => Goal::Fault,
        None => {
            return Err(Failure::usage(
                "say what to keep: a fault with --good and --bad, or a draw with --frame and --draw",
            ));
        }
    };
    let output = Output::new(arguments.output.clone(), &arguments.trace)?;
    let options = arguments.sides.options(&arguments.trace, &output.path)?;
    let reduced = reduce(&arguments.trace, goal, &options, &output.path, &|step| exit::say(safe(step)))?;
    if arguments.json { print_json(&reduced) } else { print(&reduced) }?;
    Ok(exit::DONE)
}

fn print(reduced: &Reduced) -> io::Result<()> {
    let (out, frame) = (&mut io::stdout().lock(), reduced.frame);
    if let Some(message) = &reduced.message {
        writeln!(
            out,
            "frame {frame}{}: {}",
            reduced.draw.map(|draw| format!(", draw {draw}")).unwrap_or_default(),
            safe(message)
        )?;
    }
    let [draws, frames] =
        [(reduced.draws, "draw"), (reduced.frames, "frame")].map(|(count, noun)| counted(count as usize, noun));
    let sizes = format!("{}; frame {frame} alone is {}", size(reduced.bytes), size(reduced.frame_bytes));
    writeln!(out, "wrote {draws} in {frames} to {} ({sizes})", safe(&reduced.output))?;
    reduced.picture.iter().try_for_each(|image| writeln!(out, "its picture is {image}"))?;
    reduced.notes.iter().try_for_each(|note| writeln!(out, "note: {}", safe(note)))
}
