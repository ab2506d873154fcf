//! Runs submitted command buffers in the model.

use std::collections::BTreeSet;

use ash::vk::PipelineBindPoint;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::{Id, Malformed, Value};

use super::bound::{Bindings, Bound, Heaps, Holder};
use super::describe::Describer;
use super::dictionary::Dictionary;
use super::heaps::HeapDraw;
use super::history::{self, Found, Watch};
use super::memory::{Indirect, Memory, Region};
use super::query::Query;
use super::report::Report;
use super::schedule::Schedule;
use crate::object::{Obj, Place, SetLayout, buffer_range, writes_buffer};
use crate::recording::{Recording, Step};
use crate::state::{Set, State};
use crate::text;
use vkreplay_state::set::{Content, Update, contents};

/// A draw is taken to write to the buffers of up to this many descriptors in a set, and else to all exposed buffers.
const MOST_FOLLOWED: u64 = 64;

/// The draw, as one pass saw it.
pub(super) struct FoundDraw {
    pub report: Report,
    /// The allocations that the report is only right with.
    pub needs: BTreeSet<Id>,
    /// The descriptor whose history is wanted.
    pub found: Option<Found>,
}

pub(super) struct Machine {
    pub query: Query,
    pub state: State,
    pub memory: Memory,
    pub dictionary: Dictionary,
    pub schedule: Schedule,
    pub watch: Option<Watch>,
    pub shaders_use_addresses: bool,
}

impl Machine {
    pub fn run_ready(&mut self, regardless: bool) -> Result<Option<FoundDraw>, Malformed> {
        while let Some(work) = self.schedule.next(regardless) {
            for (recording, first_draw) in &work.recordings {
                let mut draws_before = first_draw.and_then(|first| self.query.draw.checked_sub(first));
                if let Some(found_draw) = self.run(recording, &mut draws_before, work.submitted_by)? {
                    return Ok(Some(found_draw));
                }
            }
        }
        Ok(None)
    }

    /// To be called when descriptors or memory may have changed.
    pub fn after_change(&mut self, now: Place) -> Result<(), Malformed> {
        if let Some(mut watch) = self.watch.take() {
            watch.look(now, &self.describer(None));
            self.watch = Some(watch);
        }
        match self.memory.bytes_held() <= self.query.most_bytes {
            true => Ok(()),
            false => Err(Malformed::Limit("the memory that the contents of its buffers take")),
        }
    }

    fn describer(&self, contents: Option<u64>) -> Describer<'_> {
        let Self { state, memory, dictionary, .. } = self;
        Describer { state, memory, dictionary, contents, needs: Default::default() }
    }

    /// `draws_before` counts down to the draw that is asked about.
    fn run(
        &mut self,
        recording: &Recording,
        draws_before: &mut Option<u64>,
        submitted_by: Place,
    ) -> Result<Option<FoundDraw>, Malformed> {
        // A shader may write to a heap, which matters to the descriptors themselves.
        let has_heaps = recording.command_buffer.device.features.descriptor_heap;
        let follows_writes = (self.query.contents.is_some() || has_heaps) && self.memory.follows_any();
        let needs_bindings = follows_writes || draws_before.is_some_and(|before| before < recording.draws);
        if !needs_bindings && !recording.has_effects {
            *draws_before = draws_before.map(|before| before - recording.draws);
            return Ok(None);
        }
        let mut bindings = Bindings::default();
        for (step, place) in &recording.steps {
            if needs_bindings {
                bindings.apply(step, *place, &self.state);
            }
            match step {
                Step::Draw(point) if *draws_before == Some(0) => {
                    return self
                        .describe_draw(recording, *point, bindings.with_heaps(*point), [*place, submitted_by])
                        .map(Some);
                }
                Step::Draw(point) => {
                    *draws_before = draws_before.map(|before| before - 1);
                    if follows_writes {
                        self.note_writable(bindings.at(*point), *place);
                    }
                }
                Step::Execute(secondary) => {
                    if let Some(found_draw) = self.run(secondary, draws_before, submitted_by)? {
                        return Ok(Some(found_draw));
                    }
                }
                Step::Transfer(transfer) => {
                    self.memory.transfer(transfer, *place, |id| self.state.objects.has_address(id));
                    self.after_change(*place)?;
                }
                Step::WriteAnyAddress => self.memory.draw_may_write(Indirect::Addresses, *place),
                Step::SetEvent(event, is_set) => self.schedule.set_event(*event, *is_set),
                _ => {}
            }
        }
        Ok(None)
    }

    fn describe_draw(
        &self,
        recording: &Recording,
        point: PipelineBindPoint,
        (bound, heaps): (&Bound, &Heaps),
        [call, submitted_by]: [Place; 2],
    ) -> Result<FoundDraw, Malformed> {
        let mut report = Report {
            frame: self.query.frame,
            draw: self.query.draw,
            call,
            command_buffer: recording.command_buffer.named(),
            submitted_by,
            bind_point: text::enumerant(EnumId::PipelineBindPoint, point.as_raw()).into(),
            pipeline: bound.pipeline.map(|pipeline| pipeline.named()),
            shaders: bound.shaders.values().map(|shader| shader.named()).collect(),
            heaps: Vec::new(),
            sets: Vec::new(),
            descriptors: Vec::new(),
            unwritten: Vec::new(),
            history: None,
        };
        let describer = self.describer(self.query.contents);
        let command_buffer = &recording.command_buffer;
        match HeapDraw::new(&describer, bound, heaps, command_buffer) {
            Some(draw) => draw.fill(&mut report),
            None => describer.fill(&mut report, bound, command_buffer),
        }
        if describer.is_full(&report) {
            return Err(Malformed::Limit("the descriptors and bytes that one draw shows"));
        }
        let find = |slot| history::find(slot, (bound, heaps), command_buffer, &self.describer(None));
        Ok(FoundDraw { report, needs: describer.needs.into_inner().0, found: self.query.history.and_then(find) })
    }

    /// Notes what a draw may have written.
    fn note_writable(&mut self, bound: &Bound, place: Place) {
        if self.shaders_use_addresses || bound.heap_shaders().any(|shaders| shaders.stores_by_address) {
            self.memory.draw_may_write(Indirect::Addresses, place);
        }
        if bound.heap_shaders().any(|shaders| shaders.stores) {
            self.memory.draw_may_write(Indirect::ExposedBuffers, place);
        }
        for (number, bound) in bound.usable() {
            let (set, offsets) = match &bound.holder {
                Holder::Set(object, offsets) => (self.state.set(object), *offsets),
                Holder::Pushed(set, _) => (Some(set), &[][..]),
                Holder::Buffer(_)
                    if bound.resolved.layout.set(number).is_some_and(|layout| writable_count(layout) > 0) =>
                {
                    self.memory.draw_may_write(Indirect::ExposedBuffers, place);
                    continue;
                }
                Holder::Buffer(_) | Holder::EmbeddedSamplers => continue,
            };
            match set {
                Some(set) if is_large(set) && matches!(bound.holder, Holder::Set(..)) => {
                    self.memory.draw_may_write(Indirect::ExposedBuffers, place);
                }
                Some(set) => {
                    writable_regions(set, offsets).for_each(|region| self.memory.note_device_write(&region, place))
                }
                None => {}
            }
        }
    }
}

fn writable_count(layout: &SetLayout) -> u64 {
    let writable = layout.bindings().iter().filter(|binding| binding.types().iter().copied().any(writes_buffer));
    writable.map(|binding| u64::from(binding.count)).sum()
}

fn is_large(set: &Set) -> bool {
    writable_count(&set.layout) > MOST_FOLLOWED
}

fn writable_regions(set: &Set, offsets: &[u32]) -> impl Iterator<Item = Region> {
    let mut dynamic_before = 0;
    set.layout.bindings().iter().flat_map(move |binding| {
        let own_offsets = offsets.get(dynamic_before..).filter(|_| binding.is_dynamic()).unwrap_or_default();
        dynamic_before += if binding.is_dynamic() { binding.count as usize } else { 0 };
        let written = binding.types().iter().copied().any(writes_buffer).then(|| set.written(binding.number));
        written.into_iter().flatten().filter(|(_, descriptor)| writes_buffer(descriptor.ty)).filter_map(
            |(element, descriptor)| {
                let (buffer, offset, range) = buffer_range(&descriptor.content)?;
                Region::of(
                    buffer,
                    offset.saturating_add(own_offsets.get(element as usize).copied().unwrap_or(0).into()),
                    range,
                )
            },
        )
    })
}

/// Marks the buffers that an update makes writable through a large set.
pub(super) fn expose(state: &State, update: Update<Value>) {
    let mark = |content: &Content<Obj>| {
        buffer_range(content)
            .and_then(|(buffer, ..)| buffer.buffer())
            .into_iter()
            .for_each(|buffer| buffer.exposed.set(true));
    };
    let goes_to_large = |id| state.set_of(id).is_some_and(|(_, set)| is_large(set));
    match update {
        Update::Write(set, write) if writes_buffer(write.descriptor_type()) && goes_to_large(set) => {
            contents(write, |ty, key| state.objects.resolve(ty, key)).for_each(|content| mark(&content));
        }
        Update::Copy(copy) if goes_to_large(copy.dst_set()) => {
            let Some((object, source)) = state.set_of(copy.src_set()) else { return };
            let copied = source.copy_out(copy, |_| object.created.into());
            copied.iter().filter(|(_, copy)| writes_buffer(copy.ty)).for_each(|(_, copy)| mark(&copy.content));
        }
        _ => {}
    }
}
