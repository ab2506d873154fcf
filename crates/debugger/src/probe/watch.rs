//! One recording of a primary command buffer that has spans in it.

use std::collections::BTreeMap;
use std::time::Duration;

use vkreplay_formats::{Call, Command, Decoder, Id};
use vkreplay_replay::{Replayer, Result};
use vkreplay_state::effects::{Kinds, is_draw, kinds};

use super::copies::Copies;
use super::open_pass::OpenPass;
use super::plan::{Around, Image, Plan, Probed, Span, Target};
use super::rewrite::Rewriter;

/// Takes the bytes of each copy and gives their hash, and then takes each finished span.
pub trait Observer {
    fn contents(&mut self, bytes: &[u8]) -> Result<u64>;
    fn span(&mut self, index: usize, outputs: Vec<Probed>) -> Result<()>;
}

/// Where a copy is made.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Point {
    Before(u64),
    After(u64),
    /// After this many commands.
    Command(u64),
    End,
}

fn points(span: &Span) -> [Option<Point>; 2] {
    match span.around {
        Around::Draws(first, last) => [Some(Point::Before(first)), Some(Point::After(last))],
        Around::Commands(count) => [None, Some(Point::Command(count))],
        Around::Recording => [None, Some(Point::End)],
    }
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
    commands: u64,
    pass: Option<OpenPass>,
    /// The points that wait for the end of transform feedback.
    postponed: Vec<Point>,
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
            commands: 0,
            pass: None,
            postponed: Vec::new(),
            decoder: Decoder::default(),
            unread: Vec::new(),
        })
    }

    pub fn record(&mut self, call: &Call, rewriter: &mut Rewriter, replayer: &mut Replayer) -> Result<()> {
        self.copy_at(Point::Command(self.commands), call, replayer)?;
        self.commands += 1;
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
                let postponed = std::mem::take(&mut self.postponed);
                postponed.into_iter().try_for_each(|point| self.copy_at(point, call, replayer))?;
            }
            command if kinds(command).contains(Kinds::ENDS_PASS) => self.pass = None,
            _ => {}
        }
        Ok(())
    }

    pub fn end(&mut self, replayer: &mut Replayer) -> Result<()> {
        self.copy(Point::Command(self.commands), replayer)?;
        self.copy(Point::End, replayer)?;
        self.copies.end(replayer)
    }

    fn copy_at(&mut self, point: Point, beside: &Call, replayer: &mut Replayer) -> Result<()> {
        match &mut self.pass {
            _ if !self.places.contains_key(&point) => return Ok(()),
            Some(pass) if pass.has_feedback => {
                self.postponed.extend(matches!(point, Point::After(_)).then_some(point));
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
