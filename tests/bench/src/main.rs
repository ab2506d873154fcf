//! Measures vkreplay beside GFXReconstruct: on the null driver, which does no work and so shows each tool's own cost,
//! and on real drivers with the load of a game.
//!
//! The binary is both the runner and, with `--native`, the program that the runner has each tool capture. On the null
//! driver every figure is of a whole process, measured from outside. Runs alternate between the tools, so that a change
//! in the machine's load falls on both.

mod decode;
mod games;
mod loading;
mod measure;
mod report;
mod steady;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use workload::{Result, Workload};

const FRAMES: u32 = 300;

/// Measures vkreplay beside GFXReconstruct
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// What to measure [default: all]
    workloads: Vec<Workload>,
    /// Report the median of this many runs
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Frames in each run [default: 300; 1,000 for dxvk, and 20 read-backs]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    frames: Option<u32>,
    /// How much the engine workload maps; several sizes are measured in turn
    #[arg(long, value_name = "MIB,...", default_value = "1024", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(64..=65_536))]
    mapped: Vec<u32>,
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
    /// or what a frame of engine costs
    #[arg(long)]
    native: bool,
    /// Measure nothing: decode this trace without a driver, and print the number of calls
    #[arg(long, exclusive = true, value_name = "TRACE")]
    decode: Option<PathBuf>,
}

impl Options {
    fn frames_of(&self, workload: Workload) -> u32 {
        self.frames.unwrap_or(match workload {
            // Wine counts CPU time in steps of 10 ms.
            Workload::Dxvk => 1000,
            Workload::Readback => 20,
            _ => FRAMES,
        })
    }

    /// The end of each table's title.
    fn conditions(&self) -> String {
        let warning = if cfg!(debug_assertions) { ", NOT a release build" } else { "" };
        format!("memory tracking {}, medians of {} runs{warning}", self.memory_tracking, self.runs)
    }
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
    let mut workloads = options.workloads.clone();
    if workloads.is_empty() {
        workloads.extend(Workload::value_variants().iter().filter(|it| !options.native || it.is_for_null_driver()));
    }
    for workload in workloads {
        if options.native {
            println!("{}", workload.run(options)?);
        } else if workload == Workload::Pipelines {
            loading::measure_and_print(options)?;
        } else if workload.is_for_null_driver() {
            report::print(workload, options, &measure::measure(workload, options)?);
        } else {
            steady::measure_and_print(workload, options)?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    let outcome = run(&Options::parse()).inspect_err(|error| eprintln!("vkreplay-bench: {error}"));
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
