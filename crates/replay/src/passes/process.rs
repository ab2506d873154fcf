//! Stands in for what only made sense in the capturing process: its debugger's notes, its worker threads, its
//! pipeline cache's warmth, and results that it read back into its own memory.

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::workarounds::Workaround;
use crate::{Error, Result};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(Some(Box::new(Process { same_device: plan.is_same_device() })))
}

struct Process {
    same_device: bool,
}

enum Treatment {
    /// It changes nothing that a later call can see.
    Drop,
    /// For a debugger, if the driver takes it.
    Label,
    Name,
    Pipelines,
    /// Each binding may ask for a result of its own, which has no room here.
    Bindings,
    /// It reads or writes through addresses of the capturing process.
    HostAddresses,
    /// Argument 1 is a deferred operation.
    Deferrable,
}

fn treatment(command: Command) -> Option<Treatment> {
    Some(match command {
        SetPrivateData | SetDebugUtilsObjectTagEXT | DebugMarkerSetObjectNameEXT | DebugMarkerSetObjectTagEXT => {
            Treatment::Drop
        }
        DeferredOperationJoinKHR | CopyImageToMemory | AntiLagUpdateAMD => Treatment::Drop,
        CmdBeginDebugUtilsLabelEXT | CmdEndDebugUtilsLabelEXT | CmdInsertDebugUtilsLabelEXT => Treatment::Label,
        QueueBeginDebugUtilsLabelEXT | QueueEndDebugUtilsLabelEXT | QueueInsertDebugUtilsLabelEXT => Treatment::Label,
        CmdDebugMarkerBeginEXT | CmdDebugMarkerEndEXT | CmdDebugMarkerInsertEXT => Treatment::Label,
        SetDebugUtilsObjectNameEXT => Treatment::Name,
        CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR => Treatment::Pipelines,
        CreateRayTracingPipelinesNV => Treatment::Pipelines,
        BuildAccelerationStructuresKHR | CopyMemoryToAccelerationStructureKHR => Treatment::HostAddresses,
        CopyAccelerationStructureToMemoryKHR | WriteAccelerationStructuresPropertiesKHR => Treatment::Drop,
        BindBufferMemory2 | BindImageMemory2 => Treatment::Bindings,
        CopyAccelerationStructureKHR => Treatment::Deferrable,
        _ => return None,
    })
}

impl Pass for Process {
    fn claims(&self, command: Command) -> bool {
        treatment(command).is_some()
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            let goes_on = match treatment(command) {
                // An embedder's own calls are whole.
                _ if below.captured.is_none() => true,
                Some(Treatment::Drop) => false,
                Some(Treatment::Label) => below.driver().table.get(command).is_some(),
                Some(Treatment::Name) => {
                    let info = pass::pointee::<vk::DebugUtilsObjectNameInfoEXT>(args[1])?;
                    self.same_device && below.has(command) && info.object_handle != 0 && is_drivers(info.object_type)
                }
                Some(Treatment::Pipelines) => return create_pipelines(command, args, below),
                Some(Treatment::HostAddresses) => {
                    return Err(Error::failed("acceleration structures that the host builds cannot be replayed"));
                }
                Some(Treatment::Bindings) => {
                    let size = command.def().inputs.last().map_or(0, |infos| infos.ty.size());
                    for index in 0..args[1] as u32 as usize {
                        let info = (args[2] as *mut u8).add(index * size).cast::<vk::BindBufferMemoryInfo>();
                        raw::unlink(&mut (*info).p_next, |link| link == vk::StructureType::BIND_MEMORY_STATUS_KHR);
                    }
                    true
                }
                Some(Treatment::Deferrable) => {
                    args[1] = 0;
                    true
                }
                None => true,
            };
            if goes_on { below.forward_raw(command, args) } else { Ok(SUCCESS) }
        }
    }
}

/// Whether handles of a type are the driver's own, and not a pass's, when the device is the captured one.
fn is_drivers(ty: ObjectType) -> bool {
    matches!(
        ty,
        ObjectType::BUFFER
            | ObjectType::IMAGE
            | ObjectType::IMAGE_VIEW
            | ObjectType::SAMPLER
            | ObjectType::PIPELINE
            | ObjectType::RENDER_PASS
            | ObjectType::FRAMEBUFFER
            | ObjectType::COMMAND_BUFFER
    )
}

/// Blend attachments whose state is all dynamic are not in the trace. Some layers read them all the same.
unsafe fn fill_ignored_blending(info: &vk::GraphicsPipelineCreateInfo<'_>, below: &mut Below<'_>) {
    const MOST_ATTACHMENTS: usize = 64;
    // SAFETY: the caller promises a valid create info that leads to writable memory.
    let Some(blend) = (unsafe { info.p_color_blend_state.cast_mut().as_mut() }) else { return };
    let blank = [vk::PipelineColorBlendAttachmentState::default(); MOST_ATTACHMENTS];
    if let Some(blank) = blank.get(..blend.attachment_count as usize).filter(|_| blend.p_attachments.is_null()) {
        blend.p_attachments = below.arena().copy(blank);
    }
}

/// Makes at once exactly the pipelines that the program got, whatever is in the cache here.
unsafe fn create_pipelines(command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
    let shift = usize::from(command == CreateRayTracingPipelinesKHR);
    if shift == 1 {
        args[1] = 0;
    }
    let (count, infos, pipelines) = (args[2 + shift] as u32, args[3 + shift], args[5 + shift] as *const vk::Pipeline);
    let size = command.def().inputs.last().map_or(0, |infos| infos.ty.size());
    let may_fail = vk::PipelineCreateFlags::FAIL_ON_PIPELINE_COMPILE_REQUIRED;
    // SAFETY: every pipeline create info starts as the compute one does, up to its flags, and both arrays have `count`
    // elements. A pipeline that the program never got is used by nothing.
    unsafe {
        for index in 0..count as usize {
            let info = (infos as *mut u8).add(index * size).cast::<vk::ComputePipelineCreateInfo>();
            (*info).flags &= !may_fail;
            if command == CreateGraphicsPipelines && Workaround::FillIgnoredBlendAttachments.applies_everywhere() {
                fill_ignored_blending(&*info.cast(), below);
            }
            if let Some(wide) = raw::find_mut::<vk::PipelineCreateFlags2CreateInfoKHR>((*info).p_next) {
                wide.flags &= !vk::PipelineCreateFlags2KHR::FAIL_ON_PIPELINE_COMPILE_REQUIRED;
            }
        }
        let returned = below.forward_raw(command, args)?;
        if let Some(captured) = below.captured.filter(|captured| captured.outputs.len() < count as usize) {
            let mut kept = captured.outputs.iter().map(|slot| slot.place.addr()).peekable();
            for pipeline in raw::slice(pipelines, count) {
                if kept.next_if_eq(&std::ptr::from_ref(pipeline).addr()).is_none() && !pipeline.is_null() {
                    below.destroy_raw(DestroyPipeline, *pipeline)?;
                }
            }
        }
        Ok(returned)
    }
}
