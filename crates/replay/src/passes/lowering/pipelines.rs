//! One view of the create infos of the three kinds of pipeline.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

pub struct Info<'a> {
    pub next: &'a mut *const std::ffi::c_void,
    pub flags: &'a mut vk::PipelineCreateFlags,
    pub layout: vk::PipelineLayout,
    pub stages: &'a mut [vk::PipelineShaderStageCreateInfo<'static>],
    pub libraries: &'a [vk::Pipeline],
    /// Where the driver puts the pipeline.
    pub made: *const vk::Pipeline,
}

pub fn is_creation(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR)
}

/// # Safety
/// As [`Pass::call`](crate::pass::Pass::call), for a command that [`is_creation`].
pub unsafe fn infos<'a>(command: Command, args: &Args) -> Vec<Info<'a>> {
    let args = &args[usize::from(command == Command::CreateRayTracingPipelinesKHR)..];
    macro_rules! all {
        ($ty:ty, |$info:ident| $stages:expr, $libraries:expr) => {{
            let infos = raw::slice_mut(args[3] as *const $ty, args[2] as u32).iter_mut().enumerate();
            let view = |(index, $info): (usize, &'a mut $ty)| {
                let libraries: Option<&vk::PipelineLibraryCreateInfoKHR> = $libraries;
                Info {
                    libraries: libraries.map_or(&[], |it| raw::slice(it.p_libraries, it.library_count)),
                    stages: $stages,
                    layout: $info.layout,
                    next: &mut $info.p_next,
                    flags: &mut $info.flags,
                    made: (args[5] as *const vk::Pipeline).wrapping_add(index),
                }
            };
            infos.map(view).collect()
        }};
    }
    // SAFETY: the caller's promise.
    unsafe {
        match command {
            Command::CreateComputePipelines => {
                all!(vk::ComputePipelineCreateInfo<'static>, |it| std::slice::from_mut(&mut it.stage), None)
            }
            Command::CreateGraphicsPipelines => all!(
                vk::GraphicsPipelineCreateInfo<'static>,
                |it| raw::slice_mut(it.p_stages, it.stage_count),
                raw::find(it.p_next)
            ),
            _ => all!(
                vk::RayTracingPipelineCreateInfoKHR<'static>,
                |it| raw::slice_mut(it.p_stages, it.stage_count),
                it.p_library_info.as_ref()
            ),
        }
    }
}

/// # Safety
/// The create info must be as the decoder leaves it.
pub unsafe fn code<'a>(module: &vk::ShaderModuleCreateInfo<'_>) -> &'a [u32] {
    // SAFETY: the code is null or this long, and the decoder aligns it.
    unsafe { raw::slice(module.p_code, (module.code_size / 4) as u32) }
}
