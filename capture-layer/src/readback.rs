//! Copies presented images and shared memory to the host.

use std::collections::HashMap;
use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use vkreplay_formats::picture;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{Issuer, Outgoing};

use crate::context::{Context, list};
use crate::log::say;
use crate::object_info::{ObjectInfo, Swapchain};

/// An acquired image of a swapchain, in the layout that it is presented in.
pub struct SwapchainImage {
    pub image: vk::Image,
    pub extent: vk::Extent2D,
    format: vk::Format,
    layout: vk::ImageLayout,
    bytes: usize,
}

impl SwapchainImage {
    /// `None` if the image cannot be copied from.
    pub fn of(device: &Context, swapchain: vk::SwapchainKHR, index: u32) -> Option<Self> {
        use vk::PresentModeKHR as Mode;
        let ObjectInfo::Swapchain(Swapchain { format, extent, present_mode, is_readable: true }) =
            *device.info(swapchain)?
        else {
            return None;
        };
        let image = *device.swapchain_images(swapchain).get(index as usize)?;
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

/// Every method needs `device` to be the one that this belongs to.
impl Readback {
    pub fn warn_once(&mut self) {
        if !std::mem::replace(&mut self.has_warned, true) {
            say("this driver cannot copy the presented images, so their frames have no hash");
        }
    }

    /// Submits the copies, between `waits` and `signals`. On an error nothing has been submitted. The previous copies must
    /// be over, and no other thread may be using the queue.
    pub fn submit(
        &mut self,
        device: &Context,
        queue: vk::Queue,
        family: u32,
        [waits, signals]: [&[vk::Semaphore]; 2],
        images: &[SwapchainImage],
    ) -> VkResult<()> {
        let commands =
            self.record(device, family, images.iter().map(SwapchainImage::room).sum(), |commands, target| {
                let mut offset = 0;
                for image in images {
                    Self::record_copy(device, commands, image, (target, offset))?;
                    offset += image.room() as u64;
                }
                Ok(())
            })?;
        let (stages, commands) = (vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()], [commands]);
        let submit = vk::SubmitInfo::default().wait_semaphores(waits).wait_dst_stage_mask(&stages);
        self.run(device, queue, submit.command_buffers(&commands).signal_semaphores(signals))
    }

    /// Has `record` fill a command buffer with copies to a buffer of so many bytes.
    pub fn record(
        &mut self,
        device: &Context,
        family: u32,
        bytes: usize,
        record: impl FnOnce(vk::CommandBuffer, vk::Buffer) -> VkResult<()>,
    ) -> VkResult<vk::CommandBuffer> {
        self.make_room(device, bytes)?;
        let (pool, commands) = self.commands_for(device, family)?;
        device.reset_command_pool(pool, Default::default())?;
        device.begin_command_buffer(commands, &Default::default())?;
        record(commands, self.buffer)?;
        device.end_command_buffer(commands).map(|()| commands)
    }

    pub fn run(&mut self, device: &Context, queue: vk::Queue, submit: vk::SubmitInfo<'_>) -> VkResult<()> {
        if self.fence.is_null() {
            self.fence = device.create_fence(&Default::default())?;
        }
        device.reset_fences(&[self.fence])?;
        device.queue_submit(queue, &[submit], self.fence)
    }

    /// Whether what was submitted has ended. It has not if the device is lost.
    pub fn wait(&self, device: &Context, timeout: Duration) -> bool {
        let timeout = timeout.as_nanos().try_into().unwrap_or(u64::MAX);
        device.wait_for_fences(&[self.fence], true, timeout) == Ok(vk::Result::SUCCESS)
    }

    /// The buffer's bytes, once [`Readback::wait`] has succeeded.
    pub fn bytes(&self, device: &Context) -> &[u8] {
        if self.mapped.1 == 0 {
            return &[];
        }
        let range = vk::MappedMemoryRange::default().memory(self.memory).size(vk::WHOLE_SIZE);
        let _ = device.invalidate_mapped_memory_ranges(&[range]);
        // SAFETY: the mapping is this long, and lasts until a method takes `self` mutably.
        unsafe { std::slice::from_raw_parts(self.mapped.0 as *const u8, self.mapped.1) }
    }

    /// Waits for the copies that were submitted. There are none if the device is lost or takes too long.
    pub fn texels(&mut self, device: &Context, images: &[SwapchainImage], timeout: Duration) -> Vec<Vec<u8>> {
        if self.mapped.1 == 0 || !self.wait(device, timeout) {
            return Vec::new();
        }
        let mut rest = self.bytes(device);
        images.iter().map_while(|image| Some(rest.split_off(..image.room())?[..image.bytes].to_vec())).collect()
    }

    pub fn hashes(&mut self, device: &Context, images: &[SwapchainImage]) -> Vec<u64> {
        let texels = self.texels(device, images, Duration::MAX);
        images.iter().zip(texels).map(|(image, mut texels)| picture::hash(image.format, &mut texels)).collect()
    }

    fn commands_for(&mut self, device: &Context, family: u32) -> VkResult<(vk::CommandPool, vk::CommandBuffer)> {
        let (pool, commands) = self.commands.entry(family).or_default();
        if pool.is_null() {
            let (instance, physical) = device.physical.as_ref().ok_or(vk::Result::ERROR_UNKNOWN)?;
            let families = list(|room| instance.get_physical_device_queue_family_properties(*physical, room));
            let can_copy = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
            if !families.get(family as usize).is_some_and(|family| family.queue_flags.intersects(can_copy)) {
                return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
            }
            *pool = device.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family))?;
        }
        if commands.is_null() {
            let info = vk::CommandBufferAllocateInfo::default().command_pool(*pool).command_buffer_count(1);
            *commands = device.allocate_command_buffers(&info)?[0];
        }
        Ok((*pool, *commands))
    }

    fn record_copy(
        device: &Context,
        commands: vk::CommandBuffer,
        source: &SwapchainImage,
        (target, offset): (vk::Buffer, u64),
    ) -> VkResult<()> {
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
        device.cmd_pipeline_barrier(commands, Stage::ALL_COMMANDS, Stage::TRANSFER, none, &[], &[], &[there])?;
        device.cmd_copy_image_to_buffer(commands, source.image, layout, target, &[region])?;
        device.cmd_pipeline_barrier(commands, Stage::TRANSFER, later, none, &[to_host], &[], &[back])
    }

    fn make_room(&mut self, device: &Context, bytes: usize) -> VkResult<()> {
        use vk::MemoryPropertyFlags as Flags;
        if bytes <= self.mapped.1 {
            return Ok(());
        }
        self.free_buffer(device);
        let (instance, physical) = device.physical.as_ref().ok_or(vk::Result::ERROR_UNKNOWN)?;
        let types = instance.get_physical_device_memory_properties(*physical)?;
        let info = vk::BufferCreateInfo::default().size(bytes as u64).usage(vk::BufferUsageFlags::TRANSFER_DST);
        self.buffer = device.create_buffer(&info)?;
        let needs = device.get_buffer_memory_requirements(self.buffer)?;
        let with = |flags| {
            (0..types.memory_type_count).find(|index| {
                needs.memory_type_bits >> index & 1 == 1
                    && types.memory_types[*index as usize].property_flags.contains(flags)
            })
        };
        let index = with(Flags::HOST_VISIBLE | Flags::HOST_CACHED).or_else(|| with(Flags::HOST_VISIBLE));
        let index = index.ok_or(vk::Result::ERROR_MEMORY_MAP_FAILED)?;
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
        self.memory = device.allocate_memory(&info)?;
        device.bind_buffer_memory(self.buffer, self.memory, 0)?;
        self.mapped = (device.map_memory(self.memory, 0, vk::WHOLE_SIZE, Default::default())? as usize, bytes);
        Ok(())
    }

    fn free_buffer(&mut self, device: &Context) {
        self.mapped = (0, 0);
        let _ = device.destroy(std::mem::take(&mut self.buffer));
        let _ = device.destroy(std::mem::take(&mut self.memory));
    }

    /// Every copy must have been waited for.
    pub fn destroy(&mut self, device: &Context) {
        self.free_buffer(device);
        let _ = device.destroy(std::mem::take(&mut self.fence));
        self.commands.drain().for_each(|(_, (pool, _))| _ = device.destroy(pool));
    }
}
