//! Stands in for the descriptor features, the newer forms of calls and the alignments that a device lacks.
//!
//! | pass | takes | gives |
//! | --- | --- | --- |
//! | [`forms`] | The commands of maintenance6, and update templates. | The older commands, and plain writes. |
//! | [`maintenance5`] | Its structures, commands and special values. | The older ones. |
//! | [`host_images`] | Copies to images by the host. | Commands on a queue. |
//! | [`multi_draw`] | Many draws in one command. | Single draws. |
//! | [`shader_objects`] | Compute shaders. | Pipelines. |
//! | [`rollover`] | Updates of several bindings. | One update for each. |
//! | [`mutable`] | Mutable descriptors. | One binding for each type. |
//! | [`draws`] | Pushed, null and misaligned descriptors; [`indexing`]. | Sets of its own, made for each draw that needs one. |
//!
//! [`forms`] runs whenever one of the last three does, so they know only one way to write or bind a set.

mod catalog;
pub mod decisions;
pub mod draws;
pub mod forms;
pub mod host_images;
mod indexing;
pub mod maintenance5;
pub mod multi_draw;
pub mod mutable;
mod pipelines;
pub mod rollover;
pub mod shader_objects;
mod shaders;
mod stale;
pub(super) mod survey;
mod zeros;

use crate::device::DevicePlan;

const MAINTENANCE_6: &str = "VK_KHR_maintenance6";

/// Whether the program could use a feature that the device does not have.
fn lacks(plan: &DevicePlan<'_>, feature: &str) -> bool {
    plan.fit.needs.enabled_features.contains(feature) && !plan.fit.offer.has_feature(feature)
}
