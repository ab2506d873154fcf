//! One module for each subcommand.

pub mod capture;
pub mod completions;
pub mod dump;
pub mod info;
pub mod install_layer;
pub mod manual;
pub mod replay;
