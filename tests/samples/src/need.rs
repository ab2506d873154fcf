//! What a sample can ask of a device. With no need at all it gets Vulkan 1.1, one queue and a swapchain.

use crate::{Feature, feature};
use ash::{ext, khr, vk};
use std::ffi::CStr;

#[derive(Clone, Copy)]
pub struct Need {
    pub api: u32,
    pub instance_extensions: &'static [&'static CStr],
    pub extensions: &'static [&'static CStr],
    pub features: &'static [Feature],
    /// No surface and no swapchain.
    pub windowless: bool,
    /// Up to two queues of each family.
    pub all_queues: bool,
    /// Every extension on offer, and every supported feature of the structures that `features` names.
    pub greedy: bool,
    /// Features are enabled without asking: the null driver accepts many that it does not report.
    pub presuming: bool,
    /// Of the test drivers, only those of Mesa 26 have it.
    pub mesa_26: bool,
}

impl Need {
    /// Vulkan 1.`minor` with these extensions and features.
    pub const fn new(minor: u32, extensions: &'static [&'static CStr], features: &'static [Feature]) -> Self {
        let api = vk::make_api_version(0, 1, minor, 0);
        Self {
            api,
            instance_extensions: &[],
            extensions,
            features,
            windowless: false,
            all_queues: false,
            greedy: false,
            presuming: false,
            mesa_26: false,
        }
    }
}

const BASE: Need = Need::new(1, &[], &[]);
const ADDRESS_FEATURE: Feature = feature!(PhysicalDeviceBufferDeviceAddressFeatures.buffer_device_address);

pub const WINDOWLESS: Need = Need { windowless: true, ..BASE };
pub const ALL_QUEUES: Need = Need { all_queues: true, ..BASE };
pub const DEBUG_NAMES: Need = Need { instance_extensions: &[ext::debug_utils::NAME], ..BASE };
pub const VULKAN_1_3: Need = Need::new(3, &[], &[]);
pub const PUSH_DESCRIPTOR: Need = Need::new(1, &[khr::push_descriptor::NAME], &[]);
pub const TIMELINE: Need = Need::new(2, &[], &[feature!(PhysicalDeviceTimelineSemaphoreFeatures.timeline_semaphore)]);
pub const SYNCHRONIZATION_2: Need =
    Need::new(3, &[], &[feature!(PhysicalDeviceSynchronization2Features.synchronization2)]);
pub const DYNAMIC_RENDERING: Need =
    Need::new(3, &[], &[feature!(PhysicalDeviceDynamicRenderingFeatures.dynamic_rendering)]);
pub const INLINE_BLOCKS: Need =
    Need::new(3, &[], &[feature!(PhysicalDeviceInlineUniformBlockFeatures.inline_uniform_block)]);
pub const ADDRESSES: Need = Need::new(2, &[], &[ADDRESS_FEATURE]);
pub const MAINTENANCE_5: Need =
    Need::new(3, &[khr::maintenance5::NAME], &[feature!(PhysicalDeviceMaintenance5FeaturesKHR.maintenance5)]);
pub const MAINTENANCE_6: Need =
    Need::new(1, &[khr::maintenance6::NAME], &[feature!(PhysicalDeviceMaintenance6FeaturesKHR.maintenance6)]);
pub const NULL_DESCRIPTOR: Need =
    Need::new(1, &[ext::robustness2::NAME], &[feature!(PhysicalDeviceRobustness2FeaturesEXT.null_descriptor)]);
pub const PARTIALLY_BOUND: Need =
    Need::new(2, &[], &[feature!(PhysicalDeviceDescriptorIndexingFeatures.descriptor_binding_partially_bound)]);
pub const VARIABLE_COUNT: Need = Need::new(
    2,
    &[],
    &[feature!(PhysicalDeviceDescriptorIndexingFeatures.descriptor_binding_variable_descriptor_count)],
);
pub const UPDATE_AFTER_BIND: Need = Need::new(
    2,
    &[],
    &[feature!(PhysicalDeviceDescriptorIndexingFeatures.descriptor_binding_storage_buffer_update_after_bind)],
);
pub const MUTABLE: Need = Need::new(
    1,
    &[ext::mutable_descriptor_type::NAME],
    &[feature!(PhysicalDeviceMutableDescriptorTypeFeaturesEXT.mutable_descriptor_type)],
);
pub const LIBRARIES: Need = Need::new(
    1,
    &[khr::pipeline_library::NAME, ext::graphics_pipeline_library::NAME],
    &[feature!(PhysicalDeviceGraphicsPipelineLibraryFeaturesEXT.graphics_pipeline_library)],
);
pub const DESCRIPTOR_BUFFER: Need = Need::new(
    3,
    &[ext::descriptor_buffer::NAME],
    &[feature!(PhysicalDeviceDescriptorBufferFeaturesEXT.descriptor_buffer), ADDRESS_FEATURE],
);
pub const DESCRIPTOR_HEAP: Need = Need {
    mesa_26: true,
    ..Need::new(
        3,
        &[crate::newer::heap::NAME, khr::maintenance5::NAME],
        &[
            Feature::nth("descriptorHeap", 1000135009, 0),
            feature!(PhysicalDeviceMaintenance5FeaturesKHR.maintenance5),
            ADDRESS_FEATURE,
        ],
    )
};
pub const ACCELERATION_STRUCTURE: Need = Need::new(
    2,
    &[khr::acceleration_structure::NAME, khr::deferred_host_operations::NAME],
    &[feature!(PhysicalDeviceAccelerationStructureFeaturesKHR.acceleration_structure), ADDRESS_FEATURE],
);
pub const MESH: Need = Need::new(
    3,
    &[ext::mesh_shader::NAME],
    &[
        feature!(PhysicalDeviceMeshShaderFeaturesEXT.mesh_shader),
        feature!(PhysicalDeviceMeshShaderFeaturesEXT.task_shader),
        feature!(PhysicalDeviceMaintenance4Features.maintenance4),
    ],
);
pub const GENERATED_COMMANDS: Need = Need::new(
    3,
    &[crate::newer::generated_commands::NAME, khr::maintenance5::NAME],
    &[
        Feature::nth("deviceGeneratedCommands", 1000572000, 0),
        feature!(PhysicalDeviceMaintenance5FeaturesKHR.maintenance5),
        ADDRESS_FEATURE,
    ],
);
pub const RAY_QUERY: Need =
    Need::new(2, &[khr::ray_query::NAME], &[feature!(PhysicalDeviceRayQueryFeaturesKHR.ray_query)]);
pub const RAY_PIPELINE: Need = Need::new(
    2,
    &[khr::ray_tracing_pipeline::NAME],
    &[feature!(PhysicalDeviceRayTracingPipelineFeaturesKHR.ray_tracing_pipeline)],
);
