//! No dispatch can run inside a render pass, so the streams of its draws are copied before it.
//!
//! Which those are is not known when the pass begins: they may come in secondary command buffers, or after the pass has
//! been resumed in another primary. So each pass gets a job with an empty list, which is filled at submission. Only a
//! trace that has draws with addresses in their streams pays for that.

use ash::vk::{self, AccessFlags2 as Access};
use vkreplay_state::order::Submission;

use super::copy::{INVOCATIONS, head_of};
use super::state::{Slot, Step, Streams, Tools};
use crate::pass::{Below, Call, Outgoing, Structure, view};
use crate::passes::addresses::jobs::Jobs;
use crate::{Error, Result};

/// Secondary command buffers inside one another, and the steps of one batch.
const MOST_NESTING: usize = 32;
const MOST_STEPS: usize = 1 << 24;

/// The streams that a slot has to copy, with its command buffer and its index there.
type Assignment = (vk::CommandBuffer, usize, Vec<u64>);

/// Whether a dependency lets one subpass write indirect arguments for another.
fn passes_arguments(subpasses: [u32; 2], written: Access, read: Access) -> bool {
    let writes = Access::SHADER_WRITE | Access::SHADER_STORAGE_WRITE | Access::TRANSFORM_FEEDBACK_WRITE_EXT;
    subpasses[0] != subpasses[1]
        && !subpasses.contains(&vk::SUBPASS_EXTERNAL)
        && written.intersects(writes | Access::MEMORY_WRITE)
        && read.intersects(Access::INDIRECT_COMMAND_READ | Access::MEMORY_READ)
}

fn wide(access: vk::AccessFlags) -> Access {
    Access::from_raw(access.as_raw().into())
}

impl Streams {
    pub(super) fn follow_passes(
        &mut self,
        call: Call<'_>,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        match call {
            Call::CreateRenderPass(create) => {
                let writes = create.create_info().dependencies().iter().any(|it| {
                    passes_arguments(
                        [it.src_subpass, it.dst_subpass],
                        wide(it.src_access_mask),
                        wide(it.dst_access_mask),
                    )
                });
                return self.create_pass(call, writes, below);
            }
            Call::CreateRenderPass2(create) => {
                let writes = create.create_info().dependencies().iter().any(|it| {
                    let (written, read) = match it.chained::<view::MemoryBarrier2>() {
                        Some(barrier) => (barrier.src_access_mask(), barrier.dst_access_mask()),
                        None => (wide(it.src_access_mask()), wide(it.dst_access_mask())),
                    };
                    passes_arguments([it.src_subpass(), it.dst_subpass()], written, read)
                });
                return self.create_pass(call, writes, below);
            }
            Call::CmdBeginRenderPass(it) => {
                self.begin_pass(it.command_buffer(), it.render_pass_begin().render_pass(), tools, below)?;
            }
            Call::CmdBeginRenderPass2(it) => {
                self.begin_pass(it.command_buffer(), it.render_pass_begin().render_pass(), tools, below)?;
            }
            Call::CmdBeginRendering(it) if !it.rendering_info().flags().contains(vk::RenderingFlags::RESUMING) => {
                self.begin_pass(it.command_buffer(), vk::RenderPass::null(), tools, below)?;
            }
            Call::CmdExecuteCommands(it) => {
                self.recordings.of(it.command_buffer()).steps.extend(it.command_buffers().iter().map(Step::Execute));
            }
            _ => {
                // A suspended pass is resumed in the same batch.
                for batch in Submission::of(call).into_iter().flat_map(Submission::batches) {
                    let (mut assignments, mut budget) = (Vec::new(), MOST_STEPS);
                    batch.command_buffers().try_for_each(|it| self.assign(it, 0, &mut budget, &mut assignments))?;
                    assignments.into_iter().try_for_each(|assignment| self.fill(assignment, tools.jobs, below))?;
                }
            }
        }
        below.forward(call)
    }

    fn create_pass(&mut self, call: Call<'_>, writes_streams: bool, below: &mut Below<'_>) -> Result<u64> {
        let returned = below.forward(call)?;
        let pass = vk::Handle::from_raw(call.created().map_or(0, |(_, handle)| handle));
        self.stream_writing_passes.remove(&pass);
        self.stream_writing_passes.extend(writes_streams.then_some(pass));
        Ok(returned)
    }

    fn begin_pass(
        &mut self,
        commands: vk::CommandBuffer,
        pass: vk::RenderPass,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let head = tools.jobs.keep(commands, bytemuck::bytes_of(&head_of(0, 0)), below.driver())?;
        let (recording, may_write_streams) = (self.recordings.of(commands), self.stream_writing_passes.contains(&pass));
        recording.steps.push(Step::Pass(recording.slots.len()));
        recording.slots.push(Slot { head, streams: Vec::new(), may_write_streams });
        tools.copy_list(commands, head, INVOCATIONS, below)
    }

    /// Gives each stream to the slot that came last before it.
    fn assign(
        &self,
        commands: vk::CommandBuffer,
        depth: usize,
        budget: &mut usize,
        to: &mut Vec<Assignment>,
    ) -> Result<()> {
        for step in self.recordings.get(commands).into_iter().flat_map(|it| &it.recorded.steps) {
            let left = budget.checked_sub(1).filter(|_| depth <= MOST_NESTING);
            *budget = left.ok_or_else(|| Error::invalid("command buffers execute each other without end"))?;
            match *step {
                Step::Pass(slot) => to.push((commands, slot, Vec::new())),
                Step::Stream(stream) => match to.last_mut() {
                    Some((_, _, streams)) => streams.push(stream),
                    None => return Err(Error::invalid("generated commands draw outside a render pass")),
                },
                Step::Execute(secondary) => self.assign(secondary, depth + 1, budget, to)?,
            }
        }
        Ok(())
    }

    fn fill(&mut self, (commands, index, streams): Assignment, jobs: &mut Jobs, below: &mut Below<'_>) -> Result<()> {
        let usage = self.recordings.get(commands).map(|it| it.usage).unwrap_or_default();
        let slot = &mut self.recordings.of(commands).slots[index];
        if slot.streams == streams {
            return Ok(());
        }
        if slot.may_write_streams {
            below.report.warn(
                "generated commands are relocated before their render pass; if one of its subpasses writes them, \
                 pictures are wrong",
            );
        }
        // Its pass is resumed by other command buffers than last time, and that run may be pending.
        if usage.contains(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE) && !slot.streams.is_empty() {
            below.device_wait_idle()?;
        }
        let list = jobs.keep(commands, bytemuck::cast_slice(&streams), below.driver())?;
        let head = head_of(list.address, streams.len());
        jobs.spans.bytes(slot.head)[..size_of_val(&head)].copy_from_slice(bytemuck::bytes_of(&head));
        slot.streams = streams;
        Ok(())
    }
}
