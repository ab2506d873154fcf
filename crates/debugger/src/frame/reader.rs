//! Reading a trace a frame at a time.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use ash::vk::{self, ObjectType, PipelineBindPoint as Point, QUEUE_FAMILY_IGNORED};
use vkreplay_formats::container::Records;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Command, Decoder, Id, Malformed, Record, Trace, Value};
use vkreplay_state::effects::{self, Effect, Kinds, kinds};
use vkreplay_state::layout::bind_points;
use vkreplay_state::order::Submission;
use vkreplay_state::recording::Recordings;
use vkreplay_state::render_pass::RenderPasses;

use super::attachments::{Attachment, Role, Subpasses};
use super::objects::{Kind, Object, View};
use super::steps::{Execution, Frame, Moment, Pass, Step};
use crate::call::{OwnedCall, dispatched_on};
use crate::shaders::{Shaders, Stage};
use crate::{Error, no_such_frame};

/// In one command buffer, and in one frame.
const MOST_STEPS: usize = 1 << 24;
const MOST_LABELS: usize = 64;

impl Frame {
    pub fn read(trace: &Trace, number: u64) -> Result<Self, Error> {
        let mut reader = Reader::new(trace)?;
        reader.read(number)?;
        Ok(reader.state.frame)
    }

    /// As [`Frame::read`], also for the frame that a crash cut short.
    pub fn read_unfinished(trace: &Trace, number: u64) -> Result<Self, Error> {
        let mut reader = Reader::new(trace)?;
        reader.frames += 1;
        reader.read(number)?;
        Ok(reader.state.frame)
    }
}

pub struct Reader {
    records: Records,
    decoder: Decoder,
    frames: u64,
    /// In the original run.
    first_frame: u64,
    state: State,
}

impl Reader {
    pub fn new(trace: &Trace) -> Result<Self, Error> {
        let state = State { in_snapshot: trace.header().has_snapshot, ..State::default() };
        let (frames, first_frame) = (trace.summary()?.frames(), trace.header().first_frame);
        Ok(Self { records: trace.records(), decoder: Decoder::default(), frames, first_frame, state })
    }

    pub fn frames(&self) -> u64 {
        self.frames
    }

    /// Reads on to the end of a later frame.
    pub fn read(&mut self, number: u64) -> Result<&Frame, Error> {
        if !(1..=self.frames).contains(&number) {
            return Err(Error::Usage(format!("the trace {}", no_such_frame(number, self.frames, self.first_frame))));
        }
        while self.records.frame() <= number {
            let (frame, state) = (self.records.frame(), &mut self.state);
            if state.frame.number != frame {
                let mut objects = std::mem::take(&mut state.frame.objects);
                objects.next_frame();
                (state.frame, state.draws) = (Frame { number: frame, objects, ..Frame::default() }, 0);
            }
            state.keeps_steps = frame == number && !state.in_snapshot;
            match self.records.next()? {
                None => break,
                Some(Record::Call(call)) if call.returned => {
                    let taken = state.take(&call, &mut self.decoder);
                    taken.map_err(|cause| self.records.malformed(cause))?;
                }
                Some(Record::SnapshotEnd | Record::FrameEnd(_)) => state.in_snapshot = false,
                Some(_) => {}
            }
        }
        Ok(&self.state.frame)
    }
}

#[derive(Default)]
struct Recording {
    began: u64,
    /// Each with the number of the call that put it into this command buffer.
    calls: Vec<(Rc<OwnedCall>, u64)>,
}

/// What a command buffer has bound so far.
#[derive(Default)]
struct Running {
    pipelines: HashMap<Point, Id>,
    shaders: BTreeMap<vk::ShaderStageFlags, Id>,
    pass: Option<(usize, usize)>,
}

#[derive(Default)]
struct State {
    frame: Frame,
    shaders: Shaders,
    passes: RenderPasses<Id>,
    subpasses: Subpasses,
    recordings: Recordings<Id, Recording>,
    /// Those of the queue itself, then those of its command buffers. Both go on from one submission to the next.
    labels: HashMap<Id, [Vec<String>; 2]>,
    draws: u64,
    in_snapshot: bool,
    keeps_steps: bool,
}

fn is_label(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CmdBeginDebugUtilsLabelEXT | CmdEndDebugUtilsLabelEXT | CmdDebugMarkerBeginEXT | CmdDebugMarkerEndEXT
    )
}

impl State {
    fn take(&mut self, encoded: &vkreplay_formats::Call, decoder: &mut Decoder) -> Result<(), Malformed> {
        let number = encoded.number;
        if encoded.command.def().class == Class::Record && encoded.command != Command::CmdExecuteCommands {
            if let Some(recording) = self.recordings.open(dispatched_on(encoded)).filter(|_| !encoded.implied) {
                recording.calls.push((Rc::new(encoded.into()), number));
            }
            return Ok(());
        }
        let call = decoder.typed(encoded)?;
        if call.value().failed() && !encoded.command.def().outputs_survive_errors {
            return Ok(());
        }
        self.recordings.observe(call);
        self.passes.observe(call);
        self.subpasses.observe(call);
        self.frame.objects.observe(call, number);
        for id in self.shaders.observe(call).into_iter().filter(|id| id.is_object()) {
            let is_shader = encoded.command == Command::CreateShadersEXT;
            self.frame.objects.add(
                if is_shader { ObjectType::SHADER_EXT } else { ObjectType::PIPELINE },
                id,
                number,
                Kind::Program,
            );
        }
        match call {
            Call::BeginCommandBuffer(call) => self.recordings.of(call.command_buffer()).began = number,
            Call::CmdExecuteCommands(call) => self.recordings.execute(call, |primary, secondary| {
                if primary.calls.len() + secondary.calls.len() > MOST_STEPS {
                    return Err(Malformed::Limit("the commands that one command buffer executes"));
                }
                primary.calls.extend(secondary.calls.iter().map(|(call, _)| (call.clone(), number)));
                Ok(())
            })?,
            Call::QueueBeginDebugUtilsLabelEXT(call) => {
                self.labels.entry(call.queue()).or_default()[0].push(call.label_info().label_name().to_string());
            }
            Call::QueueEndDebugUtilsLabelEXT(call) => _ = self.labels.entry(call.queue()).or_default()[0].pop(),
            Call::QueuePresentKHR(call) => {
                for (swapchain, index) in
                    call.present_info().swapchains().iter().zip(call.present_info().image_indices())
                {
                    if let Some(Kind::Swapchain(_, images)) = self.frame.objects.live(swapchain).map(|it| &it.kind) {
                        self.frame.presented.extend(images.borrow().get(index as usize).cloned());
                    }
                }
            }
            _ => self.follow_barriers(call, self.keeps_steps.then_some(2 * self.frame.steps.len())),
        }
        Submission::of(call).map_or(Ok(()), |submission| self.submit(submission, number))
    }

    fn submit(&mut self, submission: Submission<Value>, submit: u64) -> Result<(), Malformed> {
        for (place, commands) in submission.batches().flat_map(|batch| batch.command_buffers()).enumerate() {
            let objects = &self.frame.objects;
            let Some(&Kind::CommandBuffer { device, family }) = objects.live(commands).map(|it| &it.kind) else {
                continue;
            };
            if self.recordings.executable(commands).is_none() {
                continue;
            }
            let recording = std::mem::take(self.recordings.of(commands));
            if self.keeps_steps {
                self.frame.executions.push(Execution {
                    device,
                    queue: submission.queue(),
                    family,
                    has_graphics: objects
                        .families
                        .get(family as usize)
                        .is_none_or(|it| it.contains(vk::QueueFlags::GRAPHICS)),
                    recording: recording.began,
                    submit,
                    place,
                    first_step: self.frame.steps.len(),
                    picturing: objects.picturing.filter(|it| it.device == device),
                });
            }
            let outcome = self.run(&recording, submission.queue());
            *self.recordings.of(commands) = recording;
            outcome?;
        }
        let boundaries = submission.batches().filter_map(|batch| batch.chained::<view::FrameBoundaryEXT>());
        for image in
            boundaries.filter(|it| it.flags().contains(vk::FrameBoundaryFlagsEXT::FRAME_END)).flat_map(|it| it.images())
        {
            self.frame.presented.extend(self.frame.objects.live(image).cloned());
        }
        Ok(())
    }

    fn run(&mut self, recording: &Recording, queue: Id) -> Result<(), Malformed> {
        if self.frame.steps.len() + recording.calls.len() > MOST_STEPS {
            return Err(Malformed::Limit("the commands of one frame"));
        }
        let (mut running, mut decoder, mut labels) = (Running::default(), Decoder::default(), self.labels_of(queue));
        for (owned, recorded) in &recording.calls {
            let (command, index) = (owned.command(), self.frame.steps.len());
            if !self.keeps_steps
                && !kinds(command).intersects(Kinds::BARRIER | Kinds::BEGINS_PASS)
                && !is_label(command)
            {
                continue;
            }
            let call = decoder.typed(&owned.call())?;
            if is_label(command) {
                let open = &mut self.labels.entry(queue).or_default()[1];
                match call {
                    Call::CmdBeginDebugUtilsLabelEXT(call) => open.push(call.label_info().label_name().to_string()),
                    Call::CmdDebugMarkerBeginEXT(call) => open.push(call.marker_info().marker_name().to_string()),
                    _ => _ = open.pop(),
                }
                labels = self.labels_of(queue);
            }
            let time = self.keeps_steps.then(|| Moment::Before(index).time());
            self.follow_barriers(call, time);
            if kinds(command).contains(Kinds::BEGINS_PASS) {
                self.begin_pass(call, time);
                running.pass = self.keeps_steps.then(|| (self.frame.passes.len() - 1, 0));
            }
            if self.keeps_steps {
                let (execution, labels) = (self.frame.executions.len() - 1, labels.clone());
                let (draw, point, pipeline, stages) = Default::default();
                let step = Step {
                    call: owned.clone(),
                    execution,
                    recorded: *recorded,
                    pass: running.pass,
                    labels,
                    draw,
                    point,
                    pipeline,
                    stages,
                };
                self.add_step(step, call, &mut running);
            }
        }
        Ok(())
    }

    fn labels_of(&self, queue: Id) -> Rc<[String]> {
        self.labels.get(&queue).into_iter().flatten().flatten().take(MOST_LABELS).cloned().collect()
    }

    fn add_step(&mut self, mut step: Step, call: Call<Value>, running: &mut Running) {
        match call {
            Call::CmdBindPipeline(call) => _ = running.pipelines.insert(call.pipeline_bind_point(), call.pipeline()),
            Call::CmdBindShadersEXT(call) => {
                for (index, stage) in call.stages().iter().enumerate() {
                    bind_points(stage).for_each(|point| _ = running.pipelines.remove(&point));
                    running.shaders.insert(stage, call.shaders().at(index));
                }
            }
            _ => {}
        }
        effects::each(call, |effect| match effect {
            Effect::Draw(point) if step.draw.is_none() => {
                self.draws += 1;
                let pipeline = running.pipelines.get(&point);
                (step.draw, step.point) = (Some(self.draws), Some(point));
                step.pipeline = pipeline.and_then(|id| self.frame.objects.live(*id)).cloned();
                step.stages =
                    pipeline.map_or_else(|| self.shader_objects(running, point), |id| self.shaders.stages(*id));
            }
            Effect::NextSubpass => running.pass.iter_mut().for_each(|(_, subpass)| *subpass += 1),
            Effect::EndPass => running.pass = None,
            _ => {}
        });
        if let Some((pass, _)) = step.pass {
            self.frame.passes[pass].end = self.frame.steps.len();
        }
        self.frame.steps.push(step);
    }

    fn shader_objects(&self, running: &Running, point: Point) -> Rc<[Stage]> {
        let bound = running.shaders.iter().filter(|(stage, _)| bind_points(**stage).any(|it| it == point));
        bound.flat_map(|(_, id)| self.shaders.stages(*id).to_vec()).collect()
    }

    fn follow_barriers(&mut self, call: Call<Value>, time: Option<usize>) {
        effects::each(call, |effect| {
            if let Effect::ImageBarrier(it) = effect {
                let change = [it.old_layout, it.new_layout];
                let objects = &mut self.frame.objects;
                objects.change_layouts(it.image, time, |layouts| {
                    layouts.barrier(it.range, change, None, QUEUE_FAMILY_IGNORED)
                });
            }
        });
    }

    /// A probe ends the pass to look, so the attachments count as in their final layouts from the start.
    fn begin_pass(&mut self, call: Call<Value>, time: Option<usize>) {
        let described = self.passes.attachments(call);
        // Dynamic rendering changes no layout, and may have another name for the one that a barrier gave.
        for attachment in described.iter().filter(|_| !matches!(call, Call::CmdBeginRendering(_))) {
            if let Some(view) = self.frame.objects.live(attachment.view).and_then(Object::view) {
                let (range, layout) = (attachment.subresources(view.range), attachment.final_layout);
                self.frame
                    .objects
                    .change_layouts(view.image.id, time, |it| it.set_layout(range, layout, QUEUE_FAMILY_IGNORED));
            }
        }
        if !self.keeps_steps {
            return;
        }
        let (area, subpasses) = self.subpasses.of(call);
        let attachments = |(role, id, aspects): (Role, Id, vk::ImageAspectFlags)| {
            let Some(view) = self.frame.objects.live(id).and_then(Object::view) else { return Vec::new() };
            let attachment = |&aspect: &vk::ImageAspectFlags| {
                let is_written =
                    described.iter().any(|it| it.view == id && it.aspects.contains(aspect) && it.is_surely_written);
                let view = View { range: view.range.aspect_mask(aspect).level_count(1), ..view.clone() };
                Attachment { role, view, is_cleared: is_written && matches!(role, Role::Drawn(_)) }
            };
            view.info.aspects().iter().filter(|aspect| aspects.contains(**aspect)).map(attachment).collect()
        };
        let subpasses = subpasses.into_iter().map(|uses| uses.into_iter().flat_map(attachments).collect()).collect();
        let begin = self.frame.steps.len();
        self.frame.passes.push(Pass { begin, end: begin, area, subpasses });
    }
}
