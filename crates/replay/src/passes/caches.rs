//! Keeps another driver's pipeline caches from this one.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Args;

use crate::Result;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass};
use crate::workarounds::Workaround;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(plan.works_around(Workaround::EmptyPipelineCaches).then(|| Box::new(Caches) as Box<dyn Pass>))
}

struct Caches;

impl Pass for Caches {
    fn claims(&self, command: Command) -> bool {
        command == Command::CreatePipelineCache
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkCreatePipelineCache`.
        unsafe {
            let info = pass::pointee::<vk::PipelineCacheCreateInfo>(args[1])?;
            if info.initial_data_size != 0 {
                below.report.adapt("pipeline caches start empty, as their data is another driver's");
                (info.initial_data_size, info.p_initial_data) = (0, std::ptr::null());
            }
            below.forward_raw(command, args)
        }
    }
}
