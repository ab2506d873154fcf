//! One recording, made again as two command buffers: what comes before the kept commands, and those.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::typed::{Call as Typed, Outgoing};
use vkreplay_formats::{Call, Command, Decoder, Id};
use vkreplay_replay::Result;
use vkreplay_state::effects::{Kinds, kinds};

use super::plan::{Crop, Cut};
use crate::call::{OwnedCall, Sink, full_barrier, handle};
use crate::probe::{OpenPass, Resumption};

/// Makes each call one of another command buffer.
struct Moved<'a, S>(Id, &'a mut S);

impl<S: Sink> Sink for Moved<'_, S> {
    fn take(&mut self, call: &Call) -> Result<()> {
        let mut moved = OwnedCall::from(call);
        moved.move_to(self.0, call.thread);
        moved.play(self.1)
    }
}

pub(super) struct Split<'a> {
    cut: &'a Cut,
    /// The two command buffers, which have been begun.
    parts: [Id; 2],
    /// How many commands it has been given.
    count: u64,
    state: Vec<OwnedCall>,
    pass: Option<OpenPass>,
    /// What has begun outside a render pass: each query with the call that ends it, and a condition.
    queries: Vec<((Id, u32), OwnedCall)>,
    condition: Option<OwnedCall>,
    decoder: Decoder,
}

impl<'a> Split<'a> {
    pub fn new(cut: &'a Cut, parts: [Id; 2]) -> Self {
        let (count, state, pass, queries, condition, decoder) = Default::default();
        Self { cut, parts, count, state, pass, queries, condition, decoder }
    }

    /// Takes the recording's next command, and the calls that stand for it once its pass can be resumed.
    pub fn record(
        &mut self,
        call: &Call,
        rewritten: &[OwnedCall],
        resumption: Option<Resumption>,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let (index, Range { start, end }) = (self.count, self.cut.commands.clone());
        self.count += 1;
        if index == start {
            let first = &mut Moved(self.parts[0], sink);
            self.cut.crop.iter().try_for_each(|crop| clear(crop, call, first))?;
            self.close(call, first)?;
            self.reopen(call, &mut Moved(self.parts[1], sink))?;
        }
        if index >= end {
            return Ok(());
        }
        let part = &mut Moved(self.parts[usize::from(index >= start)], sink);
        if index < start || can_stand_alone(call.command) {
            self.note(call, resumption)?;
            rewritten.iter().try_for_each(|call| call.play(part))?;
        }
        if self.cut.state.binary_search(&index).is_ok() {
            self.state.push(call.into());
        }
        if index + 1 == end { self.close(call, part) } else { Ok(()) }
    }

    fn note(&mut self, call: &Call, resumption: Option<Resumption>) -> Result<()> {
        let typed = self.decoder.typed(call)?;
        match (&mut self.pass, typed) {
            _ if kinds(call.command).contains(Kinds::BEGINS_PASS) => {
                self.pass = resumption.map(|it| OpenPass::new(it, 0))
            }
            _ if kinds(call.command).contains(Kinds::ENDS_PASS) => self.pass = None,
            (Some(pass), _) => _ = pass.note(call, typed)?,
            (None, Typed::CmdBeginQuery(it)) => {
                let end = OwnedCall::added(call, |to, commands| {
                    to.cmd_end_query(commands, handle(it.query_pool()), it.query())
                })?;
                self.queries.push(((it.query_pool(), it.query()), end));
            }
            (None, Typed::CmdBeginQueryIndexedEXT(it)) => {
                let (pool, query) = (it.query_pool(), it.query());
                let end = OwnedCall::added(call, |to, commands| {
                    to.cmd_end_query_indexed_ext(commands, handle(pool), query, it.index())
                })?;
                self.queries.push(((pool, query), end));
            }
            (None, Typed::CmdEndQuery(it)) => self.queries.retain(|(open, _)| *open != (it.query_pool(), it.query())),
            (None, Typed::CmdEndQueryIndexedEXT(it)) => {
                self.queries.retain(|(open, _)| *open != (it.query_pool(), it.query()))
            }
            (None, Typed::CmdBeginConditionalRenderingEXT(_) | Typed::CmdBeginConditionalRendering2EXT(_)) => {
                self.condition = Some(call.into())
            }
            (None, Typed::CmdEndConditionalRenderingEXT(_)) => self.condition = None,
            _ => {}
        }
        Ok(())
    }

    /// Ends all that is open, and the command buffer.
    fn close(&mut self, beside: &Call, sink: &mut impl Sink) -> Result<()> {
        if let Some(pass) = &mut self.pass {
            if std::mem::take(&mut pass.has_feedback) {
                OwnedCall::added(beside, |it, commands| it.cmd_end_transform_feedback_ext(commands, 0, &[], &[]))?
                    .play(sink)?;
            }
            pass.suspend(beside, sink)?;
        }
        self.queries.drain(..).try_for_each(|(_, end)| end.play(sink))?;
        if self.condition.is_some() {
            OwnedCall::added(beside, |it, commands| it.cmd_end_conditional_rendering_ext(commands))?.play(sink)?;
        }
        OwnedCall::added(beside, |it, commands| it.end_command_buffer(commands))?.play(sink)
    }

    /// The state comes inside the pass, since beginning one with multiview unbinds everything.
    fn reopen(&self, beside: &Call, sink: &mut impl Sink) -> Result<()> {
        OwnedCall::added(beside, |it, commands| full_barrier(it, commands, None))?.play(sink)?;
        self.condition.iter().try_for_each(|begin| begin.play(sink))?;
        self.pass.iter().try_for_each(|pass| pass.resume(beside, sink))?;
        self.state.iter().try_for_each(|call| call.play(sink))
    }
}

/// False for the commands that come in pairs, of which the kept ones may have only a half.
fn can_stand_alone(command: Command) -> bool {
    use Command::*;
    !(kinds(command).intersects(Kinds::BEGINS_QUERY | Kinds::WRITES_QUERIES)
        || matches!(command, CmdCopyQueryPoolResults | CmdCopyQueryPoolResultsToMemoryKHR)
        || matches!(command, CmdBeginTransformFeedbackEXT | CmdEndTransformFeedbackEXT)
        || matches!(command, CmdBeginTransformFeedback2EXT | CmdEndTransformFeedback2EXT)
        || matches!(command, CmdBeginDebugUtilsLabelEXT | CmdEndDebugUtilsLabelEXT)
        || matches!(command, CmdDebugMarkerBeginEXT | CmdDebugMarkerEndEXT))
}

/// Colour becomes black, and depth the far plane of most programs.
fn clear(crop: &Crop, beside: &Call, sink: &mut impl Sink) -> Result<()> {
    let attachments = crop.attachments.iter().map(|&(aspect, color_attachment)| {
        let aspect_mask = vk::ImageAspectFlags::from_raw(aspect);
        let far = vk::ClearValue { depth_stencil: vk::ClearDepthStencilValue { depth: 1.0, stencil: 0 } };
        let mut attachment = vk::ClearAttachment { aspect_mask, color_attachment, ..Default::default() };
        if aspect_mask != vk::ImageAspectFlags::COLOR {
            attachment.clear_value = far;
        }
        attachment
    });
    let rectangles = crop.rectangles.iter().map(|&[x, y, width, height]| {
        let rect =
            vk::Rect2D { offset: vk::Offset2D { x: x as i32, y: y as i32 }, extent: vk::Extent2D { width, height } };
        vk::ClearRect { rect, base_array_layer: 0, layer_count: 1 }
    });
    let (attachments, rectangles) = (Vec::from_iter(attachments), Vec::from_iter(rectangles));
    OwnedCall::added(beside, |it, commands| it.cmd_clear_attachments(commands, &attachments, &rectangles))?.play(sink)
}
