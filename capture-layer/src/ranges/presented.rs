//! Reads the swapchain images that a snapshot could not, each when the program first acquires it in the range.
//!
//! Browsers and toolkits redraw only what has changed since an image was last shown, so its old picture matters.

use std::collections::HashMap;

use ash::vk::{self, Handle};
use vkreplay_formats::{Command, Id};
use vkreplay_snapshot::{Plan, UnreadImage};

use super::{PATIENCE, Ranges};
use crate::capture::lock;
use crate::frames::swapchain_images;
use crate::intercept::Call;
use crate::owner::{Device, Owner};
use crate::readback::{Readback, Source};

#[derive(Default)]
pub struct Presented {
    unread: HashMap<Id, UnreadImage>,
    texels: Vec<(Id, Option<Vec<u8>>)>,
}

impl Presented {
    pub fn awaiting(plan: &Plan) -> Self {
        Self { unread: plan.unread_images.iter().map(|unread| (unread.image, *unread)).collect(), texels: Vec::new() }
    }

    pub fn complete(self, plan: &mut Plan) {
        self.texels.into_iter().for_each(|(image, texels)| plan.supply_texels(image, texels));
    }
}

impl Ranges {
    /// Comes before `vkDestroySwapchainKHR`, after which the ids of its images go to other objects.
    ///
    /// # Safety
    /// The call's arguments must be valid.
    pub unsafe fn forget_swapchain(&self, call: &Call<'_>) {
        let unread = &mut lock(&self.presented).unread;
        if !unread.is_empty() && call.args[1] != 0 {
            // SAFETY: the swapchain is still live.
            let images = unsafe { swapchain_images(call.owner, call.args[0], call.handle(1)) };
            images.into_iter().for_each(|image| _ = unread.remove(&call.owner.id(image)));
        }
    }

    /// Comes after a call that has acquired an image is published.
    ///
    /// # Safety
    /// The call's arguments must be valid.
    pub unsafe fn image_acquired(&self, call: &Call<'_>) {
        // A snapshot that began before the call was published is over once the gate opens.
        let _pass = call.thread.seats.map(|seats| self.gate.enter(seats.gate));
        let (owner, presented) = (call.owner, &mut *lock(&self.presented));
        let Some(device) = owner.device().filter(|_| !presented.unread.is_empty()) else { return };
        // SAFETY: the arguments are those of one of the two commands, which has filled in the index.
        unsafe {
            let (info, index): (vk::AcquireNextImageInfoKHR, u32) = match call.command {
                Command::AcquireNextImage2KHR => (*call.pointee(1), *call.pointee(2)),
                _ => {
                    let info = vk::AcquireNextImageInfoKHR::default().swapchain(call.handle(1));
                    (info.semaphore(call.handle(3)).fence(call.handle(4)), *call.pointee(5))
                }
            };
            let Some(source) = Source::of(owner, device, info.swapchain, index) else { return };
            if let Some(unread) = presented.unread.remove(&owner.id(source.image)) {
                presented.texels.push((unread.image, self.read(owner, device, &info, source, unread)));
            }
        }
    }

    /// # Safety
    /// The image must just have been acquired with `info`, and the program not yet know it.
    unsafe fn read(
        &self,
        owner: &Owner,
        device: &Device,
        info: &vk::AcquireNextImageInfoKHR<'_>,
        source: Source,
        unread: UnreadImage,
    ) -> Option<Vec<u8>> {
        let queue = vk::Queue::from_raw(owner.capture.objects.handle(unread.queue)?);
        let (semaphores, sources) = (Vec::from_iter((!info.semaphore.is_null()).then_some(info.semaphore)), [source]);
        let mut readback = Readback::default();
        // SAFETY: no other thread has the queue meanwhile. The copy waits until the image is ready, and signals the
        // semaphore again for the program's own wait. Its objects are destroyed only if the device is done with them.
        unsafe {
            if semaphores.is_empty() {
                device.next.wait_for_fences(&[info.fence], true, PATIENCE.as_nanos() as u64).ok()?;
            }
            let submit = || readback.submit(device, queue, unread.family, [&semaphores, &semaphores], &sources);
            let texels = match self.escort.with_queues(PATIENCE, submit)? {
                Ok(()) => Some(readback.texels(device, &sources, PATIENCE).pop()?),
                Err(_) => None,
            };
            readback.destroy(device);
            texels
        }
    }
}
