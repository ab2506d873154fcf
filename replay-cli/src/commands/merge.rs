//! `vkreplay merge`.

use std::path::PathBuf;

use super::test::{Outputs, print_case};
use crate::exit::Outcome;

#[derive(clap::Args)]
pub struct Arguments {
    /// The report folder of each shard, or what it printed with --json
    #[arg(required = true, value_name = "SHARD")]
    shards: Vec<PathBuf>,
    #[command(flatten)]
    outputs: Outputs,
}

pub fn run(Arguments { shards, outputs }: &Arguments) -> Outcome {
    outputs.spare(shards)?;
    let report = outputs.report()?;
    let results = vkreplay_runner::merge(shards, report.as_ref())?;
    if !outputs.json {
        results.traces.iter().for_each(print_case);
    }
    outputs.finish(&results, report.as_ref())
}
