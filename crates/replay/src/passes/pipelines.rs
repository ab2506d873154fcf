//! One view of the create infos of the three kinds of pipeline, and of the code of their shaders.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;

use crate::Result;
use crate::pass::{Below, Call, Issuer, Outgoing, Structure, view};

pub type Stage<'a> = view::PipelineShaderStageCreateInfo<Decoded<'a>>;

pub struct Info<'a> {
    pub layout: vk::PipelineLayout,
    pub stages: Vec<Stage<'a>>,
    pub libraries: Vec<vk::Pipeline>,
}

pub fn is_creation(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR)
}

/// The create infos of a call that [creates pipelines](is_creation).
pub fn infos<'a>(call: Call<'a>) -> Vec<Info<'a>> {
    let info = |layout, stages, libraries: Option<view::PipelineLibraryCreateInfoKHR<Decoded<'a>>>| Info {
        layout,
        stages,
        libraries: libraries.map_or(Vec::new(), |it| it.libraries().to_vec()),
    };
    match call {
        Call::CreateComputePipelines(call) => {
            call.create_infos().iter().map(|it| info(it.layout(), vec![it.stage()], None)).collect()
        }
        Call::CreateGraphicsPipelines(call) => (call.create_infos().iter())
            .map(|it| info(it.layout(), it.stages().to_vec(), it.chained::<view::PipelineLibraryCreateInfoKHR>()))
            .collect(),
        Call::CreateRayTracingPipelinesKHR(call) => {
            call.create_infos().iter().map(|it| info(it.layout(), it.stages().to_vec(), it.library_info())).collect()
        }
        _ => Vec::new(),
    }
}

/// The pipelines that such a call has created, once it has been forwarded.
pub fn created(call: Call<'_>) -> Vec<vk::Pipeline> {
    match call {
        Call::CreateComputePipelines(call) => call.pipelines().to_vec(),
        Call::CreateGraphicsPipelines(call) => call.pipelines().to_vec(),
        Call::CreateRayTracingPipelinesKHR(call) => call.pipelines().to_vec(),
        _ => Vec::new(),
    }
}

/// The code that a stage has in its chain, in place of a module.
pub fn inline_code(stage: Stage<'_>) -> Option<&[u32]> {
    stage.chained::<view::ShaderModuleCreateInfo>().filter(|_| stage.module().is_null()).map(|module| module.code())
}

/// The code of a shader object. Vulkan passes it as bytes, which the decoder aligns.
pub fn shader_object_code(info: view::ShaderCreateInfoEXT<Decoded<'_>>) -> &[u32] {
    let bytes = info.code();
    bytemuck::try_cast_slice(&bytes[..bytes.len() / 4 * 4]).unwrap_or_default()
}

pub fn set_shader_object_code(info: view::ShaderCreateInfoEXT<Decoded<'_>>, code: &[u32], below: &mut Below<'_>) {
    info.edit(|info| (info.p_code, info.code_size) = (below.arena().copy(code).cast(), size_of_val(code)));
}

/// Forwards the call, with a temporary module in each stage for which `new_code` gives code.
pub fn forward_with_modules<'a, Code: AsRef<[u32]>>(
    call: Call<'a>,
    below: &mut Below<'_>,
    mut new_code: impl FnMut(vk::PipelineLayout, Stage<'a>) -> Option<Code>,
) -> Result<u64> {
    let mut modules = Vec::new();
    let mut create = || {
        for info in infos(call) {
            for stage in info.stages {
                let Some(code) = new_code(info.layout, stage) else { continue };
                let module = below.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code.as_ref()))?;
                modules.push(module);
                stage.edit(|stage| stage.module = module);
                stage.take::<view::ShaderModuleCreateInfo>();
            }
        }
        below.forward(call)
    };
    let returned = create();
    modules.into_iter().try_for_each(|module| below.destroy(module))?;
    returned
}

/// Makes states static in the graphics pipelines of a call, if it has any.
pub fn remove_dynamic_states(call: Call<'_>, unwanted: &[vk::DynamicState], below: &mut Below<'_>) {
    use vk::DynamicState as State;
    let Call::CreateGraphicsPipelines(create) = call else { return };
    for info in create.create_infos() {
        let Some(dynamic) = info.dynamic_state() else { continue };
        let (gone, kept): (Vec<_>, Vec<_>) = dynamic.dynamic_states().iter().partition(|it| unwanted.contains(it));
        let arena = below.arena();
        dynamic.edit(|it| (it.dynamic_state_count, it.p_dynamic_states) = (kept.len() as u32, arena.keep(&kept)));
        // A structure whose members were all dynamic may be missing, and is now needed for its defaults.
        let is_due =
            |others: State, members: &[State]| kept.contains(&others) && gone.iter().any(|it| members.contains(it));
        let rasterization = [State::DEPTH_CLAMP_ENABLE_EXT, State::POLYGON_MODE_EXT];
        let multisample = [State::ALPHA_TO_COVERAGE_ENABLE_EXT, State::ALPHA_TO_ONE_ENABLE_EXT];
        let blend = [State::LOGIC_OP_ENABLE_EXT, State::LOGIC_OP_EXT];
        info.edit(|info| {
            if info.p_rasterization_state.is_null() && is_due(State::RASTERIZER_DISCARD_ENABLE, &rasterization) {
                let state = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
                info.p_rasterization_state = arena.keep(&[state]);
            }
            if info.p_multisample_state.is_null() && is_due(State::RASTERIZATION_SAMPLES_EXT, &multisample) {
                let state = vk::PipelineMultisampleStateCreateInfo::default();
                info.p_multisample_state = arena.keep(&[state.rasterization_samples(vk::SampleCountFlags::TYPE_1)]);
            }
            if info.p_color_blend_state.is_null() && is_due(State::COLOR_BLEND_EQUATION_EXT, &blend) {
                info.p_color_blend_state = arena.keep(&[vk::PipelineColorBlendStateCreateInfo::default()]);
            }
        });
    }
}
