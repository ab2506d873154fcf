//! One module for each subcommand.

pub mod capture;
pub mod check;
pub mod completions;
pub mod descriptors;
pub mod doctor;
pub mod dump;
pub mod info;
pub mod install_layer;
pub mod manual;
pub mod repair;
pub mod replay;
pub mod trim;
