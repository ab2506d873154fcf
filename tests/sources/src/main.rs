//! Prints the cycles of imports in the crates whose folders are given.

use std::path::Path;
use std::process::ExitCode;

use vkreplay_sources::{Sources, imports};

fn main() -> ExitCode {
    let mut code = ExitCode::SUCCESS;
    for folder in std::env::args().skip(1) {
        for cycle in imports::cycles(&Sources::of_crate(Path::new(&folder))) {
            println!("{folder}: {cycle}");
            code = ExitCode::FAILURE;
        }
    }
    code
}
