//! A frame's commands, and what can be copied between them.

use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;

use super::attachments::Attachment;
use super::objects::{Kind, Object, Objects, Picturing, View};
use crate::Error;
use crate::call::OwnedCall;
use crate::probe::{Around, Image, Span, Target};
use crate::shaders::Stage;

#[derive(Default)]
pub struct Frame {
    pub number: u64,
    /// Those of secondary command buffers are in their place.
    pub steps: Vec<Step>,
    pub executions: Vec<Execution>,
    pub passes: Vec<Pass>,
    /// The images that it shows.
    pub presented: Vec<Rc<Object>>,
    pub objects: Objects,
}

/// One submission of one primary command buffer.
pub struct Execution {
    pub device: Id,
    pub queue: Id,
    pub family: u32,
    /// Whether the queue can blit and resolve.
    pub has_graphics: bool,
    /// The numbers of the call that began the recording and of the one that submitted it.
    pub recording: u64,
    pub submit: u64,
    /// Among the command buffers of that call.
    pub place: usize,
    pub first_step: usize,
    pub picturing: Option<Picturing>,
}

pub struct Step {
    pub call: Rc<OwnedCall>,
    pub execution: usize,
    /// The call that put it into the primary command buffer.
    pub recorded: u64,
    /// The index of its render pass, and its subpass there.
    pub pass: Option<(usize, usize)>,
    /// The debug labels that it is under, from the outermost.
    pub labels: Rc<[String]>,
    /// Its number, if it is a draw, a dispatch or a ray trace. Only those have the other members.
    pub draw: Option<u64>,
    pub point: Option<vk::PipelineBindPoint>,
    pub pipeline: Option<Rc<Object>>,
    pub stages: Rc<[Stage]>,
}

/// A render pass instance.
pub struct Pass {
    /// The steps that begin and end it.
    pub begin: usize,
    pub end: usize,
    pub area: vk::Rect2D,
    pub subpasses: Vec<Vec<Attachment>>,
}

impl Pass {
    /// Those of all its subpasses, each once.
    pub fn attachments(&self) -> Vec<&Attachment> {
        let mut seen = std::collections::HashSet::new();
        let key = |it: &Attachment| {
            (it.view.image.id, it.aspect(), it.view.range.base_mip_level, it.view.range.base_array_layer)
        };
        self.subpasses.iter().flatten().filter(|attachment| seen.insert(key(attachment))).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Before(usize),
    After(usize),
}

impl Moment {
    pub fn step(self) -> usize {
        let (Self::Before(step) | Self::After(step)) = self;
        step
    }

    /// A step's changes are made at an odd time, and the host's at the even one before it.
    pub(super) fn time(self) -> usize {
        match self {
            Self::Before(step) => 2 * step + 1,
            Self::After(step) => 2 * step + 2,
        }
    }
}

impl Frame {
    /// Each draw's step, with its number.
    pub fn draws(&self) -> impl Iterator<Item = (usize, u64)> {
        self.steps.iter().enumerate().filter_map(|(index, step)| Some((index, step.draw?)))
    }

    pub fn step_of_draw(&self, draw: u64) -> Result<usize, Error> {
        let frame = self.number;
        self.draws().find(|(_, number)| *number == draw).map(|(step, _)| step).ok_or_else(|| {
            Error::Usage(match self.draws().count() {
                0 => format!("frame {frame} has no draws; choose another frame"),
                draws => format!("frame {frame} has no draw {draw}; choose one from 1 to {draws}"),
            })
        })
    }

    pub fn execution(&self, step: usize) -> &Execution {
        &self.executions[self.steps[step].execution]
    }

    /// The object that an id stands for in a step.
    pub fn object(&self, id: Id, step: usize) -> Option<&Rc<Object>> {
        self.objects.at(id, self.execution(step).submit)
    }

    /// Those of a step's subpass.
    pub fn attachments(&self, step: usize) -> &[Attachment] {
        let subpass = self.steps[step].pass.and_then(|(pass, subpass)| self.passes[pass].subpasses.get(subpass));
        subpass.map_or(&[], Vec::as_slice)
    }

    /// The last step of the last command buffer that changes an image's layout, or else of the frame. No other queue
    /// can be known to have the image.
    pub fn last_step_on(&self, image: &Object) -> Option<usize> {
        let Kind::Image(_, layouts) = &image.kind else { return None };
        let last = self.steps.len().checked_sub(1)?;
        let changed = layouts.borrow().last_change().map_or(last, |time| (time / 2).min(last));
        let next = self.executions.get(self.steps[changed].execution + 1);
        next.map_or(Some(last), |next| next.first_step.checked_sub(1))
    }

    /// What a probe needs to copy a target at a moment.
    pub fn span(&self, moment: Moment, target: Target) -> Span {
        let execution = self.execution(moment.step());
        let count = moment.step() - execution.first_step + usize::from(matches!(moment, Moment::After(_)));
        let (device, around) = (execution.device.0, Around::Commands(count as u64));
        Span { device, recording: execution.recording, submit: execution.submit, around, targets: vec![target] }
    }

    /// Why a resource cannot be copied at a moment, whatever it is. A copy is recorded once, and runs with each
    /// submission of its command buffer.
    fn obstacle(&self, resource: &Object, moment: Moment) -> Result<(), &'static str> {
        let (step, execution) = (&self.steps[moment.step()], self.execution(moment.step()));
        let mut later = self.executions[step.execution + 1..].iter().filter(|it| it.recording == execution.recording);
        if resource.bound.get() > step.recorded {
            Err("it was made after the command buffer was recorded")
        } else if later.clone().any(|it| it.submit == execution.submit) {
            Err("its command buffer runs twice in one submission")
        } else if resource.ended.get() <= later.next_back().unwrap_or(execution).submit {
            Err("it is destroyed while the command buffer is still in use")
        } else {
            Ok(())
        }
    }

    /// Some bytes of a buffer, or why they cannot be copied.
    pub fn bytes(&self, buffer: &Object, bytes: Range<u64>, moment: Moment) -> Result<Target, &'static str> {
        self.obstacle(buffer, moment)?;
        let size =
            bytes.end.min(buffer.size()).checked_sub(bytes.start).filter(|size| *size > 0).ok_or("it is empty")?;
        Ok(Target::Buffer { id: buffer.id.0, created: buffer.created, offset: bytes.start, size })
    }

    /// One aspect of one level of a view, or why it cannot be copied.
    pub fn texels(&self, view: &View, aspect: Aspect, level: u32, moment: Moment) -> Result<Image, &'static str> {
        self.obstacle(&view.image, moment)?;
        self.texels_as_they_are(view, aspect, level, moment)
    }

    /// As [`Frame::texels`], for commands that are recorded at that moment.
    pub fn texels_as_they_are(
        &self,
        view: &View,
        aspect: Aspect,
        level: u32,
        moment: Moment,
    ) -> Result<Image, &'static str> {
        let (info, layers, [width, height, _]) = (view.info, view.layers(level), view.size(level));
        let Kind::Image(_, layouts) = &view.image.kind else { return Err("it is not an image") };
        let index = info.aspects().iter().position(|it| *it == aspect);
        let facts = ImageFormat::of(info.format).filter(|facts| facts.planes.is_empty());
        let (index, _) = index.zip(facts).ok_or("its format has several planes, or is unknown")?;
        if info.samples > 1 && (aspect != Aspect::COLOR || !self.execution(moment.step()).has_graphics) {
            return Err("no command resolves its samples");
        }
        let layouts = layouts.borrow();
        let state = |aspect, layer| layouts.at(moment.time()).get(aspect, level, layer);
        let first = state(index, layers.start);
        if layers.is_empty() || !first.is_defined() {
            return Err("its contents are undefined");
        }
        if layers.clone().take(1 << 16).any(|layer| state(index, layer) != first) {
            return Err("its layers are in several layouts");
        }
        let of_one_aspect = [
            Layout::DEPTH_ATTACHMENT_OPTIMAL,
            Layout::DEPTH_READ_ONLY_OPTIMAL,
            Layout::STENCIL_ATTACHMENT_OPTIMAL,
            Layout::STENCIL_READ_ONLY_OPTIMAL,
        ];
        let is_alone = of_one_aspect.contains(&first.layout) || state(0, layers.start) != state(1, layers.start);
        Ok(Image {
            id: view.image.id.0,
            created: view.image.created,
            format: info.format.as_raw(),
            aspect: aspect.as_raw(),
            layout: first.layout.as_raw(),
            layout_aspects: if is_alone { aspect } else { info.whole().aspect_mask }.as_raw(),
            level,
            x: 0,
            y: 0,
            width,
            height,
            first_layer: layers.start,
            layers: layers.len() as u32,
            is_volume: view.is_volume(),
            is_multisampled: info.samples > 1,
            decoded_as: None,
        })
    }
}
