//! Commands that take device addresses in place of buffers, and maintenance11.

mod draws;
mod maintenance11;
mod transfers;

use super::descriptor_buffers::moved;
use super::{Sample, ray_tracing};
use crate::need::{ACCELERATION_STRUCTURE, ADDRESSES, DESCRIPTOR_BUFFER, MESH, RAY_QUERY, SYNCHRONIZATION_2};
use crate::newer::address_commands::{INDIRECT_COPIES, NAME};
use crate::*;
use ash::ext;

const fn newer(extensions: &'static [&'static std::ffi::CStr], features: &'static [Feature]) -> Need {
    Need { mesa_26: true, ..Need::new(3, extensions, features) }
}

const BY_ADDRESS: Need = newer(&[NAME], &[Feature::nth("deviceAddressCommands", 1000318006, 0)]);
const INDIRECT: Need = newer(
    &[INDIRECT_COPIES],
    &[Feature::nth("indirectMemoryCopy", 1000549000, 0), Feature::nth("indirectMemoryToImageCopy", 1000549000, 1)],
);
const MAINTENANCE_11: Need = newer(&[c"VK_KHR_maintenance11"], &[Feature::nth("maintenance11", 1000657000, 0)]);
const PRECISE: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.occlusion_query_precise)]);
const COUNTS: Need = Need::new(
    1,
    &[ash::khr::draw_indirect_count::NAME],
    &[feature!(PhysicalDeviceFeatures2.features.multi_draw_indirect)],
);
const CONDITIONAL: Need = Need::new(
    1,
    &[ext::conditional_rendering::NAME],
    &[feature!(PhysicalDeviceConditionalRenderingFeaturesEXT.conditional_rendering)],
);
const FEEDBACK: Need = Need::new(
    1,
    &[ext::transform_feedback::NAME],
    &[feature!(PhysicalDeviceTransformFeedbackFeaturesEXT.transform_feedback)],
);

pub const SAMPLES: &[Sample] = &[
    Sample::new("by-address-transfers", &[BY_ADDRESS, ADDRESSES, SYNCHRONIZATION_2, PRECISE], transfers::direct),
    Sample::new("by-address-draws", &[BY_ADDRESS, ADDRESSES, COUNTS, CONDITIONAL], draws::indirect),
    Sample::new("by-address-feedback", &[BY_ADDRESS, ADDRESSES, FEEDBACK], draws::feedback),
    Sample::new("by-address-mesh", &[BY_ADDRESS, ADDRESSES, COUNTS, MESH], draws::meshes),
    Sample::new("by-address-structures", &[BY_ADDRESS, ACCELERATION_STRUCTURE, RAY_QUERY], ray_tracing::at_addresses),
    Sample::new("by-address-descriptors", &[BY_ADDRESS, DESCRIPTOR_BUFFER], moved::by_address_commands),
    Sample::new("indirect-copies", &[INDIRECT, ADDRESSES], transfers::indirect),
    Sample::new("maintenance11", &[MAINTENANCE_11], maintenance11::single_layer),
];
