//! The `vkreplay` command.
//!
//! # Design
//!
//! This crate is thin: it parses arguments, calls the library crates and prints. Each subcommand is one file under
//! `commands`, with its `Arguments` and a `run` that gives an [`Outcome`]. Results go to standard output and messages
//! to standard error; [`exit`] holds the exit codes.

mod commands;
mod exit;
mod help;
mod input;
mod layer;
mod needs;
mod output;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::exit::Outcome;

/// Captures a program's Vulkan calls and replays them, frame for frame.
#[derive(Parser)]
#[command(name = "vkreplay", version, args_conflicts_with_subcommands = true, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    replay: commands::replay::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// Find the first draw whose output differs between two drivers or environments
    Bisect(commands::bisect::Arguments),
    /// Run a program and record its Vulkan calls
    Capture(commands::capture::Arguments),
    /// Find misuse of descriptors in a trace
    Check(commands::check::Arguments),
    /// Print a completion script for a shell
    Completions(commands::completions::Arguments),
    /// Show what each bound descriptor points to at a draw
    Descriptors(commands::descriptors::Arguments),
    /// Check the loader, drivers, layer and memory tracking of this machine
    Doctor(commands::doctor::Arguments),
    /// List the passes and draws of a frame, with the numbers that the other commands take
    Draws(commands::draws::Arguments),
    /// Print a trace's calls with their arguments
    Dump(commands::dump::Arguments),
    /// Write what a draw read and wrote, or each pass of a frame, as pictures, bytes and a page
    Extract(commands::extract::Arguments),
    /// Show which draws, clears and copies changed a pixel
    Pixel(commands::pixel::Arguments),
    /// Time passes, draws and shaders on the device, or compare two environments
    Profile(commands::profile::Arguments),
    /// Replay a trace; `vkreplay TRACE` does the same
    Replay(commands::replay::Arguments),
    /// Cut a trace down to the one draw that shows a difference, a crash or a hang
    Reduce(commands::reduce::Arguments),
    /// Write each shader of a trace as HASH.spv
    Shaders(commands::shaders::Arguments),
    /// Describe a trace
    Info(commands::info::Arguments),
    /// Install the capture layer, so that VKREPLAY_CAPTURE=1 captures any program
    InstallLayer(commands::install_layer::Arguments),
    /// Print the manual page
    Manual,
    /// Join the results of a test run's shards into one report
    Merge(commands::merge::Arguments),
    /// Save what is sound of a damaged or cut-off trace into a new file
    Repair(commands::repair::Arguments),
    /// Cut frames out of a trace, into one that stands alone
    Trim(commands::trim::Arguments),
    /// Write gfxrecon-replay and gfxrecon-info, so that existing trace runners drive vkreplay
    Shims(commands::shims::Arguments),
    /// Replay a folder or a suite of traces, and compare the frames with baselines
    Test(commands::test::Arguments),
    #[command(name = vkreplay_runner::shims::COMMAND, hide = true)]
    Shim(commands::shims::Call),
    #[command(name = vkreplay_runner::WORKER_COMMAND, hide = true)]
    Worker(commands::worker::Arguments),
}

fn run(cli: Cli) -> Outcome {
    match cli.command {
        Some(Command::Bisect(arguments)) => commands::bisect::run(&arguments),
        Some(Command::Capture(arguments)) => commands::capture::run(&arguments),
        Some(Command::Check(arguments)) => commands::check::run(&arguments),
        Some(Command::Completions(arguments)) => commands::completions::run(&arguments, command()),
        Some(Command::Descriptors(arguments)) => commands::descriptors::run(&arguments),
        Some(Command::Doctor(arguments)) => commands::doctor::run(&arguments),
        Some(Command::Dump(arguments)) => commands::dump::run(&arguments),
        Some(Command::Draws(arguments)) => commands::draws::run(&arguments),
        Some(Command::Extract(arguments)) => commands::extract::run(&arguments),
        Some(Command::Pixel(arguments)) => commands::pixel::run(&arguments),
        Some(Command::Profile(arguments)) => commands::profile::run(&arguments),
        Some(Command::Replay(arguments)) => commands::replay::run(&arguments),
        Some(Command::Reduce(arguments)) => commands::reduce::run(&arguments),
        Some(Command::Shaders(arguments)) => commands::shaders::run(&arguments),
        Some(Command::Info(arguments)) => commands::info::run(&arguments),
        Some(Command::InstallLayer(arguments)) => commands::install_layer::run(&arguments),
        Some(Command::Manual) => commands::manual::run(command()),
        Some(Command::Merge(arguments)) => commands::merge::run(&arguments),
        Some(Command::Repair(arguments)) => commands::repair::run(&arguments),
        Some(Command::Trim(arguments)) => commands::trim::run(&arguments),
        Some(Command::Shims(arguments)) => commands::shims::run(&arguments),
        Some(Command::Test(arguments)) => commands::test::run(&arguments),
        Some(Command::Shim(call)) => commands::shims::stand_in(&call),
        Some(Command::Worker(arguments)) => commands::worker::run(&arguments),
        None => commands::replay::run(&cli.replay),
    }
}

fn command() -> clap::Command {
    help::complete(Cli::command())
}

fn main() -> ExitCode {
    exit::guard(|| {
        let words = Vec::from_iter(std::env::args_os());
        help::catch_slip(&words)?;
        run(Cli::from_arg_matches(&command().get_matches_from(words)).unwrap_or_else(|error| error.exit()))
    })
}
