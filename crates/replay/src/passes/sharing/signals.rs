//! Binary semaphores and fences whose signals came from outside, or went there.
//!
//! The trace has everything that such a signal stood for before its wait. So a wait that nothing here signals gets its
//! signal at once, and a signal that nothing here waited for is taken away before the next one.

use ash::vk::{self, Handle};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::typed::Decoded;
use vkreplay_state::order::{Submission, initial_timeline_value};

use crate::Result;
use crate::pass::{Below, Call, Outgoing, SUCCESS, Structure, view};
use crate::passes::batches;

/// For work that can end without the rest of the trace.
const TIMEOUT_NANOSECONDS: u64 = 60_000_000_000;

#[derive(Default)]
pub struct Signals {
    /// Each binary semaphore, and whether it is signalled or will be.
    semaphores: FxHashMap<vk::Semaphore, bool>,
    /// The fences that are neither signalled nor submitted. Any that this pass has not seen is left alone.
    idle_fences: FxHashSet<vk::Fence>,
    busy_fences: FxHashSet<vk::Fence>,
}

impl Signals {
    pub fn follows(command: Command) -> bool {
        Submission::COMMANDS.contains(&command)
            || matches!(command, CreateSemaphore | DestroySemaphore | CreateFence | DestroyFence)
            || matches!(command, ResetFences | WaitForFences | GetFenceStatus | QueuePresentKHR)
    }

    pub fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateSemaphore(create) => {
                create.create_info().take::<view::ExportSemaphoreCreateInfo>();
                let (is_binary, returned) = (initial_timeline_value(create).is_none(), below.forward(call)?);
                self.semaphores.extend(is_binary.then(|| (create.semaphore(), false)));
                return Ok(returned);
            }
            Call::CreateFence(create) => {
                create.create_info().take::<view::ExportFenceCreateInfo>();
                let is_signalled = create.create_info().flags().contains(vk::FenceCreateFlags::SIGNALED);
                let returned = below.forward(call)?;
                if is_signalled { &mut self.busy_fences } else { &mut self.idle_fences }.insert(create.fence());
                return Ok(returned);
            }
            // Replay's own, to its window.
            Call::QueuePresentKHR(it) => {
                self.semaphores.extend(it.present_info().wait_semaphores().iter().map(|semaphore| (semaphore, false)));
            }
            Call::DestroySemaphore(it) => _ = self.semaphores.remove(&it.semaphore()),
            Call::DestroyFence(it) => {
                _ = [&mut self.idle_fences, &mut self.busy_fences].map(|all| all.remove(&it.fence()))
            }
            Call::ResetFences(it) => {
                self.idle_fences.extend(it.fences().iter().filter(|fence| self.busy_fences.remove(fence)));
            }
            Call::GetFenceStatus(it) if self.idle_fences.contains(&it.fence()) => return Ok(SUCCESS),
            Call::WaitForFences(it) if it.fences().iter().any(|fence| self.idle_fences.contains(&fence)) => {
                let others = Vec::from_iter(it.fences().iter().filter(|fence| !self.idle_fences.contains(fence)));
                if others.is_empty() || !it.wait_all() {
                    return Ok(SUCCESS);
                }
                return below.wait_for_fences(&others, true, it.timeout()).map(|result| result.as_raw() as u64);
            }
            _ => {
                if let Some(submission) = Submission::of(call) {
                    return self.submit(submission, below);
                }
            }
        }
        below.forward(call)
    }

    fn submit(&mut self, submission: Submission<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let (queue, fence) = (submission.queue(), submission.fence());
        // Exporting a sync file resets a fence, and so can whoever shares it.
        if !fence.is_null() && !self.idle_fences.remove(&fence) && self.busy_fences.contains(&fence) {
            _ = below.wait_for_fences(&[fence], true, TIMEOUT_NANOSECONDS)?;
            below.reset_fences(&[fence])?;
        }
        self.busy_fences.extend((!fence.is_null()).then_some(fence));
        // For each batch, the semaphores to signal and those to wait for ahead of it.
        let mut repairs = Vec::new();
        for (index, batch) in submission.batches().enumerate() {
            let mut flip =
                |semaphore, to| self.semaphores.get_mut(&semaphore).is_some_and(|it| std::mem::replace(it, to) == to);
            let missing = Vec::from_iter(batch.waits().map(|it| it.semaphore).filter(|it| flip(*it, false)));
            let surplus = Vec::from_iter(batch.signals().map(|it| it.semaphore).filter(|it| flip(*it, true)));
            repairs.extend((missing.len() + surplus.len() > 0).then_some((index, missing, surplus)));
        }
        if repairs.is_empty() {
            return below.forward(submission.call());
        }
        let mut singles = Vec::new();
        batches::split(submission, below.arena(), |_, single| singles.push(single));
        for (index, single) in singles.into_iter().enumerate() {
            if let Some((_, missing, surplus)) = repairs.iter().find(|it| it.0 == index) {
                let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; surplus.len()];
                let repair = vk::SubmitInfo::default().wait_semaphores(surplus).wait_dst_stage_mask(&stages);
                below.queue_submit(queue, &[repair.signal_semaphores(missing)], vk::Fence::null())?;
            }
            single.send(below)?;
        }
        Ok(SUCCESS)
    }
}
