//! Leaves out the pipelines that the program asked for by module identifiers. The layer found none of them, and they
//! have no code.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::pointer;
use vkreplay_formats::typed::Decoded;

use crate::Result;
use crate::pass::{Below, Call, SUCCESS, Structure, view};

/// Takes the identifiers out of the stages, and says whether there was none that counts.
fn has_code<'a>(stages: impl IntoIterator<Item = view::PipelineShaderStageCreateInfo<Decoded<'a>>>) -> bool {
    type Identifier = view::PipelineShaderStageModuleIdentifierCreateInfoEXT;
    let sizes = stages.into_iter().map(|stage| {
        let size = stage.chained::<Identifier>().map_or(0, |it| it.identifier_size());
        stage.take::<Identifier>();
        size
    });
    sizes.max().unwrap_or(0) == 0
}

/// Sends down a call that creates pipelines. Those that have no code stay null.
pub fn forward_those_with_code(call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
    macro_rules! create {
        ($call:ident, $info:ident => $stages:expr) => {{
            let infos = $call.create_infos();
            let kept = Vec::from_iter(infos.iter().enumerate().filter(|&(_, $info)| has_code($stages)));
            if kept.len() == infos.len() {
                return below.forward(call);
            }
            $call
                .pipelines()
                .iter()
                .enumerate()
                .for_each(|(index, _)| $call.pipelines().set(index, vk::Pipeline::null()));
            for (index, info) in kept {
                // Its base may be one of those that are left out.
                info.edit(|info| info.flags &= !vk::PipelineCreateFlags::DERIVATIVE);
                if let Some(wide) = info.chained::<view::PipelineCreateFlags2CreateInfo>() {
                    wide.edit(|wide| wide.flags &= !vk::PipelineCreateFlags2KHR::DERIVATIVE);
                }
                create_one(call, pointer(&info.raw()), $call.pipelines_ptr().wrapping_add(index), below)?;
            }
        }};
    }
    match call {
        Call::CreateGraphicsPipelines(it) => create!(it, info => info.stages()),
        Call::CreateComputePipelines(it) => create!(it, info => [info.stage()]),
        Call::CreateRayTracingPipelinesKHR(it) => create!(it, info => info.stages()),
        Call::CreateRayTracingPipelinesNV(it) => create!(it, info => info.stages()),
        _ => return below.forward(call),
    }
    Ok(SUCCESS)
}

/// `info` leads to one of the call's create infos, and `output` is its place among the call's outputs.
fn create_one(call: Call<'_>, info: u64, output: *mut vk::Pipeline, below: &mut Below<'_>) -> Result<()> {
    let (mut args, count) = (call.args(), if call.command() == Command::CreateRayTracingPipelinesKHR { 3 } else { 2 });
    (args[count], args[count + 1], args[count + 3]) = (1, info, pointer(output));
    // SAFETY: these are the call's own arguments, for one of its infos and one of its outputs.
    below.send(unsafe { Call::decoded(call.command(), &mut args) }).map(drop)
}
