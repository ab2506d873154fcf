//! The environment variables that steer a capture.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;

use vkreplay_formats::Command;
use vkreplay_profile::Profile;

use crate::program;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tracking {
    /// The kernel tells which pages the program wrote.
    #[default]
    Auto,
    /// As `Auto`, and large ranges are read back on demand even where system calls then cannot use them.
    Demand,
    /// No help from the kernel.
    Compare,
}

#[derive(Debug, Default)]
pub struct Settings {
    /// The file name of this process's program.
    pub program: String,
    pub output: Option<PathBuf>,
    /// Where `vkreplay capture` learns which files were made.
    pub report: Option<PathBuf>,
    pub hash_frames: bool,
    /// Whether each `vkQueueSubmit` ends a frame, as a present does.
    pub submits_end_frames: bool,
    pub tracking: Tracking,
    /// The command that a debug build panics at, for the test of what follows from that.
    pub planted_panic: Option<Command>,
    /// The device that the trace must replay on too.
    pub target: Option<Profile>,
}

/// A variable that is set to something.
pub fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// A variable as text, without the spaces around it.
pub fn text(name: &str) -> Option<String> {
    variable(name).map(|value| value.to_string_lossy().trim().to_owned())
}

/// Set under `vkreplay capture`, also in a process that is not captured.
pub fn report_path() -> Option<PathBuf> {
    variable("VKREPLAY_REPORT").map(PathBuf::from)
}

fn switch(name: &str) -> Result<bool, String> {
    match text(name).map(|value| value.to_lowercase()).as_deref() {
        None | Some("0" | "false" | "no" | "off") => Ok(false),
        Some("1" | "true" | "yes" | "on") => Ok(true),
        Some(other) => Err(format!("{name} is {other:?}; set it to 1 or 0")),
    }
}

impl Settings {
    /// `None` if the user wants another process captured.
    pub fn read() -> Result<Option<Self>, String> {
        let names = program::names();
        let wanted = variable("VKREPLAY_PROCESS").map(|path| program::base_name(&path.to_string_lossy()).to_owned());
        if wanted.is_some_and(|wanted| !names.contains(&wanted)) {
            return Ok(None);
        }
        let tracking = match text("VKREPLAY_MEMORY_TRACKING").as_deref() {
            None | Some("auto" | "shadow") => Tracking::Auto,
            Some("demand") => Tracking::Demand,
            Some("compare") => Tracking::Compare,
            Some(other) => {
                return Err(format!("VKREPLAY_MEMORY_TRACKING is {other:?}; use auto, shadow or compare, or demand"));
            }
        };
        let submits_end_frames = match text("VKREPLAY_FRAME_END").as_deref() {
            None | Some("present") => false,
            Some("submit") => true,
            Some(other) => return Err(format!("VKREPLAY_FRAME_END is {other:?}; use present or submit")),
        };
        Ok(Some(Self {
            program: names.into_iter().next().unwrap_or("program".into()),
            output: variable("VKREPLAY_OUTPUT").map(PathBuf::from),
            report: report_path(),
            hash_frames: switch("VKREPLAY_HASH_FRAMES")?,
            submits_end_frames,
            tracking,
            planted_panic: text("VKREPLAY_TEST_PANIC").and_then(|name| Command::named(&name)),
            target: variable("VKREPLAY_FOR")
                .map(|name| Profile::load(&name))
                .transpose()
                .map_err(|it| it.to_string())?,
        }))
    }
}
