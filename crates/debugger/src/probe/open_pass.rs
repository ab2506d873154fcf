//! Leaving a render pass in the middle, and getting back into it.

use ash::vk;
use vkreplay_formats::typed::{Call as Typed, Outgoing};
use vkreplay_formats::{Call, Id, Value};
use vkreplay_replay::Result;
use vkreplay_state::effects::{Kinds, kinds};

use super::rewrite::Resumption;
use crate::call::{OwnedCall, Sink, handle};

/// The render pass that is being recorded, and what has begun in its current subpass.
pub struct OpenPass {
    resumption: Resumption,
    subpass: usize,
    /// Each open query, by its pool and number, with the call that ends it. It cannot be resumed, so it ends at the
    /// first split.
    queries: Vec<((Id, u32), OwnedCall)>,
    ended_queries: usize,
    condition: Option<OwnedCall>,
    /// Transform feedback cannot be resumed either, and its output matters, so the split waits for its end.
    pub has_feedback: bool,
    /// What must be set again after a split.
    state: Vec<OwnedCall>,
}

impl OpenPass {
    pub fn new(resumption: Resumption, subpass: usize) -> Self {
        let (queries, state) = Default::default();
        Self { resumption, subpass, queries, ended_queries: 0, condition: None, has_feedback: false, state }
    }

    pub fn suspend(&mut self, beside: &Call, sink: &mut impl Sink) -> Result<()> {
        self.ended_queries += self.queries.len();
        self.queries.drain(..).try_for_each(|(_, end)| end.play(sink))?;
        if self.condition.is_some() {
            OwnedCall::added(beside, |it, commands| it.cmd_end_conditional_rendering_ext(commands))?.play(sink)?;
        }
        let Some(subpasses) = self.resumption.subpasses else {
            return OwnedCall::added(beside, |it, commands| it.cmd_end_rendering(commands))?.play(sink);
        };
        (self.subpass + 1..subpasses).try_for_each(|_| next_subpass(beside, sink))?;
        OwnedCall::added(beside, |it, commands| it.cmd_end_render_pass(commands))?.play(sink)
    }

    pub fn resume(&self, beside: &Call, sink: &mut impl Sink) -> Result<()> {
        self.resumption.begin.play(sink)?;
        (0..self.subpass).try_for_each(|_| next_subpass(beside, sink))?;
        self.state.iter().chain(&self.condition).try_for_each(|call| call.play(sink))
    }

    /// Takes note of a call, and says whether it is still to be made.
    pub fn note(&mut self, call: &Call, typed: Typed<Value>) -> Result<bool> {
        let kinds = kinds(call.command);
        match typed {
            _ if kinds.contains(Kinds::NEXT_SUBPASS) => *self = Self::new(self.resumption.clone(), self.subpass + 1),
            Typed::CmdBeginQuery(begin) => {
                let (pool, query) = (begin.query_pool(), begin.query());
                let end = OwnedCall::added(call, |it, commands| it.cmd_end_query(commands, handle(pool), query))?;
                self.queries.push(((pool, query), end));
            }
            Typed::CmdBeginQueryIndexedEXT(begin) => {
                let (pool, query) = (begin.query_pool(), begin.query());
                let end = OwnedCall::added(call, |it, commands| {
                    it.cmd_end_query_indexed_ext(commands, handle(pool), query, begin.index())
                })?;
                self.queries.push(((pool, query), end));
            }
            Typed::CmdEndQuery(end) => return Ok(self.end_query((end.query_pool(), end.query()))),
            Typed::CmdEndQueryIndexedEXT(end) => return Ok(self.end_query((end.query_pool(), end.query()))),
            Typed::CmdBeginConditionalRenderingEXT(_) | Typed::CmdBeginConditionalRendering2EXT(_) => {
                self.condition = Some(call.into())
            }
            Typed::CmdEndConditionalRenderingEXT(_) => self.condition = None,
            Typed::CmdBeginTransformFeedbackEXT(_) | Typed::CmdBeginTransformFeedback2EXT(_) => {
                self.has_feedback = true
            }
            Typed::CmdEndTransformFeedbackEXT(_) | Typed::CmdEndTransformFeedback2EXT(_) => self.has_feedback = false,
            Typed::CmdSetRenderingAttachmentLocations(_) | Typed::CmdSetRenderingInputAttachmentIndices(_) => {
                self.state.push(call.into());
            }
            _ if self.resumption.loses_state && kinds.intersects(Kinds::BINDS | Kinds::DYNAMIC_STATE) => {
                self.state.push(call.into());
            }
            _ => {}
        }
        Ok(true)
    }

    /// Whether the program's own end of a query is still to be made.
    fn end_query(&mut self, query: (Id, u32)) -> bool {
        let open = self.queries.iter().position(|(open, _)| *open == query);
        open.map(|place| self.queries.remove(place)).is_some() || self.ended_queries == 0
    }
}

fn next_subpass(beside: &Call, sink: &mut impl Sink) -> Result<()> {
    OwnedCall::added(beside, |it, commands| it.cmd_next_subpass(commands, vk::SubpassContents::INLINE))?.play(sink)
}
