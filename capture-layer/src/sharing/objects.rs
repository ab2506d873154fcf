//! Follows shared allocations, the resources in them, and what command buffers do to the images.

use std::sync::atomic::Ordering;

use ash::vk;
use vkreplay_formats::typed::{Call, Native, Outgoing, view};
use vkreplay_formats::{Decoder, Id};
use vkreplay_snapshot::call_of;
use vkreplay_state::effects::{self, Effect, Kinds};
use vkreplay_state::image::{ImageInfo, ImageLayouts};
use vkreplay_state::{render_pass, sharing};

use super::shared::Shared;
use crate::call::Intercepted;
use crate::memory::{Bound, Payload};
use crate::names::Names;
use crate::object_info::buffer_usage;
use crate::open_file::File;
use crate::shared_objects::{Change, Image, Plain, State, Step};

const FOLLOWED: Kinds = Kinds::BARRIER.union(Kinds::WRITES_IMAGE).union(Kinds::EXECUTES);

impl Shared<'_> {
    /// Has the driver make a shared resource one that can be copied from.
    pub fn make_readable(&self, call: &mut Intercepted<'_>) {
        use vk::{BufferUsageFlags as Buffer, ImageUsageFlags as Image};
        match call.typed {
            _ if !self.objects.shares_memory => {}
            Call::CreateBuffer(it)
                if sharing::is_shared_buffer(it.create_info())
                    && !buffer_usage(it.create_info()).contains(Buffer::TRANSFER_SRC) =>
            {
                let wide = vk::BufferUsageFlags2KHR::TRANSFER_SRC;
                if !call.change().edit(|link: &mut vk::BufferUsageFlags2CreateInfoKHR| link.usage |= wide) {
                    call.change().edit(|info: &mut vk::BufferCreateInfo| info.usage |= Buffer::TRANSFER_SRC);
                }
            }
            Call::CreateImage(it)
                if sharing::is_shared_image(it.create_info())
                    && !it.create_info().usage().intersects(Image::TRANSFER_SRC | Image::TRANSIENT_ATTACHMENT) =>
            {
                call.change().edit(|info: &mut vk::ImageCreateInfo| info.usage |= Image::TRANSFER_SRC);
            }
            _ => {}
        }
    }

    /// Comes before the call, which closes the descriptor.
    pub fn file_of_import(&self, call: view::AllocateMemory<Native<'_>>) -> Option<Box<File>> {
        File::of(sharing::import_of(call.allocate_info())?.fd()).map(Box::new)
    }

    /// For a call that has succeeded.
    pub fn note_object(&self, call: &mut Intercepted<'_>) {
        let context = self.context;
        match call.typed {
            _ if !self.objects.shares_memory => {}
            Call::AllocateMemory(it) if sharing::is_shared_memory(it.allocate_info()) => self.note_allocation(call, it),
            Call::GetMemoryFdKHR(it) => {
                let (info, mut payloads) = (it.get_fd_info(), self.memory.payloads());
                let Some(payload) = payloads.of(context.id(info.memory())) else { return };
                payload.unclaimed += 1;
                payload.is_dma_buf |= info.handle_type() == vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT;
                let new = File::of(it.fd()).filter(|file| !payload.files.iter().any(|known| known.is(file)));
                payload.files.extend(new);
            }
            Call::CreateImage(it) if sharing::is_shared_image(it.create_info()) => {
                let (handle, info, tiling) = (it.image(), ImageInfo::new(it.create_info()), it.create_info().tiling());
                let (layouts, memory) = (ImageLayouts::new(&info), Id::NULL);
                let image =
                    Image { handle, info, tiling, memory, layouts, family: None, is_released: None, hash: None };
                self.state().images.insert(context.id(handle), image);
                self.objects.is_in_use.store(true, Ordering::Release);
                self.objects.has_images.store(true, Ordering::Release);
            }
            typed if render_pass::follows(typed.command()) => {
                // The thread still has the call's record.
                if let Ok(call) = Decoder::default().typed(&call_of(typed.command(), &call.thread.words)) {
                    self.state().render_passes.observe(call);
                }
            }
            _ if !self.objects.is_in_use() => {}
            Call::CreateImageView(it) => {
                let (info, mut state) = (it.create_info(), self.state());
                let (view, image) = (context.id(it.view()), context.id(info.image()));
                match state.images.contains_key(&image) {
                    true => state.views.insert(view, (image, info.subresource_range())),
                    false => state.views.remove(&view),
                };
            }
            Call::BindBufferMemory(it) => self.bind_buffer(it.buffer(), it.memory(), it.memory_offset()),
            Call::BindBufferMemory2(it) => {
                it.bind_infos().iter().for_each(|it| self.bind_buffer(it.buffer(), it.memory(), it.memory_offset()));
            }
            Call::BindImageMemory(it) => self.bind_image(it.image(), it.memory(), it.memory_offset()),
            Call::BindImageMemory2(it) => {
                it.bind_infos().iter().for_each(|it| self.bind_image(it.image(), it.memory(), it.memory_offset()));
            }
            Call::TransitionImageLayout(it) => {
                for it in it.transitions() {
                    if let Some(image) = self.state().images.get_mut(&context.id(it.image())) {
                        image.layouts.set_layout(it.subresource_range(), it.new_layout(), vk::QUEUE_FAMILY_IGNORED);
                    }
                }
            }
            _ => {}
        }
    }

    fn note_allocation(&self, call: &mut Intercepted<'_>, made: view::AllocateMemory<Native<'_>>) {
        let (holder, import) = (self.memory.hold(made), sharing::import_of(made.allocate_info()));
        self.objects.is_in_use.store(true, Ordering::Release);
        let (file, mut payloads) = (call.imported.take(), self.memory.payloads());
        let has_file = |it: &Payload| file.as_ref().is_some_and(|file| it.files.iter().any(|known| known.is(file)));
        let index = payloads.all.iter().position(has_file).unwrap_or_else(|| {
            let mut payload = Payload::default();
            (payload.is_foreign, payload.files) = (import.is_some(), Vec::from_iter(file.map(|file| *file)));
            payloads.all.push(payload);
            payloads.all.len() - 1
        });
        let payload = &mut payloads.all[index];
        for other in &payload.holders {
            let size = holder.size.min(other.size) as u64;
            call.thread.record(|producer, _| producer.publish_memory_alias(holder.id, 0, other.id, 0, size));
        }
        payload.unclaimed = payload.unclaimed.saturating_sub(1);
        payload.is_dma_buf |=
            import.is_some_and(|it| it.handle_type() == vk::ExternalMemoryHandleTypeFlags::DMA_BUF_EXT);
        payload.holders.push(holder);
    }

    fn bind_buffer(&self, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64) {
        let (resource, memory, mut state) = (self.context.id(buffer), self.context.id(memory), self.state());
        if let Some(payload) = self.memory.payloads().of(memory)
            && let Some((size, _)) = self.context.buffer(buffer)
        {
            let span = offset as usize..offset.saturating_add(size) as usize;
            payload.bound.push(Bound { resource, span: span.clone(), shape: None });
            state.plain.insert(resource, Plain { memory, span, buffer });
        }
    }

    fn bind_image(&self, handle: vk::Image, memory: vk::DeviceMemory, offset: u64) {
        let (resource, memory, mut state) = (self.context.id(handle), self.context.id(memory), self.state());
        let (Some(image), mut payloads) = (state.images.get_mut(&resource), self.memory.payloads()) else { return };
        let Some(payload) = payloads.of(memory) else { return };
        let (info, is_disjoint) = (image.info, image.info.flags.contains(vk::ImageCreateFlags::DISJOINT));
        let needs = (!is_disjoint).then(|| self.context.get_image_memory_requirements(handle).ok()).flatten();
        let span = offset as usize..offset.saturating_add(needs.map_or(1, |needs| needs.size)) as usize;
        if info.is_linear && !is_disjoint && payload.is_cached(&span).is_some() {
            payload.bound.push(Bound { resource, span: span.clone(), shape: None });
            state.images.remove(&resource);
            state.plain.insert(resource, Plain { memory, span, buffer: vk::Buffer::null() });
        } else {
            // The planes of a disjoint image may be in several payloads, which replay does not join.
            payload.is_foreign |= is_disjoint;
            payload.bound.push(Bound { resource, span, shape: Some((info.format, info.extent, image.tiling)) });
            image.memory = memory;
        }
    }

    /// Forgets a buffer or an image.
    pub fn forget_resource(&self, state: &mut State, resource: Id) {
        let memory = state.plain.remove(&resource).map(|it| it.memory);
        if let Some(memory) = memory.or(state.images.remove(&resource).map(|it| it.memory))
            && let Some(payload) = self.memory.payloads().of(memory)
        {
            payload.bound.retain(|bound| bound.resource != resource);
        }
    }

    /// For any call on a command buffer.
    pub fn note_command(&self, commands: vk::CommandBuffer, call: Call<Native<'_>>) {
        match call {
            Call::BeginCommandBuffer(_) => _ = self.state().steps.remove(&commands),
            Call::CmdBeginRenderPass(_) | Call::CmdBeginRenderPass2(_) => self.note_render_pass(commands, call),
            _ if effects::kinds(call.command()).intersects(FOLLOWED) => {
                let (mut state, mut steps) = (self.state(), Vec::new());
                effects::each(call, |effect| match effect {
                    Effect::WriteImage(image, _) => steps.push(Step { image: self.context.id(image), change: None }),
                    Effect::ImageBarrier(it) => {
                        let change =
                            Change { range: it.range, layouts: [it.old_layout, it.new_layout], families: it.families };
                        steps.push(Step { image: self.context.id(it.image), change: Some(change) });
                    }
                    Effect::Execute(secondary) => steps.extend(state.steps.get(&secondary).into_iter().flatten()),
                    _ => {}
                });
                steps.retain(|step| state.images.contains_key(&step.image));
                if !steps.is_empty() {
                    state.steps.entry(commands).or_default().extend(steps);
                }
            }
            _ => {}
        }
    }

    fn note_render_pass(&self, commands: vk::CommandBuffer, call: Call<Native<'_>>) {
        let (mut words, mut decoder, mut state) = (Vec::new(), Decoder::default(), self.state());
        if state.views.is_empty() || Names::new(self.context, call).encode_inputs(&mut words).is_err() {
            return;
        }
        let encoded = call_of(call.command(), &words);
        let Ok(call) = decoder.typed(&encoded) else { return };
        for attachment in state.render_passes.attachments(call) {
            let Some(&(image, range)) = state.views.get(&attachment.view) else { continue };
            let (range, layouts) =
                (attachment.subresources(range), [attachment.initial_layout, attachment.final_layout]);
            let change = Change { range, layouts, families: [vk::QUEUE_FAMILY_IGNORED; 2] };
            state.steps.entry(commands).or_default().extend([None, Some(change)].map(|change| Step { image, change }));
        }
    }
}
