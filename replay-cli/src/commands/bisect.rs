//! `vkreplay bisect`.

use std::io::{self, Write};
use std::path::PathBuf;

use vkreplay_debugger::bisect::{Finding, bisect};
use vkreplay_debugger::{Error, Status};
use vkreplay_model::text::safe;

use super::sides::Sides;
use super::test::unless_unread;
use crate::exit::{self, Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to replay
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    #[command(flatten)]
    sides: Sides,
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

pub fn run(arguments: &Arguments) -> Outcome {
    if !arguments.sides.environments.are_given() {
        return Err(Failure::usage("say how the two sides differ, such as with --bad VK_DRIVER_FILES=new.json"));
    }
    let options = arguments.sides.options(&arguments.trace, &arguments.output)?;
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
