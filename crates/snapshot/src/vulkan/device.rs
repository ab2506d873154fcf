//! A device that takes [`Outgoing`] calls: a real one, or one in the trace.
//!
//! No call fails on the spot. The first error sticks: later calls are skipped and give null handles, apart from those
//! that clean up, and [`Device::check`] reports it.

use std::convert::Infallible;

use ash::vk::{self, Handle, MemoryPropertyFlags as MemoryFlags};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, Returns};
use vkreplay_formats::typed::{Issuer, Outgoing};
use vkreplay_formats::{Command, Id, Malformed};

use crate::devices::DeviceFacts;
use crate::driver::{Driver, Error};
use crate::need::Need;

/// How long one wait for the device may take.
pub const TIMEOUT_NANOSECONDS: u64 = 60_000_000_000;

/// What a piece of contents holds at most, unless one row of an image is longer.
pub const PIECE_BYTES: u64 = 1 << 20;
/// The size of the buffer that pieces pass through.
pub const STAGING_BYTES: u64 = 8 << 20;

/// What a call in the trace gives, where no driver says it.
#[derive(Clone, Copy)]
pub enum Answer {
    /// The object that it creates, which otherwise gets a new id.
    Object(Id),
    Requirements(vk::MemoryRequirements),
    ImageIndex(u32),
    Address(u64),
}

/// Where calls go.
pub trait Destination {
    fn handle(&self, ty: vk::ObjectType, id: Id) -> u64;

    /// # Safety
    /// `args` must be valid for the command.
    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Result<u64, Error>;

    /// Says what the following calls are needed for.
    fn section(&mut self, _need: Need) {}

    /// Says what the next call gives.
    fn answer(&mut self, _answer: Answer) {}
}

impl Destination for &mut dyn Driver {
    fn handle(&self, ty: vk::ObjectType, id: Id) -> u64 {
        Driver::handle(&**self, ty, id).unwrap_or(0)
    }

    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Result<u64, Error> {
        // SAFETY: both methods ask only that the arguments are valid for the command.
        let returned = unsafe { Driver::call(&mut **self, device, command, args) };
        returned.ok_or(Error::Driver { command, result: vk::Result::ERROR_EXTENSION_NOT_PRESENT })
    }
}

/// A queue, with a command buffer to run on it.
#[derive(Clone, Copy, Default)]
pub struct Queue {
    pub family: u32,
    pub handle: vk::Queue,
    pub commands: vk::CommandBuffer,
    pub fence: vk::Fence,
}

/// A buffer in memory of its own.
#[derive(Clone, Copy, Default)]
pub struct OwnBuffer {
    pub handle: vk::Buffer,
    pub memory: vk::DeviceMemory,
}

/// A buffer and an offset in it.
pub type BufferOffset = (vk::Buffer, u64);

/// Objects to destroy, oldest first.
#[derive(Default)]
#[must_use]
pub struct Created(Vec<(vk::ObjectType, u64)>);

pub struct Device<D> {
    pub destination: D,
    pub id: Id,
    pub facts: DeviceFacts,
    handle: vk::Device,
    created: Created,
    error: Option<Error>,
}

/// A real device.
pub type Live<'a> = Device<&'a mut dyn Driver>;

impl<D: Destination> Issuer for &mut Device<D> {
    type Error = Infallible;

    fn own_device(&self) -> vk::Device {
        self.handle
    }

    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, Infallible> {
        // After a wait that timed out the device may still use anything, so nothing is destroyed either.
        let is_stuck = matches!(self.error, Some(Error::Driver { result: vk::Result::TIMEOUT, .. }));
        if is_stuck || (self.has_failed() && command.def().class != Class::Destroy) {
            return Ok(0);
        }
        // SAFETY: both methods ask only that the arguments are valid for the command.
        let returned = unsafe { self.destination.call(self.id, command, &args) }.unwrap_or_else(|error| {
            self.fail(error);
            0
        });
        let result = vk::Result::from_raw(returned as i32);
        let is_error =
            (result.as_raw() < 0 && result != vk::Result::ERROR_FORMAT_NOT_SUPPORTED) || result == vk::Result::TIMEOUT;
        if command.def().returns == Returns::Result && is_error {
            self.fail(Error::Driver { command, result });
        }
        Ok(returned)
    }

    fn malformed(cause: Malformed) -> Infallible {
        unreachable!("{cause}: arrays that share a count are passed with one element each, and no array is long")
    }
}

impl<D: Destination> Device<D> {
    pub fn new(destination: D, id: Id, facts: DeviceFacts) -> Self {
        let handle = vk::Device::from_raw(destination.handle(vk::ObjectType::DEVICE, id));
        Self { destination, id, facts, handle, created: Created::default(), error: None }
    }

    pub fn handle<H: Handle>(&self, id: Id) -> H {
        H::from_raw(self.destination.handle(H::TYPE, id))
    }

    pub fn fail(&mut self, error: Error) {
        self.error.get_or_insert(error);
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    pub fn check(&mut self) -> Result<(), Error> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// Creates an object, to be destroyed with the rest of [`Device::take_created`].
    pub fn create<H: Handle + Copy>(&mut self, create: impl FnOnce(&mut Self) -> Result<H, Infallible>) -> H {
        let Ok(handle) = create(self);
        if self.has_failed() {
            return H::from_raw(0);
        }
        self.created.0.push((H::TYPE, handle.as_raw()));
        handle
    }

    /// The objects created since this was last called.
    pub fn take_created(&mut self) -> Created {
        std::mem::take(&mut self.created)
    }

    pub fn destroy_all(&mut self, created: Created) {
        for (ty, handle) in created.0.into_iter().rev() {
            self.destroy_as(ty, handle);
        }
    }

    pub fn destroy_created(&mut self) {
        let created = self.take_created();
        self.destroy_all(created);
    }

    fn allocate(
        &mut self,
        needs: vk::MemoryRequirements,
        required: MemoryFlags,
        preferred: MemoryFlags,
        is_addressed: bool,
    ) -> vk::DeviceMemory {
        let Some(index) = self.facts.memory_type(needs.memory_type_bits, required, preferred) else {
            self.fail(Error::NoMemoryType);
            return vk::DeviceMemory::null();
        };
        let mut addressed = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
        self.create(|it| it.allocate_memory(&if is_addressed { info.push_next(&mut addressed) } else { info }))
    }

    /// A buffer with no memory. A real device says what it needs; for a trace, `needs` is taken as its answer.
    pub fn unbound_buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        needs: &mut vk::MemoryRequirements,
    ) -> vk::Buffer {
        let buffer = self.create(|it| it.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage)));
        self.destination.answer(Answer::Requirements(*needs));
        let Ok(found) = self.get_buffer_memory_requirements(buffer);
        *needs = found;
        buffer
    }

    /// A buffer in memory that the host can map if `preferred` is host-visible. That is coherent too, unless
    /// `preferred` is cached: some devices have no type that is both, and reading uncached memory is slow.
    pub fn buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        preferred: MemoryFlags,
        needs: &mut vk::MemoryRequirements,
    ) -> OwnBuffer {
        let handle = self.unbound_buffer(size, usage, needs);
        let mut host = MemoryFlags::HOST_VISIBLE | MemoryFlags::HOST_COHERENT;
        host &= if preferred.contains(MemoryFlags::HOST_CACHED) { MemoryFlags::HOST_VISIBLE } else { host };
        let required = if preferred.contains(MemoryFlags::HOST_VISIBLE) { host } else { MemoryFlags::empty() };
        let is_addressed = usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        let memory = self.allocate(*needs, required, preferred, is_addressed);
        self.bind_buffer_memory(handle, memory, 0);
        OwnBuffer { handle, memory }
    }

    /// `needs` is as for [`Device::unbound_buffer`].
    pub fn image(&mut self, info: &vk::ImageCreateInfo, needs: &mut vk::MemoryRequirements) -> vk::Image {
        let image = self.create(|it| it.create_image(info));
        self.destination.answer(Answer::Requirements(*needs));
        let Ok(found) = self.get_image_memory_requirements(image);
        *needs = found;
        let memory = self.allocate(found, MemoryFlags::empty(), MemoryFlags::DEVICE_LOCAL, false);
        self.bind_image_memory(image, memory, 0);
        image
    }

    pub fn queue(&mut self, family: u32, queue: Id) -> Queue {
        let info = vk::CommandPoolCreateInfo::default().flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
        let pool = self.create(|it| it.create_command_pool(&info.queue_family_index(family)));
        let commands = self.command_buffer(pool, false);
        let fence = self.create(|it| it.create_fence(&vk::FenceCreateInfo::default()));
        Queue { family, handle: self.handle(queue), commands, fence }
    }

    pub fn command_buffer(&mut self, pool: vk::CommandPool, is_secondary: bool) -> vk::CommandBuffer {
        let level = if is_secondary { vk::CommandBufferLevel::SECONDARY } else { vk::CommandBufferLevel::PRIMARY };
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).level(level);
        let Ok(allocated) = self.allocate_command_buffers(&info.command_buffer_count(1));
        allocated[0]
    }

    /// Begins the queue's command buffer, after all earlier work.
    pub fn begin(&mut self, queue: Queue) {
        let info = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        self.begin_command_buffer(queue.commands, &info);
        self.barrier(queue.commands);
    }

    /// Ends the queue's command buffer, runs it and waits.
    pub fn run(&mut self, queue: Queue) {
        self.barrier(queue.commands);
        self.end_command_buffer(queue.commands);
        self.submit(queue, vk::SubmitInfo::default().command_buffers(&[queue.commands]));
    }

    pub fn submit(&mut self, queue: Queue, info: vk::SubmitInfo) {
        self.queue_submit(queue.handle, &[info], queue.fence);
        self.wait(queue);
    }

    /// Waits for the queue's fence and resets it.
    pub fn wait(&mut self, queue: Queue) {
        _ = self.wait_for_fences(&[queue.fence], true, TIMEOUT_NANOSECONDS);
        self.reset_fences(&[queue.fence]);
    }

    /// Makes every earlier write visible to later commands and to the host.
    pub fn barrier(&mut self, commands: vk::CommandBuffer) {
        let all = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE | vk::AccessFlags::HOST_READ);
        let from = vk::PipelineStageFlags::ALL_COMMANDS;
        self.cmd_pipeline_barrier(
            commands,
            from,
            from | vk::PipelineStageFlags::HOST,
            Default::default(),
            &[all],
            &[],
            &[],
        );
    }

    pub fn barrier_between_transfers(&mut self, commands: vk::CommandBuffer) {
        let (stage, write) = (vk::PipelineStageFlags::TRANSFER, vk::AccessFlags::TRANSFER_WRITE);
        let writes = vk::MemoryBarrier::default().src_access_mask(write).dst_access_mask(write);
        self.cmd_pipeline_barrier(commands, stage, stage, Default::default(), &[writes], &[], &[]);
    }

    pub fn copy(&mut self, commands: vk::CommandBuffer, from: BufferOffset, to: BufferOffset, size: u64) {
        self.cmd_copy_buffer(commands, from.0, to.0, &[vk::BufferCopy { src_offset: from.1, dst_offset: to.1, size }]);
    }
}

impl Live<'_> {
    /// What a buffer would need, for making one like it in a trace.
    pub fn buffer_needs(&mut self, size: u64, usage: vk::BufferUsageFlags) -> vk::MemoryRequirements {
        let (earlier, mut needs) = (self.take_created(), vk::MemoryRequirements::default());
        self.unbound_buffer(size, usage, &mut needs);
        self.destroy_created();
        self.created = earlier;
        needs
    }
}
