//! `vkreplay shims`, and what the shims do.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::{Args, FromArgMatches};
use vkreplay_model::text::safe;
use vkreplay_runner::shims::{self, INFO, REPLAY};

use super::replay;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal;

/// Options of `gfxrecon-replay` that ask for what vkreplay does anyway, or that change no picture.
const NEEDLESS: &[&str] = &[
    "--sfa",
    "--skip-failed-allocations",
    "--opcd",
    "--omit-pipeline-cache-data",
    "--remove-unsupported",
    "--onhb",
    "--omit-null-hardware-buffers",
    "--use-captured-swapchain-indices",
    "--offscreen-swapchain-frame-boundary",
    "--flush-measurement-range",
    "--flush-inside-measurement-range",
    "--preload-measurement-range",
    "--quit-after-measurement-range",
    "--no-debug-popup",
];
const NEEDLESS_WITH_VALUE: &[&str] = &["-m", "--memory-translation", "--log-level"];

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder to write them into, which then goes first on the runner's PATH
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    folder: PathBuf,
    /// Print their paths as JSON
    #[arg(long)]
    json: bool,
}

/// What a shim was started with.
#[derive(clap::Args)]
pub struct Call {
    #[arg(value_parser = [REPLAY, INFO])]
    tool: String,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let paths = shims::write(&arguments.folder)?.map(|path| path.to_string_lossy().into_owned());
    match arguments.json {
        true => terminal::print_json(&serde_json::json!({ "shims": paths }))?,
        false => paths.iter().try_for_each(|path| writeln!(io::stdout(), "{}", safe(path)))?,
    }
    Ok(exit::DONE)
}

pub fn stand_in(Call { tool, arguments }: &Call) -> Outcome {
    let Some(place) = shims::find_trace(arguments) else {
        let missing = || {
            Failure::usage(format_args!(
                "no argument is a vkreplay trace, and GFXReconstruct's own {tool} is not on the PATH"
            ))
        };
        let cause = Command::new(shims::real_tool(tool).ok_or_else(missing)?).args(arguments).exec();
        return Err(Failure::usage(format_args!("cannot start GFXReconstruct's {tool} ({cause})")));
    };
    let mut options = arguments.clone();
    let trace = options.remove(place);
    if tool == INFO { info(Path::new(&trace)) } else { play(&options, trace) }
}

fn info(path: &Path) -> Outcome {
    let input = Input::open(path)?;
    let frames = input.trace.summary().map_err(|error| input.failure(error))?.frames();
    let program = safe(&input.trace.header().program);
    writeln!(io::stdout(), "File info:\n\tTotal frames: {frames}\n\nApplication info:\n\tApplication name: {program}")?;
    Ok(exit::DONE)
}

fn play(options: &[OsString], trace: OsString) -> Outcome {
    let words = translate(options)?.into_iter().chain(["--".into(), trace]);
    let parser =
        replay::Arguments::augment_args(clap::Command::new("vkreplay").no_binary_name(true).args_override_self(true));
    let arguments =
        parser.try_get_matches_from(words).and_then(|matches| replay::Arguments::from_arg_matches(&matches));
    let summary = replay::play(&arguments.unwrap_or_else(|error| error.exit()))?;
    let (frames, seconds) = (summary.frames_played, summary.loop_seconds.iter().sum::<f64>().max(1e-6));
    let rate = frames as f64 / seconds;
    writeln!(
        io::stdout(),
        "Measured FPS: {rate:.6} fps, {seconds:.6} seconds, {frames} frames, 1 loop, framerange [1-{})",
        frames + 1
    )?;
    Ok(exit::DONE)
}

/// From the options of `gfxrecon-replay` to ours. One that we cannot honour is refused, never dropped.
fn translate(options: &[OsString]) -> Result<Vec<OsString>, Failure> {
    let (mut options, mut ours, mut folder) = (options.iter(), Vec::new(), None);
    let mut screenshots = None;
    while let Some(option) = options.next() {
        let option = option.to_string_lossy();
        let mut value =
            || options.next().cloned().ok_or_else(|| Failure::usage(format_args!("{option} needs a value")));
        match &*option {
            "--swapchain" | "--wsi" => {
                let value = value()?;
                ours.extend((value == "offscreen" || value == "headless").then(|| "--headless".into()));
            }
            "--gpu" => ours.extend(["--gpu".into(), value()?]),
            "--screenshots" => drop(screenshots.get_or_insert(value()?)),
            "--screenshot-all" => screenshots = Some("all".into()),
            "--screenshot-dir" => folder = Some(value()?),
            "--screenshot-format" if value()? == "png" => {}
            "--screenshot-format" => {
                return Err(Failure::usage("screenshots of a vkreplay trace are PNG; give `--screenshot-format png`"));
            }
            known if NEEDLESS.contains(&known) => {}
            known if NEEDLESS_WITH_VALUE.contains(&known) => drop(value()?),
            other => {
                return Err(Failure::usage(format_args!(
                    "the shim has no {} for a vkreplay trace; leave it out",
                    safe(other)
                )));
            }
        }
    }
    if let Some(screenshots) = screenshots {
        let mut folder_option = OsString::from("--screenshot-dir=");
        folder_option.push(folder.unwrap_or(".".into()));
        ours.extend(["--screenshots".into(), screenshots, folder_option]);
    }
    Ok(ours)
}
