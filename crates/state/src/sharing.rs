//! Memory, images and queues that are shared by file descriptor.

use ash::vk::{self, ExternalMemoryHandleTypeFlags as Kind};
use vkreplay_formats::typed::{Source, Structure, view};

pub const MEMORY_EXTENSION: &str = "VK_KHR_external_memory_fd";
pub const SEMAPHORE_EXTENSION: &str = "VK_KHR_external_semaphore_fd";
pub const FENCE_EXTENSION: &str = "VK_KHR_external_fence_fd";

/// The `tagName` with which the layer marks a device for which it could not store all that came from outside.
pub const MISSED_TAG: u64 = u64::from_be_bytes(*b"vkrMISSD");

const BY_DESCRIPTOR: Kind = Kind::from_raw(Kind::OPAQUE_FD.as_raw() | Kind::DMA_BUF_EXT.as_raw());

/// A link with no handle type imports nothing.
pub fn import_of<S: Source>(info: view::MemoryAllocateInfo<S>) -> Option<view::ImportMemoryFdInfoKHR<S>> {
    info.chained::<view::ImportMemoryFdInfoKHR>().filter(|it| !it.handle_type().is_empty())
}

/// Whether an allocation comes from a descriptor or can give one, on a device with [`MEMORY_EXTENSION`].
pub fn is_shared_memory<S: Source>(info: view::MemoryAllocateInfo<S>) -> bool {
    let export = info.chained::<view::ExportMemoryAllocateInfo>();
    import_of(info).is_some() || export.is_some_and(|it| it.handle_types().intersects(BY_DESCRIPTOR))
}

pub fn is_shared_buffer<S: Source>(info: view::BufferCreateInfo<S>) -> bool {
    info.chained::<view::ExternalMemoryBufferCreateInfo>().is_some_and(|it| it.handle_types().intersects(BY_DESCRIPTOR))
}

pub fn is_shared_image<S: Source>(info: view::ImageCreateInfo<S>) -> bool {
    info.chained::<view::ExternalMemoryImageCreateInfo>().is_some_and(|it| it.handle_types().intersects(BY_DESCRIPTOR))
}

/// Whether a barrier's queue family stands for another device, process or API.
pub fn is_outside(family: u32) -> bool {
    [vk::QUEUE_FAMILY_EXTERNAL, vk::QUEUE_FAMILY_FOREIGN_EXT].contains(&family)
}
