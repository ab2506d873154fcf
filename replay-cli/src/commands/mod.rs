//! One module for each subcommand.

pub mod completions;
pub mod dump;
pub mod info;
pub mod manual;
pub mod replay;
