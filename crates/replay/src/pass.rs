//! The interface between the engine, the passes and the driver.
//!
//! A pass is a small Vulkan layer for one device. What is above it sees the captured device; it sees, through
//! [`Below`], the captured device as the lower passes show it. The rules:
//!
//! - A [`Call`] has live handles. A pass may change it before it forwards it, and so may a lower one: read what you
//!   keep before you pass it down.
//! - A pass makes calls of its own with the methods of [`Outgoing`], on `below` or, past all passes, on
//!   [`Below::driver`]. Their arguments are never changed.
//! - The `pData` of a template update is a list of descriptor writes all the way down. The lowest pass turns it into
//!   data.
//! - A pass may hand out handles of its own, and must then claim every command that takes them. It lets through
//!   handles that it has never seen: a higher pass made those straight on [`Below::driver`].
//! - Calls that failed in capture never come. A query comes only if some pass claims it, with the captured answer in
//!   its outputs; its pass need not send it down.
//! - Objects that the program left alive are destroyed through the chain, with ordinary calls, before
//!   [`Pass::teardown`].

use std::rc::Rc;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::native::NativeCall;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Level, Returns};
use vkreplay_formats::typed::{self, Decoded};
pub use vkreplay_formats::typed::{Issuer, Outgoing, Structure, view};
use vkreplay_formats::{Command, Malformed};

use crate::driver::Driver;
use crate::exports::Exports;
use crate::{Cause, Error, Position, Report, Result};

/// A call on its way to the driver.
pub type Call<'a> = typed::Call<Decoded<'a>>;

/// The return value of a call that succeeded, or that returns nothing.
pub const SUCCESS: u64 = 0;

pub trait Pass {
    /// Whether [`Pass::call`] gets this device-level command. Asked once; [`Below::claim`] changes the answer later.
    fn claims(&self, command: Command) -> bool;

    /// The device now exists. Passes start from the bottom up.
    fn start(&mut self, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    /// Carries out a call, and gives its return value as a slot. [`Below::forward`] sends it on.
    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64>;

    /// What the capturing device answered to one of the layer's own queries, in the call's outputs. Every pass gets
    /// these, whatever it claims, and none reaches the driver.
    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        below.implied(call)
    }

    /// The host wrote these bytes of an allocation. Nobody above has checked the range.
    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        below.write_memory(memory, offset, bytes)
    }

    /// Reads bytes of a host-visible allocation, as the program would have seen them. The device must be done with them.
    fn read_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &mut [u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        below.read_memory(memory, offset, bytes)
    }

    /// These bytes of a descriptor buffer or heap were read back, after the work that may have written them. Says whether
    /// any differ from what the pass, or a lower one, took them to be.
    fn device_wrote(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<bool> {
        below.device_wrote(memory, offset, bytes)
    }

    /// Whether [`Pass::read_memory`] is quick for an allocation. Uncached memory is slower by orders of magnitude.
    fn is_cached(&mut self, memory: vk::DeviceMemory, below: &mut Below<'_>) -> bool {
        below.is_cached(memory)
    }

    /// The pass that decides where resources lie in memory gives itself. See [`Below::placement`].
    fn placement(&mut self) -> Option<&mut dyn Placement> {
        None
    }

    /// Waits for all submitted work that does not itself wait for the rest of the trace.
    fn wait_idle(&mut self, below: &mut Below<'_>) -> Result<()> {
        below.wait_idle()
    }

    /// Ends the waits that the rest of the program would have ended, so that the device can go idle for good.
    fn release_queues(&mut self, below: &mut Below<'_>) -> Result<()> {
        below.release_queues()
    }

    /// A frame has ended. Every pass is told, from the top.
    fn frame_end(&mut self, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    /// The snapshot is restored, and the first frame begins. Every pass is told, from the top.
    fn snapshot_end(&mut self, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    /// In place of [`Pass::teardown`], for a pass that stays with its device when the trace is played again.
    fn rewind(&mut self, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    /// The device is idle and about to be destroyed: destroy what the pass made. Every pass is told, from the top.
    fn teardown(&mut self, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }
}

/// What higher passes need of the one that decides where resources lie in memory.
pub trait Placement {
    /// Whether the type that an allocation asks for is only a hint, so that any of the captured ones will do.
    fn chooses_types(&self) -> bool;

    /// The program is known to count on the overlaps in this allocation, so one that cannot be kept ends the replay.
    fn keep_together(&mut self, memory: vk::DeviceMemory);

    /// Other devices use this new allocation too.
    fn share(&mut self, memory: vk::DeviceMemory, exports: Rc<Exports>);

    /// The buffers that shared bytes with this one and no longer do. Whoever writes one must write the others.
    fn aliased_buffers(&self, buffer: vk::Buffer) -> Vec<AliasedBuffer>;

    /// Counts the aliased buffers that have come and gone. [`Placement::aliased_buffers`] changes only with it.
    fn alias_changes(&self) -> u64;
}

/// Bytes that two buffers shared in capture and that are in two places here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AliasedBuffer {
    pub offset: u64,
    pub other: vk::Buffer,
    pub other_offset: u64,
    pub size: u64,
}

/// What all the passes of a device share.
pub struct Shared {
    pub driver: Driver,
    /// For each command, a bit for each pass that claims it, the topmost lowest.
    pub routes: Box<[u64; Command::COUNT]>,
    pub arena: Arena,
}

/// The lower passes and the driver.
pub struct Below<'a> {
    passes: &'a mut [Box<dyn Pass>],
    /// The place in the chain of the first of `passes`.
    depth: usize,
    shared: &'a mut Shared,
    pub report: &'a mut Report,
    /// The trace's call, for its ids and its captured result, if the call in hand is that one and not one that a
    /// higher pass made up. Its `args` are as decoded, but lead to the same memory as the arguments in hand.
    pub captured: Option<&'a NativeCall>,
    /// Where the trace is.
    pub position: &'a Position,
}

impl<'a> Below<'a> {
    /// The whole of a chain.
    pub fn top(
        passes: &'a mut [Box<dyn Pass>],
        shared: &'a mut Shared,
        report: &'a mut Report,
        position: &'a Position,
    ) -> Self {
        Self { passes, depth: 0, shared, report, captured: None, position }
    }

    /// The pass that is `skip` further down, and what is below that one.
    #[inline]
    pub fn descend(&mut self, skip: usize) -> Option<(&mut dyn Pass, Below<'_>)> {
        let (pass, passes) = self.passes.get_mut(skip..)?.split_first_mut()?;
        let (depth, captured, position) = (self.depth + skip + 1, self.captured, self.position);
        Some((pass.as_mut(), Below { passes, depth, shared: self.shared, report: self.report, captured, position }))
    }

    /// The real device, past all passes.
    pub fn driver(&self) -> &Driver {
        &self.shared.driver
    }

    /// The device's handle, which is the same at every height.
    pub fn device(&self) -> vk::Device {
        self.shared.driver.api.handle()
    }

    /// Memory that lasts until the trace's next record.
    pub fn arena(&mut self) -> &mut Arena {
        &mut self.shared.arena
    }

    /// Starts or stops sending a command to the pass that was given this `Below`.
    pub fn claim(&mut self, command: Command, claimed: bool) {
        let (route, bit) = (&mut self.shared.routes[command as usize], (1 << self.depth) >> 1);
        *route = if claimed { *route | bit } else { *route & !bit };
    }

    /// Whether a lower pass or the driver can take a command.
    pub fn has(&self, command: Command) -> bool {
        self.is_claimed(command) || self.driver().table.get(command).is_some()
    }

    /// Whether a lower pass takes a command.
    #[inline]
    pub fn is_claimed(&self, command: Command) -> bool {
        self.shared.routes[command as usize] >> self.depth != 0
    }

    /// Sends down the call in hand, or its replacement, and gives its return value.
    #[inline]
    pub fn forward<'c>(&mut self, call: impl Into<Call<'c>>) -> Result<u64> {
        let call = call.into();
        let route = self.shared.routes[call.command() as usize] >> self.depth;
        match self.descend(route.trailing_zeros() as usize) {
            Some((pass, mut below)) => pass.call(call, &mut below),
            None => {
                // SAFETY: a decoded call's slots are valid for its command.
                let returned = unsafe { self.shared.driver.table.call(call.command(), &call.args()) };
                returned.ok_or_else(|| missing(call.command()))
            }
        }
    }

    /// Makes a call of the pass's own, such as one that it has held back, and leaves `call` as it is.
    pub fn send<'c>(&mut self, call: impl Into<Call<'c>>) -> Result<u64> {
        let mut call = call.into();
        if self.is_claimed(call.command()) {
            call = call.copy_into(self.arena());
        }
        let captured = self.captured.take();
        let returned = self.forward(call);
        self.captured = captured;
        if call.command().def().returns == Returns::Result {
            check(call.command(), *returned.as_ref().unwrap_or(&SUCCESS))?;
        }
        returned
    }

    /// See [`Pass::implied`].
    pub fn implied(&mut self, call: Call<'_>) -> Result<()> {
        self.descend(0).map_or(Ok(()), |(pass, mut below)| pass.implied(call, &mut below))
    }

    /// See [`Pass::write_memory`].
    pub fn write_memory(&mut self, memory: vk::DeviceMemory, offset: u64, bytes: &[u8]) -> Result<()> {
        let (pass, mut below) = self.descend(0).ok_or_else(unmapped)?;
        pass.write_memory(memory, offset, bytes, &mut below)
    }

    /// See [`Pass::read_memory`].
    pub fn read_memory(&mut self, memory: vk::DeviceMemory, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let (pass, mut below) = self.descend(0).ok_or_else(unmapped)?;
        pass.read_memory(memory, offset, bytes, &mut below)
    }

    /// See [`Pass::device_wrote`].
    pub fn device_wrote(&mut self, memory: vk::DeviceMemory, offset: u64, bytes: &[u8]) -> Result<bool> {
        self.descend(0).map_or(Ok(false), |(pass, mut below)| pass.device_wrote(memory, offset, bytes, &mut below))
    }

    /// See [`Pass::is_cached`].
    pub fn is_cached(&mut self, memory: vk::DeviceMemory) -> bool {
        self.descend(0).is_some_and(|(pass, mut below)| pass.is_cached(memory, &mut below))
    }

    /// The lower pass that places resources. Without one, each is where the program bound it.
    pub fn placement(&mut self) -> Option<&mut dyn Placement> {
        self.passes.iter_mut().rev().find_map(|pass| pass.placement())
    }

    /// See [`Pass::wait_idle`].
    pub fn wait_idle(&mut self) -> Result<()> {
        match self.descend(0) {
            Some((pass, mut below)) => pass.wait_idle(&mut below),
            None => self.driver().device_wait_idle().map(drop),
        }
    }

    /// See [`Pass::release_queues`].
    pub fn release_queues(&mut self) -> Result<()> {
        self.descend(0).map_or(Ok(()), |(pass, mut below)| pass.release_queues(&mut below))
    }
}

impl Issuer for &mut Below<'_> {
    type Error = Error;

    fn own_device(&self) -> vk::Device {
        self.device()
    }

    #[inline]
    unsafe fn issue(self, command: Command, mut args: Args) -> Result<u64> {
        // SAFETY: the arguments are the command's, and `send` lets a lower pass change only a copy of its inputs.
        self.send(unsafe { Call::decoded(command, &mut args) })
    }

    fn malformed(cause: Malformed) -> Error {
        cause.into()
    }
}

impl Issuer for &Driver {
    type Error = Error;

    fn own_device(&self) -> vk::Device {
        self.api.handle()
    }

    #[inline]
    unsafe fn issue(self, command: Command, args: Args) -> Result<u64> {
        let table = if command.def().level == Level::Device { &*self.table } else { &self.physical.instance.table };
        // SAFETY: the arguments are the command's.
        let returned = unsafe { table.call(command, &args) }.ok_or_else(|| missing(command))?;
        if command.def().returns == Returns::Result {
            check(command, returned)?;
        }
        Ok(returned)
    }

    fn malformed(cause: Malformed) -> Error {
        cause.into()
    }
}

#[cold]
fn missing(command: Command) -> Error {
    Error::lacking(format_args!("the command {}", command.name()))
}

fn unmapped() -> Error {
    Error::invalid("the host touches memory that it cannot map")
}

/// A return value as a `VkResult`.
pub fn result(returned: u64) -> vk::Result {
    vk::Result::from_raw(returned as i32)
}

/// Makes an error of a return value that is a negative `VkResult`.
pub fn check(command: Command, returned: u64) -> Result<()> {
    match result(returned) {
        error if error.as_raw() < 0 => Err(Cause::Driver(command, error).into()),
        _ => Ok(()),
    }
}
