//! Keeps another driver's pipeline caches from this one.

use vkreplay_formats::Command;

use crate::Result;
use crate::pass::{Below, Call, Pass, Structure};
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(plan.works_around(Workaround::EmptyPipelineCaches).then(|| Box::new(Caches) as Box<dyn Pass>))
}

struct Caches;

impl Pass for Caches {
    fn claims(&self, command: Command) -> bool {
        command == Command::CreatePipelineCache
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if let Call::CreatePipelineCache(call) = call
            && call.create_info().initial_data_size() != 0
        {
            below.report.adapt("pipeline caches start empty, as their data is another driver's");
            call.create_info().edit(|info| (info.initial_data_size, info.p_initial_data) = (0, std::ptr::null()));
        }
        below.forward(call)
    }
}
