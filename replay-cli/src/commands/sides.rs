//! The options of the commands that compare two environments.

use std::path::Path;
use std::time::Duration;

use vkreplay_debugger::Frames;
use vkreplay_debugger::bisect::{Options, Side};

use super::shaders::Edited;
use super::test::{Tolerance, seconds};
use crate::exit::Failure;
use crate::input::Input;

#[derive(clap::Args)]
pub struct Environments {
    /// Variables for the side that is right, such as VK_DRIVER_FILES=old.json
    #[arg(long, value_name = "VAR=VALUE", num_args = 1.., value_parser = variable)]
    good: Vec<(String, String)>,
    /// Variables for the side that is in doubt
    #[arg(long, value_name = "VAR=VALUE", num_args = 1.., value_parser = variable)]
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
    pub frames: Frames,
    /// The time limit of each replay, in seconds [default: 300; a hang is given up on sooner]
    #[arg(long, value_name = "S", value_parser = seconds)]
    timeout: Option<f64>,
    #[command(flatten)]
    edited: Edited,
}

#[derive(clap::Args)]
pub struct Sides {
    #[command(flatten)]
    pub environments: Environments,
    #[command(flatten)]
    tolerance: Tolerance,
}

fn variable(text: &str) -> Result<(String, String), String> {
    let parts = text.split_once('=').filter(|(name, _)| !name.is_empty());
    parts
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write VAR=VALUE, and name the trace first".to_owned())
}

impl Environments {
    pub fn are_given(&self) -> bool {
        !(self.good.is_empty() && self.bad.is_empty()) || self.good_gpu.is_some() || self.bad_gpu.is_some()
    }

    /// The good side, then the bad one.
    pub fn both(&self, trace: &Path) -> Result<[Side; 2], Failure> {
        self.edited.for_trace(&Input::open(trace)?)?;
        let shared = self.edited.environment()?;
        Ok([(&self.good, &self.good_gpu), (&self.bad, &self.bad_gpu)].map(|(env, gpu)| Side {
            env: shared.clone().into_iter().chain(env.iter().cloned()).collect(),
            gpu: gpu.clone().or(self.gpu.clone()),
        }))
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.timeout.map(Duration::from_secs_f64)
    }
}

impl Sides {
    pub fn options(&self, trace: &Path, folder: &Path) -> Result<Options, Failure> {
        let [good, bad] = self.environments.both(trace)?;
        Ok(Options {
            good,
            bad,
            frames: self.environments.frames.clone(),
            tolerance: vkreplay_debugger::Tolerance {
                distance: self.tolerance.tolerance.unwrap_or_default(),
                outliers: self.tolerance.outliers.unwrap_or_default(),
            },
            timeout: self.environments.timeout(),
            folder: folder.to_owned(),
        })
    }
}
