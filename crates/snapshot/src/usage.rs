//! Gives buffers and images the usage that reading and restoring them takes.
//!
//! An imageless framebuffer has to name its views' usage exactly, so one rule is applied wherever a usage is given.

use ash::vk::{self, ImageUsageFlags as Usage};
use vkreplay_formats::typed::{Structure, View, view};
use vkreplay_formats::{Call, Command, Decoder, Value};
use vkreplay_state::objects::dispatched_on;

use crate::devices::Devices;
use crate::words::{each_structure, set};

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

/// A buffer's usage, which a chained structure may replace.
pub(crate) fn of_buffer(info: view::BufferCreateInfo<Value<'_>>) -> u64 {
    let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
    wide.map_or(info.usage().as_raw().into(), |wide| wide.usage().as_raw())
}

/// The words of one of [`COMMANDS`] with the wider usage. `None` if it has that already, and for any other command.
pub(crate) fn widened(encoded: &Call<'_>, devices: &Devices) -> Option<Vec<u32>> {
    let mut decoder = COMMANDS.contains(&encoded.command).then(Decoder::default)?;
    let call = decoder.typed(encoded).ok()?;
    let has_lazy_memory = devices.get(dispatched_on(call)?.1)?.has_lazy_memory();
    let mut words = encoded.words.to_vec();
    each_structure(call.value(), &mut |structure| {
        macro_rules! place {
            ($view:ident.$member:ident) => {
                structure.downcast::<view::$view>().map(|it| it.place_of(|it| it.$member()))
            };
        }
        if let Some(usage) = place!(BufferCreateInfo.usage).or(place!(BufferUsageFlags2CreateInfo.usage)) {
            let copied = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
            set(&mut words, usage, usage.u32() | copied.as_raw());
        }
        let of_images = [
            place!(ImageCreateInfo.usage),
            place!(ImageViewUsageCreateInfo.usage),
            place!(FramebufferAttachmentImageInfo.usage),
            place!(ImageStencilUsageCreateInfo.stencil_usage),
            place!(SwapchainCreateInfoKHR.image_usage),
        ];
        for usage in of_images.into_iter().flatten() {
            set(&mut words, usage, image_usage(Usage::from_raw(usage.u32()), has_lazy_memory).as_raw());
        }
    });
    (words != encoded.words).then_some(words)
}
