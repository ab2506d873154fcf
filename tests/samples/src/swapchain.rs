//! A window with a FIFO swapchain.

use crate::window::Window;
use crate::{Failure, Gpu, Image, ImageUsage, Outcome, PATIENCE, require};
use ash::{khr, vk};
use std::time::{Duration, Instant};

pub(crate) struct Swapchain<'a> {
    gpu: &'a Gpu,
    window: Option<Window>,
    functions: khr::swapchain::Device,
    surface: vk::SurfaceKHR,
    raw: vk::SwapchainKHR,
    pub acquired: vk::Semaphore,
    /// Each image, with the semaphore that its presentation waits for.
    pub images: Vec<(Image, vk::Semaphore)>,
}

impl<'a> Swapchain<'a> {
    pub fn new(gpu: &'a Gpu, width: u32, height: u32) -> Outcome<Self> {
        let window = Window::open(width, height)?;
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(window.connection).window(window.id);
        let surface =
            gpu.own(raw!(khr::xcb_surface::Instance::new(&gpu.entry, &gpu.instance).create_xcb_surface(&info, None)));
        let functions = gpu.extension(khr::swapchain::Device::new);
        let (window, acquired) = (Some(window), gpu.semaphore());
        let mut swapchain =
            Self { gpu, window, functions, surface, raw: Default::default(), acquired, images: Vec::new() };
        swapchain.create(width, height)?;
        Ok(swapchain)
    }

    pub fn resize(&mut self, width: u32, height: u32) -> Outcome {
        self.gpu.wait_idle();
        self.window.iter().for_each(|window| window.resize(width, height));
        self.create(width, height)
    }

    fn create(&mut self, width: u32, height: u32) -> Outcome {
        let (gpu, surface) = (self.gpu, self.surface);
        let surfaces = khr::surface::Instance::new(&gpu.entry, &gpu.instance);
        let presents = raw!(surfaces.get_physical_device_surface_support(gpu.physical, gpu.queues[0].family, surface));
        require(presents == Ok(true), "presentation from the graphics queue")?;
        let formats =
            raw!(surfaces.get_physical_device_surface_formats(gpu.physical, surface)).expect("listing formats");
        let format = formats.iter().find(|offered| offered.format == vk::Format::B8G8R8A8_UNORM);
        let format = format.ok_or(Failure::Lacks("a B8G8R8A8_UNORM surface".into()))?;
        let can =
            raw!(surfaces.get_physical_device_surface_capabilities(gpu.physical, surface)).expect("asking the surface");
        require(can.supported_usage_flags.contains(ImageUsage::TRANSFER_DST), "copies to swapchain images")?;
        let extent = vk::Extent2D { width, height };
        let info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface)
            // One more than the least lets a sample hold two images at once.
            .min_image_count(can.min_image_count + u32::from(can.max_image_count != can.min_image_count))
            .image_format(format.format)
            .image_color_space(format.color_space)
            .image_extent(extent)
            .image_array_layers(1)
            .image_usage(ImageUsage::TRANSFER_DST)
            .pre_transform(can.current_transform)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(vk::PresentModeKHR::FIFO)
            .old_swapchain(self.raw);
        self.raw = gpu.own(raw!(self.functions.create_swapchain(&info, None)));
        if info.old_swapchain != vk::SwapchainKHR::null() {
            gpu.destroy(info.old_swapchain);
        }
        let images = raw!(self.functions.get_swapchain_images(self.raw)).expect("listing swapchain images");
        let described = |raw| (Image { raw, format: format.format, extent: extent.into() }, gpu.semaphore());
        self.images = images.into_iter().map(described).collect();
        Ok(())
    }

    pub fn acquire(&self) -> u32 {
        let timeout = PATIENCE.as_nanos() as u64;
        raw!(self.functions.acquire_next_image(self.raw, timeout, self.acquired, vk::Fence::null()))
            .expect("acquiring")
            .0
    }

    pub fn present(&self, index: u32) {
        let (waits, swapchains, indices) = ([self.images[index as usize].1], [self.raw], [index]);
        let info =
            vk::PresentInfoKHR::default().wait_semaphores(&waits).swapchains(&swapchains).image_indices(&indices);
        let queue = self.gpu.queues[0].raw.lock().unwrap();
        raw!(self.functions.queue_present(*queue, &info)).expect("presenting");
    }

    /// Waits until the window shows `picture`, since drivers drop queued frames with their swapchain.
    /// Some X servers never tell, so after a while it is taken on trust.
    pub fn wait_until_shown(&self, picture: &[u32]) {
        let (Some(window), Some((image, _))) = (&self.window, self.images.first()) else { return };
        let colour = |pixel: &u32| pixel & 0xff_ffff;
        let shown =
            || window.pixels(image.extent.width, image.extent.height).iter().map(colour).eq(picture.iter().map(colour));
        let start = Instant::now();
        while !shown() && start.elapsed() < Duration::from_secs(5) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Swapchain<'_> {
    fn drop(&mut self) {
        if self.gpu.is_abandoned() {
            // The live swapchain still uses the connection.
            std::mem::forget(self.window.take());
            return;
        }
        self.gpu.wait_idle();
        if self.raw != vk::SwapchainKHR::null() {
            self.gpu.destroy(self.raw);
        }
        self.gpu.destroy(self.surface);
    }
}
