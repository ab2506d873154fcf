//! What running a command buffer does to layouts, ownership, events, queries and acceleration structures.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::{Call, Command, Id, StructId, Value};

use super::Tracker;
use super::image::Place;
use super::objects::Object;
use super::recording::Stage;
use super::state::{Built, Event, Release, State, layout, subresource_range};

/// How deep command buffers may execute each other.
pub const MOST_NESTING: usize = 8;

/// The two families of a barrier that moves ownership inside the device.
fn transfer(barrier: Value<'_>) -> Option<(u32, u32)> {
    let [from, to] = ["srcQueueFamilyIndex", "dstQueueFamilyIndex"].map(|name| barrier.get(name).u32());
    (from != to && from.max(to) < vk::QUEUE_FAMILY_FOREIGN_EXT).then_some((from, to))
}

impl Tracker {
    pub(super) fn execute(&mut self, command_buffer: Id, family: u32, depth: usize) {
        // Taking it out also stops one that executes itself.
        let recording = (depth < MOST_NESTING).then(|| self.recordings.remove(&command_buffer));
        let Some(mut recording) = recording.flatten() else { return };
        let mut decoder = self.effect_decoders.pop().unwrap_or_default();
        let mut builds = recording.builds.iter();
        for call in recording.effects() {
            let Ok(value) = decoder.decode(&call) else { continue };
            self.clock += 1;
            match call.command {
                Command::CmdExecuteCommands => {
                    value.get("pCommandBuffers").ids().for_each(|secondary| self.execute(secondary, family, depth + 1));
                }
                Command::CmdBuildAccelerationStructuresKHR | Command::CmdBuildAccelerationStructuresIndirectKHR => {
                    let kept = (call.command == Command::CmdBuildAccelerationStructuresKHR).then(|| builds.next());
                    for (index, info) in value.get("pInfos").iter().enumerate() {
                        let build = kept.flatten().and_then(|builds| builds.get(index)?.clone());
                        let built =
                            build.map_or(Built::Unrepeatable, |build| Built::From { build, is_compacted: false });
                        self.set_built(info.get("dstAccelerationStructure"), built);
                    }
                }
                _ => self.take_effect(&call, value, family),
            }
        }
        self.effect_decoders.push(decoder);
        if !recording.is_secondary && recording.usage.contains(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT) {
            recording.stage = Stage::Empty;
        }
        self.recordings.insert(command_buffer, recording);
    }

    fn take_effect(&mut self, call: &Call<'_>, value: Value<'_>, family: u32) {
        use Command::*;
        match call.command {
            CmdPipelineBarrier => self.barriers(value, family),
            CmdPipelineBarrier2 => self.barriers(value.get("pDependencyInfo"), family),
            CmdWaitEvents | CmdWaitEvents2 => {
                let is_unset = |id: &Id| matches!(self.objects.state(*id), Some(State::Event(Event::Unset)));
                let unset: Vec<Id> = value.get("pEvents").ids().filter(is_unset).collect();
                self.awaited_events.retain(|awaited| !unset.contains(awaited));
                self.awaited_events.extend(unset);
                value.try_get("pDependencyInfos").unwrap_or(value).iter().for_each(|all| self.barriers(all, family));
            }
            CmdSetEvent | CmdSetEvent2 => {
                let (event, saved) = (value.get("event").id(), self.objects.save(self.clock, call.into(), value));
                self.awaited_events.retain(|awaited| *awaited != event);
                self.set_event(event, Event::SetBy(Box::new(saved)));
            }
            CmdResetEvent | CmdResetEvent2 => self.set_event(value.get("event").id(), Event::Unset),
            CmdResetQueryPool => self.reset_queries(value),
            CmdCopyBuffer | CmdCopyBuffer2 | CmdFillBuffer | CmdUpdateBuffer => {
                let info = value.try_get("pCopyBufferInfo").unwrap_or(value);
                for region in info.try_get("pRegions").unwrap_or(info).iter() {
                    let size = region.try_get("dataSize").unwrap_or_else(|| region.get("size"));
                    self.note_buffer_write(info.get("dstBuffer"), region.get("dstOffset").u64(), size.u64());
                }
            }
            CmdBeginRenderPass | CmdBeginRenderPass2 => self.render_pass(value.get("pRenderPassBegin"), family),
            CmdCopyAccelerationStructureKHR => self.copy_structure(value.get("pInfo")),
            CmdCopyMemoryToAccelerationStructureKHR => {
                self.set_built(value.get("pInfo").get("dst"), Built::Unrepeatable)
            }
            _ => {}
        }
    }

    fn barriers(&mut self, dependency: Value<'_>, family: u32) {
        dependency.get("pImageMemoryBarriers").iter().for_each(|barrier| self.image_barrier(barrier, family));
        for barrier in dependency.get("pBufferMemoryBarriers").iter() {
            if barrier.get("srcAccessMask").u32() & vk::AccessFlags::SHADER_WRITE.as_raw() != 0 {
                self.note_buffer_write(barrier.get("buffer"), barrier.get("offset").u64(), barrier.get("size").u64());
            }
            let Some(State::Buffer(buffer)) = self.objects.state_mut(barrier.get("buffer").id()) else { continue };
            if !buffer.is_exclusive {
                continue;
            }
            buffer.family = family;
            if let Some((from, to)) = transfer(barrier) {
                let release =
                    Release { offset: barrier.get("offset").u64(), size: barrier.get("size").u64(), from, to };
                buffer.released.retain(|earlier| earlier.offset != release.offset);
                buffer.released.extend((family == from).then_some(release));
            }
        }
    }

    fn image_barrier(&mut self, barrier: Value<'_>, family: u32) {
        let Some(State::Image(image)) = self.objects.state_mut(barrier.get("image").id()) else { return };
        let (old, new) = (layout(barrier.get("oldLayout")), layout(barrier.get("newLayout")));
        let release = transfer(barrier).filter(|(from, _)| image.is_exclusive && *from == family);
        let owner = if image.is_exclusive { family } else { vk::QUEUE_FAMILY_IGNORED };
        image.change(subresource_range(barrier.get("subresourceRange")), |place| {
            // Equal layouts mean no transition, and then they may be anything.
            let (old, new) = if old == new && place.is_defined() { (place.layout, place.layout) } else { (old, new) };
            *place = match release {
                Some((_, to)) => Place { layout: old, family, released: Some((new, to)) },
                None => Place::new(new, owner),
            };
        });
        image.note_transition(if old == new { Layout::GENERAL } else { old }, self.clock);
    }

    fn render_pass(&mut self, begin: Value<'_>, family: u32) {
        let Some(State::RenderPass(attachments)) = self.objects.state(begin.get("renderPass").id()) else { return };
        let views: Vec<Id> = match self.objects.state(begin.get("framebuffer").id()) {
            Some(State::Framebuffer(views)) if !views.is_empty() => views.clone(),
            _ => begin.chained(StructId::RenderPassAttachmentBeginInfo).get("pAttachments").ids().collect(),
        };
        for (attachment, view) in attachments.clone().into_iter().zip(views) {
            let Some(&State::View { image, range }) = self.objects.state(view) else { continue };
            let Some(Object { state: State::Image(image), .. }) = self.objects.get_mut(image) else { continue };
            let owner = if image.is_exclusive { family } else { vk::QUEUE_FAMILY_IGNORED };
            // A view of depth or stencil stands for both as an attachment.
            let is_color = image.all_aspects() == Aspect::COLOR;
            let aspects = if is_color { range.aspect_mask } else { image.all_aspects() };
            if attachment.layout == attachment.stencil_layout {
                image.change(range.aspect_mask(aspects), |place| *place = Place::new(attachment.layout, owner));
            } else {
                for (aspects, layout) in [(aspects, attachment.layout), (Aspect::STENCIL, attachment.stencil_layout)] {
                    image.change(range.aspect_mask(aspects), |place| *place = Place::new(layout, owner));
                }
            }
            image
                .note_transition(if attachment.is_discarded { Layout::UNDEFINED } else { Layout::GENERAL }, self.clock);
        }
    }

    fn copy_structure(&mut self, info: Value<'_>) {
        let Some(State::Structure(source)) = self.objects.state(info.get("src").id()) else { return };
        let mut built = source.contents.clone();
        if let Built::From { is_compacted, .. } = &mut built {
            *is_compacted |= info.get("mode").i32() == vk::CopyAccelerationStructureModeKHR::COMPACT.as_raw();
        }
        self.set_built(info.get("dst"), built);
    }

    fn set_built(&mut self, structure: Value<'_>, built: Built) {
        if let Some(State::Structure(structure)) = self.objects.state_mut(structure.id()) {
            structure.contents = built;
        }
    }
}
