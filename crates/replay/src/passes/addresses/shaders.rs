//! Finds the SPIR-V in a call, and replaces what follows pointers.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_spirv::{Capability, Module, Uses};

use super::space::Space;
use crate::device::DevicePlan;
use crate::pass::{self, Below};
use crate::{Error, Result};

const INT64: &str = "shaderInt64";

/// Switches on the 64-bit integers that a rewritten shader may need, and says whether the device has them.
pub fn plan(plan: &mut DevicePlan<'_>) -> bool {
    let (has_int64, pointers) = (plan.fit.offer.has_feature(INT64), Capability::PhysicalStorageBufferAddresses as u32);
    if has_int64 && plan.trace.index().is_none_or(|summary| summary.usage.shaders.capabilities.contains(&pointers)) {
        plan.enable_feature(INT64);
    }
    has_int64
}

pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CreateShaderModule
            | CreateShadersEXT
            | CreateGraphicsPipelines
            | CreateComputePipelines
            | CreateRayTracingPipelinesKHR
    )
}

struct Rewriter<'a, 'b> {
    space: &'a mut Space,
    has_int64: bool,
    below: &'a mut Below<'b>,
}

/// Every method needs valid, writable arguments.
impl Rewriter<'_, '_> {
    unsafe fn code(&mut self, code: *const u32, bytes: &mut usize) -> Result<*const u32> {
        // SAFETY: the code is null or this long, and the decoder aligns it.
        let Ok(module) = Module::parse(unsafe { raw::slice(code, (*bytes / 4) as u32) }) else { return Ok(code) };
        let uses = Uses::of(module);
        if uses.structures == 0 && (uses.accesses == 0 || self.space.keeps_addresses) {
            return Ok(code);
        }
        let words =
            vkreplay_spirv::relocate(module, self.space.roots(self.below.driver())?).map_err(|error| match error {
                vkreplay_spirv::Error::Malformed => Error::invalid(error),
                vkreplay_spirv::Error::TooLarge => Error::failed(error),
            })?;
        if !self.has_int64 && Module::parse(&words).is_ok_and(|module| module.declares(Capability::Int64)) {
            return Err(Error::lacking(format_args!("{INT64}, to relocate the addresses of 8-bit or 16-bit numbers")));
        }
        self.below.report.count("shaders rewritten to relocate device addresses", 1);
        *bytes = size_of_val(&words[..]);
        Ok(self.below.arena().copy(&words))
    }

    unsafe fn module(&mut self, info: &mut vk::ShaderModuleCreateInfo<'_>) -> Result<()> {
        // SAFETY: the caller's promise.
        info.p_code = unsafe { self.code(info.p_code, &mut info.code_size) }?;
        Ok(())
    }

    unsafe fn stages(&mut self, stages: *const vk::PipelineShaderStageCreateInfo<'_>, count: u32) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe {
            let mut inline = raw::slice(stages, count).iter().filter_map(|stage| raw::find_mut(stage.p_next));
            inline.try_for_each(|info| self.module(info))
        }
    }

    unsafe fn object(&mut self, info: &mut vk::ShaderCreateInfoEXT<'_>) -> Result<()> {
        if info.code_type == vk::ShaderCodeTypeEXT::SPIRV {
            // SAFETY: the caller's promise.
            info.p_code = unsafe { self.code(info.p_code.cast(), &mut info.code_size) }?.cast();
        } else if !self.space.keeps_addresses {
            self.below
                .report
                .warn("a shader is a driver's binary, so any device address that it follows is not relocated");
        }
        Ok(())
    }
}

/// # Safety
/// As [`Pass::call`](pass::Pass::call).
pub unsafe fn rewrite(
    command: Command,
    args: &mut Args,
    space: &mut Space,
    has_int64: bool,
    below: &mut Below<'_>,
) -> Result<()> {
    let mut rewriter = Rewriter { space, has_int64, below };
    // SAFETY: the arguments are this command's.
    unsafe {
        match command {
            Command::CreateShaderModule => rewriter.module(pass::pointee(args[1])?),
            Command::CreateShadersEXT => raw::slice_mut(args[2] as *const _, args[1] as u32)
                .iter_mut()
                .try_for_each(|info| rewriter.object(info)),
            Command::CreateGraphicsPipelines => {
                let infos = raw::slice(args[3] as *const vk::GraphicsPipelineCreateInfo, args[2] as u32);
                infos.iter().try_for_each(|info| rewriter.stages(info.p_stages, info.stage_count))
            }
            Command::CreateComputePipelines => {
                let infos = raw::slice(args[3] as *const vk::ComputePipelineCreateInfo, args[2] as u32);
                infos.iter().try_for_each(|info| rewriter.stages(&raw const info.stage, 1))
            }
            _ => {
                let infos = raw::slice(args[4] as *const vk::RayTracingPipelineCreateInfoKHR, args[3] as u32);
                infos.iter().try_for_each(|info| rewriter.stages(info.p_stages, info.stage_count))
            }
        }
    }
}
