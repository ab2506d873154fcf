//! Reads shared memory ahead of a submission, and stores what has changed.

use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::typed::Outgoing;
use xxhash_rust::xxh3::xxh3_128;

use super::shared::{Shared, note_idle};
use crate::context::Context;
use crate::notes::Note;
use crate::readback::Readback;
use crate::shared_objects::{Reading, Source, State, Texels};
use crate::thread::Thread;

impl Shared<'_> {
    /// Gives the device the copies of a reading, behind `waits`. It signals the binary ones among those again.
    pub fn submit(
        &self,
        state: &mut State,
        reading: &mut Reading,
        (family, room): (u32, usize),
        waits: &[(vk::Semaphore, u64)],
    ) -> VkResult<()> {
        let (device, mut readback) = (self.context, state.spare.pop().unwrap_or_default());
        let record = |commands, target| record_copies(device, commands, target, reading);
        let commands = (room > 0).then(|| readback.record(device, family, room, record)).transpose();
        let (semaphores, values): (Vec<_>, Vec<_>) = waits.iter().copied().unzip();
        let signals = Vec::from_iter(semaphores.iter().copied().filter(|it| !state.timelines.contains_key(it)));
        let submitted = commands.and_then(|commands| {
            let (stages, mut timeline) =
                (vec![Stage::ALL_COMMANDS; waits.len()], vk::TimelineSemaphoreSubmitInfo::default());
            let submit = vk::SubmitInfo::default().wait_semaphores(&semaphores).wait_dst_stage_mask(&stages);
            let mut submit = submit.command_buffers(commands.as_slice()).signal_semaphores(&signals);
            if signals.len() < waits.len() {
                timeline = timeline.wait_semaphore_values(&values);
                submit = submit.push_next(&mut timeline);
            }
            readback.run(device, reading.queue, submit)
        });
        if submitted.is_ok() {
            reading.readback = Some(readback)
        } else {
            state.spare.push(readback)
        }
        submitted
    }

    pub fn has_ended(&self, reading: &Reading, patience: Duration) -> bool {
        reading.readback.as_ref().is_none_or(|readback| readback.wait(self.context, patience))
    }

    /// Records a reading that has ended, and the signals that it waited for.
    pub fn store(&self, state: &mut State, thread: &mut Thread, mut reading: Reading) {
        let readback = reading.readback.take();
        let copied = readback.as_ref().map_or(&[][..], |readback| readback.bytes(self.context));
        let mut is_idle = false;
        let mut make_idle = |thread: &mut Thread| {
            if !std::mem::replace(&mut is_idle, true) {
                note_idle(thread);
            }
        };
        for (plain, source) in reading.bytes.iter().filter(|_| !reading.is_void) {
            let mut payloads = self.memory.payloads();
            let shares_signals = payloads.shares_signals;
            let Some(payload) = payloads.of(plain.memory) else { continue };
            let by_host = (*source == Source::Host).then(|| payload.read(&plain.span)).flatten();
            let bytes = match source {
                Source::Host => by_host.as_deref(),
                Source::Device(at) => copied.get(*at..at + plain.span.len()),
            };
            let Some(bytes) = bytes else {
                self.miss(state, thread, "a linear image in shared memory cannot be read");
                continue;
            };
            for run in payload.changes(plain.span.start, bytes, shares_signals, readback.is_some()) {
                make_idle(thread);
                let (changed, mut write) = (&bytes[run.start - plain.span.start..], thread.writes());
                for holder in payload.holders.iter().filter(|holder| run.start < holder.size) {
                    write(holder.id, run.start, &changed[..run.end.min(holder.size) - run.start]);
                }
            }
        }
        for texels in reading.images.iter().filter(|_| !reading.is_void) {
            let Some((image, bytes)) = state.images.get_mut(&texels.image).zip(copied.get(texels.span.clone())) else {
                continue;
            };
            let hash = Some(xxh3_128(bytes));
            if std::mem::replace(&mut image.hash, hash) != hash || texels.is_forced {
                make_idle(thread);
                _ = self.store_texels(thread, reading.queue, texels, copied);
            }
        }
        for (semaphore, value) in reading.values {
            make_idle(thread);
            self.supply(state, thread, semaphore, value);
        }
        state.spare.extend(readback);
    }

    /// Has a replay signal a timeline that has reached this value.
    pub fn supply(&self, state: &mut State, thread: &mut Thread, semaphore: vk::Semaphore, value: u64) {
        if let Some(known) = state.timelines.get_mut(&semaphore) {
            *known = value.max(*known);
            let info = vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(value);
            _ = Note(self.context, thread).signal_semaphore(&info);
        }
    }

    fn store_texels(&self, thread: &mut Thread, queue: vk::Queue, texels: &Texels, copied: &[u8]) -> VkResult<()> {
        // This names the queue whose family is to own the image.
        Note(self.context, thread).queue_wait_idle(queue)?;
        let transition = vk::HostImageLayoutTransitionInfoEXT::default().image(texels.handle);
        let transitions =
            texels.layouts.iter().map(|(range, layout, _)| transition.subresource_range(*range).new_layout(*layout));
        Note(self.context, thread).transition_image_layout(&Vec::from_iter(transitions))?;
        for (region, layout) in &texels.regions {
            let copy = vk::MemoryToImageCopyEXT::default()
                .host_pointer(copied[region.buffer_offset as usize..].as_ptr().cast());
            let copy = [copy.image_subresource(region.image_subresource).image_extent(region.image_extent)];
            let info = vk::CopyMemoryToImageInfoEXT::default().dst_image(texels.handle).dst_image_layout(*layout);
            Note(self.context, thread).copy_memory_to_image(&info.regions(&copy))?;
        }
        Ok(())
    }

    /// Stores the late readings that have ended, and says whether there were any. They wait in their own queues.
    pub fn settle(&self, state: &mut State, thread: &mut Thread, patience: Duration) -> bool {
        let (mut index, count) = (0, state.late.len());
        while let Some(reading) = state.late.get(index) {
            match self.has_ended(reading, patience).then(|| state.late.remove(index)).flatten() {
                Some(reading) => self.store(state, thread, reading),
                None => index += 1,
            }
        }
        self.objects.is_waiting.store(!state.late.is_empty(), std::sync::atomic::Ordering::Release);
        state.late.len() < count
    }

    /// Comes before the device is destroyed.
    pub fn destroy_readbacks(&self, state: &mut State) {
        let late = state.late.drain(..).filter_map(|reading| reading.readback);
        late.chain(state.spare.drain(..)).for_each(|mut readback: Readback| readback.destroy(self.context));
    }
}

/// The layout that an image is copied from. The general one is left alone, as others may be reading it too.
fn reading_layout(layout: Layout) -> Layout {
    if layout == Layout::GENERAL { layout } else { Layout::TRANSFER_SRC_OPTIMAL }
}

/// Each image is acquired as the program is about to, and is then put back as it was.
fn record_copies(device: &Context, commands: vk::CommandBuffer, target: vk::Buffer, reading: &Reading) -> VkResult<()> {
    let (mut there, mut back) = (Vec::new(), Vec::new());
    for texels in &reading.images {
        let [from, to] = texels.families.unwrap_or([vk::QUEUE_FAMILY_IGNORED; 2]);
        for (range, layout, is_taken_over) in &texels.layouts {
            let barrier = vk::ImageMemoryBarrier::default().image(texels.handle).subresource_range(*range);
            let step = |[old, new]: [Layout; 2], [from, to]: [u32; 2]| {
                barrier.old_layout(old).new_layout(new).src_queue_family_index(from).dst_queue_family_index(to)
            };
            let old = if *is_taken_over { Layout::UNDEFINED } else { *layout };
            there.push(step([old, reading_layout(*layout)], [from, to]).dst_access_mask(Access::TRANSFER_READ));
            back.push(step([reading_layout(*layout), *layout], [to, from]));
        }
    }
    let written = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE);
    let (none, later) = (vk::DependencyFlags::empty(), Stage::ALL_COMMANDS | Stage::HOST);
    let before = [written.dst_access_mask(Access::TRANSFER_READ | Access::TRANSFER_WRITE)];
    device.cmd_pipeline_barrier(commands, Stage::ALL_COMMANDS, Stage::TRANSFER, none, &before, &[], &[])?;
    device.cmd_pipeline_barrier(commands, Stage::ALL_COMMANDS, Stage::TRANSFER, none, &[], &[], &there)?;
    for (plain, source) in &reading.bytes {
        let Source::Device(at) = source else { continue };
        let copy = vk::BufferCopy { src_offset: 0, dst_offset: *at as u64, size: plain.span.len() as u64 };
        device.cmd_copy_buffer(commands, plain.buffer, target, &[copy])?;
    }
    for texels in &reading.images {
        for (region, layout) in &texels.regions {
            device.cmd_copy_image_to_buffer(commands, texels.handle, reading_layout(*layout), target, &[*region])?;
        }
    }
    let after = [written.dst_access_mask(Access::HOST_READ)];
    device.cmd_pipeline_barrier(commands, Stage::TRANSFER, later, none, &after, &[], &back)
}
