//! What running a command buffer does to memory, layouts, ownership, events, queries and acceleration structures.

use ash::vk::{self, ImageAspectFlags as Aspect};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::{Call, Command, Id, StructId, Value};

use super::Tracker;
use super::image::Place;
use super::objects::Object;
use super::recording::Stage;
use super::state::{Built, Event, Release, State, layout, subresource_range};
use super::writers::Write;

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
        // The second version of a transfer has its arguments in one structure.
        let second = value.fields().nth(1).map(|(_, second)| second);
        let info = second.filter(|second| matches!(second.kind(), Kind::Struct(_))).unwrap_or(value);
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
                for region in info.try_get("pRegions").unwrap_or(info).iter() {
                    let size = region.try_get("dataSize").unwrap_or_else(|| region.get("size"));
                    let offset = region.get("dstOffset").u64();
                    self.note_buffer_write(info.get("dstBuffer"), offset, size.u64(), Write::Sure);
                }
            }
            CmdCopyImageToBuffer | CmdCopyImageToBuffer2 => {
                for region in info.get("pRegions").iter() {
                    self.write_with_gaps(info.get("dstBuffer"), region.get("bufferOffset").u64(), true);
                }
            }
            // A query that is not available writes nothing, unless the copy waits for it.
            CmdCopyQueryPoolResults => {
                let waits = value.get("flags").u32() & vk::QueryResultFlags::WAIT.as_raw() != 0;
                let is_sure = waits && value.get("queryCount").bool();
                self.write_with_gaps(value.get("dstBuffer"), value.get("dstOffset").u64(), is_sure);
            }
            CmdWriteBufferMarkerAMD | CmdWriteBufferMarker2AMD => {
                self.note_buffer_write(value.get("dstBuffer"), value.get("dstOffset").u64(), 4, Write::Sure);
            }
            CmdBlitImage
            | CmdBlitImage2
            | CmdCopyBufferToImage
            | CmdCopyBufferToImage2
            | CmdCopyImage
            | CmdCopyImage2
            | CmdResolveImage
            | CmdResolveImage2 => {
                self.note_image_write(self.key(info.get("dstImage")), Write::Sure);
            }
            CmdClearColorImage | CmdClearDepthStencilImage => {
                self.note_image_write(self.key(value.get("image")), Write::Sure);
            }
            CmdBeginRendering => self.rendering(info),
            CmdBeginRenderPass | CmdBeginRenderPass2 => self.render_pass(value.get("pRenderPassBegin"), family),
            CmdCopyAccelerationStructureKHR => self.copy_structure(value.get("pInfo")),
            CmdCopyMemoryToAccelerationStructureKHR => {
                self.set_built(value.get("pInfo").get("dst"), Built::Unrepeatable)
            }
            _ => {}
        }
    }

    /// Rows and strides leave gaps, where an image keeps its bytes: only the first byte is surely written.
    fn write_with_gaps(&mut self, buffer: Value<'_>, offset: u64, is_sure: bool) {
        self.note_buffer_write(buffer, offset, 1, Write::sure_if(is_sure));
        self.note_buffer_write(buffer, offset, vk::WHOLE_SIZE, Write::Possible);
    }

    fn rendering(&mut self, info: Value<'_>) {
        let others = ["pDepthAttachment", "pStencilAttachment"].map(|name| info.get(name));
        for attachment in info.get("pColorAttachments").iter().chain(others).filter(|it| !it.is_null()) {
            let is_cleared = attachment.get("loadOp").i32() == vk::AttachmentLoadOp::CLEAR.as_raw();
            self.note_view_write(attachment.get("imageView").id(), Write::sure_if(is_cleared));
            if attachment.get("resolveMode").bool() {
                self.note_view_write(attachment.get("resolveImageView").id(), Write::Sure);
            }
        }
    }

    fn barriers(&mut self, dependency: Value<'_>, family: u32) {
        dependency.get("pImageMemoryBarriers").iter().for_each(|barrier| self.image_barrier(barrier, family));
        for barrier in dependency.get("pBufferMemoryBarriers").iter() {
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
        self.note_transition(self.key(barrier.get("image")), old, new);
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
            self.note_view_write(view, Write::sure_if(attachment.is_discarded));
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

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use vkreplay_formats::Record;
    use vkreplay_formats::dispatch::{pointer, pointer_mut};

    use super::*;
    use crate::words::encoded;

    const DEVICE: u64 = 1;
    const MEMORY: u64 = 2;
    const BUFFER: u64 = 3;
    const IMAGE: u64 = 4;
    const COMMANDS: u64 = 5;

    /// Whether an image at bytes 256 to 512 of a buffer is displaced by a clear of it and then these commands.
    fn is_displaced_after(commands: &[(Command, &[u64])]) -> bool {
        use Command::*;
        let mut tracker = Tracker::default();
        let mut give = |command, arguments: &[u64]| {
            tracker.observe(Record::Call(encoded(command, arguments).call())).unwrap();
        };
        let mut made = [MEMORY, BUFFER, IMAGE, COMMANDS];
        let [memory, buffer, image, allocated] = &mut made;
        let [memory, buffer, image, allocated] =
            [pointer_mut(memory), pointer_mut(buffer), pointer_mut(image), pointer_mut(allocated)];
        give(AllocateMemory, &[DEVICE, pointer(&vk::MemoryAllocateInfo::default().allocation_size(1024)), 0, memory]);
        give(CreateBuffer, &[DEVICE, pointer(&vk::BufferCreateInfo::default().size(1024)), 0, buffer]);
        give(CreateImage, &[DEVICE, pointer(&vk::ImageCreateInfo::default()), 0, image]);
        give(GetImageMemoryRequirements, &[DEVICE, IMAGE, pointer(&vk::MemoryRequirements::default().size(256))]);
        give(BindBufferMemory, &[DEVICE, BUFFER, MEMORY, 0]);
        give(BindImageMemory, &[DEVICE, IMAGE, MEMORY, 256]);
        let one = vk::CommandBufferAllocateInfo::default().command_buffer_count(1);
        give(AllocateCommandBuffers, &[DEVICE, pointer(&one), allocated]);
        give(BeginCommandBuffer, &[COMMANDS, pointer(&vk::CommandBufferBeginInfo::default())]);
        give(CmdClearColorImage, &[COMMANDS, IMAGE, 1, pointer(&vk::ClearColorValue::default()), 0, 0]);
        commands.iter().for_each(|(command, arguments)| give(*command, &[&[COMMANDS], *arguments].concat()));
        tracker.execute(Id(COMMANDS as u32), 0, 0);
        let Some(State::Image(image)) = tracker.objects.state(Id(IMAGE as u32)) else { panic!("there is no image") };
        image.is_displaced()
    }

    #[test]
    fn a_write_to_a_buffer_takes_only_its_own_bytes_from_an_image() {
        use Command::*;
        for (offset, is_inside) in [(252, false), (256, true), (508, true), (512, false)] {
            let texels = [vk::BufferImageCopy::default().buffer_offset(offset)];
            let bytes = [vk::BufferCopy2::default().dst_offset(offset).size(4)];
            let copy = vk::CopyBufferInfo2::default().dst_buffer(Handle::from_raw(BUFFER)).regions(&bytes);
            let writes: [(Command, &[u64]); 6] = [
                (CmdFillBuffer, &[BUFFER, offset, 4, 0]),
                (CmdCopyBuffer2, &[pointer(&copy)]),
                (CmdCopyImageToBuffer, &[9, 1, BUFFER, 1, pointer(&texels)]),
                (CmdCopyQueryPoolResults, &[9, 0, 1, BUFFER, offset, 4, vk::QueryResultFlags::WAIT.as_raw().into()]),
                (CmdWriteBufferMarkerAMD, &[1, BUFFER, offset, 0]),
                (CmdWriteBufferMarker2AMD, &[1, BUFFER, offset, 0]),
            ];
            for write in writes {
                assert_eq!(is_displaced_after(&[write]), is_inside, "{:?} at {offset}", write.0);
            }
        }
    }

    #[test]
    fn a_barrier_is_no_write() {
        let buffer = vk::BufferMemoryBarrier::default().buffer(Handle::from_raw(BUFFER)).size(vk::WHOLE_SIZE);
        let buffer = buffer.src_access_mask(vk::AccessFlags::SHADER_WRITE);
        assert!(!is_displaced_after(&[(Command::CmdPipelineBarrier, &[1, 1, 0, 0, 0, 1, pointer(&buffer), 0, 0])]));
        for (old, stays_displaced) in [(vk::ImageLayout::GENERAL, true), (vk::ImageLayout::UNDEFINED, false)] {
            let image = vk::ImageMemoryBarrier::default().image(Handle::from_raw(IMAGE));
            let image = image.old_layout(old).new_layout(vk::ImageLayout::GENERAL);
            let barrier = (Command::CmdPipelineBarrier, &[1, 1, 0, 0, 0, 0, 0, 1, pointer(&image)][..]);
            assert_eq!(
                is_displaced_after(&[(Command::CmdFillBuffer, &[BUFFER, 0, 1024, 0]), barrier]),
                stays_displaced
            );
        }
    }
}
