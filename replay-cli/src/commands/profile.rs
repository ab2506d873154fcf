//! `vkreplay profile`.

use std::io::{self, Write};
use std::path::PathBuf;

use vkreplay_debugger::profile::{Options, profile};
use vkreplay_debugger::text::counted;

use super::extract::say_log;
use super::sides::Environments;
use crate::exit::{self, Outcome};
use crate::output::Output;
use crate::terminal::print_json;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to time
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    #[command(flatten)]
    sides: Environments,
    /// Play the frames N times, and take the least time of each draw
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    passes: u32,
    /// Write a timeline that Perfetto opens
    #[arg(short = 'o', long, visible_alias = "output", value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    perfetto: Option<PathBuf>,
    /// Print JSON, with every pass, draw and shader
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let Arguments { trace, sides, passes, .. } = arguments;
    let timeline = arguments.perfetto.clone().map(|path| Output::new(path, trace)).transpose()?;
    let [good, side] = sides.both(trace)?;
    let (frames, good) = (sides.frames.clone(), sides.are_given().then_some(good));
    let profile = profile(trace, &Options { frames, side, good, passes: *passes, timeout: sides.timeout() })?;
    say_log(&profile.log);
    if profile.untimed_draws > 0 {
        let draws = counted(profile.untimed_draws, "draw");
        exit::say(format_args!("warning: {draws} had not run when the last frame ended; add the next to --frames"));
    }
    if let Some(timeline) = timeline {
        vkreplay_debugger::files::write(&timeline.path, profile.to_perfetto().to_string())?;
        exit::say(format_args!("the timeline is {}; open it in Perfetto", timeline.name));
    }
    if arguments.json { print_json(&profile) } else { write!(io::stdout(), "{profile}") }?;
    Ok(exit::DONE)
}
