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

use crate::Result;
use crate::device::DevicePlan;

const MAINTENANCE_6: &str = "VK_KHR_maintenance6";
const MUTABLE: &str = "VK_EXT_mutable_descriptor_type";
const PUSH: &str = "VK_KHR_push_descriptor";
/// What [`decide`] found in the trace, noted in the plan for [`draws`].
const NULLS: &str = "null descriptors";
const OFFSETS: &str = "descriptor offsets";
const TWINS: &str = "buffers that share memory";
const STALE: &str = "descriptors of objects that are gone";

/// Whether the program could use a feature that the device does not have.
fn lacks(plan: &DevicePlan<'_>, feature: &str) -> bool {
    plan.fit.needs.enabled_features.contains(feature) && !plan.fit.offer.has_feature(feature)
}

/// Notes in the plan all that is to be lowered.
fn decide(plan: &mut DevicePlan<'_>) -> Result<()> {
    let is_unmet = |plan: &DevicePlan<'_>, extension: &str| {
        let mut unmet = plan.fit.needs.abilities.iter().filter(|need| !need.is_met(&plan.fit.offer));
        unmet.any(|need| need.any_of.iter().any(|ability| ability.name() == extension))
    };
    if lacks(plan, "maintenance6") || is_unmet(plan, MAINTENANCE_6) {
        plan.disable(MAINTENANCE_6);
    }
    if lacks(plan, "dynamicPipelineLayout") {
        plan.disable(MAINTENANCE_6);
        plan.lower("dynamicPipelineLayout");
        plan.lower("VkPipelineLayoutCreateInfo");
    }
    if lacks(plan, "mutableDescriptorType") {
        plan.disable(MUTABLE);
        plan.disable("VK_VALVE_mutable_descriptor_type");
    }
    let pushes = plan.fit.needs.limits.get("maxPushDescriptors").copied().unwrap_or(0);
    let pushes_too_many = plan.fit.offer.property("maxPushDescriptors").is_some_and(|most| pushes as f64 > most);
    if is_unmet(plan, PUSH) || pushes_too_many && !plan.enables("VK_EXT_descriptor_buffer") {
        plan.disable(PUSH);
        plan.lower("maxPushDescriptors");
    }
    indexing::decide(plan);
    let may_be_stale = plan.fit.needs.used.contains("vkAllocateDescriptorSets") && !plan.is_same_device();
    if may_be_stale && !plan.fit.offer.has_feature(indexing::PARTIALLY_BOUND) && stale::occurs(plan.trace) {
        plan.lower(STALE);
    }
    super::memory::lower_sparse_binding(plan);
    survey::run(plan)
}
