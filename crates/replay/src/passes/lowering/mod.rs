//! Emulates the descriptor features, the newer commands and the small alignments that a device lacks.
//!
//! | pass | takes | gives |
//! | --- | --- | --- |
//! | [`older_commands`] | The commands of maintenance6, and update templates. | The older commands, and plain writes. |
//! | [`maintenance5`] | Its structures, commands and special values. | The older ones. |
//! | [`host_images`] | Copies to images by the host. | Commands on a queue. |
//! | [`multi_draw`] | Many draws in one command. | Single draws. |
//! | [`shader_objects`] | Compute shaders. | Pipelines. |
//! | [`rollover`] | Updates of several bindings. | One update for each. |
//! | [`mutable`] | Mutable descriptors. | One binding for each type. |
//! | [`draws`] | Pushed, null and misaligned descriptors; [`indexing`]. | Sets of its own, made for each draw that needs one. |
//!
//! [`older_commands`] runs whenever one of the last three does, so they know only one way to write or bind a set.
//! [`decisions`] says which of them run.

pub mod alignments;
pub mod bare_passes;
mod catalog;
pub mod decisions;
pub mod draws;
mod errands;
mod findings;
pub mod host_images;
mod indexing;
pub mod maintenance5;
pub mod multi_draw;
pub mod mutable;
pub mod older_commands;
pub mod rollover;
pub mod shader_objects;
mod shaders;
mod stale;
mod support;
mod writes;
pub mod zeroed_images;
mod zeros;
