//! Where frames end, and the pictures that they show.

use std::sync::atomic::Ordering;

use ash::vk;
use vkreplay_formats::dispatch::returned;
use vkreplay_formats::picture::Picture;
use vkreplay_formats::typed::{Call, Native, Outgoing, view};
use vkreplay_state::order::Submission;

use crate::call::Intercepted;
use crate::layer_data::DeviceData;
use crate::locks::lock;
use crate::object_info::ObjectInfo;
use crate::ranges::Ranges;
use crate::readback::SwapchainImage;
use crate::settings::Settings;

fn ends_frame(submission: Submission<Native<'_>>, settings: &Settings) -> bool {
    let mut boundaries = submission.batches().filter_map(|batch| batch.chained::<view::FrameBoundaryEXT>());
    matches!(submission, Submission::Present(_))
        || settings.submits_end_frames && !matches!(submission, Submission::BindSparse(_))
        || boundaries.any(|boundary| boundary.flags().contains(vk::FrameBoundaryFlagsEXT::FRAME_END))
}

#[inline]
pub fn before(call: &mut Intercepted<'_>, device: &DeviceData, ranges: Option<&Ranges>) {
    let (context, capture) = (call.context, call.context.capture);
    let is_wanted = || capture.is_recording() && ranges.is_none_or(Ranges::wants_this_frame);
    call.frame_end = Submission::of(call.typed).is_some_and(|it| ends_frame(it, &capture.settings)).then(Vec::new);
    match call.typed {
        Call::QueuePresentKHR(it) if capture.settings.hash_frames && is_wanted() => hash_pictures(call, it, device),
        Call::CreateSwapchainKHR(it) if capture.settings.hash_frames || ranges.is_some() => {
            make_readable(call, it.create_info(), ranges)
        }
        Call::DestroySwapchainKHR(it) => _ = ranges.inspect(|ranges| ranges.forget_swapchain(context, it.swapchain())),
        Call::DestroyDevice(_) => lock(&device.readback).destroy(context),
        _ => {}
    }
}

/// For a call that has returned `result`, and been published.
#[inline]
pub fn after(call: &Intercepted<'_>, ranges: Option<&Ranges>, result: u64) {
    if let Some(ranges) = ranges
        && [vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR].map(returned).contains(&result)
        && let Some(acquired) = call.acquired()
    {
        ranges.image_acquired(call, acquired);
    }
}

/// Has the swapchain made with images that can be copied from, if its surface allows that.
fn make_readable(call: &mut Intercepted<'_>, info: view::SwapchainCreateInfoKHR<Native<'_>>, ranges: Option<&Ranges>) {
    let Some((instance, physical)) = &call.context.physical else { return };
    let surface = instance.get_physical_device_surface_capabilities_khr(*physical, info.surface()).unwrap_or_default();
    let wanted = if ranges.is_some() { vkreplay_snapshot::usage::COPIED } else { vk::ImageUsageFlags::TRANSFER_SRC };
    let usage = info.image_usage() | surface.supported_usage_flags & wanted;
    if let Some(ranges) = ranges.filter(|_| !usage.contains(vk::ImageUsageFlags::TRANSFER_SRC)) {
        ranges.reads_swapchains.store(false, Ordering::Relaxed);
    }
    call.change().edit(|info: &mut vk::SwapchainCreateInfoKHR| info.image_usage = usage);
}

/// The images are ready to present once the semaphores are signalled, and this thread has the queue.
fn hash_pictures(call: &mut Intercepted<'_>, present: view::QueuePresentKHR<Native<'_>>, device: &DeviceData) {
    let (context, queue, info) = (call.context, present.queue(), present.present_info());
    let Some(&ObjectInfo::Queue { family }) = context.info(queue).as_deref() else { return };
    let images = info.swapchains().iter().zip(info.image_indices());
    let images: Option<Vec<_>> =
        images.map(|(swapchain, index)| SwapchainImage::of(context, swapchain, index)).collect();
    let (mut readback, waits) = (lock(&device.readback), info.wait_semaphores().to_vec());
    let Some(images) = images.filter(|images| readback.submit(context, queue, family, [&waits, &[]], images).is_ok())
    else {
        return readback.warn_once();
    };
    // The copy has used up the semaphores, and is over before the present.
    call.change().edit(|info: &mut vk::PresentInfoKHR| info.wait_semaphore_count = 0);
    let pictures = images.iter().zip(readback.hashes(context, &images)).flat_map(|(source, hash)| {
        let vk::Extent2D { width, height } = source.extent;
        Picture { image: context.id(source.image), width, height, hash }.to_words()
    });
    call.frame_end = Some(pictures.collect());
}
