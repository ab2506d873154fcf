//! Records the commands of one command buffer into several, each of which starts with the state that the last left.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_state::effects::{self, Kinds};
use vkreplay_state::set::{BindPoints, SetCommand, Supply};

use super::cuts::Flat;
use crate::Result;
use crate::pass::{Below, Call, Issuer, Outgoing};

/// What a command sets, if a later one with the same answer leaves nothing of it.
fn slot(call: Call<'_>) -> Option<(Command, [u64; 4])> {
    let place = match call {
        Call::CmdBindPipeline(call) => [call.pipeline_bind_point().as_raw() as u64, 0, 0, 0],
        Call::CmdPushConstants(call) => {
            [call.layout().as_raw(), call.stage_flags().as_raw().into(), call.offset().into(), call.size().into()]
        }
        Call::CmdPushDataEXT(call) => {
            let info = call.push_data_info();
            [info.offset().into(), info.data().size() as u64, 0, 0]
        }
        Call::CmdBindVertexBuffers(call) => [call.first_binding().into(), call.binding_count().into(), 0, 0],
        Call::CmdBindIndexBuffer(_) | Call::CmdBindIndexBuffer2(_) => [0; 4],
        _ => {
            let command = SetCommand::without_template(call).filter(|it| !it.layout.is_null())?;
            let points = match command.points {
                BindPoints::One(point) => point.as_raw() as u64,
                BindPoints::Stages(stages) => stages.as_raw().into(),
                BindPoints::Template(_) => return None,
            };
            let count = match command.supply {
                Supply::Sets { sets, .. } => sets.len(),
                Supply::Offsets { offsets, .. } => offsets.len(),
                Supply::Push(_) | Supply::EmbeddedSamplers => return None,
            };
            [command.layout.as_raw(), points, command.first_set.into(), count as u64]
        }
    };
    Some((call.command(), place))
}

/// What the commands so far leave in force.
#[derive(Default)]
struct State<'a> {
    /// In their order. `None` where a later one has replaced one.
    calls: Vec<Option<Call<'a>>>,
    slots: FxHashMap<(Command, [u64; 4]), usize>,
    condition: Option<Call<'a>>,
    /// Each with its index, if it was begun with one. A query cannot go on in another command buffer.
    active_queries: Vec<(vk::QueryPool, u32, Option<u32>)>,
    ended_queries: Vec<(vk::QueryPool, u32)>,
}

impl<'a> State<'a> {
    /// Says whether the call is still to be made.
    fn observe(&mut self, call: Call<'a>) -> bool {
        match call {
            Call::CmdBeginConditionalRenderingEXT(_) | Call::CmdBeginConditionalRendering2EXT(_) => {
                self.condition = Some(call)
            }
            Call::CmdEndConditionalRenderingEXT(_) => self.condition = None,
            Call::CmdBeginQuery(it) => self.active_queries.push((it.query_pool(), it.query(), None)),
            Call::CmdBeginQueryIndexedEXT(it) => {
                self.active_queries.push((it.query_pool(), it.query(), Some(it.index())))
            }
            Call::CmdEndQuery(it) => return self.end_query(it.query_pool(), it.query()),
            Call::CmdEndQueryIndexedEXT(it) => return self.end_query(it.query_pool(), it.query()),
            _ if effects::kinds(call.command()).intersects(Kinds::BINDS | Kinds::DYNAMIC_STATE) => {
                if let Some(earlier) = slot(call).and_then(|slot| self.slots.insert(slot, self.calls.len())) {
                    self.calls[earlier] = None;
                }
                self.calls.push(Some(call));
            }
            _ => {}
        }
        true
    }

    fn end_query(&mut self, pool: vk::QueryPool, query: u32) -> bool {
        self.active_queries.retain(|active| (active.0, active.1) != (pool, query));
        let ended = self.ended_queries.iter().position(|ended| *ended == (pool, query));
        ended.map(|index| self.ended_queries.swap_remove(index)).is_none()
    }

    fn resume(&self, part: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
        self.calls.iter().flatten().chain(&self.condition).try_for_each(|call| send(*call, part, below))
    }

    fn interrupt(&mut self, part: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
        if self.condition.is_some() {
            below.cmd_end_conditional_rendering_ext(part)?;
        }
        for (pool, query, index) in self.active_queries.drain(..) {
            match index {
                Some(index) => below.cmd_end_query_indexed_ext(part, pool, query, index)?,
                None => below.cmd_end_query(part, pool, query)?,
            }
            self.ended_queries.push((pool, query));
            below.report.warn(
                "descriptors that the device may have written are read back while a query is active; it counts only \
                 the work up to there",
            );
        }
        Ok(())
    }
}

fn send(call: Call<'_>, part: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
    let mut args = call.args();
    // The generated commands take their state from the command buffer that they are preprocessed in.
    if let Call::CmdPreprocessGeneratedCommandsEXT(it) = call
        && it.state_command_buffer() == it.command_buffer()
    {
        args[2] = part.as_raw();
    }
    args[0] = part.as_raw();
    // SAFETY: they are a held command's own arguments, with another command buffer in the place of its own.
    unsafe { below.issue(call.command(), args) }.map(drop)
}

/// Records `commands` into `parts`. Each of `cuts` is the index of the first command of a part after the first.
pub fn record(
    commands: &[Flat<'_>],
    cuts: &[usize],
    parts: &[vk::CommandBuffer],
    usage: vk::CommandBufferUsageFlags,
    below: &mut Below<'_>,
) -> Result<()> {
    let (mut state, mut start) = (State::default(), 0);
    for (&part, end) in parts.iter().zip(cuts.iter().copied().chain([commands.len()])) {
        below.begin_command_buffer(part, &vk::CommandBufferBeginInfo::default().flags(usage))?;
        state.resume(part, below)?;
        for flat in commands[start..end].iter().filter(|flat| !flat.is_nested) {
            if state.observe(flat.call) {
                send(flat.call, part, below)?;
            }
        }
        state.interrupt(part, below)?;
        below.end_command_buffer(part)?;
        start = end;
    }
    Ok(())
}
