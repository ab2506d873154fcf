//! What running a command does to memory, layouts, ownership, events, queries and acceleration structures.

use ash::vk;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Call as EncodedCall, Id, Value};
use vkreplay_state::effects::{self, BufferBarrier, Effect, Origin};
use vkreplay_state::ranges::Holder;

use super::recording::MOST_NESTING;
use super::tracked::Tracker;
use super::writers::Write;
use crate::build::Builds;
use crate::objects::state::{Built, Event, Release, State};

impl Tracker {
    /// Runs a command buffer on a queue of this family.
    pub(super) fn execute(&mut self, command_buffer: Id, family: u32, depth: usize) {
        if depth >= MOST_NESTING || self.recordings.get(command_buffer).is_none() {
            return;
        }
        // Taking it out also stops one that executes itself.
        let recording = std::mem::take(self.recordings.of(command_buffer));
        let mut decoder = self.command_decoders.pop().unwrap_or_default();
        let mut builds = recording.builds.iter();
        for encoded in recording.effects() {
            let Ok(call) = decoder.typed(&encoded) else { continue };
            self.clock += 1;
            let builds = if let Call::CmdBuildAccelerationStructuresKHR(_) = call { builds.next() } else { None };
            self.run_command(&encoded, call, builds, family, depth);
        }
        self.command_decoders.push(decoder);
        *self.recordings.of(command_buffer) = recording;
        self.recordings.note_submitted(command_buffer);
    }

    fn run_command(
        &mut self,
        encoded: &EncodedCall<'_>,
        call: Call<Value<'_>>,
        builds: Option<&Builds>,
        family: u32,
        depth: usize,
    ) {
        let mut builds = builds.into_iter().flatten();
        effects::each(call, |effect| match effect.by_buffer(|address, size| self.buffer_at(address, size)) {
            Effect::Execute(secondary) => self.execute(secondary, family, depth + 1),
            Effect::BeginRenderPass(_) | Effect::BeginRendering(_) => self.begin_render_pass(call, family),
            Effect::ImageBarrier(barrier) => {
                let (key, layouts) = (self.key(barrier.image), [barrier.old_layout, barrier.new_layout]);
                if let Some(image) = self.objects.image_mut(key) {
                    image.layouts.barrier(barrier.range, layouts, barrier.transfer, family);
                }
                self.note_transition(key, barrier.old_layout, barrier.new_layout);
            }
            Effect::BufferBarrier(barrier) => self.buffer_barrier(barrier, family),
            Effect::SetEvent(event) => {
                let saved = self.objects.save(self.clock, encoded.into(), call.value());
                self.set_event(event, Event::SetBy(Box::new(saved)));
            }
            Effect::WaitForEvent(event) => {
                let is_unset = matches!(self.objects.state(event), Some(State::Event(Event::Unset)));
                if is_unset && !self.awaited_events.contains(&event) {
                    self.awaited_events.push(event);
                }
            }
            Effect::WriteStructure(structure, origin) => {
                let built = match origin {
                    Origin::Build => {
                        builds.next().cloned().flatten().map(|build| Built::From { build, is_compacted: false })
                    }
                    Origin::Copy(source, mode) => self.copy_of_structure(source, mode),
                    Origin::Deserialized => None,
                };
                self.note_structure_write(self.key(structure), built.unwrap_or(Built::Unrepeatable));
            }
            effect => self.take_effect(effect),
        });
    }

    pub(super) fn take_host_effects(&mut self, call: Call<Value<'_>>) {
        effects::each(call, |effect| match effect {
            Effect::SetEvent(event) => self.set_event(event, Event::SetByHost),
            Effect::ImageBarrier(transition) => {
                let key = self.key(transition.image);
                if let Some(image) = self.objects.image_mut(key) {
                    image.layouts.set_layout(transition.range, transition.new_layout, vk::QUEUE_FAMILY_IGNORED);
                }
                self.note_transition(key, transition.old_layout, transition.new_layout);
            }
            Effect::WriteStructure(structure, _) => self.note_structure_write(self.key(structure), Built::Unrepeatable),
            effect => self.take_effect(effect),
        });
    }

    /// Takes in an effect that is the same on a queue and on the host.
    fn take_effect(&mut self, effect: Effect<'_, Value<'_>>) {
        match effect {
            Effect::WriteBuffer(write) => self.note_buffer_write(&write),
            Effect::WriteImage(image, _) => self.note_image_write(self.key(image), Write::Sure),
            Effect::ResetEvent(event) => self.set_event(event, Event::Unset),
            Effect::ResetQueries(queries) => {
                if let Some(State::QueryPool(pool)) = self.objects.state_mut(queries.pool) {
                    pool.reset(queries.range);
                }
            }
            // What shaders write, and what is written where only the device knows, counts as untracked: see `writers`.
            _ => {}
        }
    }

    fn buffer_at(&self, address: u64, size: u64) -> Option<(Id, u64)> {
        let holder = Holder::nearest(self.descriptors.buffers.holding(address, size))?;
        Some((self.objects.get(holder.key)?.id, holder.offset))
    }

    fn set_event(&mut self, id: Id, to: Event) {
        if !matches!(to, Event::Unset) {
            self.awaited_events.retain(|awaited| *awaited != id);
        }
        if let Some(State::Event(event)) = self.objects.state_mut(id) {
            *event = to;
        }
    }

    fn buffer_barrier(&mut self, barrier: BufferBarrier<Value<'_>>, family: u32) {
        let BufferBarrier { buffer, offset, size, transfer } = barrier;
        let Some(buffer) = self.objects.buffer_mut(self.key(buffer)).filter(|it| it.is_exclusive) else { return };
        buffer.family = family;
        if let Some(transfer) = transfer {
            buffer.released.retain(|earlier| earlier.offset != offset);
            buffer.released.extend((family == transfer.from).then_some(Release { offset, size, transfer }));
        }
    }

    /// Nothing can look at an attachment before the render pass instance ends, so all that it does is done here.
    fn begin_render_pass(&mut self, call: Call<Value<'_>>, family: u32) {
        for attachment in self.render_passes.attachments(call) {
            let Some(&State::View { image: key, range }) = self.objects.state(attachment.view) else { continue };
            let Some(image) = self.objects.image_mut(key) else { continue };
            // Dynamic rendering names a layout for each aspect, and changes none.
            if !matches!(call, Call::CmdBeginRendering(_)) {
                image.layouts.set_layout(attachment.subresources(range), attachment.final_layout, family);
            }
            let is_discarded = attachment.initial_layout == vk::ImageLayout::UNDEFINED;
            self.note_image_write(key, Write::sure_if(is_discarded || attachment.is_surely_written));
        }
    }

    fn copy_of_structure(&self, source: Id, mode: vk::CopyAccelerationStructureModeKHR) -> Option<Built> {
        let mut built = self.objects.structure(self.holder_of(self.key(source))?)?.contents.clone();
        if let Built::From { is_compacted, .. } = &mut built {
            *is_compacted |= mode == vk::CopyAccelerationStructureModeKHR::COMPACT;
        }
        Some(built)
    }
}
