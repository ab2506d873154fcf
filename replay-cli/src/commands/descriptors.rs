//! `vkreplay descriptors`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use vkreplay_model::{Answer, Query, Slot, inspect};

use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::{Progress, print_json};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to read
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The frame, from 1
    #[arg(long, value_name = "N", default_value_t = 1)]
    frame: u64,
    /// The draw, dispatch or ray trace, from 1 in the order of submission
    #[arg(long, value_name = "K", default_value_t = 1)]
    draw: u64,
    /// Show the bytes behind each buffer descriptor, as the host last wrote them
    #[arg(long)]
    contents: bool,
    /// How many bytes of each buffer --contents shows
    #[arg(long, value_name = "N", default_value_t = 256, requires = "contents")]
    bytes: u64,
    /// Show the latest changes to one descriptor; in a heap that shaders index, resources:OFFSET or samplers:OFFSET
    #[arg(long, value_name = "SET:BINDING[:ELEMENT]")]
    history: Option<Slot>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let &Arguments { frame, draw, history, .. } = arguments;
    let input = Input::open(&arguments.trace)?;
    let query = Query { contents: arguments.contents.then_some(arguments.bytes), history, ..Query::new(frame, draw) };
    let mut progress = Progress::new("Reading", input.trace.file_bytes());
    let answer = inspect(&input.trace, &query, |offset| progress.set(offset)).map_err(|error| input.failure(error))?;
    progress.clear();
    let mut report = match answer {
        Answer::Found(report) => report,
        Answer::NoSuchFrame(frames, ending) => {
            input.warn_if_cut_short(ending);
            return Err(input.no_such_frame(frame, input.trace.index().map_or(frames, |summary| summary.frames())));
        }
        Answer::NoSuchDraw(0) => {
            return Err(Failure::usage(format_args!("frame {frame} has no draws; choose another frame")));
        }
        Answer::NoSuchDraw(draws) => {
            return Err(Failure::usage(format_args!("frame {frame} has no draw {draw}; choose one from 1 to {draws}")));
        }
        Answer::NoSuchDescriptor => {
            return Err(Failure::usage(
                "the draw has no such descriptor; leave out --history to see those that it has",
            ));
        }
    };
    if arguments.contents {
        vkreplay_debugger::add_members(&input.trace, &mut report)?;
    }
    if arguments.json {
        print_json(&report)?;
    } else {
        let mut out = BufWriter::new(io::stdout().lock());
        write!(out, "{report}")?;
        out.flush()?;
    }
    Ok(exit::DONE)
}
