//! Stands in for what only made sense in the capturing process: its debug labels and tags, its deferred operations,
//! what its pipeline cache held, and results that it read back into its own memory.

use ash::vk::{self, ObjectType};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::typed::{Decoded, List};
use vkreplay_state::image::RAW_TEXELS_TAG;
use vkreplay_state::sharing::MISSED_TAG;

use super::identifiers;
use crate::pass::{Below, Call, Issuer, Outgoing, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;
use crate::{Error, Result};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    plan.disable("VK_EXT_shader_module_identifier");
    plan.disable("VK_KHR_pipeline_binary");
    plan.info.take::<view::DevicePipelineBinaryInternalCacheControlKHR>();
    Ok(Some(Box::new(Process { same_device: plan.is_same_device() })))
}

/// `VK_PIPELINE_CREATE_2_CAPTURE_DATA_BIT_KHR`.
const CAPTURE_DATA: vk::PipelineCreateFlags2KHR = vk::PipelineCreateFlags2KHR::from_raw(1 << 31);

struct Process {
    same_device: bool,
}

enum Treatment {
    /// It changes nothing that a later call can see.
    Drop,
    /// For a debugger, if the driver takes it.
    Label,
    /// It reads or writes through addresses of the capturing process.
    HostAddresses,
    /// Its arguments are looked at or changed.
    Edit,
}

fn treatment(command: Command) -> Option<Treatment> {
    Some(match command {
        SetPrivateData | SetDebugUtilsObjectTagEXT | DebugMarkerSetObjectTagEXT => Treatment::Drop,
        // A descriptor's number would be another file here. The `sharing` pass stands in for what was behind it.
        GetMemoryFdKHR | GetMemoryFdPropertiesKHR | GetSemaphoreFdKHR | ImportSemaphoreFdKHR => Treatment::Drop,
        GetFenceFdKHR | ImportFenceFdKHR => Treatment::Drop,
        CreatePipelineBinariesKHR | DestroyPipelineBinaryKHR | ReleaseCapturedPipelineDataKHR => Treatment::Drop,
        DeferredOperationJoinKHR | CopyImageToMemory | AntiLagUpdateAMD => Treatment::Drop,
        CmdBeginDebugUtilsLabelEXT | CmdEndDebugUtilsLabelEXT | CmdInsertDebugUtilsLabelEXT => Treatment::Label,
        QueueBeginDebugUtilsLabelEXT | QueueEndDebugUtilsLabelEXT | QueueInsertDebugUtilsLabelEXT => Treatment::Label,
        CmdDebugMarkerBeginEXT | CmdDebugMarkerEndEXT | CmdDebugMarkerInsertEXT => Treatment::Label,
        DebugMarkerSetObjectNameEXT => Treatment::Edit,
        CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR => Treatment::Edit,
        CreateRayTracingPipelinesNV => Treatment::Edit,
        BuildAccelerationStructuresKHR | CopyMemoryToAccelerationStructureKHR => Treatment::HostAddresses,
        CopyAccelerationStructureToMemoryKHR | WriteAccelerationStructuresPropertiesKHR => Treatment::Drop,
        BindBufferMemory2 | BindImageMemory2 => Treatment::Edit,
        CopyAccelerationStructureKHR => Treatment::Edit,
        _ => return None,
    })
}

impl Pass for Process {
    fn claims(&self, command: Command) -> bool {
        treatment(command).is_some()
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        if let Call::SetDebugUtilsObjectTagEXT(tag) = call
            && tag.tag_info().tag_name() == RAW_TEXELS_TAG
            && !self.same_device
        {
            below.report.warn(
                "the snapshot holds some texels only in the capturing driver's own layout (unbound or shared sparse \
                 tiles, or what an aliased image left), so frames that read them may be wrong on this device",
            );
        }
        if matches!(call, Call::SetDebugUtilsObjectTagEXT(tag) if tag.tag_info().tag_name() == MISSED_TAG) {
            below.report.warn(
                "the capture could not store all that was written to shared memory, so frames that read it may be wrong",
            );
        }
        below.implied(call)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let command = call.command();
        match treatment(command) {
            // An embedder's own calls need no change.
            _ if below.captured.is_none() => below.forward(call),
            Some(Treatment::Drop) => Ok(SUCCESS),
            Some(Treatment::Label) if below.driver().table.get(command).is_none() => Ok(SUCCESS),
            Some(Treatment::Label) | None => below.forward(call),
            Some(Treatment::HostAddresses) => {
                Err(Error::failed("acceleration structures that the host builds cannot be replayed"))
            }
            Some(Treatment::Edit) => self.edit(call, below),
        }
    }
}

/// Makes at once exactly the pipelines that the program got, whatever is in the cache here.
macro_rules! create_pipelines {
    ($call:expr, $below:expr) => {{
        for info in $call.create_infos() {
            info.edit(|info| info.flags &= !vk::PipelineCreateFlags::FAIL_ON_PIPELINE_COMPILE_REQUIRED);
            if let Some(wide) = info.chained::<view::PipelineCreateFlags2CreateInfo>() {
                let for_caches = vk::PipelineCreateFlags2KHR::FAIL_ON_PIPELINE_COMPILE_REQUIRED | CAPTURE_DATA;
                wide.edit(|wide| wide.flags &= !for_caches);
            }
            info.take::<view::PipelineBinaryInfoKHR>();
        }
        let returned = identifiers::forward_those_with_code($call.into(), $below)?;
        destroy_surplus($call.pipelines(), $call.pipelines_ptr(), $below).map(|()| returned)
    }};
}

impl Process {
    fn edit(&self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            // Few drivers have this older form. The types of Vulkan 1.0 have the same numbers in both.
            Call::DebugMarkerSetObjectNameEXT(name) => {
                let marker = name.name_info().raw();
                let object_type = ObjectType::from_raw(marker.object_type.as_raw());
                let (object_handle, p_object_name) = (marker.object, marker.p_object_name);
                let info =
                    vk::DebugUtilsObjectNameInfoEXT { object_type, object_handle, p_object_name, ..Default::default() };
                return below.set_debug_utils_object_name_ext(&info).map(|()| SUCCESS);
            }
            // Each binding may ask for a result of its own, which has no room here.
            Call::BindBufferMemory2(bind) => {
                bind.bind_infos().iter().for_each(|it| _ = it.take::<view::BindMemoryStatus>())
            }
            Call::BindImageMemory2(bind) => {
                bind.bind_infos().iter().for_each(|it| _ = it.take::<view::BindMemoryStatus>())
            }
            Call::CopyAccelerationStructureKHR(copy) => copy.set_deferred_operation(vk::DeferredOperationKHR::null()),
            Call::CreateGraphicsPipelines(create) => {
                if Workaround::FillIgnoredBlendAttachments.applies_everywhere() {
                    create.create_infos().iter().for_each(|info| fill_ignored_blending(info, below));
                }
                return create_pipelines!(create, below);
            }
            Call::CreateComputePipelines(create) => return create_pipelines!(create, below),
            Call::CreateRayTracingPipelinesNV(create) => return create_pipelines!(create, below),
            Call::CreateRayTracingPipelinesKHR(create) => {
                create.set_deferred_operation(vk::DeferredOperationKHR::null());
                return create_pipelines!(create, below);
            }
            _ => {}
        }
        below.forward(call)
    }
}

/// Blend attachments whose state is all dynamic are not in the trace.
fn fill_ignored_blending(info: view::GraphicsPipelineCreateInfo<Decoded<'_>>, below: &mut Below<'_>) {
    const MOST_ATTACHMENTS: usize = 64;
    let Some(blend) = info.color_blend_state().filter(|blend| blend.attachments().is_null()) else { return };
    let blank = [vk::PipelineColorBlendAttachmentState::default(); MOST_ATTACHMENTS];
    if let Some(blank) = blank.get(..blend.attachment_count() as usize) {
        blend.edit(|blend| blend.p_attachments = below.arena().copy(blank));
    }
}

/// Destroys the pipelines that were made here and not in capture. `first` is where they are.
fn destroy_surplus(
    pipelines: List<Decoded<'_>, vk::Pipeline>,
    first: *mut vk::Pipeline,
    below: &mut Below<'_>,
) -> Result<()> {
    let Some(captured) = below.captured else { return Ok(()) };
    let mut kept = captured.outputs.iter().map(|slot| slot.place.addr()).peekable();
    for (index, pipeline) in pipelines.iter().enumerate() {
        if kept.next_if_eq(&first.wrapping_add(index).addr()).is_none() {
            below.destroy(pipeline)?;
        }
    }
    Ok(())
}
