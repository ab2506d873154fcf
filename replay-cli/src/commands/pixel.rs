//! `vkreplay pixel`.

use std::io::{self, Write};
use std::path::PathBuf;

use vkreplay_debugger::pixel::{Options, history};

use super::extract::{Replays, say_log};
use crate::exit::{self, Outcome};
use crate::terminal::print_json;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to replay
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The frame, from 1
    #[arg(long, value_name = "N", default_value_t = 1)]
    frame: u64,
    /// The pixel, from 0,0 at the top left
    #[arg(long, value_name = "X,Y", value_parser = place)]
    at: [u32; 2],
    /// An image as `vkreplay draws` lists it, such as 57 or Image#57 [default: the presented one]
    #[arg(long, value_name = "ID", value_parser = image)]
    image: Option<u32>,
    /// The image's mip level
    #[arg(long, value_name = "N", default_value_t = 0)]
    level: u32,
    /// The image's layer or slice
    #[arg(long, value_name = "N", default_value_t = 0)]
    layer: u32,
    /// Follow the stencil of an image that has depth too
    #[arg(long, requires = "image")]
    stencil: bool,
    #[command(flatten)]
    replays: Replays,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn place(text: &str) -> Result<[u32; 2], &'static str> {
    let place = text.split_once(',').and_then(|(x, y)| Some([x.trim().parse().ok()?, y.trim().parse().ok()?]));
    place.ok_or("write it as X,Y, like 640,360")
}

fn image(text: &str) -> Result<u32, &'static str> {
    text.trim_start_matches("Image#").parse().map_err(|_| "write it like 57 or Image#57")
}

pub fn run(arguments: &Arguments) -> Outcome {
    let &Arguments { frame, at, image, level, layer, stencil, .. } = arguments;
    let (side, timeout) = arguments.replays.check(&arguments.trace, frame)?;
    let history = history(&arguments.trace, &Options { frame, at, image, level, layer, stencil, side, timeout })?;
    say_log(&history.log);
    if arguments.json { print_json(&history) } else { write!(io::stdout(), "{history}") }?;
    Ok(exit::DONE)
}
