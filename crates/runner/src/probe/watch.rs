//! One recording of a primary command buffer that has spans in it.

use std::collections::BTreeMap;
use std::time::Duration;

use ash::vk;
use vkreplay_formats::typed::{Call as Typed, Outgoing};
use vkreplay_formats::{Call, Command, Decoder, Id, Value};
use vkreplay_replay::{Replayer, Result};
use vkreplay_state::effects::{Kinds, is_draw, kinds};

use super::copies::Copies;
use super::owned::{OwnedCall, handle};
use super::plan::{Image, Plan, Probed, Span, Target};
use super::rewrite::{Resumption, Rewriter};

/// Takes the bytes of each copy and gives their hash, and then takes each finished span.
pub(crate) trait Observer {
    fn contents(&mut self, bytes: &[u8]) -> Result<u64>;
    fn span(&mut self, index: usize, outputs: Vec<Probed>) -> Result<()>;
}

/// Where a copy is made.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Point {
    Before(u64),
    After(u64),
    End,
}

fn points(span: &Span) -> [Option<Point>; 2] {
    span.draws.map_or([None, Some(Point::End)], |(first, last)| [Some(Point::Before(first)), Some(Point::After(last))])
}

/// The render pass that is being recorded, and what has begun in its current subpass.
struct OpenPass {
    resumption: Resumption,
    subpass: usize,
    /// Each open query, by its pool and number, with the call that ends it. It cannot be resumed, so it ends at the
    /// first split.
    queries: Vec<((Id, u32), OwnedCall)>,
    ended_queries: usize,
    condition: Option<OwnedCall>,
    /// Transform feedback cannot be resumed either, and its output matters, so the split waits for its end.
    has_feedback: bool,
    postponed: Vec<Point>,
    /// What must be set again after a split.
    state: Vec<OwnedCall>,
}

impl OpenPass {
    fn new(resumption: Resumption, subpass: usize) -> Self {
        let (queries, postponed, state) = Default::default();
        Self { resumption, subpass, queries, ended_queries: 0, condition: None, has_feedback: false, postponed, state }
    }

    fn suspend(&mut self, beside: &Call, replayer: &mut Replayer) -> Result<()> {
        self.ended_queries += self.queries.len();
        self.queries.drain(..).try_for_each(|(_, end)| end.play(replayer))?;
        if self.condition.is_some() {
            OwnedCall::added(beside, |it, commands| it.cmd_end_conditional_rendering_ext(commands))?.play(replayer)?;
        }
        let Some(subpasses) = self.resumption.subpasses else {
            return OwnedCall::added(beside, |it, commands| it.cmd_end_rendering(commands))?.play(replayer);
        };
        (self.subpass + 1..subpasses).try_for_each(|_| next_subpass(beside, replayer))?;
        OwnedCall::added(beside, |it, commands| it.cmd_end_render_pass(commands))?.play(replayer)
    }

    fn resume(&self, beside: &Call, replayer: &mut Replayer) -> Result<()> {
        self.resumption.begin.play(replayer)?;
        (0..self.subpass).try_for_each(|_| next_subpass(beside, replayer))?;
        self.state.iter().chain(&self.condition).try_for_each(|call| call.play(replayer))
    }

    /// Takes note of a call, and says whether it is still to be made.
    fn note(&mut self, call: &Call, typed: Typed<Value>) -> Result<bool> {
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

fn next_subpass(beside: &Call, replayer: &mut Replayer) -> Result<()> {
    OwnedCall::added(beside, |it, commands| it.cmd_next_subpass(commands, vk::SubpassContents::INLINE))?.play(replayer)
}

pub(super) struct Watch<'a> {
    plan: &'a Plan,
    pub device: Id,
    recording: u64,
    /// Whether it was submitted and has not been seen to finish.
    is_pending: bool,
    copies: Copies,
    /// For each point and target, the place of the copy and whether it has been recorded.
    places: BTreeMap<Point, BTreeMap<Target, (u64, bool)>>,
    draws: u64,
    pass: Option<OpenPass>,
    decoder: Decoder,
    /// The spans that were submitted and not yet read.
    unread: Vec<usize>,
}

impl<'a> Watch<'a> {
    /// `spans` are all those of the recording, and there is at least one.
    pub fn new(plan: &'a Plan, spans: &[usize], commands: Id, replayer: &mut Replayer) -> Result<Self> {
        let (mut places, mut bytes) = (BTreeMap::<_, BTreeMap<_, _>>::new(), 0);
        for span in spans.iter().map(|index| &plan.spans[*index]) {
            for point in points(span).into_iter().flatten() {
                for target in &span.targets {
                    places
                        .entry(point)
                        .or_default()
                        .entry(*target)
                        .or_insert_with(|| (Copies::reserve(&mut bytes, target), false));
                }
            }
        }
        let Span { device, recording, .. } = plan.spans[spans[0]];
        Ok(Self {
            plan,
            device: Id(device),
            recording,
            is_pending: false,
            copies: Copies::new(Id(device), commands, bytes, replayer)?,
            places,
            draws: 0,
            pass: None,
            decoder: Decoder::default(),
            unread: Vec::new(),
        })
    }

    pub fn record(&mut self, call: &Call, rewriter: &mut Rewriter, replayer: &mut Replayer) -> Result<()> {
        if is_draw(call.command) {
            self.copy_at(Point::Before(self.draws), call, replayer)?;
            rewriter.play(call, replayer)?;
            self.draws += 1;
            return self.copy_at(Point::After(self.draws - 1), call, replayer);
        }
        if self.pass.as_mut().map_or(Ok(true), |pass| pass.note(call, self.decoder.typed(call)?))? {
            rewriter.play(call, replayer)?;
        }
        match call.command {
            command if kinds(command).contains(Kinds::BEGINS_PASS) => {
                self.pass = rewriter.resumption.take().map(|resumption| OpenPass::new(resumption, 0));
            }
            Command::CmdEndTransformFeedbackEXT | Command::CmdEndTransformFeedback2EXT => {
                let postponed = self.pass.as_mut().map(|pass| std::mem::take(&mut pass.postponed));
                postponed.into_iter().flatten().try_for_each(|point| self.copy_at(point, call, replayer))?;
            }
            command if kinds(command).contains(Kinds::ENDS_PASS) => self.pass = None,
            _ => {}
        }
        Ok(())
    }

    pub fn end(&mut self, replayer: &mut Replayer) -> Result<()> {
        self.copy(Point::End, replayer)?;
        self.copies.end(replayer)
    }

    fn copy_at(&mut self, point: Point, beside: &Call, replayer: &mut Replayer) -> Result<()> {
        match &mut self.pass {
            _ if !self.places.contains_key(&point) => return Ok(()),
            Some(pass) if pass.has_feedback => {
                pass.postponed.extend(matches!(point, Point::After(_)).then_some(point));
                return Ok(());
            }
            Some(pass) => pass.suspend(beside, replayer)?,
            None => {}
        }
        self.copy(point, replayer)?;
        self.pass.iter().try_for_each(|pass| pass.resume(beside, replayer))
    }

    fn copy(&mut self, point: Point, replayer: &mut Replayer) -> Result<()> {
        for (target, (offset, is_recorded)) in self.places.get_mut(&point).into_iter().flatten() {
            *is_recorded = self.copies.record(target, *offset, replayer)?;
        }
        Ok(())
    }

    /// `spans` are those of a submission that holds this recording.
    pub fn submitted(&mut self, spans: &[usize]) {
        self.is_pending = true;
        self.unread = spans.iter().copied().filter(|span| self.plan.spans[*span].recording == self.recording).collect();
    }

    /// Reads the copies of the latest submission, if it finishes within `limit`.
    pub fn read(&mut self, limit: Duration, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        if !self.is_pending || !self.copies.wait(limit, replayer)? {
            return Ok(());
        }
        self.is_pending = false;
        for index in std::mem::take(&mut self.unread) {
            let span = &self.plan.spans[index];
            let mut probe = |target: &Target| {
                let [before, after] = points(span).map(|point| {
                    let (offset, _) = self.places.get(&point?)?.get(target).filter(|(_, is_recorded)| *is_recorded)?;
                    Some(observer.contents(self.copies.contents(target, *offset)))
                });
                Ok(Probed { before: before.transpose()?, after: after.transpose()? })
            };
            let outputs = span.targets.iter().map(&mut probe).collect::<Result<_>>()?;
            observer.span(index, outputs)?;
        }
        Ok(())
    }

    /// Whether the recording copies from this buffer or image.
    pub fn reads(&self, resource: Id) -> bool {
        let mut targets = self.places.values().flat_map(BTreeMap::keys);
        targets.any(|(Target::Buffer { id, .. } | Target::Image(Image { id, .. }))| *id == resource.0)
    }

    /// As [`Watch::retire`], where the trace has not said that the device is done.
    pub fn abandon(mut self, limit: Duration, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        self.read(limit, replayer, observer)?;
        self.copies.destroy_with_device(replayer)
    }

    pub fn retire(mut self, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        self.read(Duration::MAX, replayer, observer)?;
        self.copies.destroy(replayer)
    }
}
