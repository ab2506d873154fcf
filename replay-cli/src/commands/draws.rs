//! `vkreplay draws`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use vkreplay_debugger::draws::list;

use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::json_line;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to read
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The frame, from 1 [default: every frame]
    #[arg(long, value_name = "N")]
    frame: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let input = Input::open(&arguments.trace)?;
    arguments.frame.map_or(Ok(()), |frame| input.require_frame(frame))?;
    let (mut out, mut passes, mut before) = (BufWriter::new(io::stdout().lock()), Vec::new(), "{\"draws\": [\n");
    list(&input.trace, arguments.frame, |listing| {
        if !arguments.json {
            return Ok::<_, Failure>(write!(out, "{listing}")?);
        }
        // A long trace has too many draws to keep.
        for draw in &listing.draws {
            out.write_all(std::mem::replace(&mut before, ",").as_bytes())?;
            json_line(&mut out, draw)?;
        }
        passes.extend(listing.passes);
        Ok(())
    })?;
    if arguments.json {
        write!(out, "{}], \"passes\": ", before.trim_matches(','))?;
        json_line(&mut out, &passes)?;
        writeln!(out, "}}")?;
    }
    out.flush()?;
    Ok(exit::DONE)
}
