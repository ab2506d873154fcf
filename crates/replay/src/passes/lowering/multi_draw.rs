//! Turns each command of `VK_EXT_multi_draw` into its single draws.

use vkreplay_formats::Command;
use vkreplay_spirv::BuiltIn;

use super::support::lacks;
use crate::Result;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS};
use crate::setup::{DevicePlan, Lowered};

const EXTENSION: &str = "VK_EXT_multi_draw";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if !lacks(plan, "multiDraw") || !plan.fit.needs.mentions(EXTENSION) {
        return Ok(None);
    }
    let usage = plan.trace.summary()?.usage;
    let most_draws =
        usage.peak("vkCmdDrawMultiEXT", "drawCount").max(usage.peak("vkCmdDrawMultiIndexedEXT", "drawCount"));
    // `DrawIndex` counts the draws of one command, and is zero in a single draw.
    if most_draws > 1 && usage.shaders.built_ins.contains(&(BuiltIn::DrawIndex as u32)) {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.lower(Lowered::Limit("maxMultiDrawCount"));
    plan.report.adapt("multi-draws: each is replaced by its single draws");
    Ok(Some(Box::new(MultiDraw)))
}

struct MultiDraw;

impl Pass for MultiDraw {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CmdDrawMultiEXT | Command::CmdDrawMultiIndexedEXT)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CmdDrawMultiEXT(call) => {
                let (commands, instances, first) =
                    (call.command_buffer(), call.instance_count(), call.first_instance());
                for draw in call.vertex_info() {
                    below.cmd_draw(commands, draw.vertex_count, instances, draw.first_vertex, first)?;
                }
            }
            Call::CmdDrawMultiIndexedEXT(call) => {
                let (commands, instances, first) =
                    (call.command_buffer(), call.instance_count(), call.first_instance());
                for draw in call.index_info() {
                    let offset = call.vertex_offset().unwrap_or(draw.vertex_offset);
                    below.cmd_draw_indexed(commands, draw.index_count, instances, draw.first_index, offset, first)?;
                }
            }
            _ => return below.forward(call),
        }
        Ok(SUCCESS)
    }
}
