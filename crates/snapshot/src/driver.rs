//! How the snapshot code reaches a device, and what can go wrong.

use ash::vk;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::{Command, Id};

/// The devices that the tracked records have run on: the next layer down, or a replayer.
pub trait Driver {
    /// The handle of a live object.
    fn handle(&self, ty: vk::ObjectType, id: Id) -> Option<u64>;

    /// Makes a call, which is in no trace, on `device` or on its physical device. `None` if there is no such command.
    ///
    /// # Safety
    /// `args` must be valid for the command.
    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Option<u64>;

    /// Reads memory that the program has mapped, as a replay of the records so far would hold it. False if it cannot,
    /// or only from uncached memory; the device then copies the bytes.
    fn read_mapped(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool;

    /// As [`Driver::read_mapped`] but however slowly, for memory that the device has no way to copy from.
    fn read_uncached(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool;

    /// Reads the start of memory that was allocated through [`Driver::call`] and is not mapped. It need not be
    /// coherent.
    ///
    /// # Safety
    /// `memory` must be such an allocation of `device`, and no shorter than `bytes`.
    unsafe fn read_own(&mut self, device: Id, memory: u64, bytes: &mut [u8]) -> bool;

    /// Whether images lie in memory where the program bound them, so that their bytes can be read there.
    fn keeps_places(&mut self, _device: Id) -> bool {
        true
    }

    fn reading_of_presentable(&self, is_acquired: bool) -> Reading;
}

/// When an image may be copied from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Now,
    /// The snapshot leaves room for it: see [`Plan::unread_images`](crate::Plan::unread_images).
    WhenAcquired,
    Never,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Trace(#[from] vkreplay_formats::Error),
    #[error("{} failed with {result:?}", command.name())]
    Driver { command: Command, result: vk::Result },
    #[error("the device has no memory type for a copy of its contents")]
    NoMemoryType,
    #[error("the file was changed by something else meanwhile")]
    Changed,
}
