//! `vkreplay capture`: runs a program under the layer that this binary carries.

mod child;
pub mod environment;
mod idle;
mod traces;
mod width;

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use vkreplay_formats::frames::FrameRanges;
use vkreplay_profile::Profile;

use self::traces::{Reach, Traces};
use crate::exit::{self, Failure, Outcome};
use crate::layer::{self, variable};
use crate::terminal::shown;

const FRAME_ENDS: [&str; 2] = ["present", "submit"];

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace's file, or a folder for it [default: PROGRAM-DATE-TIME.bin]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only these frames, such as 300, 300-310 or 5,300-310; each range gets a file
    #[arg(long, value_name = "RANGES", value_parser = frame_ranges)]
    frames: Option<String>,
    /// Capture when a key such as F12 is pressed, or with file:PATH when that file appears
    #[arg(long, value_name = "KEY|file:PATH")]
    trigger: Option<OsString>,
    /// How many frames each trigger captures [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// What ends a frame: with `submit` each queue submission does too [default: present]
    #[arg(long, value_name = "WHEN", value_parser = FRAME_ENDS)]
    frame_end: Option<String>,
    /// Store a hash of each presented picture, for --verify
    #[arg(long)]
    hash_frames: bool,
    /// Show the program only what this device has too: the output of `vulkaninfo --json` there, `portable` or `desktop`
    #[arg(long = "for", value_name = "PROFILE")]
    target: Option<OsString>,
    /// Capture only the executable of this name, among a launcher's many
    #[arg(long, value_name = "NAME")]
    process: Option<OsString>,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

fn frame_ranges(text: &str) -> Result<String, String> {
    text.parse::<FrameRanges>().map(|_| text.to_owned())
}

/// The program may change its folder before the layer reads a path.
fn absolute(path: impl AsRef<Path>) -> PathBuf {
    path::absolute(&path).unwrap_or_else(|_| path.as_ref().into())
}

impl Arguments {
    /// The layer's variables. An option comes before the variable that stands for it.
    fn settings(&self, output: &Path) -> Result<Vec<(&'static str, Option<OsString>)>, Failure> {
        let trigger = self.trigger.clone().or_else(|| variable("VKREPLAY_TRIGGER"));
        if self.count.is_some() && trigger.is_none() {
            return Err(Failure::usage("--count says how many frames a trigger captures; add --trigger"));
        }
        let trigger = trigger.map(|trigger| match trigger.as_bytes().strip_prefix(b"file:") {
            Some(path) => OsString::from_iter(["file:".as_ref(), absolute(OsStr::from_bytes(path)).as_os_str()]),
            None => trigger,
        });
        let target = self.target.clone().or_else(|| variable("VKREPLAY_FOR"));
        if let Some(target) = &target {
            Profile::load(target).map_err(Failure::usage)?;
        }
        Ok(vec![
            ("VKREPLAY_OUTPUT", Some(output.into())),
            ("VKREPLAY_FRAMES", self.frames.clone().map(Into::into)),
            ("VKREPLAY_TRIGGER", trigger),
            ("VKREPLAY_COUNT", self.count.map(|count| count.to_string().into())),
            ("VKREPLAY_FRAME_END", self.frame_end.clone().map(Into::into)),
            ("VKREPLAY_HASH_FRAMES", self.hash_frames.then(|| "1".into())),
            (
                "VKREPLAY_FOR",
                target.map(|name| if Profile::built_in(&name).is_some() { name } else { absolute(name).into() }),
            ),
            ("VKREPLAY_PROCESS", self.process.clone()),
        ])
    }

    /// Why a run has left no trace.
    fn cause(&self, reach: Reach) -> String {
        let is_set = |given: bool, name| given || variable(name).is_some();
        let has_trigger = is_set(self.trigger.is_some(), "VKREPLAY_TRIGGER");
        let frame_end = self.frame_end.clone().map(OsString::from).or_else(|| variable("VKREPLAY_FRAME_END"));
        let advice = match frame_end.is_some_and(|it| it == "submit") {
            true => "",
            false => "; if it never presents, add --frame-end submit",
        };
        match reach {
            Reach::Nowhere => "the layer was never loaded: the program made no Vulkan instance, or its loader did not \
                               find the layer; if it uses Vulkan, run `vkreplay doctor`"
                .into(),
            Reach::OtherProcesses => "the layer was loaded, but no process had the name given to --process".into(),
            Reach::Failed => "the capture stopped, for the reason above".into(),
            Reach::Loaded if has_trigger => format!("the trigger did not fire while the program ended frames{advice}"),
            Reach::Loaded if is_set(self.frames.is_some(), "VKREPLAY_FRAMES") => {
                format!("the program did not reach the frames asked for{advice}")
            }
            Reach::Loaded => "the layer was loaded, but the program submitted no Vulkan work".into(),
        }
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    let output = arguments.output.clone().or_else(|| variable("VKREPLAY_OUTPUT").map(Into::into));
    let output = absolute(output.unwrap_or(".".into()));
    let (program, program_arguments) = arguments.command.split_first().ok_or(Failure::usage("name a program"))?;
    let mut command = Command::new(program);
    command.args(program_arguments);
    command.envs(arguments.settings(&output)?.into_iter().filter_map(|(name, value)| Some((name, value?))));
    check_output(&output, program.as_ref())?;
    let libraries = layer::libraries().map_err(Failure::usage)?;
    let unpacked = environment::load_layer(&mut command, &libraries)?;
    let if_32_bit = width::warn(program.as_ref(), &libraries);
    let mut traces = Traces::watch(&output, &mut command)?;

    let status =
        child::run(&mut command, || traces.read_news()).map_err(|error| cannot_start(program.as_ref(), &error))?;
    if traces.finish(child::crashed(status)) == 0 {
        exit::say(format_args!("no trace was written: {}", arguments.cause(traces.reach)));
        if_32_bit.into_iter().filter(|_| traces.reach < Reach::Loaded).for_each(exit::say);
    }
    drop(unpacked);
    Ok(child::end_alike(status))
}

/// Finds out now, and not after an hour's play, that the trace cannot be written.
fn check_output(output: &Path, program: &Path) -> Result<(), Failure> {
    let refuse = |cause: &dyn std::fmt::Display| {
        Failure::usage(format_args!("cannot write {} ({cause}); give -o a file in a writable folder", shown(output)))
    };
    let is_program =
        |path: PathBuf| program.components().count() > 1 && program.canonicalize().is_ok_and(|it| it == path);
    if output.canonicalize().is_ok_and(is_program) {
        return Err(refuse(&"it is the program"));
    }
    let folder = match output.metadata() {
        Ok(found) if found.is_dir() => output.into(),
        Ok(found) if !found.is_file() => return Ok(()),
        _ if output.as_os_str().as_bytes().ends_with(b"/") => output.into(),
        _ => output.with_file_name(""),
    };
    tempfile::tempfile_in(folder).map(drop).map_err(|error| refuse(&error.kind()))
}

fn cannot_start(program: &Path, error: &io::Error) -> Failure {
    let advice = match error.kind() {
        io::ErrorKind::NotFound if program.is_file() && program.components().count() == 1 => {
            "put ./ before the name of a program in this folder"
        }
        io::ErrorKind::NotFound => "check its name, or give its whole path",
        _ => "check that it is an executable for this machine",
    };
    Failure::usage(format_args!("cannot start {}: {error}; {advice}", shown(program)))
}
