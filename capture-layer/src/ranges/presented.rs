//! Reads the swapchain images that a snapshot could not, each when the program first acquires it in the range.
//!
//! Browsers and toolkits redraw only what has changed since an image was last shown, so its old picture matters.

use std::collections::HashMap;
use std::time::Duration;

use ash::vk::{self, Handle};
use vkreplay_formats::Id;
use vkreplay_formats::typed::Outgoing;
use vkreplay_snapshot::{Plan, UnreadImage};

use super::snapshot_hooks::SharedHooks;
use crate::call::Acquired;
use crate::context::Context;
use crate::readback::{Readback, SwapchainImage};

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

    pub fn forget(&mut self, device: &Context, swapchain: vk::SwapchainKHR) {
        if !self.unread.is_empty() {
            device.swapchain_images(swapchain).into_iter().for_each(|image| _ = self.unread.remove(&device.id(image)));
        }
    }

    /// For an image that has just been acquired, which the program does not know yet.
    pub fn read_if_unread(&mut self, device: &Context, hooks: &SharedHooks, acquired: Acquired, timeout: Duration) {
        let Acquired { swapchain, index, semaphore, fence } = acquired;
        let image = (!self.unread.is_empty()).then(|| SwapchainImage::of(device, swapchain, index));
        let Some(image) = image.flatten() else { return };
        let Some(unread) = self.unread.remove(&device.id(image.image)) else { return };
        // The copy waits until the image is ready, and signals the semaphore again for the program's own wait.
        let read = || {
            let queue = vk::Queue::from_raw(device.capture.objects.handle(unread.queue)?);
            let (semaphores, images) = (Vec::from_iter((!semaphore.is_null()).then_some(semaphore)), [image]);
            if semaphores.is_empty()
                && device.wait_for_fences(&[fence], true, timeout.as_nanos() as u64) != Ok(vk::Result::SUCCESS)
            {
                return None;
            }
            let mut readback = Readback::default();
            let submit = || readback.submit(device, queue, unread.family, [&semaphores, &semaphores], &images);
            // The objects of a copy that does not end are left alone, as the device may still use them.
            let texels = match hooks.with_queues(timeout, submit)? {
                Ok(()) => Some(readback.texels(device, &images, timeout).pop()?),
                Err(_) => None,
            };
            readback.destroy(device);
            texels
        };
        self.texels.push((unread.image, read()));
    }
}
