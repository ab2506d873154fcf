//! `vkreplay bisect`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use vkreplay_model::text::safe;
use vkreplay_runner::bisect::{Finding, Options, Side, bisect};
use vkreplay_runner::{Error, Frames, Status};

use super::test::{Tolerance, seconds, unless_unread};
use crate::exit::{self, Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// Variables for the side that is right, such as VK_DRIVER_FILES=old.json
    #[arg(long, value_name = "VAR=VALUE", num_args = 1.., value_parser = variable)]
    good: Vec<(String, String)>,
    /// Variables for the side that is in doubt
    #[arg(long, value_name = "VAR=VALUE", num_args = 1.., value_parser = variable)]
    #[arg(required_unless_present_any = ["good", "good_gpu", "bad_gpu"])]
    bad: Vec<(String, String)>,
    /// The device of both sides [default: the first discrete one, or the nearest to that]
    #[arg(long, value_name = "INDEX|NAME")]
    gpu: Option<String>,
    /// The device of the good side
    #[arg(long, value_name = "INDEX|NAME")]
    good_gpu: Option<String>,
    /// The device of the bad side
    #[arg(long, value_name = "INDEX|NAME")]
    bad_gpu: Option<String>,
    /// The frames to look in
    #[arg(long, value_name = "RANGES|last|all", default_value = "all")]
    frames: Frames,
    #[command(flatten)]
    tolerance: Tolerance,
    /// The time limit of each replay, in seconds [default: 300; a hang is given up on sooner]
    #[arg(long, value_name = "S", value_parser = seconds)]
    timeout: Option<f64>,
    /// Where the pictures and the shaders go
    #[arg(short, long, value_name = "DIR", default_value = "vkreplay-bisect")]
    output: PathBuf,
    /// Exit 125, which makes `git bisect run` skip the commit, if the two sides cannot be compared
    #[arg(long)]
    git_bisect: bool,
    /// Print the finding as JSON
    #[arg(long)]
    json: bool,
}

fn variable(text: &str) -> Result<(String, String), String> {
    let parts = text.split_once('=').filter(|(name, _)| !name.is_empty());
    parts
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write VAR=VALUE, and name the trace first".to_owned())
}

pub fn run(arguments: &Arguments) -> Outcome {
    let side = |env: &[(String, String)], gpu: &Option<String>| Side {
        env: env.iter().cloned().collect(),
        gpu: gpu.clone().or(arguments.gpu.clone()),
    };
    let options = Options {
        good: side(&arguments.good, &arguments.good_gpu),
        bad: side(&arguments.bad, &arguments.bad_gpu),
        frames: arguments.frames.clone(),
        tolerance: vkreplay_runner::Tolerance {
            distance: arguments.tolerance.tolerance.unwrap_or_default(),
            outliers: arguments.tolerance.outliers.unwrap_or_default(),
        },
        timeout: arguments.timeout.map(Duration::from_secs_f64),
        folder: arguments.output.clone(),
    };
    let finding = bisect(&arguments.trace, &options, &|step| exit::say(step)).map_err(|error| match error {
        Error::Unsupported(_) | Error::Failed(_) if arguments.git_bisect => {
            Failure { code: exit::UNTESTABLE, ..error.into() }
        }
        _ => error.into(),
    })?;
    unless_unread(if arguments.json { terminal::print_json(&finding) } else { print(&finding) })?;
    Ok(if finding.status == Status::Pass { exit::DONE } else { exit::FINDING })
}

fn print(finding: &Finding) -> io::Result<()> {
    let out = &mut io::stdout().lock();
    if let Some((frame, draw)) = finding.frame.zip(finding.draw) {
        write!(out, "frame {frame}, draw {draw}: ")?;
    }
    writeln!(out, "{}", safe(&finding.message))?;
    finding.notes.iter().try_for_each(|note| writeln!(out, "note: {}", safe(note)))?;
    writeln!(out, "\ngood: {}\nbad:  {}", safe(&finding.good.to_string()), safe(&finding.bad.to_string()))?;
    if !(finding.files.is_empty() && finding.shaders.is_empty()) {
        writeln!(out)?;
    }
    finding.files.iter().try_for_each(|(what, path)| writeln!(out, "{}: {}", what.replace('_', " "), safe(path)))?;
    for shader in &finding.shaders {
        writeln!(out, "{} shader, {}: {}", shader.stage, safe(&shader.entry_point), safe(&shader.file))?;
    }
    finding.bound.iter().try_for_each(|bound| write!(out, "\n{bound}"))
}
