//! Stands in for the program's window system.
//!
//! The trace's swapchains are plain images of replay's own, so the image count, the order of acquires and the window
//! system of the capture do not matter, and the driver needs no swapchain extension. An acquire or a present becomes an
//! empty submission that signals and waits as the real call did. A present also copies its image to the host or to a
//! window, if the [`Screen`] asks for that.

mod borrowed;
mod boundaries;
mod chain;
mod copies;
mod layouts;
mod output;
mod picture;
mod screen;
mod swapchain;
mod window;

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use ash::vk::{self, Handle};
pub use picture::Picture;
pub use screen::Screen;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use self::borrowed::Borrowed;
use self::boundaries::Boundaries;
use self::copies::{Copies, Queue, Submission};
use self::layouts::Layouts;
use self::output::{Frame, Output};
use self::swapchain::Swapchain;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS, Structure};
use crate::setup::is_presentation;
use crate::{Error, Report, Result, slots};

const FRAME_BOUNDARY: &str = "VK_EXT_frame_boundary";
const MOST_SWAPCHAINS: usize = 256;
const MOST_WINDOWS: usize = 16;

/// Whether this pass provides an extension, whatever the driver has.
pub fn provides(extension: &str) -> bool {
    extension == FRAME_BOUNDARY || is_presentation(extension)
}

/// Plans the pass, which goes above all of replay's others.
pub fn plan(plan: &mut DevicePlan<'_>, screen: &Screen) -> Result<Option<Box<dyn Pass>>> {
    let (presents, marks_frames) = (plan.enables("VK_KHR_swapchain"), plan.enables(FRAME_BOUNDARY));
    let layouts = Layouts::new(plan.enables("VK_KHR_shared_presentable_image"));
    plan.extensions.retain(|extension| !provides(extension));
    plan.info.any().unlink(|id| id.def().providers.iter().all(|name| provides(name)));
    let first_queue = plan.info.queue_create_infos().iter().find(|queue| queue.flags().is_empty());
    let first_queue = first_queue.map(|queue| queue.queue_family_index());
    if !presents && !marks_frames {
        return Ok(None);
    }
    let mut has_windows = presents && screen.wants_windows();
    if has_windows && plan.real.instance.has("VK_KHR_surface") && plan.real.offers("VK_KHR_swapchain") {
        plan.enable("VK_KHR_swapchain");
    } else if std::mem::take(&mut has_windows) {
        warn_of_no_window("the driver has no swapchains", plan.report);
    }
    Ok(Some(Box::new(Present {
        has_windows,
        unknown_usage: plan.fit.offer.unknown_image_usage(),
        outputs: HashMap::new(),
        family_flags: plan.captured.queue_families.iter().map(|family| family.queue_flags).collect(),
        screen: screen.clone(),
        presents,
        marks_frames,
        boundaries: (marks_frames && plan.options.pictures.is_some()).then(Boundaries::default),
        layouts,
        restricts_views: plan.real.api_version() >= vk::API_VERSION_1_1 || plan.enables("VK_KHR_maintenance2"),
        first_family: first_queue,
        families: HashMap::new(),
        latest_queue: None,
        swapchains: HashMap::new(),
        made: 0,
        copies: Copies::default(),
        borrowed: Borrowed::default(),
    })))
}

fn warn_of_no_window(cause: &str, report: &mut Report) {
    report.warn(format_args!("the frames are not shown, as {cause}; --headless replays without a window"));
}

struct Present {
    screen: Screen,
    has_windows: bool,
    /// What the device does not know, so that the trace is refused if it calls on it.
    unknown_usage: vk::ImageUsageFlags,
    /// By the captured surface.
    outputs: HashMap<vk::SurfaceKHR, Output>,
    family_flags: Vec<vk::QueueFlags>,
    presents: bool,
    marks_frames: bool,
    boundaries: Option<Boundaries>,
    layouts: Layouts,
    /// Whether an image view can have less usage than its image.
    restricts_views: bool,
    first_family: Option<u32>,
    families: HashMap<vk::Queue, u32>,
    /// The queue of the latest present, or else the first that the program got.
    latest_queue: Option<vk::Queue>,
    swapchains: HashMap<vk::SwapchainKHR, Swapchain>,
    made: u64,
    copies: Copies,
    borrowed: Borrowed,
}

fn unknown_swapchain() -> Error {
    Error::invalid("it names a swapchain that does not exist")
}

/// Every unsafe method needs its arguments to be those of the command that it is named for, as in [`Pass::call`].
impl Present {
    fn swapchain(&mut self, handle: vk::SwapchainKHR) -> Result<&mut Swapchain> {
        self.swapchains.get_mut(&handle).ok_or_else(unknown_swapchain)
    }

    unsafe fn create_swapchains(&mut self, count: u32, infos: u64, handles: u64) -> Result<u64> {
        // SAFETY: both arrays have `count` elements.
        unsafe {
            let infos = raw::slice(infos as *const vk::SwapchainCreateInfoKHR, count);
            for (info, handle) in infos.iter().zip(raw::slice_mut(handles as *const vk::SwapchainKHR, count)) {
                if self.swapchains.len() >= MOST_SWAPCHAINS {
                    return Err(Error::invalid(format_args!("it has over {MOST_SWAPCHAINS} swapchains at once")));
                }
                self.made += 1;
                *handle = vk::SwapchainKHR::from_raw(self.made);
                self.swapchains
                    .insert(*handle, Swapchain::new(&info.image_usage(info.image_usage & !self.unknown_usage))?);
            }
        }
        Ok(SUCCESS)
    }

    fn destroy_swapchain(&mut self, handle: vk::SwapchainKHR, below: &mut Below<'_>) -> Result<()> {
        let Some(swapchain) = self.swapchains.remove(&handle) else { return Ok(()) };
        // The program knows nothing of the copies, and a real swapchain would have waited for its presents.
        // SAFETY: the call takes only the device.
        let idle = unsafe { below.run(Command::DeviceWaitIdle, &slots![below.device()]) };
        let finished = idle.and(self.copies.wait(&self.screen, below));
        let surface = swapchain.manner.surface;
        let has_successor = self.swapchains.values().any(|other| other.manner.surface == surface);
        let output = if has_successor { None } else { self.outputs.remove(&surface) };
        let closed = output.map_or(Ok(()), |output| output.close(&mut self.copies, &self.screen, below));
        // SAFETY: the program and the copies are done with the images.
        unsafe { swapchain.destroy(below.driver()) };
        finished.and(closed)
    }

    unsafe fn get_images(&mut self, args: &Args, below: &mut Below<'_>) -> Result<u64> {
        let swapchain = self.swapchain(vk::SwapchainKHR::from_raw(args[1]))?;
        // SAFETY: the array is null or as long as the count says.
        let images = unsafe { raw::slice_mut(args[3] as *const vk::Image, *pass::pointee(args[2])?) };
        for (index, place) in (0..).zip(images) {
            let image = swapchain.image(index, below.driver())?;
            image.id = below.captured.map(|call| call.id_at(place)).filter(|id| id.is_object()).unwrap_or(image.id);
            *place = image.own;
        }
        Ok(SUCCESS)
    }

    unsafe fn get_queue(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: these are the places of the family and of the output in each of the two commands.
        unsafe {
            let (family, output) = match command {
                Command::GetDeviceQueue => (args[1] as u32, args[3]),
                _ => (pass::pointee::<vk::DeviceQueueInfo2>(args[1])?.queue_family_index, args[2]),
            };
            below.forward_raw(command, args)?;
            let queue = *pass::pointee(output)?;
            if queue != vk::Queue::null() {
                self.families.insert(queue, family);
                self.latest_queue.get_or_insert(queue);
            }
        }
        Ok(SUCCESS)
    }

    fn queue(&self, handle: vk::Queue) -> Result<Queue> {
        let family =
            *self.families.get(&handle).ok_or_else(|| Error::invalid("it ends a frame on an unknown queue"))?;
        let draws =
            self.family_flags.get(family as usize).is_some_and(|flags| flags.contains(vk::QueueFlags::GRAPHICS));
        Ok(Queue { handle, family, draws })
    }

    fn any_queue(&mut self, below: &mut Below<'_>) -> Result<vk::Queue> {
        if let (None, Some(family)) = (self.latest_queue, self.first_family) {
            let mut queue = vk::Queue::null();
            // SAFETY: the device was created with a queue of this family.
            unsafe { below.run(Command::GetDeviceQueue, &slots![below.device(), family, 0, &raw mut queue]) }?;
            self.latest_queue = Some(queue);
        }
        self.latest_queue.ok_or_else(|| Error::invalid("it acquires an image on a device with no queue"))
    }

    unsafe fn acquire(&mut self, info: &vk::AcquireNextImageInfoKHR, index: u64, below: &mut Below<'_>) -> Result<u64> {
        let result = below.captured.map_or(vk::Result::SUCCESS, |call| call.captured_result());
        if !matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR) {
            return Ok(vkreplay_formats::dispatch::returned(result));
        }
        // SAFETY: the output holds the captured index.
        let index = *unsafe { pass::pointee(index) }?;
        // On the queue that presented the image, the signal comes after the copies from it.
        let queue = match self.swapchain(info.swapchain)?.image(index, below.driver())?.presented_on {
            Some(queue) => queue,
            None => self.any_queue(below)?,
        };
        let signals = if info.semaphore.is_null() { &[][..] } else { &[info.semaphore] };
        self.borrowed.note(queue, signals, &[info.fence]);
        Submission { signals, fence: info.fence, ..Submission::default() }.submit(queue, below)?;
        Ok(SUCCESS)
    }

    unsafe fn present(&mut self, args: &Args, below: &mut Below<'_>) -> Result<u64> {
        let handle = vk::Queue::from_raw(args[0]);
        let queue = self.queue(handle)?;
        self.latest_queue = Some(handle);
        // SAFETY: each array is as long as its count says.
        let (mut waits, swapchains, indices, fences) = unsafe {
            let info = pass::pointee::<vk::PresentInfoKHR>(args[1])?;
            let fences = raw::find::<vk::SwapchainPresentFenceInfoEXT>(info.p_next);
            (
                raw::slice(info.p_wait_semaphores, info.wait_semaphore_count),
                raw::slice(info.p_swapchains, info.swapchain_count),
                raw::slice(info.p_image_indices, info.swapchain_count),
                fences.map_or(&[][..], |fences| raw::slice(fences.p_fences, fences.swapchain_count)),
            )
        };
        self.borrowed.note(handle, waits, fences);
        for (swapchain, &index) in swapchains.iter().zip(indices) {
            let swapchain = self.swapchains.get_mut(swapchain).ok_or_else(unknown_swapchain)?;
            let source = swapchain.present(index, handle, below.driver())?;
            let manner = swapchain.manner;
            if self.screen.keeps_pictures() {
                self.copies.read_back(&source, queue, std::mem::take(&mut waits), &self.screen, below)?;
            }
            if self.has_windows {
                let mut frame = Frame { source, manner, queue, waits };
                self.show(&mut frame, below)?;
                waits = frame.waits;
            }
        }
        if !waits.is_empty() {
            Submission { waits, ..Submission::default() }.submit(handle, below)?;
        }
        for &fence in fences.iter().filter(|fence| !fence.is_null()) {
            Submission { fence, ..Submission::default() }.submit(handle, below)?;
        }
        Ok(SUCCESS)
    }

    /// A window that fails is given up, and the replay goes on without it.
    fn show(&mut self, frame: &mut Frame<'_>, below: &mut Below<'_>) -> Result<()> {
        let is_full = self.outputs.len() >= MOST_WINDOWS;
        let output = match self.outputs.entry(frame.manner.surface) {
            Entry::Occupied(entry) => Ok(entry.into_mut()),
            Entry::Vacant(_) if is_full => {
                below.report.warn(format_args!("only {MOST_WINDOWS} of the program's windows are shown"));
                return Ok(());
            }
            Entry::Vacant(entry) => {
                Output::open(frame.source.extent, &self.screen, below).map(|opened| entry.insert(opened))
            }
        };
        let shown = match output {
            Ok(output) => output.show(frame, &mut self.copies, &self.screen, below)?,
            Err(cause) => Err(cause),
        };
        if let Err(cause) = shown {
            warn_of_no_window(&cause, below.report);
            self.has_windows = false;
        }
        Ok(())
    }

    /// An image that is to be bound to a swapchain's memory is made just like the swapchain's own.
    unsafe fn create_image(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the create info's chain is valid and writable.
        unsafe {
            let info = pass::pointee::<vk::ImageCreateInfo>(args[1])?;
            let owner = raw::find::<vk::ImageSwapchainCreateInfoKHR>(info.p_next).map(|link| link.swapchain);
            raw::unlink(&mut info.p_next, |link| link == vk::StructureType::IMAGE_SWAPCHAIN_CREATE_INFO_KHR);
            let Some(owner) = owner.filter(|owner| !owner.is_null()) else {
                return match &mut self.boundaries {
                    Some(boundaries) => boundaries.create_image(args, below),
                    None => below.forward_raw(Command::CreateImage, args),
                };
            };
            *pass::pointee(args[3])? = self.swapchain(owner)?.create_image(below.driver())?;
        }
        Ok(SUCCESS)
    }

    unsafe fn bind_images(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let mut others = 0;
        // SAFETY: the array is as long as its count says, and writable with its chains.
        unsafe {
            let binds = raw::slice_mut(args[2] as *const vk::BindImageMemoryInfo, args[1] as u32);
            for at in 0..binds.len() {
                let bind = &mut binds[at];
                match raw::find::<vk::BindImageMemorySwapchainInfoKHR>(bind.p_next) {
                    Some(link) => {
                        self.swapchain(link.swapchain)?.bind(bind.image, link.image_index, below.driver())?;
                    }
                    None => {
                        binds[others] = *bind;
                        others += 1;
                    }
                }
            }
            args[1] = others as u64;
            if others == 0 { Ok(SUCCESS) } else { below.forward_raw(Command::BindImageMemory2, args) }
        }
    }

    /// A view keeps the usage that the program gave the swapchain, which an imageless framebuffer must match exactly.
    unsafe fn create_view(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the create info's chain is valid and writable, and the new link lasts until the next record.
        unsafe {
            let info = pass::pointee::<vk::ImageViewCreateInfo>(args[1])?;
            let usage = self.swapchains.values().find_map(|swapchain| swapchain.narrower_usage(info.image));
            let usage =
                usage.or_else(|| self.boundaries.as_ref()?.narrower_usage(info.image)).filter(|_| self.restricts_views);
            if let (Some(usage), None) = (usage, raw::find::<vk::ImageViewUsageCreateInfo>(info.p_next)) {
                let link = vk::ImageViewUsageCreateInfo { p_next: info.p_next, usage, ..Default::default() };
                info.p_next = below.arena().copy(&[link]).cast();
            }
            self.forward(Command::CreateImageView, args, below)
        }
    }

    unsafe fn forward(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are the command's.
        unsafe {
            match &mut self.boundaries {
                Some(boundaries) => boundaries.observe(command, args, below),
                None => below.forward_raw(command, args),
            }
        }
    }

    unsafe fn submit(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are the command's.
        let mut shown = unsafe { boundaries::take_from_batches(command, args, self.boundaries.as_mut()) }?;
        shown.retain(|_| self.screen.keeps_pictures());
        // The program may use the images again as soon as its fence is signalled, so that comes after the copies.
        let fence = vk::Fence::from_raw(if shown.is_empty() { 0 } else { std::mem::take(&mut args[3]) });
        let queue = vk::Queue::from_raw(args[0]);
        // SAFETY: they still are.
        pass::check(command, unsafe { below.forward_raw(command, args) }?)?;
        for image in shown {
            match self.boundaries.as_ref().and_then(|boundaries| boundaries.source(image)) {
                Some(source) => self.copies.read_back(&source, self.queue(queue)?, &[], &self.screen, below)?,
                None => below.report.warn("a frame boundary names an image that cannot be copied as a colour picture"),
            }
        }
        if !fence.is_null() {
            Submission { fence, ..Submission::default() }.submit(queue, below)?;
        }
        Ok(SUCCESS)
    }

    /// Whether a call that takes an object of any type is about one that the driver has never seen.
    unsafe fn concerns_stand_in(command: Command, args: &Args) -> Result<bool> {
        // SAFETY: the argument is the command's structure.
        let ty = unsafe {
            match command {
                Command::SetDebugUtilsObjectNameEXT => {
                    pass::pointee::<vk::DebugUtilsObjectNameInfoEXT>(args[1])?.object_type
                }
                Command::SetDebugUtilsObjectTagEXT => {
                    pass::pointee::<vk::DebugUtilsObjectTagInfoEXT>(args[1])?.object_type
                }
                _ => vk::ObjectType::from_raw(args[1] as i32),
            }
        };
        Ok(matches!(ty, vk::ObjectType::SWAPCHAIN_KHR | vk::ObjectType::SURFACE_KHR))
    }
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

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use Command::*;
        // SAFETY: each arm reads the arguments as its command has them.
        unsafe {
            match command {
                GetDeviceQueue | GetDeviceQueue2 => self.get_queue(command, args, below),
                QueueSubmit | QueueSubmit2 | QueueBindSparse => self.submit(command, args, below),
                CreateSwapchainKHR => self.create_swapchains(1, args[1], args[3]),
                CreateSharedSwapchainsKHR => self.create_swapchains(args[1] as u32, args[2], args[4]),
                DestroySwapchainKHR => self.destroy_swapchain(Handle::from_raw(args[1]), below).map(|()| SUCCESS),
                GetSwapchainImagesKHR => self.get_images(args, below),
                AcquireNextImageKHR => {
                    let info = vk::AcquireNextImageInfoKHR::default()
                        .swapchain(Handle::from_raw(args[1]))
                        .semaphore(Handle::from_raw(args[3]))
                        .fence(Handle::from_raw(args[4]));
                    self.acquire(&info, args[5], below)
                }
                AcquireNextImage2KHR => self.acquire(pass::pointee(args[1])?, args[2], below),
                QueuePresentKHR => self.present(args, below),
                RegisterDeviceEventEXT | RegisterDisplayEventEXT => {
                    let happened = vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::SIGNALED);
                    let output = if command == RegisterDeviceEventEXT { args[3] } else { args[4] };
                    *pass::pointee::<vk::Fence>(output)? = below.create(CreateFence, happened)?;
                    Ok(SUCCESS)
                }
                CreateImage => self.create_image(args, below),
                BindImageMemory2 => self.bind_images(args, below),
                DestroyImage => {
                    let may_be_shown =
                        self.boundaries.as_ref().is_some_and(|it| it.source(Handle::from_raw(args[1])).is_some());
                    if may_be_shown
                        || self.swapchains.values_mut().any(|swapchain| swapchain.unbind(Handle::from_raw(args[1])))
                    {
                        self.copies.wait(&self.screen, below)?;
                    }
                    self.forward(command, args, below)
                }
                FreeMemory => {
                    // It may be behind an image that a frame boundary named, and that the program destroys only later.
                    self.copies.wait(&self.screen, below)?;
                    below.forward_raw(command, args)
                }
                DestroySemaphore | DestroyFence => match self.borrowed.destroy_later((command, args[1]), below)? {
                    true => Ok(SUCCESS),
                    false => below.forward_raw(command, args),
                },
                CreateImageView => self.create_view(args, below),
                SetDebugUtilsObjectNameEXT | SetDebugUtilsObjectTagEXT | SetPrivateData => {
                    if Self::concerns_stand_in(command, args)? { Ok(SUCCESS) } else { below.forward_raw(command, args) }
                }
                _ if is_for_the_window_system(command) => Ok(SUCCESS),
                _ => {
                    self.layouts.replace(command, args);
                    self.forward(command, args, below)
                }
            }
        }
    }

    unsafe fn implied_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the arguments are the command's.
        unsafe {
            match command {
                Command::GetSwapchainImagesKHR => self.get_images(args, below).map(drop),
                _ => below.implied_raw(command, args),
            }
        }
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.borrowed.destroy_finished(below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let returned = self.borrowed.destroy_all(below);
        let left: Vec<_> = self.swapchains.keys().copied().collect();
        let destroyed = left.into_iter().try_for_each(|swapchain| self.destroy_swapchain(swapchain, below));
        returned.and(destroyed).and(std::mem::take(&mut self.copies).destroy(&self.screen, below))
    }
}
