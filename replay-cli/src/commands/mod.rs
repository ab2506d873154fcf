//! One module for each subcommand.

pub mod bisect;
pub mod capture;
pub mod check;
pub mod completions;
pub mod descriptors;
pub mod doctor;
pub mod draws;
pub mod dump;
pub mod extract;
pub mod info;
pub mod install_layer;
pub mod manual;
pub mod merge;
pub mod pixel;
pub mod profile;
pub mod reduce;
pub mod repair;
pub mod replay;
pub mod shaders;
pub mod shims;
pub mod sides;
pub mod test;
pub mod trim;
pub mod worker;
