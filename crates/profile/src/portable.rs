//! The built-in profile `portable`: Vulkan 1.3 with little more than that version requires of every device.

use ash::vk::{self, FormatFeatureFlags2 as Feature};
use vkreplay_formats::schema::{EXTENSIONS, EnumId};

use crate::{Profile, names};

const MINOR_VERSION: u32 = 3;

/// Beside those whose whole content Vulkan 1.3 requires.
const MORE_EXTENSIONS: &str = "VK_KHR_swapchain VK_KHR_swapchain_mutable_format VK_EXT_custom_border_color
    VK_EXT_depth_clip_enable VK_EXT_line_rasterization VK_EXT_provoking_vertex";

/// Promoted, with a content that stayed optional.
const OPTIONAL_EXTENSIONS: &str = "VK_EXT_4444_formats VK_EXT_descriptor_indexing VK_EXT_sampler_filter_minmax
    VK_EXT_shader_viewport_index_layer VK_EXT_texel_buffer_alignment VK_EXT_texture_compression_astc_hdr
    VK_EXT_tooling_info VK_EXT_ycbcr_2plane_444_formats VK_KHR_16bit_storage VK_KHR_8bit_storage
    VK_KHR_buffer_device_address VK_KHR_draw_indirect_count VK_KHR_sampler_ycbcr_conversion VK_KHR_shader_atomic_int64
    VK_KHR_shader_draw_parameters VK_KHR_shader_float16_int8 VK_KHR_shader_non_semantic_info VK_KHR_variable_pointers";

const FEATURES: &str = "robustBufferAccess fullDrawIndexUint32 imageCubeArray independentBlend sampleRateShading
    multiDrawIndirect drawIndirectFirstInstance depthClamp depthBiasClamp fillModeNonSolid largePoints samplerAnisotropy
    occlusionQueryPrecise vertexPipelineStoresAndAtomics fragmentStoresAndAtomics shaderStorageImageExtendedFormats
    shaderStorageImageWriteWithoutFormat shaderUniformBufferArrayDynamicIndexing shaderStorageBufferArrayDynamicIndexing
    shaderClipDistance shaderCullDistance multiview samplerMirrorClampToEdge scalarBlockLayout imagelessFramebuffer
    uniformBufferStandardLayout shaderSubgroupExtendedTypes separateDepthStencilLayouts hostQueryReset timelineSemaphore
    bufferDeviceAddress vulkanMemoryModel vulkanMemoryModelDeviceScope subgroupBroadcastDynamicId robustImageAccess
    inlineUniformBlock pipelineCreationCacheControl privateData shaderDemoteToHelperInvocation shaderTerminateInvocation
    subgroupSizeControl computeFullSubgroups synchronization2 shaderZeroInitializeWorkgroupMemory dynamicRendering
    shaderIntegerDotProduct maintenance4 customBorderColors customBorderColorWithoutFormat depthClipEnable
    rectangularLines bresenhamLines provokingVertexLast";

/// Values, and the properties that have them.
const PROPERTIES: &[(f64, &str)] = &[
    (0.0, "requiredSubgroupSizeStages subgroupQuadOperationsInAllStages sparseAddressSpaceSize"),
    (0.0, "shaderDenormPreserveFloat16 shaderDenormPreserveFloat32 shaderDenormPreserveFloat64"),
    (0.0, "shaderDenormFlushToZeroFloat16 shaderDenormFlushToZeroFloat32 shaderDenormFlushToZeroFloat64"),
    (0.0, "shaderRoundingModeRTEFloat16 shaderRoundingModeRTEFloat32 shaderRoundingModeRTEFloat64"),
    (0.0, "shaderRoundingModeRTZFloat16 shaderRoundingModeRTZFloat32 shaderRoundingModeRTZFloat64"),
    (1.0, "maxViewports storageImageSampleCounts framebufferIntegerColorSampleCounts sampledImageIntegerSampleCounts"),
    (1.0, "lineWidthRange[0] lineWidthRange[1] pointSizeRange[0] subgroupSupportedOperations"),
    (4.0, "maxBoundDescriptorSets maxDescriptorSetStorageBuffersDynamic maxPerStageDescriptorInputAttachments"),
    (4.0, "maxDescriptorSetInputAttachments"),
    // One sample, and four.
    (5.0, "framebufferColorSampleCounts framebufferDepthSampleCounts framebufferStencilSampleCounts"),
    (5.0, "framebufferNoAttachmentsSampleCounts sampledImageColorSampleCounts sampledImageDepthSampleCounts"),
    (5.0, "sampledImageStencilSampleCounts"),
    (6.0, "maxMultiviewViewCount"),
    (8.0, "maxColorAttachments maxFragmentOutputAttachments maxDescriptorSetUniformBuffersDynamic"),
    (8.0, "maxPerStageDescriptorStorageImages maxClipDistances maxCullDistances maxCombinedClipAndCullDistances"),
    (12.0, "maxPerStageDescriptorUniformBuffers"),
    (16.0, "maxPerStageDescriptorSamplers maxPerStageDescriptorSampledImages maxPerStageDescriptorStorageBuffers"),
    (16.0, "maxVertexInputAttributes maxVertexInputBindings maxSamplerAnisotropy"),
    (24.0, "maxDescriptorSetStorageBuffers maxDescriptorSetStorageImages"),
    // The compute stage.
    (32.0, "subgroupSupportedStages"),
    (63.0, "pointSizeRange[1]"),
    (64.0, "maxComputeWorkGroupSize[2] maxVertexOutputComponents maxFragmentInputComponents"),
    (72.0, "maxDescriptorSetUniformBuffers"),
    (96.0, "maxDescriptorSetSamplers maxDescriptorSetSampledImages"),
    (128.0, "maxPushConstantsSize maxPerStageResources"),
    (256.0, "minUniformBufferOffsetAlignment minStorageBufferOffsetAlignment minTexelBufferOffsetAlignment"),
    (256.0, "uniformTexelBufferOffsetAlignmentBytes storageTexelBufferOffsetAlignmentBytes nonCoherentAtomSize"),
    (256.0, "maxComputeWorkGroupInvocations maxComputeWorkGroupSize[0] maxComputeWorkGroupSize[1]"),
    (256.0, "maxImageArrayLayers maxFramebufferLayers maxInlineUniformBlockSize"),
    (1024.0, "maxPerSetDescriptors"),
    (2047.0, "maxVertexInputAttributeOffset"),
    (2048.0, "maxImageDimension3D maxVertexInputBindingStride"),
    (4000.0, "maxSamplerAllocationCount"),
    (4096.0, "maxMemoryAllocationCount"),
    (8192.0, "maxImageDimension1D maxImageDimension2D maxImageDimensionCube maxFramebufferWidth maxFramebufferHeight"),
    (8192.0, "maxViewportDimensions[0] maxViewportDimensions[1]"),
    (16384.0, "maxComputeSharedMemorySize"),
    (65535.0, "maxComputeWorkGroupCount[0] maxComputeWorkGroupCount[1] maxComputeWorkGroupCount[2]"),
    (65535.0, "maxDrawIndirectCount"),
    (65536.0, "maxUniformBufferRange maxTexelBufferElements"),
    (134_217_728.0, "maxStorageBufferRange"),
    (1_073_741_824.0, "maxMemoryAllocationSize maxBufferSize"),
];

/// What formats can do: be **s**ampled, **f**iltered, a **c**olour attachment, **b**lended, a **d**epth attachment,
/// **w**ritten as storage, **r**ead there with no format, used with **a**tomics; be a **v**ertex attribute, a uniform **t**exel, a storage te**x**el.
const FORMATS: &[(&str, &str)] = &[
    ("sf", "B4G4R4A4_UNORM_PACK16 E5B9G9R9_UFLOAT_PACK32"),
    ("sft", "B10G11R11_UFLOAT_PACK32"),
    ("sfcb", "R5G6B5_UNORM_PACK16 A1R5G5B5_UNORM_PACK16 R8G8B8A8_SRGB B8G8R8A8_SRGB A8B8G8R8_SRGB_PACK32"),
    ("sfcbvt", "R8_UNORM R8G8_UNORM B8G8R8A8_UNORM A2B10G10R10_UNORM_PACK32 R16_SFLOAT R16G16_SFLOAT"),
    ("sfcbvtx", "A8B8G8R8_UNORM_PACK32"),
    ("sfcbwvtx", "R8G8B8A8_UNORM R16G16B16A16_SFLOAT"),
    ("sfvt", "R8_SNORM R8G8_SNORM"),
    ("sfvtx", "A8B8G8R8_SNORM_PACK32"),
    ("sfwvtx", "R8G8B8A8_SNORM"),
    ("sct", "A2B10G10R10_UINT_PACK32"),
    ("scvt", "R8_UINT R8_SINT R8G8_UINT R8G8_SINT R16_UINT R16_SINT R16G16_UINT R16G16_SINT"),
    ("scvtx", "A8B8G8R8_UINT_PACK32 A8B8G8R8_SINT_PACK32"),
    ("scwvtx", "R8G8B8A8_UINT R8G8B8A8_SINT R16G16B16A16_UINT R16G16B16A16_SINT R32_SFLOAT R32G32_UINT R32G32_SINT"),
    ("scwvtx", "R32G32_SFLOAT R32G32B32A32_UINT R32G32B32A32_SINT R32G32B32A32_SFLOAT"),
    ("scwavtx", "R32_UINT R32_SINT"),
    ("v", "R16_UNORM R16_SNORM R16G16_UNORM R16G16_SNORM R16G16B16A16_UNORM R16G16B16A16_SNORM"),
    ("v", "R32G32B32_UINT R32G32B32_SINT R32G32B32_SFLOAT"),
    ("sd", "D16_UNORM D32_SFLOAT D32_SFLOAT_S8_UINT"),
];

fn format_features(letters: &str) -> crate::FormatFeatures {
    let (mut image, mut buffer) = (Feature::empty(), Feature::empty());
    for letter in letters.chars() {
        match letter {
            's' => image |= Feature::SAMPLED_IMAGE | Feature::BLIT_SRC | Feature::TRANSFER_SRC | Feature::TRANSFER_DST,
            'f' => image |= Feature::SAMPLED_IMAGE_FILTER_LINEAR,
            'c' => image |= Feature::COLOR_ATTACHMENT | Feature::BLIT_DST,
            'b' => image |= Feature::COLOR_ATTACHMENT_BLEND,
            'd' => image |= Feature::DEPTH_STENCIL_ATTACHMENT | Feature::SAMPLED_IMAGE_DEPTH_COMPARISON,
            'w' => image |= Feature::STORAGE_IMAGE | Feature::STORAGE_WRITE_WITHOUT_FORMAT,
            'r' => image |= Feature::STORAGE_READ_WITHOUT_FORMAT,
            'a' => {
                (image, buffer) = (image | Feature::STORAGE_IMAGE_ATOMIC, buffer | Feature::STORAGE_TEXEL_BUFFER_ATOMIC)
            }
            'v' => buffer |= Feature::VERTEX_BUFFER,
            't' => buffer |= Feature::UNIFORM_TEXEL_BUFFER,
            _ => buffer |= Feature::STORAGE_TEXEL_BUFFER,
        }
    }
    let linear =
        Feature::SAMPLED_IMAGE | Feature::SAMPLED_IMAGE_FILTER_LINEAR | Feature::TRANSFER_SRC | Feature::TRANSFER_DST;
    [if letters.contains("cb") { image & linear } else { Feature::empty() }, image, buffer]
}

pub(crate) fn properties(table: &[(f64, &str)]) -> impl Iterator<Item = (String, f64)> {
    table.iter().flat_map(|(value, keys)| keys.split(' ').map(|key| (key.to_owned(), *value)))
}

/// The rows are as in [`FORMATS`].
pub(crate) fn formats(table: &[(&str, &str)]) -> impl Iterator<Item = (vk::Format, crate::FormatFeatures)> {
    table.iter().flat_map(|(letters, formats)| {
        formats.split(' ').filter_map(|name| {
            let known =
                EnumId::Format.def().values.iter().find(|known| known.name.strip_prefix("VK_FORMAT_") == Some(name))?;
            Some((vk::Format::from_raw(known.value as i32), format_features(letters)))
        })
    })
}

pub(crate) fn profile() -> Profile {
    let promoted = EXTENSIONS.iter().filter(|extension| {
        extension.promoted_to.and_then(names::minor_version).is_some_and(|minor| minor <= MINOR_VERSION)
            && extension.level == vkreplay_formats::schema::Level::Device
            && !OPTIONAL_EXTENSIONS.split_whitespace().any(|optional| optional == extension.name)
    });
    let extensions = promoted.map(|extension| extension.name).chain(MORE_EXTENSIONS.split_whitespace());
    Profile {
        name: "portable".to_owned(),
        minor_version: MINOR_VERSION,
        extensions: extensions.map(str::to_owned).collect(),
        features: FEATURES.split_whitespace().collect(),
        properties: properties(PROPERTIES).collect(),
        formats: Some(formats(FORMATS).collect()),
    }
}

#[cfg(test)]
mod tests {
    use vkreplay_formats::schema::{ExtensionDef, STRUCTS};

    use super::*;
    use crate::properties::{self, Combine};

    #[test]
    fn every_name_is_vulkans() {
        // It has all the names of this one.
        let profile = Profile::built_in("desktop".as_ref()).unwrap();
        for extension in profile.extensions.iter().map(String::as_str).chain(OPTIONAL_EXTENSIONS.split_whitespace()) {
            assert!(ExtensionDef::named(extension).is_some(), "{extension}");
        }
        for feature in &profile.features {
            assert!(names::feature_structs().flat_map(names::features_of).any(|f| f.name == *feature), "{feature}");
        }
        let structures = STRUCTS.iter().filter(|def| properties::is_group(def.id));
        let limits: Vec<_> = structures.flat_map(properties::of).filter(|p| p.combine != Combine::Keep).collect();
        for key in profile.properties.keys() {
            assert!(limits.iter().any(|limit| limit.key == *key), "{key}");
        }
        let listed = FORMATS.iter().map(|(_, formats)| formats.split(' ').count()).sum();
        assert_eq!(super::profile().formats.map(|formats| formats.len()), Some(listed));
    }
}
