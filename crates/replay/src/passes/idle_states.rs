//! Leaves out a dynamic state that the device lacks, where the trace only ever switches it off.

use ash::vk;
use vkreplay_formats::Command;

use crate::Result;
use crate::pass::{Below, Call, Pass, SUCCESS, Structure};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_attachment_feedback_loop_dynamic_state";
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
        matches!(command, Command::CmdSetAttachmentFeedbackLoopEnableEXT | Command::CreateGraphicsPipelines)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let Call::CreateGraphicsPipelines(create) = call else { return Ok(SUCCESS) };
        for dynamic in create.create_infos().iter().filter_map(|info| info.dynamic_state()) {
            let states: Vec<_> = dynamic.dynamic_states().iter().filter(|state| *state != STATE).collect();
            dynamic.edit(|dynamic| {
                (dynamic.dynamic_state_count, dynamic.p_dynamic_states) =
                    (states.len() as u32, below.arena().keep(&states));
            });
        }
        below.forward(call)
    }
}
