//! Runs a program as if its kernel or its container allowed less.
//!
//! `vkreplay-confined WAY PROGRAM ARGS…`, where `WAY` is one of:
//! - `unprivileged`: `userfaultfd` is told only of faults in user mode.
//! - `container`: there is no `userfaultfd`.
//! - `old-kernel`: nor is there `PAGEMAP_SCAN`.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use vkreplay_samples::confine::{Way, confine};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().collect();
    let way = match arguments.get(1).filter(|_| arguments.len() > 2).map(String::as_str) {
        Some("unprivileged") => Way::Unprivileged,
        Some("container") => Way::Container,
        Some("old-kernel") => Way::OldKernel,
        _ => {
            eprintln!("usage: vkreplay-confined unprivileged|container|old-kernel PROGRAM ARGS…");
            return ExitCode::from(2);
        }
    };
    confine(way);
    eprintln!("vkreplay-confined: {}", Command::new(&arguments[2]).args(&arguments[3..]).exec());
    ExitCode::FAILURE
}
