//! Lets the device choose the size of subgroups where it cannot give the one that a shader requires.

use ash::vk::{self, PipelineShaderStageCreateFlags as StageFlags};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_formats::{Command, StructId};

use crate::Result;
use crate::pass::{Below, Call, Pass, Structure, view};
use crate::passes::pipelines;
use crate::setup::{DevicePlan, Lowered};

const REQUIRED_SIZE: StructId = StructId::PipelineShaderStageRequiredSubgroupSizeCreateInfo;
const FULL: [&str; 2] =
    ["VK_PIPELINE_SHADER_STAGE_CREATE_REQUIRE_FULL_SUBGROUPS_BIT", "VK_SHADER_CREATE_REQUIRE_FULL_SUBGROUPS_BIT_EXT"];

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (needs, offer) = (plan.fit.needs.clone(), &plan.fit.offer);
    let number = |name| offer.property(name).map(|value| value as u32).filter(|value| *value != 0);
    let usual = number("subgroupSize").unwrap_or(1);
    let range = number("minSubgroupSize").unwrap_or(usual)..=number("maxSubgroupSize").unwrap_or(usual);
    let stages = number("requiredSubgroupSizeStages").filter(|_| offer.has_feature("subgroupSizeControl"));
    let stages = vk::ShaderStageFlags::from_raw(stages.unwrap_or(0));
    let captured = plan.captured.chained::<view::PhysicalDeviceVulkan11Properties>().map(|it| it.subgroup_size());
    let pass = Subgroups { range, stages, has_larger: captured.is_none_or(|it| it < usual), has_changed: false };
    let requires = needs.used.contains(REQUIRED_SIZE.def().name);
    if needs.observes_subgroups && (requires || captured.is_some_and(|it| it != usual)) {
        for &(stage, size) in &plan.fit.survey().uses.subgroups {
            match (size, captured) {
                (Some(size), _) if !pass.gives(stage, size) && pass.range != (size..=size) => {
                    let sizes = if pass.range.start() == pass.range.end() || !stages.contains(stage) {
                        usual.to_string()
                    } else {
                        format!("{} to {}", pass.range.start(), pass.range.end())
                    };
                    plan.report.lack(format_args!(
                        "subgroups of {size} invocations (it has {sizes}), which a {stage:?} shader requires and \
                         computes with"
                    ));
                }
                (None, Some(captured)) if captured != usual => plan.report.approximate(format_args!(
                    "shaders compute with subgroups, which have {usual} invocations here and had {captured}"
                )),
                _ => {}
            }
        }
    }
    plan.lower(Lowered::Limit("maxSubgroupSize"));
    if !plan.fit.offer.has_feature("subgroupSizeControl") && !needs.observes_subgroups {
        plan.disable("VK_EXT_subgroup_size_control");
    }
    (requires || pass.has_larger && FULL.iter().any(|flag| needs.used.contains(flag))).then(|| Box::new(pass) as _)
}

struct Subgroups {
    range: std::ops::RangeInclusive<u32>,
    /// Those that may require a size.
    stages: vk::ShaderStageFlags,
    /// Whether a workgroup that was a whole number of subgroups may no longer be.
    has_larger: bool,
    has_changed: bool,
}

impl Subgroups {
    fn gives(&self, stage: vk::ShaderStageFlags, size: u32) -> bool {
        self.stages.contains(stage) && self.range.contains(&size)
    }

    /// Takes out a size that the device cannot give, and says whether the stage may still ask for full subgroups.
    fn relax<'a>(&mut self, info: impl Structure<Source = Decoded<'a>>, stage: vk::ShaderStageFlags) -> bool {
        match info.chained::<view::PipelineShaderStageRequiredSubgroupSizeCreateInfo>() {
            Some(required) if self.gives(stage, required.required_subgroup_size()) => true,
            Some(_) => {
                info.any().unlink(|id| id == REQUIRED_SIZE);
                self.has_changed = true;
                false
            }
            None => !self.has_larger,
        }
    }
}

impl Visitor for Subgroups {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        if let Some(info) = structure.downcast::<view::PipelineShaderStageCreateInfo>()
            && !self.relax(info, info.stage())
        {
            self.has_changed |= info.flags().contains(StageFlags::REQUIRE_FULL_SUBGROUPS);
            info.edit(|info| info.flags &= !StageFlags::REQUIRE_FULL_SUBGROUPS);
        } else if let Some(info) = structure.downcast::<view::ShaderCreateInfoEXT>()
            && !self.relax(info, info.stage())
        {
            self.has_changed |= info.flags().contains(vk::ShaderCreateFlagsEXT::REQUIRE_FULL_SUBGROUPS);
            info.edit(|info| info.flags &= !vk::ShaderCreateFlagsEXT::REQUIRE_FULL_SUBGROUPS);
        }
    }
}

impl Pass for Subgroups {
    fn claims(&self, command: Command) -> bool {
        pipelines::is_creation(command) || command == Command::CreateShadersEXT
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        walk::inputs(call, self);
        if std::mem::take(&mut self.has_changed) {
            below.report.adapt("subgroups have this device's size in shaders that ask for another");
        }
        below.forward(call)
    }
}
