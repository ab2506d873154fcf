//! What the registry does not say: how the use of a feature shows, and which members count against a limit.
//!
//! A rule lists features, and then signs of which one is enough:
//!
//! | sign | holds when |
//! | --- | --- |
//! | `vkCmdName`, `VkName`, `VK_NAME` | that command, chained structure or enumerant occurs |
//! | `Owner.member`, `.member` | that member, or any of that name, is ever other than zero |
//! | `.member>1`, `.member>1.0` | it is ever above one |
//! | `BuiltIn:Name`, `Mode:Name`, `Capability:Name`, `Op:number` | a shader has it |
//! | `sign+sign` | both hold |
//!
//! A feature that enables a SPIR-V capability needs no rule, nor does the one feature of an extension that shows in calls.

/// Features that are used if, and only if, a sign holds or a shader declares a capability of theirs.
pub(crate) const SHOWN_BY: &[(&str, &str)] = &[
    ("alphaToOne", ".alphaToOneEnable"),
    ("depthBiasClamp", ".depthBiasClamp"),
    ("depthBounds", ".depthBoundsTestEnable"),
    ("depthClamp", ".depthClampEnable"),
    ("dualSrcBlend", "VK_BLEND_FACTOR_SRC1_ALPHA VK_BLEND_FACTOR_SRC1_COLOR VK_BLEND_FACTOR_ONE_MINUS_SRC1_ALPHA
        VK_BLEND_FACTOR_ONE_MINUS_SRC1_COLOR"),
    ("fillModeNonSolid", "VK_POLYGON_MODE_LINE VK_POLYGON_MODE_POINT"),
    ("geometryShader", "VK_PRIMITIVE_TOPOLOGY_LINE_LIST_WITH_ADJACENCY VK_PRIMITIVE_TOPOLOGY_LINE_STRIP_WITH_ADJACENCY
        VK_PRIMITIVE_TOPOLOGY_TRIANGLE_LIST_WITH_ADJACENCY VK_PRIMITIVE_TOPOLOGY_TRIANGLE_STRIP_WITH_ADJACENCY"),
    ("imageCubeArray", "VK_IMAGE_VIEW_TYPE_CUBE_ARRAY"),
    ("inheritedQueries", ".occlusionQueryEnable"),
    ("logicOp", ".logicOpEnable"),
    ("multiDrawIndirect", "vkCmdDrawIndirect.drawCount>1 vkCmdDrawIndexedIndirect.drawCount>1
        VkDrawIndirect2InfoKHR.drawCount>1"),
    ("multiViewport", ".viewportCount>1 .firstViewport"),
    ("occlusionQueryPrecise", "VK_QUERY_CONTROL_PRECISE_BIT"),
    ("pipelineStatisticsQuery", "VK_QUERY_TYPE_PIPELINE_STATISTICS"),
    ("sampleRateShading", ".sampleShadingEnable"),
    ("samplerAnisotropy", ".anisotropyEnable"),
    ("sparseBinding", "VK_BUFFER_CREATE_SPARSE_BINDING_BIT VK_IMAGE_CREATE_SPARSE_BINDING_BIT"),
    ("sparseResidencyAliased", "VK_BUFFER_CREATE_SPARSE_ALIASED_BIT VK_IMAGE_CREATE_SPARSE_ALIASED_BIT"),
    ("sparseResidencyBuffer", "VK_BUFFER_CREATE_SPARSE_RESIDENCY_BIT"),
    ("sparseResidencyImage2D", "VK_IMAGE_CREATE_SPARSE_RESIDENCY_BIT"),
    ("wideLines", ".lineWidth>1.0"),
    // Vulkan 1.1 and 1.2.
    ("multiview", ".viewMask VkRenderPassMultiviewCreateInfo"),
    ("protectedMemory", "VK_DEVICE_QUEUE_CREATE_PROTECTED_BIT"),
    ("samplerYcbcrConversion", "vkCreateSamplerYcbcrConversion"),
    ("descriptorBindingPartiallyBound", "VK_DESCRIPTOR_BINDING_PARTIALLY_BOUND_BIT"),
    ("descriptorBindingUpdateUnusedWhilePending", "VK_DESCRIPTOR_BINDING_UPDATE_UNUSED_WHILE_PENDING_BIT"),
    ("descriptorBindingVariableDescriptorCount", "VK_DESCRIPTOR_BINDING_VARIABLE_DESCRIPTOR_COUNT_BIT"),
    ("drawIndirectCount", "vkCmdDrawIndirectCount vkCmdDrawIndexedIndirectCount vkCmdDrawIndirectCount2KHR
        vkCmdDrawIndexedIndirectCount2KHR"),
    ("hostQueryReset", "vkResetQueryPool"),
    ("imagelessFramebuffer", "VK_FRAMEBUFFER_CREATE_IMAGELESS_BIT"),
    ("samplerFilterMinmax", "VK_SAMPLER_REDUCTION_MODE_MIN VK_SAMPLER_REDUCTION_MODE_MAX"),
    ("samplerMirrorClampToEdge", "VK_SAMPLER_ADDRESS_MODE_MIRROR_CLAMP_TO_EDGE"),
    ("timelineSemaphore", "VK_SEMAPHORE_TYPE_TIMELINE"),
    ("bufferDeviceAddress", "vkCreateAccelerationStructureKHR vkCreateAccelerationStructure2KHR"),
    // Vulkan 1.3 and 1.4.
    ("computeFullSubgroups", "VK_PIPELINE_SHADER_STAGE_CREATE_REQUIRE_FULL_SUBGROUPS_BIT"),
    ("dynamicRendering", "vkCmdBeginRendering"),
    ("inlineUniformBlock", "VK_DESCRIPTOR_TYPE_INLINE_UNIFORM_BLOCK"),
    ("maintenance4", "Mode:LocalSizeId"),
    ("shaderTerminateInvocation", "Op:4416"),
    ("subgroupSizeControl", ".requiredSubgroupSize VK_PIPELINE_SHADER_STAGE_CREATE_ALLOW_VARYING_SUBGROUP_SIZE_BIT"),
    ("synchronization2", "vkCmdPipelineBarrier2 vkQueueSubmit2 vkCmdSetEvent2 vkCmdResetEvent2 vkCmdWaitEvents2
        vkCmdWriteTimestamp2 VK_IMAGE_LAYOUT_READ_ONLY_OPTIMAL VK_IMAGE_LAYOUT_ATTACHMENT_OPTIMAL"),
    ("bresenhamLines", "VK_LINE_RASTERIZATION_MODE_BRESENHAM"),
    ("rectangularLines", "VK_LINE_RASTERIZATION_MODE_RECTANGULAR"),
    ("smoothLines", "VK_LINE_RASTERIZATION_MODE_RECTANGULAR_SMOOTH"),
    ("stippledBresenhamLines", ".stippledLineEnable+VK_LINE_RASTERIZATION_MODE_BRESENHAM"),
    ("stippledRectangularLines", ".stippledLineEnable+VK_LINE_RASTERIZATION_MODE_RECTANGULAR"),
    ("hostImageCopy", "vkCopyMemoryToImage vkCopyImageToImage vkTransitionImageLayout"),
    ("indexTypeUint8", "VK_INDEX_TYPE_UINT8"),
    ("pushDescriptor", "VK_DESCRIPTOR_SET_LAYOUT_CREATE_PUSH_DESCRIPTOR_BIT"),
    // Extensions.
    ("accelerationStructureHostCommands", "vkBuildAccelerationStructuresKHR vkCopyAccelerationStructureKHR"),
    ("accelerationStructureIndirectBuild", "vkCmdBuildAccelerationStructuresIndirectKHR"),
    ("attachmentFeedbackLoopDynamicState", "VK_DYNAMIC_STATE_ATTACHMENT_FEEDBACK_LOOP_ENABLE_EXT"),
    ("descriptorHeap", "vkCmdBindResourceHeapEXT vkCmdBindSamplerHeapEXT vkCmdPushDataEXT
        VK_PIPELINE_CREATE_2_DESCRIPTOR_HEAP_BIT_EXT VK_SHADER_CREATE_DESCRIPTOR_HEAP_BIT_EXT
        VK_BUFFER_USAGE_DESCRIPTOR_HEAP_BIT_EXT VK_BUFFER_USAGE_2_DESCRIPTOR_HEAP_BIT_EXT"),
    ("depthBiasExact", ".depthBiasExact"),
    ("floatRepresentation", "VK_DEPTH_BIAS_REPRESENTATION_FLOAT_EXT"),
    ("leastRepresentableValueForceUnormRepresentation", "VK_DEPTH_BIAS_REPRESENTATION_LEAST_REPRESENTABLE_VALUE_FORCE_UNORM_EXT"),
    ("extendedDynamicState2LogicOp", "VK_DYNAMIC_STATE_LOGIC_OP_EXT"),
    ("extendedDynamicState2PatchControlPoints", "VK_DYNAMIC_STATE_PATCH_CONTROL_POINTS_EXT"),
    ("indirectMemoryCopy", "vkCmdCopyMemoryIndirectKHR"),
    ("indirectMemoryToImageCopy", "vkCmdCopyMemoryToImageIndirectKHR"),
    ("inheritedConditionalRendering", ".conditionalRenderingEnable"),
    ("meshShader", "Capability:MeshShadingEXT Capability:MeshShadingNV"),
    ("meshShaderQueries", "VK_QUERY_TYPE_MESH_PRIMITIVES_GENERATED_EXT"),
    ("provokingVertexLast", "VK_PROVOKING_VERTEX_MODE_LAST_VERTEX_EXT"),
    ("rayTracingPipelineTraceRaysIndirect", "vkCmdTraceRaysIndirectKHR"),
    ("rayTracingPipelineTraceRaysIndirect2", "vkCmdTraceRaysIndirect2KHR"),
    ("shaderObject", "vkCreateShadersEXT"),
    ("vertexInputDynamicState", "VK_DYNAMIC_STATE_VERTEX_INPUT_EXT"),
    // The index notes the use of these under their own names.
    ("independentBlend shaderZeroInitializeWorkgroupMemory vertexAttributeInstanceRateDivisor
        vertexAttributeInstanceRateZeroDivisor descriptorBindingUniformBufferUpdateAfterBind
        descriptorBindingSampledImageUpdateAfterBind descriptorBindingStorageImageUpdateAfterBind
        descriptorBindingStorageBufferUpdateAfterBind descriptorBindingUniformTexelBufferUpdateAfterBind
        descriptorBindingStorageTexelBufferUpdateAfterBind descriptorBindingInlineUniformBlockUpdateAfterBind
        descriptorBindingAccelerationStructureUpdateAfterBind", ""),
    // These promise formats, limits or other features, which are checked one by one.
    ("textureCompressionETC2 textureCompressionASTC_LDR textureCompressionASTC_HDR textureCompressionBC formatA4R4G4B4
        formatA4B4G4R4 ycbcr2plane444Formats ycbcrImageArrays shaderStorageImageExtendedFormats descriptorIndexing
        texelBufferAlignment sparseResidencyImage3D sparseResidency2Samples sparseResidency4Samples
        sparseResidency8Samples sparseResidency16Samples maintenance7", ""),
    // These have no part in what a replay computes.
    ("bufferDeviceAddressCaptureReplay bufferDeviceAddressMultiDevice accelerationStructureCaptureReplay
        descriptorBufferCaptureReplay descriptorHeapCaptureReplay rayTracingPipelineShaderGroupHandleCaptureReplay
        rayTracingPipelineShaderGroupHandleCaptureReplayMixed", ""),
];

/// Features whose use cannot be seen. They are certainly unused if the rule has signs and none of them holds.
pub(crate) const HINTED_BY: &[(&str, &str)] = &[
    ("drawIndirectFirstInstance", "vkCmdDrawIndirect vkCmdDrawIndirectCount vkCmdDrawIndirectByteCountEXT
        vkCmdDrawIndexedIndirect vkCmdDrawIndexedIndirectCount vkCmdDrawIndirect2KHR vkCmdDrawIndirectCount2KHR
        vkCmdDrawIndexedIndirect2KHR vkCmdDrawIndexedIndirectCount2KHR vkCmdExecuteGeneratedCommandsEXT"),
    ("dynamicGeneratedPipelineLayout", "vkCreateIndirectCommandsLayoutEXT"),
    ("fullDrawIndexUint32", "VK_INDEX_TYPE_UINT32"),
    ("largePoints", "BuiltIn:PointSize"),
    ("variableMultisampleRate", ".rasterizationSamples>1"),
    ("multiviewGeometryShader multiviewTessellationShader multiviewMeshShader", ".viewMask VkRenderPassMultiviewCreateInfo"),
    ("primitiveTopologyListRestart", ".primitiveRestartEnable"),
    ("primitiveTopologyPatchListRestart", "VK_PRIMITIVE_TOPOLOGY_PATCH_LIST"),
    ("stippledSmoothLines stippledRectangularLines stippledBresenhamLines", ".stippledLineEnable"),
    ("sampler2DViewOf3D", "VK_IMAGE_CREATE_2D_VIEW_COMPATIBLE_BIT_EXT"),
    ("pipelineLibraryGroupHandles", "vkCreateRayTracingPipelinesKHR"),
    ("transformFeedbackPreservesProvokingVertex", "vkCmdBeginTransformFeedbackEXT vkCmdBeginTransformFeedback2EXT"),
    ("dynamicRenderingUnusedAttachments", "vkCmdBeginRendering"),
    ("legacyVertexAttributes", "vkCmdSetVertexInputEXT"),
    ("nestedCommandBuffer nestedCommandBufferRendering nestedCommandBufferSimultaneousUse", "vkCmdExecuteCommands"),
    ("shaderSubgroupExtendedTypes subgroupBroadcastDynamicId", "Capability:GroupNonUniform"),
    ("vulkanMemoryModelAvailabilityVisibilityChains", "Capability:VulkanMemoryModel"),
    ("shaderSubgroupClock shaderDeviceClock", "Capability:ShaderClockKHR"),
    ("borderColorSwizzle borderColorSwizzleFromImage", "VK_SAMPLER_ADDRESS_MODE_CLAMP_TO_BORDER"),
    // Any atomic operation, load, store or exchange.
    ("shaderBufferFloat16Atomics shaderBufferFloat32Atomics shaderBufferFloat64Atomics shaderSharedFloat16Atomics
        shaderSharedFloat32Atomics shaderSharedFloat64Atomics shaderImageFloat32Atomics sparseImageFloat32Atomics
        sparseImageFloat32AtomicAdd sparseImageFloat32AtomicMinMax sparseImageInt64Atomics", "Op:227 Op:228 Op:229"),
    ("robustBufferAccess robustBufferAccess2 robustImageAccess robustImageAccess2 nullDescriptor maintenance4
        maintenance5 maintenance6 maintenance8 maintenance9 maintenance10 maintenance11 separateDepthStencilLayouts
        unifiedImageLayouts", ""),
];

/// Commands, dynamic states, structures and flags that have no effect unless one of the signs holds. The third part, if
/// there is one, says what the picture loses when they are left out even then.
pub(crate) const DORMANT_UNLESS: &[(&str, &str, Option<&str>)] = &[
    ("VK_DYNAMIC_STATE_ATTACHMENT_FEEDBACK_LOOP_ENABLE_EXT vkCmdSetAttachmentFeedbackLoopEnableEXT",
        "vkCmdSetAttachmentFeedbackLoopEnableEXT.aspectMask", None),
    ("VK_PIPELINE_CREATE_COLOR_ATTACHMENT_FEEDBACK_LOOP_BIT_EXT VK_PIPELINE_CREATE_DEPTH_STENCIL_ATTACHMENT_FEEDBACK_LOOP_BIT_EXT
        VK_PIPELINE_CREATE_2_COLOR_ATTACHMENT_FEEDBACK_LOOP_BIT_EXT VK_PIPELINE_CREATE_2_DEPTH_STENCIL_ATTACHMENT_FEEDBACK_LOOP_BIT_EXT",
        "VK_IMAGE_USAGE_ATTACHMENT_FEEDBACK_LOOP_BIT_EXT", None),
    ("VK_DYNAMIC_STATE_ALPHA_TO_COVERAGE_ENABLE_EXT vkCmdSetAlphaToCoverageEnableEXT", ".alphaToCoverageEnable", None),
    ("VK_DYNAMIC_STATE_ALPHA_TO_ONE_ENABLE_EXT vkCmdSetAlphaToOneEnableEXT", ".alphaToOneEnable", None),
    ("VK_DYNAMIC_STATE_DEPTH_CLAMP_ENABLE_EXT vkCmdSetDepthClampEnableEXT", ".depthClampEnable", None),
    ("VK_DYNAMIC_STATE_DEPTH_CLAMP_RANGE_EXT vkCmdSetDepthClampRangeEXT", ".depthClampMode", None),
    ("VK_DYNAMIC_STATE_DEPTH_CLIP_NEGATIVE_ONE_TO_ONE_EXT vkCmdSetDepthClipNegativeOneToOneEXT", ".negativeOneToOne", None),
    ("VK_DYNAMIC_STATE_LINE_RASTERIZATION_MODE_EXT vkCmdSetLineRasterizationModeEXT", ".lineRasterizationMode", None),
    ("VK_DYNAMIC_STATE_LINE_STIPPLE_ENABLE_EXT vkCmdSetLineStippleEnableEXT", ".stippledLineEnable", None),
    ("VK_DYNAMIC_STATE_LINE_STIPPLE vkCmdSetLineStipple", ".stippledLineEnable", None),
    ("VK_DYNAMIC_STATE_LOGIC_OP_ENABLE_EXT vkCmdSetLogicOpEnableEXT", ".logicOpEnable", None),
    ("VK_DYNAMIC_STATE_LOGIC_OP_EXT vkCmdSetLogicOpEXT", ".logicOpEnable", None),
    ("VK_DYNAMIC_STATE_PATCH_CONTROL_POINTS_EXT vkCmdSetPatchControlPointsEXT", "Capability:Tessellation", None),
    ("VK_DYNAMIC_STATE_POLYGON_MODE_EXT vkCmdSetPolygonModeEXT", ".polygonMode", None),
    ("VK_DYNAMIC_STATE_PROVOKING_VERTEX_MODE_EXT vkCmdSetProvokingVertexModeEXT", ".provokingVertexMode", None),
    ("VK_DYNAMIC_STATE_RASTERIZATION_STREAM_EXT vkCmdSetRasterizationStreamEXT", ".rasterizationStream", None),
    ("VK_DYNAMIC_STATE_TESSELLATION_DOMAIN_ORIGIN_EXT vkCmdSetTessellationDomainOriginEXT", ".domainOrigin", None),
    ("VK_DYNAMIC_STATE_CONSERVATIVE_RASTERIZATION_MODE_EXT vkCmdSetConservativeRasterizationModeEXT
        VK_DYNAMIC_STATE_EXTRA_PRIMITIVE_OVERESTIMATION_SIZE_EXT vkCmdSetExtraPrimitiveOverestimationSizeEXT
        VkPipelineRasterizationConservativeStateCreateInfoEXT", ".conservativeRasterizationMode", None),
    ("VK_DYNAMIC_STATE_DISCARD_RECTANGLE_EXT VK_DYNAMIC_STATE_DISCARD_RECTANGLE_ENABLE_EXT
        VK_DYNAMIC_STATE_DISCARD_RECTANGLE_MODE_EXT vkCmdSetDiscardRectangleEnableEXT vkCmdSetDiscardRectangleModeEXT
        VkPipelineDiscardRectangleStateCreateInfoEXT VK_DISCARD_RECTANGLE_MODE_EXCLUSIVE_EXT
        VK_DISCARD_RECTANGLE_MODE_INCLUSIVE_EXT", ".discardRectangleCount .discardRectangleEnable", None),
    ("VK_IMAGE_CREATE_SAMPLE_LOCATIONS_COMPATIBLE_DEPTH_BIT_EXT VK_DYNAMIC_STATE_SAMPLE_LOCATIONS_EXT
        VK_DYNAMIC_STATE_SAMPLE_LOCATIONS_ENABLE_EXT vkCmdSetSampleLocationsEXT vkCmdSetSampleLocationsEnableEXT
        VkSampleLocationsInfoEXT VkPipelineSampleLocationsStateCreateInfoEXT VkRenderPassSampleLocationsBeginInfoEXT",
        ".sampleLocationsEnable", Some("samples lie at the standard places in a pixel, not at the program's own")),
    ("VK_IMAGE_CREATE_ALIAS_SINGLE_LAYER_DESCRIPTOR_BIT_KHR", "VK_IMAGE_CREATE_ALIAS_SINGLE_LAYER_DESCRIPTOR_BIT_KHR",
        Some("shaders may rely on what the device lacks: reading a single layer as an array, or the reverse")),
    ("VK_IMAGE_CREATE_MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED_BIT_EXT VkMultisampledRenderToSingleSampledInfoEXT",
        ".multisampledRenderToSingleSampledEnable", None),
    ("VK_PIPELINE_CREATE_RENDERING_FRAGMENT_DENSITY_MAP_ATTACHMENT_BIT_EXT
        VK_PIPELINE_CREATE_2_RENDERING_FRAGMENT_DENSITY_MAP_ATTACHMENT_BIT_EXT", "VK_IMAGE_USAGE_FRAGMENT_DENSITY_MAP_BIT_EXT", None),
    ("VK_PIPELINE_COLOR_BLEND_STATE_CREATE_RASTERIZATION_ORDER_ATTACHMENT_ACCESS_BIT_EXT
        VK_SUBPASS_DESCRIPTION_RASTERIZATION_ORDER_ATTACHMENT_COLOR_ACCESS_BIT_EXT", "Capability:InputAttachment", None),
];

/// Extensions that only report, name, hint or share, so that a replay computes the same without them. Those of the
/// window system and those that map memory are of this kind too, since a replay presents and maps by its own means.
pub(crate) const INCIDENTAL_EXTENSIONS: &str = "VK_AMD_buffer_marker VK_AMD_device_coherent_memory
    VK_AMD_memory_overallocation_behavior VK_AMD_pipeline_compiler_control VK_AMD_shader_core_properties
    VK_AMD_shader_core_properties2 VK_AMD_shader_info VK_AMD_anti_lag VK_EXT_calibrated_timestamps VK_EXT_debug_marker
    VK_EXT_device_address_binding_report VK_EXT_device_fault VK_EXT_device_memory_report VK_EXT_frame_boundary
    VK_EXT_global_priority VK_EXT_global_priority_query VK_EXT_image_compression_control VK_EXT_memory_budget
    VK_EXT_memory_priority VK_EXT_pageable_device_local_memory VK_EXT_pci_bus_info VK_EXT_physical_device_drm
    VK_EXT_pipeline_creation_cache_control VK_EXT_pipeline_creation_feedback VK_EXT_pipeline_protected_access
    VK_EXT_private_data VK_EXT_queue_family_foreign VK_EXT_subpass_merge_feedback VK_EXT_tooling_info
    VK_EXT_validation_cache VK_KHR_calibrated_timestamps VK_KHR_dedicated_allocation VK_KHR_deferred_host_operations
    VK_KHR_driver_properties VK_KHR_global_priority VK_KHR_image_format_list VK_KHR_internally_synchronized_queues
    VK_KHR_pipeline_executable_properties VK_KHR_portability_subset VK_NV_dedicated_allocation
    VK_NV_device_diagnostic_checkpoints VK_NV_device_diagnostics_config VK_NV_low_latency VK_MSFT_layered_driver
    VK_KHR_map_memory2 VK_EXT_map_memory_placed VK_KHR_external_memory_fd VK_KHR_external_semaphore_fd
    VK_KHR_external_fence_fd VK_EXT_external_memory_dma_buf VK_EXT_image_drm_format_modifier
    VK_EXT_external_memory_acquire_unmodified VK_EXT_shader_module_identifier VK_KHR_pipeline_binary";

/// Limits, what is added to a member to give its count, and the members.
pub(crate) const LIMITS: &[(&str, u64, &str)] = &[
    ("maxColorAttachments", 0, ".colorAttachmentCount"),
    ("maxComputeWorkGroupCount[0]", 0, "vkCmdDispatch.groupCountX vkCmdDispatchBase.groupCountX"),
    ("maxComputeWorkGroupCount[1]", 0, "vkCmdDispatch.groupCountY vkCmdDispatchBase.groupCountY"),
    ("maxComputeWorkGroupCount[2]", 0, "vkCmdDispatch.groupCountZ vkCmdDispatchBase.groupCountZ"),
    ("maxDrawIndirectCount", 0, "vkCmdDrawIndirect.drawCount vkCmdDrawIndexedIndirect.drawCount
        VkDrawIndirect2InfoKHR.drawCount"),
    ("maxFramebufferHeight", 0, "VkFramebufferCreateInfo.height"),
    ("maxFramebufferLayers", 0, "VkFramebufferCreateInfo.layers VkRenderingInfo.layerCount"),
    ("maxFramebufferWidth", 0, "VkFramebufferCreateInfo.width"),
    ("maxBufferSize", 0, "VkBufferCreateInfo.size"),
    ("maxIndirectCommandsIndirectStride", 0, "VkIndirectCommandsLayoutCreateInfoEXT.indirectStride"),
    ("maxIndirectCommandsTokenCount", 0, "VkIndirectCommandsLayoutCreateInfoEXT.tokenCount"),
    ("maxIndirectCommandsTokenOffset", 0, "VkIndirectCommandsLayoutTokenEXT.offset"),
    ("maxIndirectPipelineCount", 0, "VkIndirectExecutionSetPipelineInfoEXT.maxPipelineCount"),
    ("maxIndirectSequenceCount", 0, "VkGeneratedCommandsInfoEXT.maxSequenceCount"),
    ("maxIndirectShaderObjectCount", 0, "VkIndirectExecutionSetShaderInfoEXT.maxShaderCount"),
    ("maxRayRecursionDepth", 0, ".maxPipelineRayRecursionDepth"),
    ("maxSubgroupSize", 0, ".requiredSubgroupSize"),
    ("maxTessellationPatchSize", 0, "VkPipelineTessellationStateCreateInfo.patchControlPoints"),
    ("maxVertexInputAttributeOffset", 0, "VkVertexInputAttributeDescription.offset VkVertexInputAttributeDescription2EXT.offset"),
    ("maxVertexInputAttributes", 1, "VkVertexInputAttributeDescription.location VkVertexInputAttributeDescription2EXT.location"),
    ("maxVertexInputBindingStride", 0, "VkVertexInputBindingDescription.stride VkVertexInputBindingDescription2EXT.stride"),
    ("maxVertexInputBindings", 1, "VkVertexInputBindingDescription.binding VkVertexInputBindingDescription2EXT.binding"),
    ("maxViewports", 0, ".viewportCount"),
];

/// The capabilities that the registry names and the `spirv` crate does not know yet, with their numbers.
pub(crate) const NEWER_CAPABILITIES: &[(&str, u32)] = &[
    ("AbortKHR", 5120), ("BitcastExtractEXT", 4232), ("ConstantDataKHR", 5146),
    ("CooperativeMatrixConversionsEXT", 5429), ("CooperativeMatrixDecodeVectorNV", 5447),
    ("CooperativeMatrixGetCoordinateEXT", 5438), ("CooperativeMatrixPerElementOperationsEXT", 5432),
    ("CooperativeMatrixReductionsEXT", 5430), ("DotProductBFloat16AccVALVE", 6914),
    ("DotProductFloat16AccFloat16VALVE", 6913), ("DotProductFloat16AccFloat32VALVE", 6912),
    ("DotProductFloat8AccFloat32VALVE", 6915), ("Float4EXT", 4229), ("Float6EXT", 4228),
    ("Float8UnsignedE8M0EXT", 4230), ("ImageGatherExtendedModesQCOM", 4544), ("ImageGatherLinearQCOM", 4543),
    ("MXInt8EXT", 4231), ("MultipleWaitQueuesQCOM", 4539), ("RayTracingOpacityMicromapExecutionModeKHR", 6032),
    ("RayTracingOpacityMicromapKHR", 5381), ("SplitBarrierEXT", 6141),
];
