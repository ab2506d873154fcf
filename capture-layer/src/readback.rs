//! Copies presented images to the host.

use std::collections::HashMap;
use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use vkreplay_formats::picture;
use vkreplay_formats::schema::ImageFormat;

use crate::capture::say;
use crate::details::{Detail, Swapchain};
use crate::frames::swapchain_images;
use crate::owner::{Device, Owner};

/// An acquired image of a swapchain, in the layout that it is presented in.
pub struct Source {
    pub image: vk::Image,
    pub extent: vk::Extent2D,
    format: vk::Format,
    layout: vk::ImageLayout,
    bytes: usize,
}

impl Source {
    /// `None` if the image cannot be copied from.
    ///
    /// # Safety
    /// The swapchain must be a live one of `device`, which is the owner's.
    pub unsafe fn of(owner: &Owner, device: &Device, swapchain: vk::SwapchainKHR, index: u32) -> Option<Self> {
        use vk::PresentModeKHR as Mode;
        let Detail::Swapchain(Swapchain { format, extent, present_mode, is_readable: true }) =
            *owner.detail(swapchain)?
        else {
            return None;
        };
        // SAFETY: the caller's promise.
        let image =
            *unsafe { swapchain_images(owner, device.next.handle().as_raw(), swapchain) }.get(index as usize)?;
        let is_shared = [Mode::SHARED_DEMAND_REFRESH, Mode::SHARED_CONTINUOUS_REFRESH].contains(&present_mode);
        let layout = if is_shared { vk::ImageLayout::SHARED_PRESENT_KHR } else { vk::ImageLayout::PRESENT_SRC_KHR };
        let bytes = ImageFormat::of(format)?.copy_bytes(vk::ImageAspectFlags::COLOR, extent.into(), 1, [0; 2]);
        Some(Self { image, extent, format, layout, bytes: bytes as usize })
    }

    fn room(&self) -> usize {
        self.bytes.next_multiple_of(256)
    }
}

/// What a device needs for the copies, made when first used.
#[derive(Default)]
pub struct Readback {
    /// By queue family.
    commands: HashMap<u32, (vk::CommandPool, vk::CommandBuffer)>,
    fence: vk::Fence,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    /// The mapping's address and length.
    mapped: (usize, usize),
    has_warned: bool,
}

/// Every unsafe method needs `device` to be the one that this belongs to.
impl Readback {
    pub fn warn_once(&mut self) {
        if !std::mem::replace(&mut self.has_warned, true) {
            say("this driver cannot copy the presented images, so their frames have no hash");
        }
    }

    /// Submits the copies, between `waits` and `signals`. On an error nothing has been submitted.
    pub unsafe fn submit(
        &mut self,
        device: &Device,
        queue: vk::Queue,
        family: u32,
        [waits, signals]: [&[vk::Semaphore]; 2],
        sources: &[Source],
    ) -> VkResult<()> {
        let next = &device.next;
        // SAFETY: the previous copy is over, and the caller has the queue and the images.
        unsafe {
            self.make_room(device, sources.iter().map(Source::room).sum())?;
            if self.fence.is_null() {
                self.fence = next.create_fence(&Default::default(), None)?;
            }
            let (pool, commands) = self.commands_for(device, family)?;
            next.reset_command_pool(pool, Default::default())?;
            next.begin_command_buffer(commands, &Default::default())?;
            let mut offset = 0;
            for source in sources {
                self.record_copy(next, commands, source, offset);
                offset += source.room() as u64;
            }
            next.end_command_buffer(commands)?;
            next.reset_fences(&[self.fence])?;
            let (stages, commands) = (vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()], [commands]);
            let submit = vk::SubmitInfo::default().wait_semaphores(waits).wait_dst_stage_mask(&stages);
            next.queue_submit(queue, &[submit.command_buffers(&commands).signal_semaphores(signals)], self.fence)
        }
    }

    /// Waits for the copies that were submitted. There are none if the device is lost or takes too long.
    pub unsafe fn texels(&mut self, device: &Device, sources: &[Source], patience: Duration) -> Vec<Vec<u8>> {
        // SAFETY: the mapping has room for all the sources, and the device is done with it.
        let mut rest = unsafe {
            if device
                .next
                .wait_for_fences(&[self.fence], true, patience.as_nanos().try_into().unwrap_or(u64::MAX))
                .is_err()
            {
                return Vec::new();
            }
            let range = vk::MappedMemoryRange::default().memory(self.memory).size(vk::WHOLE_SIZE);
            let _ = device.next.invalidate_mapped_memory_ranges(&[range]);
            std::slice::from_raw_parts(self.mapped.0 as *const u8, self.mapped.1)
        };
        sources.iter().map_while(|source| Some(rest.split_off(..source.room())?[..source.bytes].to_vec())).collect()
    }

    pub unsafe fn hashes(&mut self, device: &Device, sources: &[Source]) -> Vec<u64> {
        // SAFETY: the caller's promise.
        let texels = unsafe { self.texels(device, sources, Duration::MAX) };
        sources.iter().zip(texels).map(|(source, mut texels)| picture::hash(source.format, &mut texels)).collect()
    }

    unsafe fn commands_for(&mut self, device: &Device, family: u32) -> VkResult<(vk::CommandPool, vk::CommandBuffer)> {
        let can_copy = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        if !device.queue_families.get(family as usize).is_some_and(|family| family.queue_flags.intersects(can_copy)) {
            return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
        }
        let (next, (pool, commands)) = (&device.next, self.commands.entry(family).or_default());
        // SAFETY: the device has the family. The loader's pointer goes first in a command buffer that a layer makes.
        unsafe {
            if pool.is_null() {
                *pool =
                    next.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family), None)?;
            }
            if commands.is_null() {
                let info = vk::CommandBufferAllocateInfo::default().command_pool(*pool).command_buffer_count(1);
                *commands = next.allocate_command_buffers(&info)?[0];
                *(commands.as_raw() as *mut usize) = crate::owner::key_of(next.handle().as_raw());
            }
        }
        Ok((*pool, *commands))
    }

    unsafe fn record_copy(&self, next: &ash::Device, commands: vk::CommandBuffer, source: &Source, offset: u64) {
        use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
        let color = vk::ImageAspectFlags::COLOR;
        let is_shared = source.layout == vk::ImageLayout::SHARED_PRESENT_KHR;
        let layout = if is_shared { source.layout } else { vk::ImageLayout::TRANSFER_SRC_OPTIMAL };
        let barrier = vk::ImageMemoryBarrier::default()
            .image(source.image)
            .subresource_range(vk::ImageSubresourceRange::default().aspect_mask(color).level_count(1).layer_count(1))
            .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
            .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED);
        let there = barrier.old_layout(source.layout).new_layout(layout);
        let there = there.src_access_mask(Access::MEMORY_WRITE).dst_access_mask(Access::TRANSFER_READ);
        let back = barrier.old_layout(layout).new_layout(source.layout);
        let to_host =
            vk::MemoryBarrier::default().src_access_mask(Access::TRANSFER_WRITE).dst_access_mask(Access::HOST_READ);
        let region = vk::BufferImageCopy::default()
            .buffer_offset(offset)
            .image_subresource(vk::ImageSubresourceLayers::default().aspect_mask(color).layer_count(1))
            .image_extent(source.extent.into());
        let (none, later) = (vk::DependencyFlags::empty(), Stage::ALL_COMMANDS | Stage::HOST);
        // SAFETY: the command buffer is recording, and the buffer has room at the offset.
        unsafe {
            next.cmd_pipeline_barrier(commands, Stage::ALL_COMMANDS, Stage::TRANSFER, none, &[], &[], &[there]);
            next.cmd_copy_image_to_buffer(commands, source.image, layout, self.buffer, &[region]);
            next.cmd_pipeline_barrier(commands, Stage::TRANSFER, later, none, &[to_host], &[], &[back]);
        }
    }

    unsafe fn make_room(&mut self, device: &Device, bytes: usize) -> VkResult<()> {
        use vk::MemoryPropertyFlags as Flags;
        if bytes <= self.mapped.1 {
            return Ok(());
        }
        let next = &device.next;
        // SAFETY: nothing uses the old buffer, and the new one is bound to memory that suits it.
        unsafe {
            self.free_buffer(next);
            let info = vk::BufferCreateInfo::default().size(bytes as u64).usage(vk::BufferUsageFlags::TRANSFER_DST);
            self.buffer = next.create_buffer(&info, None)?;
            let (needs, types) = (next.get_buffer_memory_requirements(self.buffer), &device.memory_properties);
            let with = |flags| {
                (0..types.memory_type_count).find(|index| {
                    needs.memory_type_bits >> index & 1 == 1
                        && types.memory_types[*index as usize].property_flags.contains(flags)
                })
            };
            let index = with(Flags::HOST_VISIBLE | Flags::HOST_CACHED).or_else(|| with(Flags::HOST_VISIBLE));
            let index = index.ok_or(vk::Result::ERROR_MEMORY_MAP_FAILED)?;
            let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
            self.memory = next.allocate_memory(&info, None)?;
            next.bind_buffer_memory(self.buffer, self.memory, 0)?;
            self.mapped = (next.map_memory(self.memory, 0, vk::WHOLE_SIZE, Default::default())? as usize, bytes);
        }
        Ok(())
    }

    unsafe fn free_buffer(&mut self, next: &ash::Device) {
        self.mapped = (0, 0);
        // SAFETY: both are null or unused.
        unsafe {
            next.destroy_buffer(std::mem::take(&mut self.buffer), None);
            next.free_memory(std::mem::take(&mut self.memory), None);
        }
    }

    pub unsafe fn destroy(&mut self, device: &Device) {
        if self.buffer.is_null() {
            return;
        }
        // SAFETY: every copy was waited for.
        unsafe {
            self.free_buffer(&device.next);
            device.next.destroy_fence(std::mem::take(&mut self.fence), None);
            self.commands.drain().for_each(|(_, (pool, _))| device.next.destroy_command_pool(pool, None));
        }
    }
}
