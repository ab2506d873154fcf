//! Descriptor heaps. Every size, stride and alignment comes from the device.

mod lifetimes;
mod random;
mod reading;
mod routes;
mod samplers;
mod shapes;
mod sources;
mod table;

use super::Sample;
use crate::need::{ACCELERATION_STRUCTURE, DESCRIPTOR_HEAP as HEAP, NULL_DESCRIPTOR, RAY_PIPELINE, RAY_QUERY};
use crate::*;
use ash::ext;
use reading::{Way, through};
use routes::{Route, by};

const BUILT_INS: Need = Need::new(
    3,
    &[c"VK_KHR_shader_untyped_pointers"],
    &[
        Feature::nth("shaderUntypedPointers", 1000387000, 0),
        feature!(PhysicalDeviceDescriptorIndexingFeatures.shader_uniform_texel_buffer_array_dynamic_indexing),
        feature!(PhysicalDeviceDescriptorIndexingFeatures.shader_storage_texel_buffer_array_dynamic_indexing),
    ],
);
const BYTES_AND_LONGS: Need = Need::new(
    2,
    &[],
    &[
        feature!(PhysicalDeviceShaderFloat16Int8Features.shader_int8),
        feature!(PhysicalDeviceFeatures2.features.shader_int64),
    ],
);
const SHADER_OBJECTS: Need =
    Need::new(3, &[ext::shader_object::NAME], &[feature!(PhysicalDeviceShaderObjectFeaturesEXT.shader_object)]);
const BORDER_COLOURS: Need = Need::new(
    1,
    &[ext::custom_border_color::NAME],
    &[feature!(PhysicalDeviceCustomBorderColorFeaturesEXT.custom_border_colors)],
);

pub const SAMPLES: &[Sample] = &[
    Sample::new("dh-in-place", &[HEAP], |gpu, screen| by(gpu, screen, Route::InPlace)),
    Sample::new("dh-host-copy", &[HEAP], |gpu, screen| by(gpu, screen, Route::Host)),
    Sample::new("dh-buffer-copy", &[HEAP], |gpu, screen| by(gpu, screen, Route::Transfer)),
    Sample::new("dh-update-buffer", &[HEAP], |gpu, screen| by(gpu, screen, Route::Update)),
    Sample::new("dh-shader-copy", &[HEAP], |gpu, screen| by(gpu, screen, Route::Shader)),
    Sample::new("dh-push-index", &[HEAP], |gpu, screen| through(gpu, screen, Way::PushIndex)),
    Sample::new("dh-indirect-index", &[HEAP], |gpu, screen| through(gpu, screen, Way::IndirectIndex)),
    Sample::new("dh-index-array", &[HEAP], |gpu, screen| through(gpu, screen, Way::IndexArray)),
    Sample::new("dh-built-ins", &[HEAP, BUILT_INS], reading::built_ins),
    Sample::new("dh-graphics", &[HEAP], reading::graphics),
    Sample::new("dh-libraries", &[HEAP, need::LIBRARIES], reading::libraries),
    Sample::new("dh-shader-object", &[HEAP, SHADER_OBJECTS], reading::shader_object),
    Sample::new("dh-data-and-addresses", &[HEAP], sources::data_and_addresses),
    Sample::new("dh-shader-record", &[HEAP, ACCELERATION_STRUCTURE, RAY_PIPELINE], sources::shader_record),
    Sample::new("dh-ray-query", &[HEAP, ACCELERATION_STRUCTURE, RAY_QUERY], sources::structures),
    Sample::new("dh-embedded-samplers", &[HEAP], samplers::embedded),
    Sample::new("dh-border-colours", &[HEAP, BORDER_COLOURS], samplers::border_colours),
    Sample::new("dh-structured", &[HEAP, BUILT_INS, BYTES_AND_LONGS], shapes::structured),
    Sample::new("dh-through-addresses", &[HEAP], shapes::through_addresses),
    Sample::new("dh-large", &[HEAP], shapes::large),
    Sample::new("dh-stores", &[HEAP], lifetimes::stores),
    Sample::new("dh-read-by-host", &[HEAP], lifetimes::read_by_host).reading_results(),
    Sample::new("dh-short-lived", &[HEAP, NULL_DESCRIPTOR], lifetimes::short_lived),
    Sample::heavy("dh-idle", &[HEAP], reading::idle),
    Sample::heavy("dh-random", &[HEAP, need::DEBUG_NAMES], random::print_reads),
];
