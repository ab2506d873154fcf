//! One module for each subcommand.

pub mod completions;
pub mod manual;
