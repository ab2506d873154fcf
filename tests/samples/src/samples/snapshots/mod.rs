//! Samples whose frames depend on state from before them, so that a frame cut out without that state goes wrong.

mod builds;
mod contents;
mod objects;
mod random;
mod shared;
mod signals;
mod unbound;

use super::Sample;
use super::ray_tracing::{Change, queries};
use crate::need::*;
use crate::{Need, feature};

const COMPRESSION: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.texture_compression_bc)]);
const COUNTING: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.occlusion_query_precise)]);
const PLANES: Need =
    Need::new(1, &[], &[feature!(PhysicalDeviceSamplerYcbcrConversionFeatures.sampler_ycbcr_conversion)]);
const SPARSE_ALIASES: Need = Need::new(
    1,
    &[],
    &[
        feature!(PhysicalDeviceFeatures2.features.sparse_binding),
        feature!(PhysicalDeviceFeatures2.features.sparse_residency_buffer),
        feature!(PhysicalDeviceFeatures2.features.sparse_residency_image2_d),
        feature!(PhysicalDeviceFeatures2.features.sparse_residency_aliased),
    ],
);

pub const SAMPLES: &[Sample] = &[
    Sample::new("kept-buffers", &[], contents::buffers),
    Sample::new("kept-subresources", &[], contents::subresources),
    Sample::new("kept-depth-stencil", &[], contents::depth_stencil),
    Sample::new("kept-compressed", &[COMPRESSION], contents::compressed),
    Sample::new("kept-planes", &[PLANES], contents::planes),
    Sample::new("kept-samples", &[], contents::samples),
    Sample::new("kept-without-transfer-usage", &[], contents::without_transfer_usage),
    Sample::new("kept-aliases", &[], contents::aliases),
    Sample { heavy: true, ..Sample::new("heap-wide-buffer", &[], shared::heap_wide_buffer) },
    Sample { heavy: true, ..Sample::new("shader-over-image", &[DYNAMIC_RENDERING], shared::shader_over_image) },
    Sample { heavy: true, ..Sample::new("disjoint-planes", &[PLANES], shared::disjoint_planes) },
    Sample { heavy: true, ..Sample::new("random-aliasing", &[DYNAMIC_RENDERING, SPARSE_ALIASES], random::aliasing) },
    Sample::heavy("returning-tile", &[SPARSE_ALIASES], shared::returning_tile),
    Sample::heavy("inherited-texels", &[], shared::inherited_texels),
    Sample::heavy("transfer-over-structure", &[ACCELERATION_STRUCTURE], |gpu, screen| {
        builds::overwritten(gpu, screen, false)
    }),
    Sample::heavy("shader-over-structure", &[ACCELERATION_STRUCTURE], |gpu, screen| {
        builds::overwritten(gpu, screen, true)
    }),
    Sample::new("kept-between-buffers", &[], unbound::between_buffers),
    Sample::new("kept-dedicated-linear-image", &[], unbound::dedicated_image),
    Sample::new("kept-acquired-image", &[], contents::acquired_image),
    Sample::new("kept-presented-images", &[], contents::presented_images),
    Sample::new("kept-ownership", &[ALL_QUEUES], signals::ownership),
    Sample::new("kept-signals", &[TIMELINE], signals::signals),
    Sample::new("kept-waiting-work", &[TIMELINE], signals::waiting_work),
    Sample::new("kept-queries", &[COUNTING], |gpu, screen| signals::queries(gpu, screen, false)),
    Sample {
        heavy: true,
        ..Sample::new("queries-recorded-once", &[COUNTING], |gpu, screen| signals::queries(gpu, screen, true))
    },
    Sample::new("kept-sets", &[INLINE_BLOCKS, MUTABLE, PARTIALLY_BOUND, VARIABLE_COUNT], objects::sets),
    Sample::new("kept-commands", &[], objects::commands),
    Sample::new("kept-orphans", &[], objects::orphans),
    Sample::new("kept-linked-pipeline", &[LIBRARIES], |gpu, screen| objects::linked_pipeline(gpu, screen, false)),
    // Some drivers allow this. Lavapipe and the validation layer do not, so it is kept off the list.
    Sample {
        heavy: true,
        ..Sample::new("dead-libraries", &[LIBRARIES], |gpu, screen| objects::linked_pipeline(gpu, screen, true))
    },
    Sample::new("kept-push-template", &[PUSH_DESCRIPTOR], objects::push_template),
    Sample::new("kept-structures", &[ACCELERATION_STRUCTURE, RAY_QUERY], |gpu, screen| {
        queries(gpu, screen, Change::Rebind)
    }),
    Sample { heavy: true, ..Sample::new("many-builds", &[ACCELERATION_STRUCTURE, RAY_QUERY], builds::many) },
    Sample {
        heavy: true,
        ..Sample::new(
            "builds-beside-a-submission",
            &[ACCELERATION_STRUCTURE, SYNCHRONIZATION_2, WINDOWLESS],
            builds::beside_a_submission,
        )
    },
    Sample::new("twin-textures", &[], |gpu, screen| contents::textures(gpu, screen, 3, |texture| texture / 2)),
    Sample {
        heavy: true,
        ..Sample::new("gibibyte-of-textures", &[], |gpu, screen| {
            contents::textures(gpu, screen, 128, |texture| texture)
        })
    },
];
