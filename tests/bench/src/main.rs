//! Measures vkreplay beside GFXReconstruct on the null driver, which does no work and so shows each tool's own cost.
//!
//! The binary is both the runner and, with `--native`, the program that the runner has each tool capture. Every figure
//! is of a whole process, measured from outside. Runs alternate between the tools, so that a change in the machine's
//! load falls on both.

mod decode;
mod games;
mod measure;
mod report;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use workload::{Result, Workload};

/// Measures vkreplay beside GFXReconstruct on the null driver
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// What to measure [default: all]
    workloads: Vec<Workload>,
    /// Report the median of this many runs
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Frames in each run
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    frames: u32,
    /// The size of the set in the bindless workload
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    descriptors: u32,
    /// Measure the frame rates of neverball and glmark2 on lavapipe instead
    #[arg(long, conflicts_with_all = ["workloads", "native"])]
    games: bool,
    /// How vkreplay tracks mapped memory
    #[arg(long, default_value = "auto", value_parser = ["auto", "shadow", "compare"])]
    memory_tracking: String,
    /// Leave GFXReconstruct out
    #[arg(long)]
    no_peer: bool,
    /// Measure nothing: run the workloads in this process, on whichever driver is set, and print the number of calls
    #[arg(long)]
    native: bool,
    /// Measure nothing: decode this trace without a driver, and print the number of calls
    #[arg(long, exclusive = true, value_name = "TRACE")]
    decode: Option<PathBuf>,
}

fn run(options: &Options) -> Result<()> {
    if let Some(trace) = &options.decode {
        println!("{}", decode::decode(trace)?);
        return Ok(());
    }
    if options.games {
        games::print(options);
        return Ok(());
    }
    let workloads = if options.workloads.is_empty() { Workload::value_variants() } else { &options.workloads };
    for &workload in workloads {
        if options.native {
            println!("{}", workload.run(options.frames, options.descriptors)?);
        } else {
            report::print(workload, options, &measure::measure(workload, options)?);
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let outcome = run(&Options::parse()).inspect_err(|error| eprintln!("vkreplay-bench: {error}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
