//! Which draws a trace submits and what each may write, worked out with no driver.
//!
//! It errs towards too much: a buffer that a shader could write counts as written. Copying one that did not change
//! costs time and nothing else.

mod objects;
mod recording;
mod resource;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{ImageLayout as Layout, ImageUsageFlags};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Decoder, Error, Id, Malformed, Record, Trace, Value};
use vkreplay_state::objects::dispatched_on;
use vkreplay_state::order::{Batch, Scheduler, Submission};
use vkreplay_state::recording::Recordings;

use crate::probe::{Around, Plan, Span};
use objects::Objects;
use recording::{Recording, Step};
use resource::{Resource, Resources, Shape, Targets, is_defined, without_tiled_bytes};

const MOST_STEPS: usize = 1 << 24;
/// How much a replay copies of what the device wrote, before it starts to leave out submissions.
const WRITTEN_BYTES: u64 = 2 << 30;

/// One submission of one primary command buffer.
pub struct Execution {
    pub frame: u64,
    /// The number in its frame of its first draw.
    pub first_draw: u64,
    pub submit: u64,
    device: Id,
    recording: Rc<Recording>,
    /// Draws with no other work between them, such as those of a render pass.
    runs: Vec<(Range<u64>, Targets)>,
    written: Targets,
}

#[derive(Default)]
pub struct Prescan {
    pub executions: Vec<Execution>,
    /// Whether any frame shows a picture.
    pub has_pictures: bool,
    /// Whether some work cannot finish until the program makes another call.
    pub waits_for_later_calls: bool,
    highest_id: u32,
}

impl Execution {
    /// The number of each draw's call.
    pub fn draws(&self) -> &[u64] {
        &self.recording.draws
    }

    /// A copy is recorded once, so its source must be there from then until the last submission.
    fn span(&self, draws: Option<(u64, u64)>, targets: &Targets) -> Option<Span> {
        let (began, last_submit) = (self.recording.began, self.recording.last_submit.get());
        let recorded = draws.map_or(self.recording.ended, |(first, _)| self.draws()[first as usize]);
        let lasting = targets
            .iter()
            .filter(|(resource, _)| resource.bound.get() < recorded && resource.ended.get() > last_submit);
        let targets: Vec<_> = lasting.map(|(_, target)| *target).collect();
        (!targets.is_empty()).then_some(Span {
            device: self.device.0,
            recording: began,
            submit: self.submit,
            around: draws.map_or(Around::Recording, |(first, last)| Around::Draws(first, last)),
            targets,
        })
    }

    /// A span for each run of draws.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.runs.iter().filter_map(|(draws, targets)| self.span(Some((draws.start, draws.end - 1)), targets))
    }
}

impl Prescan {
    /// Reads the trace to the end of frame `last`.
    pub fn of(trace: &Trace, last: u64) -> Result<Self, Error> {
        let mut reader = Reader { in_snapshot: trace.header().has_snapshot, ..Reader::default() };
        let (mut records, mut decoder) = (trace.records(), Decoder::default());
        while records.frame() <= last {
            let frame = records.frame();
            match records.next()? {
                None => break,
                Some(Record::Call(call)) if call.returned => {
                    let taken = decoder.typed(&call).and_then(|typed| reader.take(typed, call.number, frame));
                    taken.map_err(|cause| records.malformed(cause))?;
                }
                Some(Record::FrameEnd(_)) => reader.draws = 0,
                Some(Record::SnapshotEnd) => reader.in_snapshot = false,
                Some(_) => {}
            }
        }
        Ok(reader.prescan)
    }

    pub fn plan(&self, spans: Vec<Span>) -> Plan {
        Plan {
            splits_passes: spans.iter().any(|span| span.around != Around::Recording),
            reads_inputs: false,
            spans,
            may_wait: !self.waits_for_later_calls,
            keeps_contents: false,
            free_id: self.highest_id.saturating_add(1),
        }
    }

    /// Looks at what each submission in the chosen frames wrote. Where that is too much it looks at evenly spaced ones,
    /// and at the last to write each buffer or image.
    pub fn written(&self, is_chosen: impl Fn(u64) -> bool) -> Plan {
        let chosen = self.executions.iter().filter(|execution| is_chosen(execution.frame));
        let mut spans: Vec<_> = chosen.filter_map(|execution| execution.span(None, &execution.written)).collect();
        let bytes = spans.iter().map(Span::bytes).fold(0, u64::saturating_add);
        let (stride, mut seen) = (bytes.div_ceil(WRITTEN_BYTES).max(1), HashSet::new());
        for (place, span) in (0..).zip(spans.iter_mut().rev()) {
            span.targets.retain(|target| seen.insert(*target) || place % stride == 0);
        }
        spans.retain(|span| !span.targets.is_empty());
        self.plan(spans)
    }
}

#[derive(Default)]
struct Reader {
    prescan: Prescan,
    objects: Objects,
    /// The device of each command buffer.
    devices: HashMap<Id, Id>,
    /// A recording is shared only once it has been submitted.
    recordings: Recordings<Id, Rc<Recording>>,
    scheduler: Scheduler<()>,
    /// So far in this frame.
    draws: u64,
    in_snapshot: bool,
}

impl Reader {
    fn take(&mut self, call: Call<Value>, number: u64, frame: u64) -> Result<(), Malformed> {
        if call.command().def().class == Class::Record && !call.value().failed() {
            return self.record(call, number);
        }
        let highest = &mut self.prescan.highest_id;
        call.value()
            .each_handle(&mut |handle| *highest = handle.id().0.wrapping_add(1).saturating_sub(1).max(*highest));
        if call.value().failed() {
            return Ok(());
        }
        if let Call::EndCommandBuffer(call) = call {
            open(&mut self.recordings, call.command_buffer()).into_iter().for_each(|it| it.ended = number);
        }
        self.recordings.observe(call);
        self.scheduler.observe(call);
        self.objects.apply(call, number);
        match call {
            Call::AllocateCommandBuffers(call) => {
                self.devices.extend(call.command_buffers().iter().map(|commands| (commands, call.device())));
            }
            Call::BeginCommandBuffer(call) => {
                open(&mut self.recordings, call.command_buffer()).into_iter().for_each(|it| it.began = number);
            }
            Call::QueuePresentKHR(_) => self.prescan.has_pictures = true,
            Call::SetEvent(_) => self.prescan.waits_for_later_calls = true,
            _ => {
                let Some(submission) = Submission::of(call) else { return Ok(()) };
                self.prescan.waits_for_later_calls |= !self.scheduler.admit(submission.queue(), submission);
                submission.batches().for_each(|batch| self.submit(batch, number, frame));
            }
        }
        Ok(())
    }

    fn record(&mut self, call: Call<Value>, number: u64) -> Result<(), Malformed> {
        if let Call::CmdExecuteCommands(call) = call {
            return self.recordings.execute(call, |primary, secondary| {
                if primary.steps.len() + secondary.steps.len() > MOST_STEPS {
                    return Err(Malformed::Limit("the commands that one command buffer executes"));
                }
                Rc::get_mut(primary).into_iter().for_each(|primary| primary.execute(secondary));
                Ok(())
            });
        }
        if let Some(recording) = dispatched_on(call).and_then(|(_, commands)| open(&mut self.recordings, commands)) {
            recording.record(call, number, &self.objects);
        }
        Ok(())
    }

    fn submit(&mut self, batch: Batch<Value>, submit: u64, frame: u64) {
        self.prescan.has_pictures |=
            batch.chained::<view::FrameBoundaryEXT>().is_some_and(|it| !it.images().is_empty());
        for commands in batch.command_buffers() {
            let Some((recording, &device)) = self.recordings.executable(commands).zip(self.devices.get(&commands))
            else {
                continue;
            };
            recording.last_submit.set(submit);
            let (runs, written) = self.execute(recording, device);
            if !self.in_snapshot {
                let (first_draw, recording) = (self.draws + 1, recording.clone());
                self.draws += recording.draws.len() as u64;
                self.prescan.executions.push(Execution { frame, first_draw, submit, device, recording, runs, written });
            }
        }
    }

    /// The runs of a recording, and all that it may have written by its end.
    fn execute(&self, recording: &Recording, device: Id) -> (Vec<(Range<u64>, Targets)>, Targets) {
        let (mut storage, mut written, mut sets) = (Resources::new(), Resources::new(), BTreeSet::new());
        let (mut runs, mut run, mut pass, mut has_opaque_descriptors) = (Vec::new(), 0..0, None::<&[_]>, false);
        for step in recording.steps.iter().chain([&Step::EndPass]) {
            let ends_run = match step {
                Step::BeginPass(_) | Step::EndPass => true,
                Step::Layout(..) | Step::Transfer(_) | Step::Report => pass.is_none(),
                _ => false,
            };
            if ends_run && !run.is_empty() {
                // Any of these may be written through an address. For a render pass, that would be too much to copy.
                let is_reachable = |resource: &&Rc<Resource>| match resource.shape {
                    _ if resource.device != device => false,
                    Shape::Buffer { is_addressable, .. } => is_addressable,
                    Shape::Image { info, .. } => {
                        has_opaque_descriptors && info.usage.contains(ImageUsageFlags::STORAGE)
                    }
                };
                let reachable = self.objects.resources.values().take_while(|_| pass.is_none()).filter(is_reachable);
                let mut reached: Resources = reachable.map(|resource| (resource.created, resource.clone())).collect();
                reached.extend(storage.clone());
                let attachments = pass.unwrap_or_default();
                reached
                    .retain(|_, resource| attachments.iter().all(|(attachment, _)| !Rc::ptr_eq(attachment, resource)));
                let targets = attachments.iter().cloned().chain(targets(&reached, |layout| layout == Layout::GENERAL));
                runs.push((run.clone(), without_tiled_bytes(targets.collect())));
                written.extend(reached);
                run.start = run.end;
            }
            match step {
                Step::Draw => run.end += 1,
                Step::BeginPass(attachments) => {
                    written.extend(attachments.iter().map(|(image, _)| (image.created, image.clone())));
                    pass = Some(attachments);
                }
                Step::EndPass => pass = None,
                Step::Layout(view, layout) => view.set_layout(*layout),
                Step::Transfer(buffer) => drop(written.insert(buffer.created, buffer.clone())),
                Step::Storage(resource) => drop(storage.insert(resource.created, resource.clone())),
                Step::Set(set) if sets.insert(*set) => {
                    storage.extend(self.objects.sets.get(set).cloned().unwrap_or_default())
                }
                Step::Set(_) | Step::Report => {}
                Step::OpaqueDescriptors => has_opaque_descriptors = true,
            }
        }
        (runs, targets(&written, is_defined))
    }
}

fn open(recordings: &mut Recordings<Id, Rc<Recording>>, commands: Id) -> Option<&mut Recording> {
    Rc::get_mut(recordings.open(commands)?)
}

fn targets(resources: &Resources, accepts: impl Fn(Layout) -> bool + Copy) -> Targets {
    let each = resources
        .values()
        .flat_map(|resource| resource.targets(accepts).into_iter().map(|target| (resource.clone(), target)));
    each.collect()
}
