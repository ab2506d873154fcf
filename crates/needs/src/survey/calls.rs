//! The calls that make objects which may go unused, and those that name an object without using it.

use ash::vk::ObjectType;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Command, Value};

/// The type of the objects that a command makes, if a replay can do without them. Buffers and acceleration structures
/// are not among these, since an address reaches them with no call.
pub(super) fn makes(command: Command) -> Option<ObjectType> {
    use Command::*;
    Some(match command {
        CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR => ObjectType::PIPELINE,
        CreateShadersEXT => ObjectType::SHADER_EXT,
        CreateShaderModule => ObjectType::SHADER_MODULE,
        CreatePipelineLayout => ObjectType::PIPELINE_LAYOUT,
        CreateDescriptorSetLayout => ObjectType::DESCRIPTOR_SET_LAYOUT,
        CreateSampler => ObjectType::SAMPLER,
        CreateSamplerYcbcrConversion => ObjectType::SAMPLER_YCBCR_CONVERSION,
        CreateImage => ObjectType::IMAGE,
        CreateImageView => ObjectType::IMAGE_VIEW,
        CreateBufferView => ObjectType::BUFFER_VIEW,
        CreateRenderPass | CreateRenderPass2 => ObjectType::RENDER_PASS,
        CreateFramebuffer => ObjectType::FRAMEBUFFER,
        _ => return None,
    })
}

/// The create infos of a call that [`makes`] objects, and its objects in the same order.
pub(super) fn parts(call: Value<'_>) -> Option<(Value<'_>, Value<'_>)> {
    let infos = call.try_get("pCreateInfo").or_else(|| call.try_get("pCreateInfos"))?;
    Some((infos, call.fields().last()?.1))
}

/// Whether the command has no effect beyond the object that it names, and gives no answer that the device can use
/// without that object being named again.
pub(super) fn only_attends(command: Command) -> bool {
    use Command::*;
    command.def().class == Class::Destroy
        || matches!(
            command,
            BindImageMemory
                | BindImageMemory2
                | DebugMarkerSetObjectNameEXT
                | DebugMarkerSetObjectTagEXT
                | GetDescriptorSetLayoutBindingOffsetEXT
                | GetDescriptorSetLayoutSizeEXT
                | GetImageMemoryRequirements
                | GetImageMemoryRequirements2
                | GetImageSparseMemoryRequirements
                | GetImageSparseMemoryRequirements2
                | GetImageSubresourceLayout
                | GetImageSubresourceLayout2
                | GetPipelineExecutableInternalRepresentationsKHR
                | GetPipelineExecutablePropertiesKHR
                | GetPipelineExecutableStatisticsKHR
                | GetPrivateData
                | GetRayTracingShaderGroupHandlesKHR
                | GetRayTracingShaderGroupStackSizeKHR
                | GetRenderAreaGranularity
                | SetDebugUtilsObjectNameEXT
                | SetDebugUtilsObjectTagEXT
                | SetPrivateData
        )
}
