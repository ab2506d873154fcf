//! Device-generated commands. What their streams lead to, nothing else names.

mod dispatches;
mod draws;
mod rays;

use super::Sample;
use super::streams::Route;
use crate::need::{
    ACCELERATION_STRUCTURE, DESCRIPTOR_HEAP, DYNAMIC_RENDERING, GENERATED_COMMANDS as GENERATED, MESH, RAY_PIPELINE,
};
use crate::*;
use dispatches::Members;
use draws::{Way, bound};

const SHADER_OBJECTS: Need =
    Need::new(3, &[ash::ext::shader_object::NAME], &[feature!(PhysicalDeviceShaderObjectFeaturesEXT.shader_object)]);
const SEVERAL_DRAWS: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.multi_draw_indirect)]);
const RAY_MAINTENANCE: Need = Need::new(
    2,
    &[ash::khr::ray_tracing_maintenance1::NAME],
    &[feature!(PhysicalDeviceRayTracingMaintenance1FeaturesKHR.ray_tracing_maintenance1)],
);
const RAYS: &[Need] = &[GENERATED, ACCELERATION_STRUCTURE, RAY_PIPELINE, RAY_MAINTENANCE];

pub const SAMPLES: &[Sample] = &[
    Sample::new("dgc-from-host", &[GENERATED], |gpu, screen| bound(gpu, screen, Route::Host, Way::Plain)),
    Sample::new("dgc-recorded-once", &[GENERATED], |gpu, screen| bound(gpu, screen, Route::Transfer, Way::Once)),
    Sample::new("dgc-preprocessed", &[GENERATED], |gpu, screen| bound(gpu, screen, Route::Shader, Way::Preprocessed)),
    Sample::new("dgc-preprocessed-apart", &[GENERATED], |gpu, screen| bound(gpu, screen, Route::Host, Way::Apart)),
    Sample::new("dgc-resumed-pass", &[GENERATED, DYNAMIC_RENDERING], |gpu, screen| {
        bound(gpu, screen, Route::Shader, Way::Resumed)
    }),
    Sample::new("dgc-draw-counts", &[GENERATED, SEVERAL_DRAWS], draws::counted),
    Sample::new("dgc-mesh", &[GENERATED, MESH], draws::meshes),
    Sample::new("dgc-pushed-addresses", &[GENERATED], dispatches::pushed),
    Sample::new("dgc-pipeline-set", &[GENERATED], |gpu, screen| dispatches::chosen(gpu, screen, Members::Pipelines)),
    Sample::new("dgc-shader-set", &[GENERATED, SHADER_OBJECTS], |gpu, screen| {
        dispatches::chosen(gpu, screen, Members::Shaders)
    }),
    Sample::new("dgc-push-data", &[GENERATED, DESCRIPTOR_HEAP], dispatches::push_data),
    Sample::new("dgc-rays", RAYS, |gpu, screen| rays::traced(gpu, screen, false)),
    Sample::new("dgc-rays-from-set", RAYS, |gpu, screen| rays::traced(gpu, screen, true)),
];
