//! The built-in profile `desktop`: `portable`, and what DXVK, vkd3d-proton and Zink need beyond it to run a game.
//!
//! RADV, NVK and lavapipe have all of it. With it DXVK makes a device of feature level 11_0.

use crate::{Profile, portable};

const EXTENSIONS: &str = "VK_EXT_4444_formats VK_EXT_conditional_rendering VK_EXT_depth_clip_control
    VK_EXT_descriptor_indexing VK_EXT_mutable_descriptor_type VK_EXT_non_seamless_cube_map VK_EXT_robustness2
    VK_EXT_sampler_filter_minmax VK_EXT_shader_viewport_index_layer VK_EXT_texel_buffer_alignment
    VK_EXT_transform_feedback VK_EXT_vertex_attribute_divisor VK_KHR_16bit_storage VK_KHR_8bit_storage
    VK_KHR_buffer_device_address VK_KHR_draw_indirect_count VK_KHR_load_store_op_none VK_KHR_maintenance5
    VK_KHR_maintenance6 VK_KHR_push_descriptor VK_KHR_shader_draw_parameters VK_KHR_shader_float16_int8
    VK_KHR_shader_non_semantic_info";

const FEATURES: &str = "geometryShader tessellationShader dualSrcBlend logicOp multiViewport wideLines alphaToOne
    textureCompressionBC pipelineStatisticsQuery shaderTessellationAndGeometryPointSize shaderImageGatherExtended
    shaderStorageImageReadWithoutFormat shaderSampledImageArrayDynamicIndexing shaderStorageImageArrayDynamicIndexing
    shaderFloat64 shaderInt64 shaderInt16 shaderInt8 shaderFloat16 storageBuffer16BitAccess storageBuffer8BitAccess
    uniformAndStorageBuffer16BitAccess uniformAndStorageBuffer8BitAccess shaderDrawParameters drawIndirectCount
    samplerFilterMinmax shaderOutputLayer shaderOutputViewportIndex descriptorIndexing runtimeDescriptorArray
    shaderUniformTexelBufferArrayDynamicIndexing shaderStorageTexelBufferArrayDynamicIndexing
    shaderUniformBufferArrayNonUniformIndexing shaderSampledImageArrayNonUniformIndexing
    shaderStorageBufferArrayNonUniformIndexing shaderStorageImageArrayNonUniformIndexing
    shaderUniformTexelBufferArrayNonUniformIndexing shaderStorageTexelBufferArrayNonUniformIndexing
    descriptorBindingUniformBufferUpdateAfterBind descriptorBindingSampledImageUpdateAfterBind
    descriptorBindingStorageImageUpdateAfterBind descriptorBindingStorageBufferUpdateAfterBind
    descriptorBindingUniformTexelBufferUpdateAfterBind descriptorBindingStorageTexelBufferUpdateAfterBind
    descriptorBindingUpdateUnusedWhilePending descriptorBindingPartiallyBound descriptorBindingVariableDescriptorCount
    formatA4R4G4B4 formatA4B4G4R4 conditionalRendering depthClipControl mutableDescriptorType nonSeamlessCubeMap
    robustBufferAccess2 robustImageAccess2 nullDescriptor texelBufferAlignment transformFeedback geometryStreams
    vertexAttributeInstanceRateDivisor vertexAttributeInstanceRateZeroDivisor maintenance5 maintenance6";

/// In place of those of `portable`.
const PROPERTIES: &[(f64, &str)] = &[
    (5.0, "framebufferIntegerColorSampleCounts sampledImageIntegerSampleCounts"),
    (8.0, "maxBoundDescriptorSets lineWidthRange[1]"),
    (15.0, "maxPerStageDescriptorUniformBuffers"),
    (16.0, "maxViewports uniformTexelBufferOffsetAlignmentBytes storageTexelBufferOffsetAlignmentBytes"),
    (16.0, "minStorageBufferOffsetAlignment minTexelBufferOffsetAlignment"),
    (32.0, "maxVertexInputAttributes maxVertexInputBindings maxPushDescriptors"),
    // The fragment and compute stages.
    (48.0, "subgroupSupportedStages"),
    (64.0, "maxPerStageDescriptorStorageImages maxPerStageDescriptorStorageBuffers"),
    (90.0, "maxDescriptorSetUniformBuffers"),
    (128.0, "maxVertexOutputComponents maxFragmentInputComponents maxPerStageDescriptorSampledImages"),
    // From the basic operations to those on quads, less the clustered ones.
    (191.0, "subgroupSupportedOperations"),
    (256.0, "maxPushConstantsSize"),
    (1024.0, "maxComputeWorkGroupInvocations maxComputeWorkGroupSize[0] maxComputeWorkGroupSize[1]"),
    (2048.0, "maxImageArrayLayers maxFramebufferLayers maxPerStageDescriptorSamplers maxDescriptorSetSamplers"),
    (4096.0, "maxPerStageResources maxDescriptorSetSampledImages maxDescriptorSetStorageBuffers"),
    (4096.0, "maxDescriptorSetStorageImages"),
    (16384.0, "maxImageDimension1D maxImageDimension2D maxImageDimensionCube maxFramebufferWidth maxFramebufferHeight"),
    (16384.0, "maxViewportDimensions[0] maxViewportDimensions[1]"),
    (32768.0, "maxComputeSharedMemorySize"),
    (134_217_728.0, "maxTexelBufferElements"),
];

/// In place of those of `portable`, in its notation.
const FORMATS: &[(&str, &str)] = &[
    ("sf", "B5G6R5_UNORM_PACK16 A4R4G4B4_UNORM_PACK16 BC1_RGB_UNORM_BLOCK BC1_RGB_SRGB_BLOCK BC1_RGBA_UNORM_BLOCK"),
    ("sf", "BC1_RGBA_SRGB_BLOCK BC2_UNORM_BLOCK BC2_SRGB_BLOCK BC3_UNORM_BLOCK BC3_SRGB_BLOCK BC4_UNORM_BLOCK"),
    ("sf", "BC4_SNORM_BLOCK BC5_UNORM_BLOCK BC5_SNORM_BLOCK BC6H_UFLOAT_BLOCK BC6H_SFLOAT_BLOCK BC7_UNORM_BLOCK"),
    ("sf", "BC7_SRGB_BLOCK A4B4G4R4_UNORM_PACK16"),
    ("sfcbv", "A2R10G10B10_UNORM_PACK32"),
    ("sfcbwrvtx", "R8_UNORM R8G8_UNORM R8G8B8A8_UNORM B8G8R8A8_UNORM A8B8G8R8_UNORM_PACK32 A2B10G10R10_UNORM_PACK32"),
    ("sfcbwrvtx", "R16_UNORM R16_SFLOAT R16G16_UNORM R16G16_SFLOAT R16G16B16A16_UNORM R16G16B16A16_SFLOAT"),
    ("sfcbwrvtx", "R32_SFLOAT R32G32_SFLOAT R32G32B32A32_SFLOAT B10G11R11_UFLOAT_PACK32"),
    ("sfcwrvtx", "R8_SNORM R8G8_SNORM R8G8B8A8_SNORM A8B8G8R8_SNORM_PACK32 R16_SNORM R16G16_SNORM R16G16B16A16_SNORM"),
    ("scwrvtx", "R8_UINT R8_SINT R8G8_UINT R8G8_SINT R8G8B8A8_UINT R8G8B8A8_SINT A2B10G10R10_UINT_PACK32"),
    ("scwrvtx", "R16_UINT R16_SINT R16G16_UINT R16G16_SINT R16G16B16A16_UINT R16G16B16A16_SINT"),
    ("scwrvtx", "R32G32_UINT R32G32_SINT R32G32B32A32_UINT R32G32B32A32_SINT"),
    ("scwravtx", "R32_UINT R32_SINT"),
    ("vt", "R32G32B32_UINT R32G32B32_SINT R32G32B32_SFLOAT"),
    ("v", "R8G8B8A8_USCALED R16G16_SSCALED R16G16B16A16_SSCALED A2B10G10R10_USCALED_PACK32 A2B10G10R10_SNORM_PACK32"),
    ("sfd", "D16_UNORM D32_SFLOAT D32_SFLOAT_S8_UINT"),
];

pub(crate) fn profile() -> Profile {
    let mut profile = Profile { name: "desktop".to_owned(), ..portable::profile() };
    profile.extensions.extend(EXTENSIONS.split_whitespace().map(str::to_owned));
    profile.features.extend(FEATURES.split_whitespace());
    profile.properties.extend(portable::properties(PROPERTIES));
    profile.formats.get_or_insert_default().extend(portable::formats(FORMATS));
    profile
}

#[test]
fn every_format_is_vulkans() {
    let listed: usize = FORMATS.iter().map(|(_, formats)| formats.split(' ').count()).sum();
    assert_eq!(portable::formats(FORMATS).count(), listed);
}
