//! The batches of work that a queue command carries, alike for all those commands.

use vkreplay_formats::{Command, Id, StructId, Value};

#[derive(Default)]
pub(crate) struct Batch {
    /// Semaphores, with values that mean nothing for binary ones.
    pub waits: Vec<(Id, u64)>,
    pub command_buffers: Vec<Id>,
    pub signals: Vec<(Id, u64)>,
}

/// `None` for a command that gives a queue no work.
pub(crate) fn batches(command: Command, call: Value) -> Option<Vec<Batch>> {
    Some(match command {
        Command::QueueSubmit => call.get("pSubmits").iter().map(first_form).collect(),
        Command::QueueBindSparse => call.get("pBindInfo").iter().map(first_form).collect(),
        Command::QueuePresentKHR => call.get("pPresentInfo").iter().map(first_form).collect(),
        Command::QueueSubmit2 => call.get("pSubmits").iter().map(second_form).collect(),
        _ => return None,
    })
}

fn first_form(info: Value) -> Batch {
    let timeline = info.chained(StructId::TimelineSemaphoreSubmitInfo);
    let ids = |name| info.try_get(name).into_iter().flat_map(Value::ids);
    let valued = |semaphores, values| {
        ids(semaphores).enumerate().map(move |(index, id)| (id, timeline.get(values).at(index).u64())).collect()
    };
    Batch {
        waits: valued("pWaitSemaphores", "pWaitSemaphoreValues"),
        command_buffers: ids("pCommandBuffers").collect(),
        signals: valued("pSignalSemaphores", "pSignalSemaphoreValues"),
    }
}

fn second_form(info: Value) -> Batch {
    let valued =
        |name| info.get(name).iter().map(|info| (info.get("semaphore").id(), info.get("value").u64())).collect();
    Batch {
        waits: valued("pWaitSemaphoreInfos"),
        command_buffers: info.get("pCommandBufferInfos").iter().map(|info| info.get("commandBuffer").id()).collect(),
        signals: valued("pSignalSemaphoreInfos"),
    }
}

/// The initial value of the timeline semaphore that a `vkCreateSemaphore` makes; `None` for a binary one.
pub(crate) fn timeline_start(call: Value) -> Option<u64> {
    let ty = call.get("pCreateInfo").chained(StructId::SemaphoreTypeCreateInfo);
    (ty.get("semaphoreType").i32() == ash::vk::SemaphoreType::TIMELINE.as_raw()).then(|| ty.get("initialValue").u64())
}
