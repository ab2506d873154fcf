//! Turns compute shader objects into pipelines. A trace with shader objects of any other stage needs the extension.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Result, slots};

const EXTENSION: &str = "VK_EXT_shader_object";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if !super::lacks(plan, "shaderObject") || !plan.fit.needs.used.contains("vkCreateShadersEXT") {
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
        || plan.fit.needs.used.contains("vkCmdBindDescriptorBuffersEXT")
        || users.any(|name| name.starts_with("vkCmdSet"))
    {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.report.adapt("shader objects: each compute shader is a pipeline");
    Ok(Some(Box::<ShaderObjects>::default()))
}

/// A shader's handle is its pipeline's.
#[derive(Default)]
struct ShaderObjects {
    layouts: FxHashMap<u64, vk::PipelineLayout>,
}

impl ShaderObjects {
    unsafe fn create(&mut self, info: &vk::ShaderCreateInfoEXT<'_>, below: &mut Below<'_>) -> Result<u64> {
        use vk::{PipelineShaderStageCreateFlags as Stage, ShaderCreateFlagsEXT as Flags};
        let flag = |from: Flags, to: Stage| if info.flags.contains(from) { to } else { Stage::empty() };
        let layout = vk::PipelineLayoutCreateInfo {
            set_layout_count: info.set_layout_count,
            p_set_layouts: info.p_set_layouts,
            push_constant_range_count: info.push_constant_range_count,
            p_push_constant_ranges: info.p_push_constant_ranges,
            ..Default::default()
        };
        let module =
            vk::ShaderModuleCreateInfo { code_size: info.code_size, p_code: info.p_code.cast(), ..Default::default() };
        let mut pipeline = 0u64;
        // SAFETY: each create info is made of the members of the shader's, which the decoder checked.
        unsafe {
            let (layout, module) =
                (below.create(CreatePipelineLayout, layout)?, below.create(CreateShaderModule, module)?);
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
            below.run(CreateComputePipelines, &slots![below.device(), 0, 1, &raw mut create, 0, &raw mut pipeline])?;
            below.destroy_raw(DestroyShaderModule, module)?;
            self.layouts.insert(pipeline, layout);
        }
        Ok(pipeline)
    }
}

impl Pass for ShaderObjects {
    fn claims(&self, command: Command) -> bool {
        matches!(command, CreateShadersEXT | DestroyShaderEXT | CmdBindShadersEXT)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CreateShadersEXT => {
                    for (index, info) in (0..).zip(raw::slice(args[2] as *const _, args[1] as u32)) {
                        *pass::pointee(args[4] + 8 * index)? = self.create(info, below)?;
                    }
                }
                DestroyShaderEXT => {
                    if let Some(layout) = self.layouts.remove(&args[1]) {
                        below.destroy_raw(DestroyPipeline, vk::Pipeline::from_raw(args[1]))?;
                        below.destroy_raw(DestroyPipelineLayout, layout)?;
                    }
                }
                _ => {
                    for shader in
                        raw::slice(args[3] as *const u64, args[1] as u32).iter().filter(|shader| **shader != 0)
                    {
                        below
                            .run(CmdBindPipeline, &slots![args[0], vk::PipelineBindPoint::COMPUTE.as_raw(), *shader])?;
                    }
                }
            }
        }
        Ok(SUCCESS)
    }
}
