//! The options of a replay.

use std::path::PathBuf;
use std::str::FromStr;

use vkreplay_formats::frames::FrameRanges;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to replay
    #[arg(value_hint = clap::ValueHint::FilePath)]
    pub(super) trace: Option<PathBuf>,
    /// The device, by index or by part of its name [default: the one most like the captured device]
    #[arg(long, value_name = "INDEX|NAME")]
    pub(super) gpu: Option<String>,
    /// Open no window, and need no display
    #[arg(long)]
    pub(super) headless: bool,
    /// Compare each frame with the hash that `capture --hash-frames` stored
    #[arg(long)]
    pub(super) verify: bool,
    /// Write these frames as screenshot_frame_N.png
    #[arg(long, value_name = "RANGES|last|all")]
    pub(super) screenshots: Option<Screenshots>,
    /// Where screenshots go [default: the current folder]
    #[arg(long, value_name = "DIR", requires = "screenshots", value_hint = clap::ValueHint::DirPath)]
    pub(super) screenshot_dir: Option<PathBuf>,
    /// Have RenderDoc capture this frame, into TRACE_frame_N.rdc
    #[arg(long, value_name = "FRAME")]
    pub(super) renderdoc: Option<u64>,
    /// Play the frames N times, each pass from the same state
    #[arg(long = "loop", value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) loops: u32,
    /// Wait for the device after each submission, so that a hang or a lost device names it and the last draws
    #[arg(long)]
    pub(super) sync: bool,
    /// Record command buffers and compile pipelines on N threads [default: several where that is faster]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub(super) threads: Option<u8>,
    /// Refuse the trace rather than adapt it to this device
    #[arg(long)]
    pub(super) strict: bool,
    /// Translate device addresses even where the driver could give the captured ones again
    #[arg(long)]
    pub(super) relocate: bool,
    /// Read descriptors back after each shader that stores through a pointer, wherever it got the address
    #[arg(long)]
    pub(super) follow_stores: bool,
    /// Give the driver vkreplay's name, not the program's, so that its workarounds for that program do not apply
    #[arg(long)]
    pub(super) anonymous: bool,
    /// List every adaptation in the summary
    #[arg(short, long)]
    pub(super) verbose: bool,
    #[command(flatten)]
    pub(super) edited: crate::commands::shaders::Edited,
    /// Print the summary as JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Clone)]
pub enum Screenshots {
    All,
    Last,
    Frames(FrameRanges),
}

impl FromStr for Screenshots {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "all" => Ok(Self::All),
            "last" => Ok(Self::Last),
            _ => text.parse().map(Self::Frames),
        }
    }
}
