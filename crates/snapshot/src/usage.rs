//! Gives buffers and images the usage that reading and restoring them takes.
//!
//! An imageless framebuffer has to name its views' usage exactly, so one rule is applied wherever a usage is given.

use ash::vk::{self, ImageUsageFlags as Usage};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::{Call, Command, StructId, Value};

use crate::devices::Devices;
use crate::words::set;

/// The commands that give a usage. Each has it behind its second argument, but for shared swapchains.
pub const COMMANDS: [Command; 9] = [
    Command::CreateBuffer,
    Command::CreateFramebuffer,
    Command::CreateImage,
    Command::CreateImageView,
    Command::CreateSwapchainKHR,
    Command::GetDeviceBufferMemoryRequirements,
    Command::GetDeviceImageMemoryRequirements,
    Command::GetDeviceImageSparseMemoryRequirements,
    Command::GetDeviceImageSubresourceLayout,
];

pub const COPIED: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());

/// A transient attachment cannot be copied. Where no memory is lazily allocated that bit means nothing, and is dropped.
pub fn image_usage(usage: Usage, has_lazy_memory: bool) -> Usage {
    match usage.contains(Usage::TRANSIENT_ATTACHMENT) && has_lazy_memory {
        true => usage,
        false => usage & !Usage::TRANSIENT_ATTACHMENT | COPIED,
    }
}

/// The words of one of [`COMMANDS`] with the wider usage; `None` if it has that already.
pub fn widened(call: &Call<'_>, value: Value<'_>, devices: &Devices) -> Option<Vec<u32>> {
    use StructId::*;
    let has_lazy_memory = devices.get(value.get("device").id())?.has_lazy_memory();
    let mut words = call.words.to_vec();
    value.walk(&mut |owner, field, usage| match (owner.kind(), field.name) {
        (Kind::Struct(BufferCreateInfo | BufferUsageFlags2CreateInfo), "usage") => {
            let copied = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
            set(&mut words, usage, usage.u32() | copied.as_raw());
        }
        (Kind::Struct(ImageCreateInfo | ImageViewUsageCreateInfo | FramebufferAttachmentImageInfo), "usage")
        | (Kind::Struct(ImageStencilUsageCreateInfo), "stencilUsage")
        | (Kind::Struct(SwapchainCreateInfoKHR), "imageUsage") => {
            set(&mut words, usage, image_usage(Usage::from_raw(usage.u32()), has_lazy_memory).as_raw());
        }
        _ => {}
    });
    (words != call.words).then_some(words)
}
