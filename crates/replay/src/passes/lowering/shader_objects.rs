//! Turns compute shader objects into pipelines. A trace with shader objects of any other stage needs the extension.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_state::effects::{self, Kinds};

use super::support::lacks;
use crate::Result;
use crate::pass::{Below, Call, Issuer, Outgoing, Pass, SUCCESS};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_shader_object";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if !lacks(plan, "shaderObject") || !plan.fit.needs.uses(Command::CreateShadersEXT) {
        return Ok(None);
    }
    let usage = plan.trace.summary()?.usage;
    let compute = u64::from(vk::ShaderStageFlags::COMPUTE.as_raw());
    // The extension also brings the commands for dynamic state, which this pass does not provide.
    let needs = plan.fit.needs.abilities.iter().filter(|need| !need.is_met(&plan.fit.offer));
    let mut users =
        needs.filter(|need| need.any_of.iter().any(|it| it.name() == EXTENSION)).flat_map(|need| &need.used_by);
    if usage.peak("VkShaderCreateInfoEXT", "stage") != compute
        || usage.peaks.contains_key("shaderBinaries")
        || plan.fit.needs.uses(Command::CmdBindDescriptorBuffersEXT)
        || plan.fit.needs.mentions(vkreplay_state::heap::EXTENSION)
        || plan.fit.needs.uses(Command::CmdExecuteGeneratedCommandsEXT)
        || users.any(|name| Command::named(name).is_some_and(|it| effects::kinds(it).intersects(Kinds::DYNAMIC_STATE)))
    {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.report.adapt("shader objects: compute shaders are replayed as pipelines");
    Ok(Some(Box::<ShaderObjects>::default()))
}

/// A shader's handle is its pipeline's.
#[derive(Default)]
struct ShaderObjects {
    layouts: FxHashMap<vk::Pipeline, vk::PipelineLayout>,
}

fn pipeline_of(shader: vk::ShaderEXT) -> vk::Pipeline {
    Handle::from_raw(shader.as_raw())
}

impl ShaderObjects {
    fn create(&mut self, info: &vk::ShaderCreateInfoEXT<'_>, below: &mut Below<'_>) -> Result<vk::ShaderEXT> {
        use vk::{PipelineShaderStageCreateFlags as Stage, ShaderCreateFlagsEXT as Flags};
        let flag = |from: Flags, to: Stage| if info.flags.contains(from) { to } else { Stage::empty() };
        let layout = below.create_pipeline_layout(&vk::PipelineLayoutCreateInfo {
            set_layout_count: info.set_layout_count,
            p_set_layouts: info.p_set_layouts,
            push_constant_range_count: info.push_constant_range_count,
            p_push_constant_ranges: info.p_push_constant_ranges,
            ..Default::default()
        })?;
        let module =
            vk::ShaderModuleCreateInfo { code_size: info.code_size, p_code: info.p_code.cast(), ..Default::default() };
        let module = below.create_shader_module(&module)?;
        let stage = vk::PipelineShaderStageCreateInfo {
            p_next: info.p_next,
            flags: flag(Flags::ALLOW_VARYING_SUBGROUP_SIZE, Stage::ALLOW_VARYING_SUBGROUP_SIZE)
                | flag(Flags::REQUIRE_FULL_SUBGROUPS, Stage::REQUIRE_FULL_SUBGROUPS),
            stage: info.stage,
            module,
            p_name: info.p_name,
            p_specialization_info: info.p_specialization_info,
            ..Default::default()
        };
        let mut create = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout);
        if info.flags.contains(Flags::DISPATCH_BASE) {
            create.flags = vk::PipelineCreateFlags::DISPATCH_BASE;
        }
        let pipeline = below.create_compute_pipelines(vk::PipelineCache::null(), &[create])?[0];
        below.destroy(module)?;
        self.layouts.insert(pipeline, layout);
        Ok(Handle::from_raw(pipeline.as_raw()))
    }
}

impl Pass for ShaderObjects {
    fn claims(&self, command: Command) -> bool {
        matches!(command, CreateShadersEXT | DestroyShaderEXT | CmdBindShadersEXT)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateShadersEXT(call) => {
                for (index, info) in call.create_infos().to_raw().iter().enumerate() {
                    call.shaders().set(index, self.create(info, below)?);
                }
            }
            Call::DestroyShaderEXT(call) => {
                if let Some((pipeline, layout)) = self.layouts.remove_entry(&pipeline_of(call.shader())) {
                    below.destroy(pipeline)?;
                    below.destroy(layout)?;
                }
            }
            Call::CmdBindShadersEXT(call) => {
                for pipeline in call.shaders().iter().filter(|shader| !shader.is_null()).map(pipeline_of) {
                    below.cmd_bind_pipeline(call.command_buffer(), vk::PipelineBindPoint::COMPUTE, pipeline)?;
                }
            }
            _ => return below.forward(call),
        }
        Ok(SUCCESS)
    }
}
