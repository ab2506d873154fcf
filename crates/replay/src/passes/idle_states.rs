//! Leaves out the dynamic states that the device lacks, where the trace does not depend on them.
//!
//! Which those are is [`Needs::dispensable`](vkreplay_needs::Needs). Their structures and flags go with all else that
//! the device does not know, in a lower pass.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::EnumId;

use super::pipelines;
use crate::Result;
use crate::pass::{Below, Call, Pass, SUCCESS};
use crate::setup::{DevicePlan, Lowered};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let (needs, mut names) = (plan.fit.needs.clone(), Vec::new());
    for group in &needs.dispensable {
        let Some(name) = group.names.iter().find(|name| needs.is_unmet_for(name, &plan.fit.offer)) else { continue };
        match group.loss {
            Some(loss) => plan.report.approximate(loss),
            None => plan.report.detail(format_args!("left out, as it never takes effect: {name}")),
        }
        names.extend(group.names.iter().copied());
    }
    names.iter().for_each(|name| plan.lower(Lowered::Name(name)));
    let states = EnumId::DynamicState.def().values.iter().filter(|state| names.contains(&state.name));
    let pass = IdleStates {
        states: states.map(|state| vk::DynamicState::from_raw(state.value as i32)).collect(),
        commands: names.iter().filter_map(|name| Command::named(name)).collect(),
        has_shader_objects: needs.uses(Command::CreateShadersEXT),
    };
    Ok((!pass.states.is_empty() || !pass.commands.is_empty()).then(|| Box::new(pass) as _))
}

struct IdleStates {
    states: Vec<vk::DynamicState>,
    commands: Vec<Command>,
    /// With those, every state that the device has a command for must be set.
    has_shader_objects: bool,
}

impl Pass for IdleStates {
    fn claims(&self, command: Command) -> bool {
        self.commands.contains(&command) || command == Command::CreateGraphicsPipelines
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let command = call.command();
        if command == Command::CreateGraphicsPipelines {
            pipelines::remove_dynamic_states(call, &self.states, below);
        } else if !(self.has_shader_objects && below.has(command)) {
            return Ok(SUCCESS);
        }
        below.forward(call)
    }
}
