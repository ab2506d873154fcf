//! Leaves out a dynamic state that the device lacks, where the trace only ever switches it off.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::Result;
use crate::device::DevicePlan;
use crate::pass::{Below, Pass, SUCCESS};

const EXTENSION: &str = "VK_EXT_attachment_feedback_loop_dynamic_state";
const SETTER: Command = Command::CmdSetAttachmentFeedbackLoopEnableEXT;
const STATE: vk::DynamicState = vk::DynamicState::ATTACHMENT_FEEDBACK_LOOP_ENABLE_EXT;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let needs = &plan.fit.needs;
    if !needs.mentions(EXTENSION) || needs.has_feedback_loops || plan.real.offers(EXTENSION) {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.report.adapt("the dynamic state for feedback loops is left out, as they are never switched on");
    Ok(Some(Box::new(IdleStates)))
}

struct IdleStates;

impl Pass for IdleStates {
    fn claims(&self, command: Command) -> bool {
        matches!(command, SETTER | Command::CreateGraphicsPipelines)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        if command == SETTER {
            return Ok(SUCCESS);
        }
        // SAFETY: the arguments are those of `vkCreateGraphicsPipelines`, and all that they lead to is writable.
        unsafe {
            for info in raw::slice(args[3] as *const vk::GraphicsPipelineCreateInfo, args[2] as u32) {
                let Some(dynamic) = info.p_dynamic_state.cast_mut().as_mut() else { continue };
                let states = raw::slice_mut(dynamic.p_dynamic_states, dynamic.dynamic_state_count);
                states.sort_by_key(|state| *state == STATE);
                dynamic.dynamic_state_count = states.partition_point(|state| *state != STATE) as u32;
            }
            below.forward_raw(command, args)
        }
    }
}
