//! The real memory behind an allocation that several of the program's devices use.

use std::cell::RefCell;
use std::os::fd::OwnedFd;

use ash::vk;

/// The device that first needs a part of the allocation makes and exports it, and the others import that.
#[derive(Default)]
pub struct Exports(pub RefCell<Vec<Export>>);

impl Exports {
    pub const KIND: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD;
}

pub struct Export {
    /// The offset of the optimally tiled image that it holds. `None` for the allocation's plain bytes.
    pub image: Option<u64>,
    pub descriptor: OwnedFd,
    pub size: u64,
    pub type_index: u32,
}
