//! Where frames end, and the pictures that they show.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw::{find, slice};
use vkreplay_formats::dispatch::{self, pointer_mut, returned};
use vkreplay_formats::picture::Picture;

use crate::capture::lock;
use crate::details::Detail;
use crate::intercept::{Call, call_next};
use crate::owner::Owner;
use crate::ranges::Ranges;
use crate::readback::Source;

/// # Safety
/// The swapchain must be a live one of `device`, which is the owner.
pub unsafe fn swapchain_images(owner: &Owner, device: u64, swapchain: vk::SwapchainKHR) -> Vec<vk::Image> {
    let mut count = 0u32;
    let mut ask = |images: *mut vk::Image| {
        let args = dispatch::args(&[device, swapchain.as_raw(), pointer_mut(&mut count), pointer_mut(images)]);
        // SAFETY: the caller's promise; `images` is null or has room for the count.
        unsafe { call_next(owner, Command::GetSwapchainImagesKHR, &args) };
        count as usize
    };
    let mut images = vec![vk::Image::null(); ask(std::ptr::null_mut())];
    ask(images.as_mut_ptr());
    images
}

/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn before(call: &mut Call<'_>) -> Result<(), String> {
    let capture = call.owner.capture;
    let is_wanted = || capture.is_recording() && capture.ranges.as_ref().is_none_or(Ranges::wants_this_frame);
    let hashes = || capture.settings.hash_frames && is_wanted();
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        let is_boundary = |next| {
            let boundary = find::<vk::FrameBoundaryEXT>(next);
            boundary.is_some_and(|boundary| boundary.flags.contains(vk::FrameBoundaryFlagsEXT::FRAME_END))
        };
        let ends_frame = match call.command {
            Command::QueuePresentKHR if hashes() => return hash_pictures(call),
            Command::QueuePresentKHR => true,
            Command::QueueSubmit => call.array::<vk::SubmitInfo>(1).iter().any(|each| is_boundary(each.p_next)),
            Command::QueueSubmit2 => call.array::<vk::SubmitInfo2>(1).iter().any(|each| is_boundary(each.p_next)),
            Command::QueueBindSparse => call.array::<vk::BindSparseInfo>(1).iter().any(|each| is_boundary(each.p_next)),
            Command::CreateSwapchainKHR if capture.settings.reads_swapchains() => {
                make_readable(call);
                false
            }
            Command::DestroySwapchainKHR => {
                capture.ranges.iter().for_each(|ranges| ranges.forget_swapchain(call));
                false
            }
            Command::DestroyDevice => {
                call.owner.device().inspect(|device| lock(&device.readback).destroy(device));
                false
            }
            _ => false,
        };
        call.frame_end = ends_frame.then(Vec::new);
    }
    Ok(())
}

/// # Safety
/// The call must have returned `result`, and been published.
#[inline]
pub unsafe fn after(call: &Call<'_>, result: u64) {
    if matches!(call.command, Command::AcquireNextImageKHR | Command::AcquireNextImage2KHR)
        && [vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR].map(returned).contains(&result)
        && let Some(ranges) = &call.owner.capture.ranges
    {
        // SAFETY: the caller's promise.
        unsafe { ranges.image_acquired(call) };
    }
}

/// Has the swapchain made with images that can be copied from, if its surface allows that.
unsafe fn make_readable(call: &mut Call<'_>) {
    // SAFETY: the arguments are those of `vkCreateSwapchainKHR`, and the physical device is the device's own.
    unsafe {
        let Some(physical) = call.owner.device().map(|device| device.physical.as_raw()) else { return };
        let Some(instance) = Owner::of(physical) else { return };
        let (mut info, mut surface) =
            (*call.pointee::<vk::SwapchainCreateInfoKHR>(1), vk::SurfaceCapabilitiesKHR::default());
        let args = dispatch::args(&[physical, info.surface.as_raw(), pointer_mut(&mut surface)]);
        call_next(instance, Command::GetPhysicalDeviceSurfaceCapabilitiesKHR, &args);
        let ranges = call.owner.capture.ranges.as_ref();
        let wanted =
            if ranges.is_some() { vkreplay_snapshot::usage::COPIED } else { vk::ImageUsageFlags::TRANSFER_SRC };
        info.image_usage |= surface.supported_usage_flags & wanted;
        if let Some(ranges) = ranges.filter(|_| !info.image_usage.contains(vk::ImageUsageFlags::TRANSFER_SRC)) {
            ranges.reads_swapchains.store(false, std::sync::atomic::Ordering::Relaxed);
        }
        let (args, arena) = call.change();
        args[1] = pointer_mut(arena.copy(&[info]));
    }
}

unsafe fn hash_pictures(call: &mut Call<'_>) -> Result<(), String> {
    let (owner, queue) = (call.owner, call.handle::<vk::Queue>(0));
    call.frame_end = Some(Vec::new());
    let (Some(device), Some(&Detail::Queue { family })) = (owner.device(), owner.detail(queue).as_deref()) else {
        return Ok(());
    };
    // SAFETY: the arguments are those of `vkQueuePresentKHR`, so the images are acquired and ready to present once
    // the semaphores are signalled, and this thread has the queue.
    unsafe {
        let mut info: vk::PresentInfoKHR = *call.pointee(1);
        let indices = slice(info.p_image_indices, info.swapchain_count);
        let swapchains = slice(info.p_swapchains, info.swapchain_count).iter();
        let sources = swapchains.zip(indices).map(|(swapchain, index)| Source::of(owner, device, *swapchain, *index));
        let sources: Option<Vec<Source>> = sources.collect();
        let mut readback = lock(&device.readback);
        let waits = slice(info.p_wait_semaphores, info.wait_semaphore_count);
        let Some(sources) =
            sources.filter(|sources| readback.submit(device, queue, family, [waits, &[]], sources).is_ok())
        else {
            readback.warn_once();
            return Ok(());
        };
        // The copy has used up the semaphores, and is over before the present.
        info.wait_semaphore_count = 0;
        let (args, arena) = call.change();
        args[1] = pointer_mut(arena.copy(&[info]));
        let pictures = sources.iter().zip(readback.hashes(device, &sources)).flat_map(|(source, hash)| {
            let vk::Extent2D { width, height } = source.extent;
            Picture { image: owner.id(source.image), width, height, hash }.to_words()
        });
        call.frame_end = Some(pictures.collect());
    }
    Ok(())
}
