//! Turns each command of `VK_EXT_multi_draw` into its single draws.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{Below, Pass, SUCCESS};
use crate::{Result, slots};

const EXTENSION: &str = "VK_EXT_multi_draw";
/// SPIR-V's built-in, which counts the draws of one command and is zero in a single draw.
const DRAW_INDEX: u32 = 4426;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if !super::lacks(plan, "multiDraw") || !plan.fit.needs.mentions(EXTENSION) {
        return Ok(None);
    }
    let usage = plan.trace.summary()?.usage;
    let most_draws =
        usage.peak("vkCmdDrawMultiEXT", "drawCount").max(usage.peak("vkCmdDrawMultiIndexedEXT", "drawCount"));
    if most_draws > 1 && usage.shaders.built_ins.contains(&DRAW_INDEX) {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.lower("maxMultiDrawCount");
    plan.report.adapt("multi-draws: each is replaced by its single draws");
    Ok(Some(Box::new(MultiDraw)))
}

struct MultiDraw;

impl Pass for MultiDraw {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CmdDrawMultiEXT | Command::CmdDrawMultiIndexedEXT)
    }

    unsafe fn call(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let [commands, count, draws, instances, first_instance, _, vertex_offset, ..] = *args;
        // SAFETY: the arguments are this command's, and the decoder packs the draws.
        unsafe {
            if command == Command::CmdDrawMultiEXT {
                for draw in raw::slice(draws as *const vk::MultiDrawInfoEXT, count as u32) {
                    let args = slots![commands, draw.vertex_count, instances, draw.first_vertex, first_instance];
                    below.run(Command::CmdDraw, &args)?;
                }
                return Ok(SUCCESS);
            }
            for draw in raw::slice(draws as *const vk::MultiDrawIndexedInfoEXT, count as u32) {
                let offset = (vertex_offset as *const i32).as_ref().copied().unwrap_or(draw.vertex_offset);
                let args = slots![commands, draw.index_count, instances, draw.first_index, offset, first_instance];
                below.run(Command::CmdDrawIndexed, &args)?;
            }
        }
        Ok(SUCCESS)
    }
}
