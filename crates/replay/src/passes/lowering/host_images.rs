//! Carries out the host's copies to images, and its changes of their layouts, with commands on a queue.

use std::collections::VecDeque;

use ash::vk::{self, AccessFlags as Access, Handle, ImageLayout as Layout, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::{liveness, raw};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::ImageFormat;

use crate::device::DevicePlan;
use crate::host_buffer::HostBuffer;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, slots};

const EXTENSION: &str = "VK_EXT_host_image_copy";
/// A multiple of every texel block's size.
const REGION_ALIGNMENT: u64 = 96;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if !super::lacks(plan, "hostImageCopy") {
        return Ok(None);
    }
    let queues = plan.info.queue_create_infos().to_raw();
    let draws = |queue: &&vk::DeviceQueueCreateInfo| {
        let family = plan.captured.queue_families.get(queue.queue_family_index as usize);
        queue.flags.is_empty() && family.is_some_and(|family| family.queue_flags.contains(vk::QueueFlags::GRAPHICS))
    };
    let Some(chosen) = queues.iter().find(draws).or(queues.first()) else { return Ok(None) };
    let (family, is_only_queue) = (chosen.queue_family_index, queues.len() == 1 && chosen.queue_count == 1);
    plan.disable(EXTENSION);
    Ok(Some(Box::new(HostImages { family, is_only_queue, ..HostImages::default() })))
}

#[derive(Default)]
struct HostImages {
    family: u32,
    /// Then all later work comes after a copy without anyone waiting for it.
    is_only_queue: bool,
    /// The format and the layers of each image that the host may copy.
    images: FxHashMap<vk::Image, (vk::Format, u32)>,
    running: VecDeque<Job>,
}

#[derive(Default)]
struct Job {
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
    fence: vk::Fence,
    texels: Option<HostBuffer>,
}

impl Job {
    fn run(&self, command: Command, args: &[u64], below: &mut Below<'_>) -> Result<()> {
        // SAFETY: each caller here gives the command's arguments, for a command buffer that is recording.
        unsafe { below.run(command, &[&[self.commands.as_raw()], args].concat()) }
    }

    /// Changes a layout, after all earlier work and before all later.
    fn transition(
        &self,
        image: vk::Image,
        range: vk::ImageSubresourceRange,
        [old, new]: [Layout; 2],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut barrier = vk::ImageMemoryBarrier::default()
            .src_access_mask(Access::MEMORY_WRITE)
            .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE)
            .old_layout(old)
            .new_layout(new)
            .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .image(image)
            .subresource_range(range);
        let all = vk::PipelineStageFlags::ALL_COMMANDS.as_raw();
        self.run(CmdPipelineBarrier, &slots![all, all, 0, 0, 0, 0, 0, 1, &raw mut barrier], below)
    }
}

impl HostImages {
    fn image(&self, image: vk::Image) -> Result<(vk::Format, u32)> {
        self.images
            .get(&image)
            .copied()
            .ok_or_else(|| Error::invalid("the host copies an image that is not made for it"))
    }

    /// Spells out the layers of a region, and gives the range that a barrier takes for them.
    fn range(&self, image: vk::Image, part: &mut vk::ImageSubresourceLayers) -> Result<vk::ImageSubresourceRange> {
        let (format, layers) = self.image(image)?;
        part.layer_count = part.layer_count.min(layers.saturating_sub(part.base_array_layer));
        let aspects = ImageFormat::of(format).filter(|format| format.planes.is_empty()).map(ImageFormat::aspects);
        let aspects = aspects.unwrap_or(&[vk::ImageAspectFlags::COLOR]).iter();
        let range =
            vk::ImageSubresourceRange::default().aspect_mask(aspects.fold(Default::default(), |all, it| all | *it));
        Ok(range
            .base_mip_level(part.mip_level)
            .level_count(1)
            .base_array_layer(part.base_array_layer)
            .layer_count(part.layer_count))
    }

    unsafe fn upload(
        &self,
        info: &vk::CopyMemoryToImageInfoEXT<'_>,
        job: &mut Job,
        below: &mut Below<'_>,
    ) -> Result<()> {
        if info.flags.contains(vk::HostImageCopyFlagsEXT::MEMCPY) {
            return Err(Error::lacking("hostImageCopy, for bytes in the capturing device's own layout"));
        }
        let ((format, layers), image) = (self.image(info.dst_image)?, info.dst_image);
        // SAFETY: the create info is the decoder's.
        let regions = unsafe { raw::slice_mut(info.p_regions, info.region_count) };
        let sizes: Vec<_> = regions.iter().map(|region| liveness::host_copy_bytes(region, format, layers)).collect();
        let total = sizes.iter().map(|size| size.next_multiple_of(REGION_ALIGNMENT)).sum();
        let texels = job.texels.insert(HostBuffer::new(below.driver(), total, vk::BufferUsageFlags::TRANSFER_SRC)?);
        let (buffer, mapping, mut offset) = (texels.buffer, texels.bytes().as_mut_ptr(), 0);
        for (region, size) in regions.iter_mut().zip(sizes).filter(|(_, size)| *size > 0) {
            // SAFETY: a higher pass has checked that the region has this many bytes, and the buffer has room for all.
            unsafe {
                mapping.add(offset as usize).copy_from_nonoverlapping(region.p_host_pointer.cast(), size as usize)
            };
            let range = self.range(image, &mut region.image_subresource)?;
            let mut copy = vk::BufferImageCopy {
                buffer_offset: offset,
                buffer_row_length: region.memory_row_length,
                buffer_image_height: region.memory_image_height,
                image_subresource: region.image_subresource,
                image_offset: region.image_offset,
                image_extent: region.image_extent,
            };
            job.transition(image, range, [info.dst_image_layout, Layout::GENERAL], below)?;
            job.run(CmdCopyBufferToImage, &slots![buffer, image, Layout::GENERAL.as_raw(), 1, &raw mut copy], below)?;
            job.transition(image, range, [Layout::GENERAL, info.dst_image_layout], below)?;
            offset += size.next_multiple_of(REGION_ALIGNMENT);
        }
        Ok(())
    }

    unsafe fn copy(&self, info: &vk::CopyImageToImageInfoEXT<'_>, job: &Job, below: &mut Below<'_>) -> Result<()> {
        let (source, target, general) = (info.src_image, info.dst_image, Layout::GENERAL);
        // SAFETY: the create info is the decoder's.
        for region in unsafe { raw::slice_mut(info.p_regions, info.region_count) } {
            let (read, written) =
                (self.range(source, &mut region.src_subresource)?, self.range(target, &mut region.dst_subresource)?);
            let &mut vk::ImageCopy2 { src_subresource, src_offset, dst_subresource, dst_offset, extent, .. } = region;
            let mut copy = vk::ImageCopy { src_subresource, src_offset, dst_subresource, dst_offset, extent };
            job.transition(source, read, [info.src_image_layout, general], below)?;
            job.transition(target, written, [info.dst_image_layout, general], below)?;
            job.run(
                CmdCopyImage,
                &slots![source, general.as_raw(), target, general.as_raw(), 1, &raw mut copy],
                below,
            )?;
            job.transition(source, read, [general, info.src_image_layout], below)?;
            job.transition(target, written, [general, info.dst_image_layout], below)?;
        }
        Ok(())
    }

    unsafe fn submit(&mut self, command: Command, args: &Args, below: &mut Below<'_>) -> Result<()> {
        below.report.adapt("host image copies: they are made by commands on a queue");
        let (device, mut job, mut queue) = (below.device(), Job::default(), vk::Queue::null());
        // SAFETY: the arguments are this command's, and each object is used only after it was made.
        unsafe {
            job.pool = below
                .create(CreateCommandPool, vk::CommandPoolCreateInfo::default().queue_family_index(self.family))?;
            let mut info = vk::CommandBufferAllocateInfo::default().command_pool(job.pool).command_buffer_count(1);
            below.run(AllocateCommandBuffers, &slots![device, &raw mut info, &raw mut job.commands])?;
            let mut begin = vk::CommandBufferBeginInfo::default();
            job.run(BeginCommandBuffer, &slots![&raw mut begin], below)?;
            match command {
                CopyMemoryToImage => self.upload(pass::pointee(args[1])?, &mut job, below)?,
                CopyImageToImage => self.copy(pass::pointee(args[1])?, &job, below)?,
                _ => {
                    for it in raw::slice(args[2] as *const vk::HostImageLayoutTransitionInfoEXT, args[1] as u32) {
                        job.transition(it.image, it.subresource_range, [it.old_layout, it.new_layout], below)?;
                    }
                }
            }
            job.run(EndCommandBuffer, &[], below)?;
            job.fence = below.create(CreateFence, vk::FenceCreateInfo::default())?;
            below.run(GetDeviceQueue, &slots![device, self.family, 0, &raw mut queue])?;
            let p_command_buffers = below.arena().copy(&[job.commands]);
            let mut submit = vk::SubmitInfo { command_buffer_count: 1, p_command_buffers, ..Default::default() };
            below.run(QueueSubmit, &slots![queue, 1, &raw mut submit, job.fence])?;
        }
        self.running.push_back(job);
        self.retire(!self.is_only_queue, below)
    }

    /// Frees the jobs that are done, or waits for all.
    fn retire(&mut self, waits: bool, below: &mut Below<'_>) -> Result<()> {
        while let Some(mut fence) = self.running.front().map(|job| job.fence) {
            // SAFETY: the fence was submitted, and the job is destroyed only once it is signalled.
            unsafe {
                let args = slots![below.device(), 1, &raw mut fence, vk::TRUE, if waits { u64::MAX } else { 0 }];
                let returned = below.call(WaitForFences, &args)?;
                pass::check(WaitForFences, returned)?;
                let Some(job) = (returned == SUCCESS).then(|| self.running.pop_front()).flatten() else { break };
                below.destroy_raw(DestroyFence, job.fence)?;
                below.destroy_raw(DestroyCommandPool, job.pool)?;
                job.texels.into_iter().for_each(|texels| texels.destroy(below.driver()));
            }
        }
        Ok(())
    }
}

impl Pass for HostImages {
    fn claims(&self, command: Command) -> bool {
        matches!(
            command,
            CreateImage | DestroyImage | FreeMemory | CopyMemoryToImage | CopyImageToImage | TransitionImageLayout
        )
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CreateImage => {
                    let info = pass::pointee::<vk::ImageCreateInfo>(args[1])?;
                    if info.usage.contains(Usage::HOST_TRANSFER_EXT) {
                        info.usage = info.usage & !Usage::HOST_TRANSFER_EXT | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
                        let (described, returned) =
                            ((info.format, info.array_layers), below.forward_raw(command, args)?);
                        self.images.insert(*pass::pointee(args[3])?, described);
                        return Ok(returned);
                    }
                }
                // To the program each copy was over when its call returned.
                DestroyImage if self.images.remove(&Handle::from_raw(args[1])).is_none() => {}
                DestroyImage | FreeMemory => self.retire(true, below)?,
                _ => return self.submit(command, args, below).map(|()| SUCCESS),
            }
            below.forward_raw(command, args)
        }
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.retire(true, below)
    }
}
