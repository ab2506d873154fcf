//! The ways to cut a draw out of its frame, from the plain one to the smallest.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::Trace;
use vkreplay_state::effects::{Kinds, kinds};

use crate::cut::{Crop, Cut, Reach, Shown};
use crate::frame::{Bound, Frame, Moment, Role, View};
use crate::inputs::{Inputs, Part};
use crate::prescan::Prescan;
use crate::probe::Target;
use crate::{Error, Picture};

/// Each costs a reading of the trace.
const MOST_INSPECTED_DRAWS: usize = 4;
/// The pixels around a difference whose earlier contents are kept.
const MARGIN: u32 = 8;

pub(super) struct Cuts<'a> {
    pub trace: &'a Trace,
    pub frame: Frame,
    /// That of the draw, which is the last to be kept.
    pub step: usize,
    free_id: u32,
    /// The image that the draw writes, if it writes one.
    pub output: Option<(View, Aspect)>,
}

impl<'a> Cuts<'a> {
    /// `guilty` is the output that is known to differ.
    pub fn new(trace: &'a Trace, draw: u64, guilty: Option<Target>) -> Result<Self, Error> {
        let frame = Frame::read(trace, 1)?;
        let step = frame.step_of_draw(draw)?;
        let drawn = frame.attachments(step).iter().filter(|it| it.is_drawn());
        let mut outputs = Vec::from_iter(drawn.map(|it| (it.view.clone(), it.aspect())));
        let is_guilty = |(view, aspect): &(View, Aspect)| matches!(guilty, Some(Target::Image(image)) if image.id == view.image.id.0 && image.aspect() == *aspect);
        if outputs.is_empty() || guilty.is_some() && !outputs.iter().any(is_guilty) {
            let inputs = Inputs::of(trace, &frame, step, &frame.steps[step].stages)?;
            for input in inputs.all.into_iter().filter(|input| input.is_storage && input.is_used) {
                if let Part::Texels(view) = input.part {
                    outputs.push((view, Aspect::COLOR));
                }
            }
        }
        // A guilty image that is none of these is one that an attachment is resolved into.
        let output = outputs.iter().find(|it| is_guilty(it)).or(outputs.first()).cloned();
        let output = output.filter(|_| !matches!(guilty, Some(Target::Buffer { .. })));
        Ok(Self { trace, step, free_id: Prescan::of(trace, u64::MAX - 1)?.plan(Vec::new()).free_id, output, frame })
    }

    /// The steps that a cut can start at, from the draw back to the start of its command buffer.
    pub fn starts(&self) -> Vec<usize> {
        let first = self.frame.execution(self.step).first_step;
        let is_start = |step: &usize| {
            *step == first
                || kinds(self.frame.steps[*step].call.command()).intersects(Kinds::RUNS_SHADERS | Kinds::BEGINS_PASS)
        };
        (first..=self.step).rev().filter(is_start).collect()
    }

    pub fn draws_from(&self, start: usize) -> Vec<usize> {
        (start..=self.step).filter(|step| self.frame.steps[*step].draw.is_some()).collect()
    }

    /// With all that the kept commands name.
    pub fn plain(&self, start: usize) -> Cut {
        let (frame, execution) = (&self.frame, self.frame.execution(self.step));
        let index = |step: usize| (step - execution.first_step) as u64;
        let points = Vec::from_iter(frame.steps[start..=self.step].iter().filter_map(|step| step.point));
        let shown = self.output.as_ref().and_then(|(view, aspect)| {
            let view = View { range: view.range.layer_count(1), ..view.clone() };
            let image =
                frame.texels_as_they_are(&view, *aspect, view.range.base_mip_level, Moment::After(self.step)).ok()?;
            let surface = execution.picturing.map(|it| it.surface.0);
            Some(Shown { image, memory_type: view.image.memory_type.get(), can_blit: execution.has_graphics, surface })
        });
        Cut {
            frame: frame.number,
            device: execution.device.0,
            queue: execution.queue.0,
            family: execution.family,
            recording: execution.recording,
            submit: execution.submit,
            place: execution.place,
            commands: index(start)..index(self.step + 1),
            state: Bound::before(frame, start).steps(&points).into_iter().map(index).collect(),
            free_id: self.free_id,
            shown,
            reach: None,
            crop: None,
        }
    }

    /// What the commands from `start` on can read, if that is known.
    pub fn reach(&self, start: usize) -> Result<Option<Reach>, Error> {
        let (frame, draws) = (&self.frame, self.draws_from(start));
        let transfers = Kinds::WRITES_BUFFER | Kinds::WRITES_ADDRESS | Kinds::WRITES_IMAGE | Kinds::WRITES_OBJECT;
        if draws.len() > MOST_INSPECTED_DRAWS
            || frame.steps[start..self.step].iter().any(|it| kinds(it.call.command()).intersects(transfers))
        {
            return Ok(None);
        }
        let (mut buffers, mut images) = (Vec::new(), Vec::new());
        let levels = |View { image, range, .. }: &View| {
            (image.id.0, range.base_mip_level..range.base_mip_level.saturating_add(range.level_count))
        };
        for step in draws {
            let inputs = Inputs::of(self.trace, frame, step, &frame.steps[step].stages)?;
            if !inputs.is_complete {
                return Ok(None);
            }
            images.extend(frame.attachments(step).iter().filter(|it| it.is_drawn()).map(|it| levels(&it.view)));
            for input in inputs.all.into_iter().filter(|input| input.is_used) {
                match input.part {
                    Part::Bytes(buffer, bytes) => buffers.push((buffer.id.0, bytes)),
                    Part::Texels(view) => images.push(levels(&view)),
                }
            }
        }
        Ok(Some(Reach { buffers, images }))
    }

    /// The attachments outside the box in which two pictures of the output differ; without those, all of them.
    pub fn crop(&self, start: usize, pictures: Option<[Picture; 2]>) -> Option<Crop> {
        let (frame, (pass, _)) = (&self.frame, self.frame.steps[start].pass?);
        (frame.passes[pass].begin < start).then_some(())?;
        let vk::Rect2D { offset, extent } = frame.passes[pass].area;
        let (left, top) = (u32::try_from(offset.x).ok()?, u32::try_from(offset.y).ok()?);
        let (right, bottom) = (left.checked_add(extent.width)?, top.checked_add(extent.height)?);
        let mut kept = [right, bottom, left, top];
        if let Some([good, bad]) = pictures {
            let width = self.output.as_ref().map(|(view, _)| view.size(view.range.base_mip_level)[0])?;
            for (index, _) in (0..).zip(good.pixels.iter().zip(&bad.pixels)).filter(|(_, (good, bad))| good != bad) {
                let (x, y) = (
                    (u64::from(index % good.width) * u64::from(width) / u64::from(good.width)) as u32,
                    index / good.width,
                );
                kept = [
                    kept[0].min(x.saturating_sub(MARGIN)),
                    kept[1].min(y.saturating_sub(MARGIN)),
                    kept[2].max(x + 1 + MARGIN),
                    kept[3].max(y + 1 + MARGIN),
                ];
            }
        }
        let (x0, y0) = (kept[0].clamp(left, right), kept[1].clamp(top, bottom));
        let (x1, y1) = (kept[2].clamp(x0, right), kept[3].clamp(y0, bottom));
        let around = [[left, top, right, y0], [left, y1, right, bottom], [left, y0, x0, y1], [x1, y0, right, y1]];
        let rectangles = around
            .into_iter()
            .map(|[x0, y0, x1, y1]| [x0, y0, x1 - x0, y1 - y0])
            .filter(|[_, _, width, height]| *width > 0 && *height > 0);

        let read_only = [
            Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL,
            Layout::DEPTH_READ_ONLY_OPTIMAL,
            Layout::STENCIL_READ_ONLY_OPTIMAL,
            Layout::READ_ONLY_OPTIMAL,
        ];
        let attachments = frame.attachments(start).iter().filter_map(|it| {
            let Role::Drawn(slot) = it.role else { return None };
            let image =
                frame.texels_as_they_are(&it.view, it.aspect(), it.view.range.base_mip_level, Moment::Before(start));
            let is_read_only =
                slot.is_none() && image.is_ok_and(|image| read_only.contains(&Layout::from_raw(image.layout)));
            (!is_read_only).then_some((it.aspect().as_raw(), slot.unwrap_or(0)))
        });
        Some(Crop { attachments: attachments.collect(), rectangles: rectangles.collect() })
            .filter(|it| !it.attachments.is_empty() && !it.rectangles.is_empty())
    }
}
