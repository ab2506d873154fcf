//! Making Vulkan calls, with one body of code for a real device and for the calls that a snapshot makes up.
//!
//! The first error sticks: later calls are skipped, apart from those that clean up, and [`Vk::check`] reports it.

use ash::vk::{self, Handle, MemoryPropertyFlags as MemoryFlags};
use vkreplay_formats::dispatch::{Args, pointer, pointer_mut};
use vkreplay_formats::schema::{COMMANDS, Class, Returns, Ty};
use vkreplay_formats::{Command, Id};

use crate::devices::DeviceFacts;
use crate::driver::{Driver, Error};
use crate::plan::Need;

/// How long one wait for the device may take.
pub const PATIENCE_NANOSECONDS: u64 = 60_000_000_000;

/// An argument of [`call!`].
pub trait Argument {
    fn slot(self) -> u64;
}

impl Argument for u32 {
    fn slot(self) -> u64 {
        self.into()
    }
}

impl Argument for u64 {
    fn slot(self) -> u64 {
        self
    }
}

impl<T: ?Sized> Argument for &T {
    fn slot(self) -> u64 {
        pointer(self)
    }
}

impl<T: ?Sized> Argument for &mut T {
    fn slot(self) -> u64 {
        pointer_mut(self)
    }
}

/// A null pointer, a null handle or no flags.
pub const NONE: u64 = 0;

/// Makes a call on a [`Vk`], with the arguments of its C prototype, and gives what it returns.
macro_rules! call {
    ($vk:expr, $command:ident $(, $argument:expr)* $(,)?) => {
        match vkreplay_formats::dispatch::args(&[$($crate::vulkan::Argument::slot($argument)),*]) {
            // SAFETY: the arguments are references, which last for this expression, and handles of objects that the
            // tracker has found live or that were just created. Each count stands beside its array at the call.
            args => unsafe { $vk.call(vkreplay_formats::Command::$command, &args) },
        }
    };
}
pub(crate) use call;

/// Creates an object from a create info, to be destroyed with the rest of [`Vk::take_created`].
macro_rules! create {
    ($vk:expr, $command:ident $(, $argument:expr)* $(,)?) => {{
        let (mut handle, device) = (0u64, $vk.device);
        $crate::vulkan::call!($vk, $command, device $(, $argument)*, $crate::vulkan::NONE, &mut handle);
        $vk.note_created(vkreplay_formats::Command::$command, handle)
    }};
}
pub(crate) use create;

pub fn typed<T: Handle>(handle: u64) -> T {
    T::from_raw(handle)
}

/// The command that destroys an object of this type, if any does so alone.
pub fn destroyer(ty: vk::ObjectType) -> Option<Command> {
    let destroys = |def: &&vkreplay_formats::schema::CommandDef| {
        def.inputs.len() == 2 && def.destroyed().is_some_and(|field| field.ty == Ty::Handle(ty))
    };
    COMMANDS.iter().find(destroys).map(|def| def.command)
}

/// Where calls go.
pub trait Port {
    fn handle(&self, ty: vk::ObjectType, id: Id) -> u64;

    /// # Safety
    /// `args` must be valid for the command.
    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Result<u64, Error>;

    /// Says what the following calls are needed for.
    fn section(&mut self, _need: Need) {}
}

pub struct Live<'a>(pub &'a mut dyn Driver);

impl Port for Live<'_> {
    fn handle(&self, ty: vk::ObjectType, id: Id) -> u64 {
        self.0.handle(ty, id).unwrap_or(0)
    }

    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Result<u64, Error> {
        // SAFETY: the caller's promise.
        let returned = unsafe { self.0.call(device, command, args) };
        returned.ok_or(Error::Driver { command, result: vk::Result::ERROR_EXTENSION_NOT_PRESENT })
    }
}

/// A queue, with a command buffer to run on it.
#[derive(Clone, Copy, Default)]
pub struct Lane {
    pub family: u32,
    pub queue: u64,
    pub commands: u64,
    pub fence: u64,
}

/// A buffer or an image in memory of its own.
#[derive(Clone, Copy, Default)]
pub struct Bound {
    pub handle: u64,
    pub memory: u64,
}

/// Objects to destroy, oldest first, each with the command that does it.
#[derive(Default)]
#[must_use]
pub struct Created(Vec<(Command, u64)>);

/// One device behind a port.
pub struct Vk<P> {
    pub port: P,
    pub id: Id,
    pub device: u64,
    pub facts: DeviceFacts,
    created: Created,
    error: Option<Error>,
}

impl<P: Port> Vk<P> {
    pub fn new(port: P, id: Id, facts: DeviceFacts) -> Self {
        Self {
            device: port.handle(vk::ObjectType::DEVICE, id),
            port,
            id,
            facts,
            created: Created::default(),
            error: None,
        }
    }

    pub fn handle<T: Handle>(&self, id: Id) -> T {
        typed(self.port.handle(T::TYPE, id))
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

    /// # Safety
    /// `args` must be valid for the command.
    pub unsafe fn call(&mut self, command: Command, args: &Args) -> u64 {
        // After a wait that timed out the device may still use anything, so nothing is destroyed either.
        let is_stuck = matches!(self.error, Some(Error::Driver { result: vk::Result::TIMEOUT, .. }));
        if is_stuck || (self.has_failed() && command.def().class != Class::Destroy) {
            return 0;
        }
        // SAFETY: the caller's promise.
        let returned = unsafe { self.port.call(self.id, command, args) }.unwrap_or_else(|error| {
            self.fail(error);
            0
        });
        let result = vk::Result::from_raw(returned as i32);
        let is_error =
            (result.as_raw() < 0 && result != vk::Result::ERROR_FORMAT_NOT_SUPPORTED) || result == vk::Result::TIMEOUT;
        if command.def().returns == Returns::Result && is_error {
            self.fail(Error::Driver { command, result });
        }
        returned
    }

    pub fn note_created(&mut self, by: Command, handle: u64) -> u64 {
        if self.has_failed() {
            return 0;
        }
        if let Some(Ty::Handle(ty)) = by.def().outputs.first().map(|output| output.ty) {
            self.created.0.extend(destroyer(ty).map(|command| (command, handle)));
        }
        handle
    }

    /// The objects created since this was last called.
    pub fn take_created(&mut self) -> Created {
        std::mem::take(&mut self.created)
    }

    pub fn destroy(&mut self, created: Created) {
        for (command, handle) in created.0.into_iter().rev() {
            // SAFETY: the command is this object's destructor, whose arguments are the device, it and no allocator.
            unsafe { self.call(command, &vkreplay_formats::dispatch::args(&[self.device, handle])) };
        }
    }

    pub fn destroy_created(&mut self) {
        let created = self.take_created();
        self.destroy(created);
    }

    fn allocate(
        &mut self,
        needs: vk::MemoryRequirements,
        required: MemoryFlags,
        preferred: MemoryFlags,
        is_addressed: bool,
    ) -> u64 {
        let Some(index) = self.facts.memory_type(needs.memory_type_bits, required, preferred) else {
            self.fail(Error::NoMemoryType);
            return 0;
        };
        let mut addressed = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
        create!(self, AllocateMemory, &if is_addressed { info.push_next(&mut addressed) } else { info })
    }

    /// A buffer with no memory. A real device says what it needs; for a trace, `needs` is taken as its answer.
    pub fn unbound_buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        needs: &mut vk::MemoryRequirements,
    ) -> u64 {
        let buffer = create!(self, CreateBuffer, &vk::BufferCreateInfo::default().size(size).usage(usage));
        call!(self, GetBufferMemoryRequirements, self.device, buffer, needs);
        buffer
    }

    /// A buffer in memory that the host can map if `preferred` is host-visible. That is coherent too, unless `preferred`
    /// is cached: some devices have no type that is both, and reading uncached memory is slow.
    pub fn buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        preferred: MemoryFlags,
        needs: &mut vk::MemoryRequirements,
    ) -> Bound {
        let handle = self.unbound_buffer(size, usage, needs);
        let mut host = MemoryFlags::HOST_VISIBLE | MemoryFlags::HOST_COHERENT;
        host &= if preferred.contains(MemoryFlags::HOST_CACHED) { MemoryFlags::HOST_VISIBLE } else { host };
        let required = if preferred.contains(MemoryFlags::HOST_VISIBLE) { host } else { MemoryFlags::empty() };
        let is_addressed = usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        let memory = self.allocate(*needs, required, preferred, is_addressed);
        call!(self, BindBufferMemory, self.device, handle, memory, NONE);
        Bound { handle, memory }
    }

    /// `needs` is as for [`Vk::unbound_buffer`].
    pub fn image(&mut self, info: &vk::ImageCreateInfo, needs: &mut vk::MemoryRequirements) -> u64 {
        let image = create!(self, CreateImage, info);
        call!(self, GetImageMemoryRequirements, self.device, image, &mut *needs);
        let memory = self.allocate(*needs, MemoryFlags::empty(), MemoryFlags::DEVICE_LOCAL, false);
        call!(self, BindImageMemory, self.device, image, memory, NONE);
        image
    }

    pub fn lane(&mut self, family: u32, queue: Id) -> Lane {
        let flags = vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
        let pool = create!(
            self,
            CreateCommandPool,
            &vk::CommandPoolCreateInfo::default().flags(flags).queue_family_index(family)
        );
        let info = vk::CommandBufferAllocateInfo::default().command_pool(typed(pool)).command_buffer_count(1);
        let mut commands = 0u64;
        call!(self, AllocateCommandBuffers, self.device, &info, &mut commands);
        let fence = create!(self, CreateFence, &vk::FenceCreateInfo::default());
        Lane { family, queue: self.port.handle(vk::ObjectType::QUEUE, queue), commands, fence }
    }

    /// Begins the lane's command buffer, after all earlier work.
    pub fn begin(&mut self, lane: Lane) {
        let info = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        call!(self, BeginCommandBuffer, lane.commands, &info);
        self.barrier(lane.commands);
    }

    /// Ends the lane's command buffer, runs it and waits.
    pub fn run(&mut self, lane: Lane) {
        self.barrier(lane.commands);
        call!(self, EndCommandBuffer, lane.commands);
        self.submit(lane, &vk::SubmitInfo::default().command_buffers(&[typed(lane.commands)]));
    }

    pub fn submit(&mut self, lane: Lane, info: &vk::SubmitInfo) {
        call!(self, QueueSubmit, lane.queue, 1u32, info, lane.fence);
        self.wait(lane);
    }

    /// Waits for the lane's fence and resets it.
    pub fn wait(&mut self, lane: Lane) {
        call!(self, WaitForFences, self.device, 1u32, &lane.fence, vk::TRUE, PATIENCE_NANOSECONDS);
        call!(self, ResetFences, self.device, 1u32, &lane.fence);
    }

    /// Makes every earlier write visible to later commands and to the host.
    pub fn barrier(&mut self, commands: u64) {
        let all = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE | vk::AccessFlags::HOST_READ);
        let from = vk::PipelineStageFlags::ALL_COMMANDS;
        let to = from | vk::PipelineStageFlags::HOST;
        call!(self, CmdPipelineBarrier, commands, from.as_raw(), to.as_raw(), NONE, 1u32, &all);
    }

    pub fn barrier_between_transfers(&mut self, commands: u64) {
        let (stage, write) = (vk::PipelineStageFlags::TRANSFER.as_raw(), vk::AccessFlags::TRANSFER_WRITE);
        let writes = vk::MemoryBarrier::default().src_access_mask(write).dst_access_mask(write);
        call!(self, CmdPipelineBarrier, commands, stage, stage, NONE, 1u32, &writes);
    }

    pub fn copy(&mut self, commands: u64, from: (u64, u64), to: (u64, u64), size: u64) {
        let region = vk::BufferCopy { src_offset: from.1, dst_offset: to.1, size };
        call!(self, CmdCopyBuffer, commands, from.0, to.0, 1u32, &region);
    }
}

impl Vk<Live<'_>> {
    /// What a buffer would need, for making one like it in a trace.
    pub fn buffer_needs(&mut self, size: u64, usage: vk::BufferUsageFlags) -> vk::MemoryRequirements {
        let (earlier, mut needs) = (self.take_created(), vk::MemoryRequirements::default());
        self.unbound_buffer(size, usage, &mut needs);
        self.destroy_created();
        self.created = earlier;
        needs
    }
}
