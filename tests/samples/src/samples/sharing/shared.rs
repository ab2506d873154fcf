//! A buffer or an image in memory that has a descriptor.

use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd};

use ash::khr;
use ash::vk::ExternalMemoryHandleTypeFlags as Handle;

use crate::{Buffer, Commands, Gpu, Image, ImageUsage, Layout, Memory, Usage, vk};

const SIDE: u32 = 16;
pub const WORDS: usize = (SIDE * SIDE) as usize;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A buffer that the host can map.
    Mapping,
    Buffer,
    Image,
    /// An image with a format modifier.
    DmaBuf,
}

pub struct Shared {
    kind: Kind,
    pub memory: vk::DeviceMemory,
    /// Null for an image.
    pub buffer: Buffer,
    image: Option<Image>,
}

impl Kind {
    fn handle(self) -> Handle {
        if self == Self::DmaBuf { Handle::DMA_BUF_EXT } else { Handle::OPAQUE_FD }
    }
}

impl Shared {
    /// In memory that is imported from `descriptor`, or else can be exported.
    pub fn new(gpu: &Gpu, kind: Kind, descriptor: Option<OwnedFd>) -> Self {
        let (mut buffer, mut image) = (Buffer::default(), None);
        let needs = if matches!(kind, Kind::Mapping | Kind::Buffer) {
            let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(kind.handle());
            let usage = Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
            let made = gpu.buffer_from(
                &vk::BufferCreateInfo::default().size(4 * WORDS as u64).usage(usage).push_next(&mut external),
            );
            buffer = made.0;
            made.1
        } else {
            let mut external = vk::ExternalMemoryImageCreateInfo::default().handle_types(kind.handle());
            let mut modifiers = vk::ImageDrmFormatModifierListCreateInfoEXT::default().drm_format_modifiers(&[0]);
            let mut info = Image::info(SIDE, SIDE, Image::COPIED | ImageUsage::STORAGE).push_next(&mut external);
            if kind == Kind::DmaBuf {
                info = info.tiling(vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT).push_next(&mut modifiers);
            }
            let made = gpu.unbound_image(info);
            image = Some(made.0);
            made.1
        };
        let place = if kind == Kind::Mapping { Memory::Coherent } else { Memory::Device };
        let index = gpu.memory_type(needs.memory_type_bits, place);
        let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
        let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(kind.handle());
        let mut import =
            descriptor.map(|it| vk::ImportMemoryFdInfoKHR::default().handle_type(kind.handle()).fd(it.into_raw_fd()));
        let info = match &mut import {
            Some(import) => info.push_next(import),
            None => info.push_next(&mut export),
        };
        let memory = gpu.own(raw!(gpu.device.allocate_memory(&info, None)));
        match &image {
            Some(image) => gpu.bind_image(image, memory, 0),
            None => buffer = gpu.bind(buffer, memory, 0),
        }
        Self { kind, memory, buffer, image }
    }

    pub fn export(&self, gpu: &Gpu) -> OwnedFd {
        export(gpu, self.memory, self.kind.handle())
    }

    pub fn map(&self, gpu: &Gpu) -> Buffer {
        Buffer { mapping: gpu.map(self.memory, 0, vk::WHOLE_SIZE), ..self.buffer }
    }

    pub fn destroy(self, gpu: &Gpu) {
        match self.image {
            Some(image) => gpu.destroy(image.raw),
            None => gpu.destroy(self.buffer.raw),
        }
        gpu.destroy(self.memory);
    }

    /// Acquires it from the outside, has `work` use it, and releases it. `is_first` takes an image over from no layout.
    pub fn borrow(&self, commands: Commands, is_first: bool, work: impl FnOnce()) {
        let outside = if self.kind == Kind::DmaBuf { vk::QUEUE_FAMILY_FOREIGN_EXT } else { vk::QUEUE_FAMILY_EXTERNAL };
        let (own, all) = (commands.gpu.queues[0].family, vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE);
        let hand_over = |old, from, to| {
            let Some(image) = &self.image else { return commands.barrier() };
            let barrier = vk::ImageMemoryBarrier::default().image(image.raw).subresource_range(image.range());
            let barrier = barrier.old_layout(old).new_layout(Layout::GENERAL).src_access_mask(all).dst_access_mask(all);
            commands.barriers(&[], &[], &[barrier.src_queue_family_index(from).dst_queue_family_index(to)]);
        };
        hand_over(if is_first { Layout::UNDEFINED } else { Layout::GENERAL }, outside, own);
        work();
        hand_over(Layout::GENERAL, own, outside);
    }

    pub fn write(&self, commands: Commands, from: &Buffer) {
        match &self.image {
            Some(image) => commands.to_image(from, image, Layout::GENERAL, &[image.region(0, 0, 0)]),
            None => commands.copy(from, 0, &self.buffer, 0, WORDS),
        }
    }

    pub fn read(&self, commands: Commands, to: &Buffer) {
        match &self.image {
            Some(image) => commands.to_buffer(image, Layout::GENERAL, to, &[image.region(0, 0, 0)]),
            None => commands.copy(&self.buffer, 0, to, 0, WORDS),
        }
    }
}

pub fn export(gpu: &Gpu, memory: vk::DeviceMemory, handle: Handle) -> OwnedFd {
    let info = vk::MemoryGetFdInfoKHR::default().memory(memory).handle_type(handle);
    owned(raw!(gpu.extension(khr::external_memory_fd::Device::new).get_memory_fd(&info)).expect("exporting memory"))
}

/// For a descriptor that a driver or a parent has just handed over.
pub fn owned(descriptor: i32) -> OwnedFd {
    // SAFETY: nothing else has the descriptor.
    unsafe { OwnedFd::from_raw_fd(descriptor) }
}
