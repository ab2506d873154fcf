//! What becomes of each call that has to do with presenting.

use ash::vk::{self, Handle};
use vkreplay_formats::typed::Decoded;
use vkreplay_formats::{Command, dispatch};
use vkreplay_state::order;

use super::borrowed::Borrowed;
use super::boundaries::{self, Boundaries};
use super::copies::{Copies, Submission};
use super::layouts::{self, Layouts};
use super::output::{Frame, Outputs};
use super::queues::Queues;
use super::screen::Screen;
use super::swapchain::Swapchains;
use crate::Result;
use crate::pass::{self, Below, Call, Outgoing, Pass, SUCCESS, Structure, view};

pub struct Present {
    pub screen: Screen,
    /// Whether the program has swapchains.
    pub presents: bool,
    /// Whether it has `VK_EXT_frame_boundary`.
    pub marks_frames: bool,
    /// Whether an image view can have less usage than its image.
    pub restricts_views: bool,
    pub layouts: Layouts,
    pub boundaries: Option<Boundaries>,
    pub queues: Queues,
    pub swapchains: Swapchains,
    pub outputs: Outputs,
    pub copies: Copies,
    pub borrowed: Borrowed,
}

impl Present {
    fn destroy_swapchain(&mut self, handle: vk::SwapchainKHR, below: &mut Below<'_>) -> Result<()> {
        let Some(swapchain) = self.swapchains.remove(handle) else { return Ok(()) };
        // The program knows nothing of the copies, and a real swapchain would have waited for its presents.
        let mut outcome = below.device_wait_idle().and(self.copies.wait(&self.screen, below));
        let surface = swapchain.presentation.surface;
        if !self.swapchains.use_surface(surface) {
            outcome = outcome.and(self.outputs.close(surface, &mut self.copies, &self.screen, below));
        }
        outcome.and(swapchain.destroy(below.driver()))
    }

    /// `index` is the image that the program got.
    fn acquire(&mut self, info: &vk::AcquireNextImageInfoKHR, index: u32, below: &mut Below<'_>) -> Result<u64> {
        let result = below.captured.map_or(vk::Result::SUCCESS, |call| call.captured_result());
        if !matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR) {
            return Ok(dispatch::returned(result));
        }
        // On the queue that presented the image, the signal comes after the copies from it.
        let queue = match self.swapchains.get(info.swapchain)?.image(index, below.driver())?.presented_on {
            Some(queue) => queue,
            None => self.queues.any(below)?,
        };
        let signals = if info.semaphore.is_null() { &[][..] } else { &[info.semaphore] };
        self.borrowed.note(queue, signals, &[info.fence]);
        Submission { signals, fence: info.fence, ..Submission::default() }.submit(queue, below)?;
        Ok(SUCCESS)
    }

    fn present(&mut self, call: view::QueuePresentKHR<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let (queue, info) = (self.queues.get(call.queue())?, call.present_info());
        self.queues.note_present(queue.handle);
        let fences = info.chained::<view::SwapchainPresentFenceInfoKHR>();
        let fences = fences.map(|link| link.fences().to_vec()).unwrap_or_default();
        let mut waits = &info.wait_semaphores().to_vec()[..];
        self.borrowed.note(queue.handle, waits, &fences);
        for (swapchain, index) in info.swapchains().iter().zip(info.image_indices()) {
            let swapchain = self.swapchains.get(swapchain)?;
            let source = swapchain.present(index, queue.handle, below.driver())?;
            if self.screen.keeps_pictures() {
                self.copies.read_back(&source, queue, std::mem::take(&mut waits), &self.screen, below)?;
            }
            let mut frame = Frame { source, presentation: swapchain.presentation, queue, waits };
            self.outputs.show(&mut frame, &mut self.copies, &self.screen, below)?;
            waits = frame.waits;
        }
        if !waits.is_empty() {
            Submission { waits, ..Submission::default() }.submit(queue.handle, below)?;
        }
        for fence in fences.into_iter().filter(|fence| !fence.is_null()) {
            Submission { fence, ..Submission::default() }.submit(queue.handle, below)?;
        }
        Ok(())
    }

    /// An image that is to be bound to a swapchain's memory is made just like the swapchain's own.
    fn create_image(&mut self, call: view::CreateImage<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let owner = call.create_info().take::<view::ImageSwapchainCreateInfoKHR>().map(|link| link.swapchain());
        match (owner.filter(|owner| !owner.is_null()), &mut self.boundaries) {
            (Some(owner), _) => {
                call.set_image(self.swapchains.get(owner)?.create_image(below.driver())?);
                Ok(SUCCESS)
            }
            (None, Some(boundaries)) => boundaries.create_image(call, below),
            (None, None) => below.forward(call),
        }
    }

    /// A view keeps the usage that the program gave its image, which an imageless framebuffer must match exactly.
    fn keep_usage(&self, info: view::ImageViewCreateInfo<Decoded<'_>>, below: &mut Below<'_>) {
        let usage = self.swapchains.narrower_usage(info.image());
        if let Some(usage) = usage.or_else(|| self.boundaries.as_ref()?.narrower_usage(info.image()))
            && self.restricts_views
            && info.chained::<view::ImageViewUsageCreateInfo>().is_none()
        {
            info.link(below.arena(), &vk::ImageViewUsageCreateInfo::default().usage(usage));
        }
    }

    fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match &mut self.boundaries {
            Some(boundaries) => boundaries.forward(call, below),
            None => below.forward(call),
        }
    }

    /// Sends down a submission, and copies the images of its frame boundaries.
    fn submit(&mut self, submission: order::Submission<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let (call, queue, fence) = (submission.call(), submission.queue(), submission.fence());
        let shown = boundaries::take_from_batches(submission, self.boundaries.as_mut());
        if shown.is_empty() || !self.screen.keeps_pictures() {
            return pass::check(call.command(), below.forward(call)?);
        }
        // The program may use the images again as soon as its fence is signalled, so that comes after the copies.
        match submission {
            order::Submission::Submit(call) => call.set_fence(vk::Fence::null()),
            order::Submission::Submit2(call) => call.set_fence(vk::Fence::null()),
            order::Submission::BindSparse(call) => call.set_fence(vk::Fence::null()),
            order::Submission::Present(_) => {}
        }
        pass::check(call.command(), below.forward(call)?)?;
        for image in shown {
            match self.boundaries.as_ref().and_then(|boundaries| boundaries.source(image)) {
                Some(source) => self.copies.read_back(&source, self.queues.get(queue)?, &[], &self.screen, below)?,
                None => below.report.warn("a frame boundary names an image that cannot be copied as a colour picture"),
            }
        }
        if !fence.is_null() {
            Submission { fence, ..Submission::default() }.submit(queue, below)?;
        }
        Ok(())
    }
}

/// Whether the driver never sees the program's objects of a type.
fn is_emulated(ty: vk::ObjectType) -> bool {
    matches!(ty, vk::ObjectType::SWAPCHAIN_KHR | vk::ObjectType::SURFACE_KHR)
}

/// Commands that only tell the window system something, or wait for it.
fn is_for_the_window_system(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        WaitForPresentKHR
            | WaitForPresent2KHR
            | ReleaseSwapchainImagesKHR
            | SetHdrMetadataEXT
            | SetLocalDimmingAMD
            | SetSwapchainPresentTimingQueueSizeEXT
            | GetSwapchainStatusKHR
            | DisplayPowerControlEXT
    )
}

/// The fence for an event of a display, which has always happened.
fn signalled_fence(below: &mut Below<'_>) -> Result<vk::Fence> {
    below.create_fence(&vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::SIGNALED))
}

impl Pass for Present {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            GetDeviceQueue | GetDeviceQueue2 => true,
            QueueSubmit | QueueSubmit2 | QueueBindSparse => self.marks_frames,
            _ if self.boundaries.is_some() && (Boundaries::follows(command) || command == FreeMemory) => true,
            _ if !self.presents => false,
            CreateSwapchainKHR | CreateSharedSwapchainsKHR | DestroySwapchainKHR | GetSwapchainImagesKHR => true,
            AcquireNextImageKHR | AcquireNextImage2KHR | QueuePresentKHR => true,
            RegisterDeviceEventEXT | RegisterDisplayEventEXT | DestroySemaphore | DestroyFence => true,
            CreateImage | BindImageMemory2 | DestroyImage => true,
            SetDebugUtilsObjectNameEXT | SetDebugUtilsObjectTagEXT | SetPrivateData => true,
            CreateImageView => self.restricts_views,
            _ => is_for_the_window_system(command) || self.layouts.occur_in(command),
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::GetDeviceQueue(get) => {
                let family = get.queue_family_index();
                below.forward(get)?;
                self.queues.add(get.queue(), family);
            }
            Call::GetDeviceQueue2(get) => {
                let family = get.queue_info().queue_family_index();
                below.forward(get)?;
                self.queues.add(get.queue(), family);
            }
            Call::QueueSubmit(it) => self.submit(order::Submission::Submit(it), below)?,
            Call::QueueSubmit2(it) => self.submit(order::Submission::Submit2(it), below)?,
            Call::QueueBindSparse(it) => self.submit(order::Submission::BindSparse(it), below)?,
            Call::CreateSwapchainKHR(create) => create.set_swapchain(self.swapchains.create(create.create_info())?),
            Call::CreateSharedSwapchainsKHR(create) => {
                for (index, info) in create.create_infos().iter().enumerate() {
                    create.swapchains().set(index, self.swapchains.create(info)?);
                }
            }
            Call::DestroySwapchainKHR(destroy) => self.destroy_swapchain(destroy.swapchain(), below)?,
            Call::GetSwapchainImagesKHR(get) => self.swapchains.get_images(get, below)?,
            Call::AcquireNextImageKHR(it) => {
                let info = vk::AcquireNextImageInfoKHR::default().swapchain(it.swapchain());
                return self.acquire(&info.semaphore(it.semaphore()).fence(it.fence()), it.image_index(), below);
            }
            Call::AcquireNextImage2KHR(it) => return self.acquire(&it.acquire_info().raw(), it.image_index(), below),
            Call::QueuePresentKHR(present) => self.present(present, below)?,
            Call::RegisterDeviceEventEXT(register) => register.set_fence(signalled_fence(below)?),
            Call::RegisterDisplayEventEXT(register) => register.set_fence(signalled_fence(below)?),
            Call::CreateImage(create) => return self.create_image(create, below),
            Call::BindImageMemory2(bind) => return self.swapchains.bind_images(bind, below),
            Call::DestroyImage(destroy) => {
                let may_be_shown = self.boundaries.as_ref().is_some_and(|it| it.source(destroy.image()).is_some());
                if may_be_shown || self.swapchains.unbind(destroy.image()) {
                    self.copies.wait(&self.screen, below)?;
                }
                return self.forward(call, below);
            }
            Call::FreeMemory(_) => {
                // It may be behind an image that a frame boundary named, and that the program destroys only later.
                self.copies.wait(&self.screen, below)?;
                return below.forward(call);
            }
            Call::CreateImageView(create) => {
                self.keep_usage(create.create_info(), below);
                return self.forward(call, below);
            }
            Call::DestroySemaphore(it) if self.borrowed.destroy_later(it.semaphore(), below)? => {}
            Call::DestroyFence(it) if self.borrowed.destroy_later(it.fence(), below)? => {}
            Call::SetDebugUtilsObjectNameEXT(it) if is_emulated(it.name_info().object_type()) => {}
            Call::SetDebugUtilsObjectTagEXT(it) if is_emulated(it.tag_info().object_type()) => {}
            Call::SetPrivateData(it) if is_emulated(it.object_type()) => {}
            _ if is_for_the_window_system(call.command()) => {}
            _ => {
                layouts::replace(call);
                return self.forward(call, below);
            }
        }
        Ok(SUCCESS)
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::GetSwapchainImagesKHR(get) => self.swapchains.get_images(get, below),
            _ => below.implied(call),
        }
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.borrowed.destroy_finished(below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let returned = self.borrowed.destroy_all(below);
        let destroyed = self.swapchains.handles().into_iter().try_for_each(|it| self.destroy_swapchain(it, below));
        returned.and(destroyed).and(std::mem::take(&mut self.copies).destroy(&self.screen, below))
    }
}
