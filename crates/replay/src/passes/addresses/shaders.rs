//! Finds the SPIR-V in a call, and replaces what follows pointers.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_spirv::{Capability, Module, Uses};

use super::space::Space;
use crate::pass::{Below, Call, Structure, view};
use crate::passes::pipelines;
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;
use crate::{Error, Result};

// The rewriter has no look-up with a loop.
const _: () = assert!(Workaround::LookUpAddressesWithoutLoop.applies_everywhere());

const INT64: &str = "shaderInt64";

/// Whether any of the trace's shaders may follow an address, by itself or through a mapping.
pub fn follow_addresses(plan: &DevicePlan<'_>) -> bool {
    let pointers = Capability::PhysicalStorageBufferAddresses as u32;
    plan.trace.index().is_none_or(|summary| summary.usage.shaders.capabilities.contains(&pointers))
        || super::lookups::maps_addresses(&plan.fit.needs)
}

/// Switches on the 64-bit integers that a rewritten shader may need, and says whether the device has them.
pub fn plan(plan: &mut DevicePlan<'_>) -> bool {
    let has_int64 = plan.fit.offer.has_feature(INT64);
    if has_int64 && follow_addresses(plan) {
        plan.enable_feature(INT64);
    }
    has_int64
}

pub fn follows(command: Command) -> bool {
    matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT) || pipelines::is_creation(command)
}

struct Rewriter<'a, 'b> {
    space: &'a mut Space,
    has_int64: bool,
    below: &'a mut Below<'b>,
}

impl Rewriter<'_, '_> {
    /// The code to use in place of this, if it needs any.
    fn code(&mut self, code: &[u32]) -> Result<Option<Vec<u32>>> {
        let Ok(module) = Module::parse(code) else { return Ok(None) };
        let uses = Uses::of(module);
        if uses.structures == 0 && (uses.accesses == 0 || self.space.keeps_addresses) {
            return Ok(None);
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
        Ok(Some(words))
    }

    fn module(&mut self, info: view::ShaderModuleCreateInfo<Decoded<'_>>) -> Result<()> {
        if let Some(code) = self.code(info.code())? {
            info.edit(|info| (info.p_code, info.code_size) = (self.below.arena().copy(&code), size_of_val(&code[..])));
        }
        Ok(())
    }

    fn object(&mut self, info: view::ShaderCreateInfoEXT<Decoded<'_>>) -> Result<()> {
        if info.code_type() == vk::ShaderCodeTypeEXT::SPIRV {
            if let Some(code) = self.code(pipelines::shader_object_code(info))? {
                pipelines::set_shader_object_code(info, &code, self.below);
            }
        } else if !self.space.keeps_addresses {
            self.below
                .report
                .warn("a shader is a driver's binary, so any device address that it follows is not relocated");
        }
        Ok(())
    }
}

pub fn rewrite(call: Call<'_>, space: &mut Space, has_int64: bool, below: &mut Below<'_>) -> Result<()> {
    let mut rewriter = Rewriter { space, has_int64, below };
    match call {
        Call::CreateShaderModule(call) => rewriter.module(call.create_info()),
        Call::CreateShadersEXT(call) => call.create_infos().iter().try_for_each(|info| rewriter.object(info)),
        _ => {
            let stages = pipelines::infos(call).into_iter().flat_map(|info| info.stages);
            let mut modules = stages.filter_map(|stage| stage.chained::<view::ShaderModuleCreateInfo>());
            modules.try_for_each(|info| rewriter.module(info))
        }
    }
}
