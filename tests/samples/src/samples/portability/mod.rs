//! Programs that take all that their device allows, so that a stricter device cannot take their calls as they are.

mod device;
mod memory;
mod newer_forms;
mod offsets;
mod precision;
mod translated;

use super::Sample;
use crate::need::*;

pub const SAMPLES: &[Sample] = &[
    Sample::new("packed-resources", &[], memory::packed_resources),
    Sample::new("aliased-buffers", &[], memory::aliased_buffers),
    Sample::new("aliased-images", &[], memory::aliased_images),
    Sample::new("inherited-memory", &[], memory::inherited_memory),
    Sample::new("many-allocations", &[], memory::many_allocations),
    Sample::new("tight-offsets", &[], offsets::reads),
    Sample::new("tight-writes", &[], |gpu, screen| offsets::writes(gpu, screen, false)),
    Sample::new("tight-pushed-writes", &[PUSH_DESCRIPTOR], |gpu, screen| offsets::writes(gpu, screen, true)),
    Sample::new("tight-draws", &[], offsets::draws),
    Sample::new("tight-update-after-bind", &[UPDATE_AFTER_BIND], offsets::update_after_bind),
    Sample::new("maintenance5-forms", &[MAINTENANCE_5], newer_forms::maintenance5),
    Sample::new("maintenance6-forms", &[MAINTENANCE_6], newer_forms::maintenance6),
    Sample::new("null-shapes", &[NULL_DESCRIPTOR], newer_forms::null_shapes),
    Sample::new("mutable-heap", &[MUTABLE], newer_forms::mutable_heap),
    Sample::new("queue-hand-over", &[ALL_QUEUES], device::queue_hand_over),
    Sample::new("queue-overtaking", &[ALL_QUEUES, TIMELINE], device::queue_overtaking),
    Sample::new("loose-pool", &[], device::loose_pool),
    Sample::new("reloaded-cache", &[], device::reloaded_cache),
    Sample::new("depth-24", &[], device::depth_24),
    precision::IDLE_OBJECTS,
    precision::BUSY_OBJECTS,
    precision::UNSEEN_SUBGROUPS,
    precision::SEEN_SUBGROUPS,
    precision::BIAS_IN_DEPTH,
    precision::COARSE_SHADING,
    precision::MULTISAMPLED_TO_SINGLE,
    precision::BLENDED_SNORM,
    translated::ZEROED,
    translated::BARE_PASS,
    translated::IDLE_FEATURES,
    Sample::heavy("any-topology", &[newer_forms::DYNAMIC_TOPOLOGY, LIBRARIES], newer_forms::any_topology),
];
