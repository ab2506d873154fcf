//! The rarer ways to present. Each frame is one flat colour, drawn by a render pass.

use super::Sample;
use crate::window::Window;
use crate::{Gpu, Image, ImageUsage, Layout, Memory, Need, Outcome, PATIENCE, Screen, Submit, feature, hash, need};
use ash::{ext, khr, vk};

const SRGB: vk::Format = vk::Format::B8G8R8A8_SRGB;
const PLAIN: vk::Format = vk::Format::B8G8R8A8_UNORM;
const USAGE: ImageUsage = ImageUsage::COLOR_ATTACHMENT;

/// These samples make their swapchains themselves, so the screen must not.
const OWN_WINDOWS: Need = Need {
    instance_extensions: &[khr::surface::NAME, khr::xcb_surface::NAME],
    windowless: true,
    ..Need::new(
        2,
        &[khr::swapchain::NAME],
        &[feature!(PhysicalDeviceImagelessFramebufferFeatures.imageless_framebuffer)],
    )
};
const NEWER: Need = Need {
    instance_extensions: &[khr::get_surface_capabilities2::NAME, ext::surface_maintenance1::NAME],
    ..Need::new(
        2,
        &[ext::swapchain_maintenance1::NAME, khr::swapchain_mutable_format::NAME],
        &[feature!(PhysicalDeviceSwapchainMaintenance1FeaturesEXT.swapchain_maintenance1)],
    )
};
const BOUNDARY: Need = Need {
    windowless: true,
    ..Need::new(
        2,
        &[ext::frame_boundary::NAME],
        &[
            feature!(PhysicalDeviceFrameBoundaryFeaturesEXT.frame_boundary),
            feature!(PhysicalDeviceImagelessFramebufferFeatures.imageless_framebuffer),
        ],
    )
};

/// They do not show their frames through the screen, so the tests that run every sample leave them out.
pub const SAMPLES: &[Sample] = &[
    Sample { heavy: true, ..Sample::new("two-swapchains", &[OWN_WINDOWS], two_swapchains) },
    Sample {
        heavy: true,
        ..Sample::new("swapchain-maintenance", &[OWN_WINDOWS, NEWER, need::DEBUG_NAMES], maintenance)
    },
    Sample { heavy: true, ..Sample::new("swapchain-memory", &[OWN_WINDOWS], bound_images) },
    Sample { heavy: true, ..Sample::new("drawn-frame-boundary", &[BOUNDARY], drawn_boundary) },
    Sample { heavy: true, ..Sample::new("acquire-abandoned", &[OWN_WINDOWS, NEWER], abandoned) },
    Sample { heavy: true, ..Sample::new("freed-after-boundary", &[BOUNDARY], freed_after_boundary) },
];

/// A render pass that clears, with an imageless framebuffer, which must match its images' flags and usage exactly.
struct Painter {
    pass: vk::RenderPass,
    framebuffer: vk::Framebuffer,
    side: u32,
}

impl Painter {
    fn new(gpu: &Gpu, side: u32, flags: vk::ImageCreateFlags, formats: &[vk::Format], leaves: Layout) -> Self {
        let attachments = [vk::AttachmentDescription::default()
            .format(PLAIN)
            .samples(vk::SampleCountFlags::TYPE_1)
            .load_op(vk::AttachmentLoadOp::CLEAR)
            .final_layout(leaves)];
        let colours = [vk::AttachmentReference { attachment: 0, layout: Layout::COLOR_ATTACHMENT_OPTIMAL }];
        let subpasses = [vk::SubpassDescription::default().color_attachments(&colours)];
        let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
        let pass = gpu.own(raw!(gpu.device.create_render_pass(&info, None)));
        let image = vk::FramebufferAttachmentImageInfo::default().flags(flags).usage(USAGE).view_formats(formats);
        let images = [image.width(side).height(side).layer_count(1)];
        let mut images = vk::FramebufferAttachmentsCreateInfo::default().attachment_image_infos(&images);
        let info = vk::FramebufferCreateInfo::default().flags(vk::FramebufferCreateFlags::IMAGELESS).render_pass(pass);
        let info = info.attachment_count(1).width(side).height(side).layers(1).push_next(&mut images);
        Self { pass, framebuffer: gpu.own(raw!(gpu.device.create_framebuffer(&info, None))), side }
    }

    /// The red, green and blue are the three lowest bytes of `colour`.
    fn paint(&self, gpu: &Gpu, raw: vk::Image, colour: u32, submit: Submit) {
        let extent = vk::Extent2D { width: self.side, height: self.side };
        let views = [gpu.view(&Image { raw, format: PLAIN, extent: extent.into() })];
        let mut attachments = vk::RenderPassAttachmentBeginInfo::default().attachments(&views);
        let float32 = (colour | 0xff << 24).to_le_bytes().map(|byte| f32::from(byte) / 255.0);
        let clear = [vk::ClearValue { color: vk::ClearColorValue { float32 } }];
        let begin = vk::RenderPassBeginInfo::default().render_pass(self.pass).framebuffer(self.framebuffer);
        let begin = begin.render_area(extent.into()).clear_values(&clear).push_next(&mut attachments);
        gpu.run_with(submit, |commands| {
            raw!(gpu.device.cmd_begin_render_pass(commands.raw, &begin, vk::SubpassContents::INLINE));
            raw!(gpu.device.cmd_end_render_pass(commands.raw));
        });
        gpu.destroy(views[0]);
    }
}

struct Pane<'a> {
    gpu: &'a Gpu,
    window: Window,
    functions: khr::swapchain::Device,
    surface: vk::SurfaceKHR,
    swapchain: vk::SwapchainKHR,
    images: Vec<vk::Image>,
    painter: Painter,
    acquired: vk::Fence,
}

impl<'a> Pane<'a> {
    fn new(gpu: &'a Gpu, side: u32, mutable: bool) -> Outcome<Self> {
        let (window, functions) = (Window::open(side, side)?, gpu.extension(khr::swapchain::Device::new));
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(window.connection).window(window.id);
        let surface =
            gpu.own(raw!(khr::xcb_surface::Instance::new(&gpu.entry, &gpu.instance).create_xcb_surface(&info, None)));
        let formats: &[_] = if mutable { &[SRGB, PLAIN] } else { &[PLAIN] };
        let mut list = vk::ImageFormatListCreateInfo::default().view_formats(formats);
        let info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface)
            .min_image_count(4)
            .image_format(formats[0])
            .image_extent(vk::Extent2D { width: side, height: side })
            .image_array_layers(1)
            .image_usage(USAGE)
            .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(vk::PresentModeKHR::FIFO);
        let (info, flags) = match mutable {
            true => (
                info.flags(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT).push_next(&mut list),
                vk::ImageCreateFlags::MUTABLE_FORMAT | vk::ImageCreateFlags::EXTENDED_USAGE,
            ),
            false => (info, vk::ImageCreateFlags::empty()),
        };
        let swapchain = gpu.own(raw!(functions.create_swapchain(&info, None)));
        let images = raw!(functions.get_swapchain_images(swapchain)).expect("listing swapchain images");
        let painter = Painter::new(gpu, side, flags, formats, Layout::PRESENT_SRC_KHR);
        Ok(Self { gpu, window, functions, surface, swapchain, images, painter, acquired: gpu.fence(false) })
    }

    fn acquire(&self) -> u32 {
        let info = vk::AcquireNextImageInfoKHR::default().swapchain(self.swapchain).fence(self.acquired).device_mask(1);
        let index =
            raw!(self.functions.acquire_next_image2(&info.timeout(PATIENCE.as_nanos() as u64))).expect("acquiring").0;
        self.gpu.finish(self.acquired);
        index
    }

    fn paint(&self, colour: u32, signal: Option<vk::Semaphore>) -> u32 {
        let (index, signal) = (self.acquire(), signal.map(|semaphore| (semaphore, 0)));
        self.painter.paint(self.gpu, self.images[index as usize], colour, Submit { signal, ..Submit::default() });
        index
    }

    fn present(&self, info: &vk::PresentInfoKHR) {
        raw!(self.functions.queue_present(*self.gpu.queues[0].raw.lock().unwrap(), info)).expect("presenting");
    }

    fn wait_until_shown(&self, colour: u32) {
        crate::poll(|| self.window.pixels(1, 1).first().is_none_or(|pixel| pixel << 8 == colour.swap_bytes() & !0xff));
    }
}

impl Drop for Pane<'_> {
    fn drop(&mut self) {
        self.gpu.wait_idle();
        self.gpu.destroy(self.swapchain);
        self.gpu.destroy(self.surface);
    }
}

/// Each present shows a picture in both of two windows.
fn two_swapchains(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let panes = [Pane::new(gpu, 48, false)?, Pane::new(gpu, 32, false)?];
    for frame in screen.frames() {
        let (drawn, colours) = ([gpu.semaphore(), gpu.semaphore()], [hash(frame), hash(!frame)]);
        let indices = [0, 1].map(|at| panes[at].paint(colours[at], Some(drawn[at])));
        let swapchains = panes.each_ref().map(|pane| pane.swapchain);
        panes[0].present(
            &vk::PresentInfoKHR::default().wait_semaphores(&drawn).swapchains(&swapchains).image_indices(&indices),
        );
        panes.iter().zip(colours).for_each(|(pane, colour)| pane.wait_until_shown(colour));
    }
    Ok(())
}

/// A named swapchain of mutable format, images that are given back unshown, and a fence for each present.
fn maintenance(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (pane, drawn, presented) = (Pane::new(gpu, 40, true)?, [gpu.semaphore()], [gpu.fence(false)]);
    gpu.name(pane.swapchain, "the swapchain");
    for frame in screen.frames() {
        let unshown = [pane.acquire()];
        let info = vk::ReleaseSwapchainImagesInfoEXT::default().swapchain(pane.swapchain).image_indices(&unshown);
        raw!(gpu.extension(ext::swapchain_maintenance1::Device::new).release_swapchain_images(&info))
            .expect("releasing");
        let (indices, swapchains) = ([pane.paint(hash(frame), Some(drawn[0]))], [pane.swapchain]);
        let mut fences = vk::SwapchainPresentFenceInfoEXT::default().fences(&presented);
        let info =
            vk::PresentInfoKHR::default().wait_semaphores(&drawn).swapchains(&swapchains).image_indices(&indices);
        pane.present(&info.push_next(&mut fences));
        gpu.finish(presented[0]);
        pane.wait_until_shown(hash(frame));
    }
    Ok(())
}

/// Draws through images of its own that are bound to the swapchain's memory.
fn bound_images(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut pane = Pane::new(gpu, 40, false)?;
    for (index, place) in (0..).zip(&mut pane.images) {
        let mut owner = vk::ImageSwapchainCreateInfoKHR::default().swapchain(pane.swapchain);
        *place = gpu
            .own(raw!(gpu.device.create_image(&Image::info(40, 40, USAGE).format(PLAIN).push_next(&mut owner), None)));
        let mut memory = vk::BindImageMemorySwapchainInfoKHR::default().swapchain(pane.swapchain).image_index(index);
        let bind = vk::BindImageMemoryInfo::default().image(*place).push_next(&mut memory);
        raw!(gpu.device.bind_image_memory2(&[bind])).expect("binding");
    }
    for frame in screen.frames() {
        let (indices, swapchains) = ([pane.paint(hash(frame), None)], [pane.swapchain]);
        pane.present(&vk::PresentInfoKHR::default().swapchains(&swapchains).image_indices(&indices));
        pane.wait_until_shown(hash(frame));
    }
    gpu.wait_idle();
    pane.images.iter().for_each(|image| gpu.destroy(*image));
    Ok(())
}

/// Frame N is the colour (N, 2N, 3N), in an image that the program never copies from.
fn drawn_boundary(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let images = [gpu.image(Image::info(24, 24, USAGE).format(PLAIN)).raw];
    let painter = Painter::new(gpu, 24, Default::default(), &[PLAIN], Layout::COLOR_ATTACHMENT_OPTIMAL);
    for frame in screen.frames() {
        painter.paint(gpu, images[0], frame * 0x03_0201, Submit::default());
        let mut boundary = vk::FrameBoundaryEXT::default().flags(vk::FrameBoundaryFlagsEXT::FRAME_END).images(&images);
        let info = vk::SubmitInfo::default().push_next(&mut boundary);
        raw!(gpu.device.queue_submit(*gpu.queues[0].raw.lock().unwrap(), &[info], vk::Fence::null()))
            .expect("submitting");
    }
    Ok(())
}

/// After each frame it acquires ahead of time, as DXVK does, and then destroys what that signals with no wait. The
/// semaphore of a present goes as soon as the picture is on screen.
fn abandoned(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let pane = Pane::new(gpu, 40, false)?;
    for frame in screen.frames() {
        let drawn = [gpu.semaphore()];
        let (indices, swapchains) = ([pane.paint(hash(frame), Some(drawn[0]))], [pane.swapchain]);
        pane.present(
            &vk::PresentInfoKHR::default().wait_semaphores(&drawn).swapchains(&swapchains).image_indices(&indices),
        );
        pane.wait_until_shown(hash(frame));
        gpu.destroy(drawn[0]);

        let (semaphore, fence) = (gpu.semaphore(), gpu.fence(false));
        let ahead =
            raw!(pane.functions.acquire_next_image(pane.swapchain, PATIENCE.as_nanos() as u64, semaphore, fence));
        let unshown = [ahead.expect("acquiring").0];
        let info = vk::ReleaseSwapchainImagesInfoEXT::default().swapchain(pane.swapchain).image_indices(&unshown);
        raw!(gpu.extension(ext::swapchain_maintenance1::Device::new).release_swapchain_images(&info))
            .expect("releasing");
        gpu.destroy(semaphore);
        gpu.destroy(fence);
    }
    Ok(())
}

/// Each frame has an image of its own, whose memory is freed as soon as the frame has ended.
fn freed_after_boundary(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let painter = Painter::new(gpu, 24, Default::default(), &[PLAIN], Layout::COLOR_ATTACHMENT_OPTIMAL);
    for frame in screen.frames() {
        let (image, needs) = gpu.unbound_image(Image::info(24, 24, USAGE).format(PLAIN));
        let (images, memory) = ([image.raw], gpu.allocate(needs, Memory::Device));
        gpu.bind_image(&image, memory, 0);
        painter.paint(gpu, image.raw, frame * 0x03_0201, Submit::default());
        let mut boundary = vk::FrameBoundaryEXT::default().flags(vk::FrameBoundaryFlagsEXT::FRAME_END).images(&images);
        let info = vk::SubmitInfo::default().push_next(&mut boundary);
        raw!(gpu.device.queue_submit(*gpu.queues[0].raw.lock().unwrap(), &[info], vk::Fence::null()))
            .expect("submitting");
        gpu.destroy(memory);
        gpu.destroy(image.raw);
    }
    Ok(())
}
