//! Memory, semaphores and fences that are shared by file descriptor, inside the process and with another.

mod inside;
mod outside;
mod shared;

use ash::{ext, khr};

use self::outside::{Meeting, Signal};
use self::shared::Kind;
use super::Sample;
use crate::*;

const MEMORY: Need = Need::new(1, &[khr::external_memory_fd::NAME], &[]);
const SEMAPHORES: Need = Need::new(1, &[khr::external_semaphore_fd::NAME], &[]);
const FENCES: Need = Need::new(1, &[khr::external_fence_fd::NAME], &[]);
const DMA_BUF: Need = Need::new(
    2,
    &[ext::external_memory_dma_buf::NAME, ext::image_drm_format_modifier::NAME, ext::queue_family_foreign::NAME],
    &[],
);

macro_rules! outside {
    ($name:literal, $needs:expr, $kind:ident, $is_imported:literal, $signal:ident) => {
        Sample::heavy($name, $needs, |gpu, screen| {
            let meeting = Meeting { kind: Kind::$kind, is_imported: $is_imported, signal: Signal::$signal };
            outside::meet(gpu, screen, $name, meeting)
        })
    };
}

/// Few drivers of the lab can run any one of them, so tests name them.
pub const SAMPLES: &[Sample] = &[
    Sample::heavy("shared-by-fd", &[MEMORY], inside::written_by_the_host),
    Sample::heavy("shared-in-one-device", &[MEMORY], |gpu, screen| inside::computed(gpu, gpu, screen)),
    Sample::heavy("shared-by-two-devices", &[MEMORY], |gpu, screen| {
        inside::computed(&Gpu::new(&[MEMORY, need::WINDOWLESS])?, gpu, screen)
    }),
    Sample::heavy("shared-and-mapped", &[MEMORY], inside::mapped_by_the_descriptor),
    Sample::heavy("asks-for-hidden", &[need::WINDOWLESS], ask_for_hidden),
    outside!("outside-mapping", &[MEMORY], Mapping, false, Pipe),
    outside!("outside-buffer", &[MEMORY], Buffer, true, Pipe),
    outside!("outside-image", &[MEMORY], Image, true, Pipe),
    outside!("outside-binary", &[MEMORY, SEMAPHORES], Image, false, Binary),
    outside!("outside-timeline", &[MEMORY, SEMAPHORES, need::TIMELINE], Buffer, false, Timeline),
    outside!("outside-dma-buf", &[MEMORY, SEMAPHORES, FENCES, DMA_BUF], DmaBuf, true, SyncFiles),
];

/// Enables an extension that cannot be captured, without looking for it in the list first.
fn ask_for_hidden(gpu: &Gpu, _: &mut Screen) -> Outcome {
    let (queues, names) =
        ([vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])], [c"VK_AMDX_shader_enqueue".as_ptr()]);
    let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues).enabled_extension_names(&names);
    let device = raw!(gpu.instance.create_device(gpu.physical, &info, None));
    require(device.map(|device| raw!(device.destroy_device(None))).is_ok(), "VK_AMDX_shader_enqueue")
}
