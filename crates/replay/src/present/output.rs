//! Shows the frames of one captured surface in a window.

use ash::khr;
use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Command;

use super::Screen;
use super::chain::{self, Chain, Manner, Offer};
use super::copies::{self, COLOUR, Copies, Job, Queue, Source, Submission};
use super::window::Window;
use crate::driver;
use crate::error::result_name;
use crate::pass::{self, Below};
use crate::{Cause, Result, slots};

/// How often a frame is tried again because the window changed under it.
const ATTEMPTS: usize = 8;
const ACQUIRE_MILLISECONDS: u64 = 30_000;

pub struct Output {
    window: Box<dyn Window>,
    functions: khr::surface::Instance,
    surface: vk::SurfaceKHR,
    chain: Option<Chain>,
    /// What the chain was made for: the frames' format, size and manner, and the window's size.
    made_for: Option<(vk::Format, vk::Extent2D, Manner, vk::Extent2D)>,
}

/// A frame to show, and what it takes.
pub struct Frame<'a> {
    pub source: Source,
    pub manner: Manner,
    pub queue: Queue,
    /// Emptied by the submission that waits for them.
    pub waits: &'a [vk::Semaphore],
}

impl Output {
    /// The error says why there is none.
    pub fn open(size: vk::Extent2D, screen: &Screen, below: &Below<'_>) -> Result<Self, String> {
        let physical = &below.driver().physical;
        let mut window = screen.lend_window(size, |system| physical.instance.has(system.extension()))?;
        let functions =
            khr::surface::Instance::new(driver::loader().map_err(|error| error.to_string())?, &physical.instance.api);
        // SAFETY: the instance has the window's extension, and the output keeps the window for as long as the surface.
        unsafe {
            let surface = window.create_surface(&physical.instance).map_err(result_name)?;
            let presents =
                |family| functions.get_physical_device_surface_support(physical.handle, family, surface) == Ok(true);
            // A window that is gone is no fault of the device's: the first frame will find it closed.
            if (0..physical.queue_families.len() as u32).filter(|family| presents(*family)).count() == 0
                && window.is_open()
            {
                functions.destroy_surface(surface, None);
                return Err(format!("{} cannot present to this display", physical.name()));
            }
            Ok(Self { window, functions, surface, chain: None, made_for: None })
        }
    }

    /// Shows a frame, unless the window is closed or has no area. The inner error says why it can show no more.
    pub fn show(
        &mut self,
        frame: &mut Frame<'_>,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<Result<(), String>> {
        use vk::Result as Code;
        for _ in 0..ATTEMPTS {
            let outcome = if self.window.is_open() {
                self.attempt(frame, copies, screen, below)
            } else {
                Ok(Code::ERROR_SURFACE_LOST_KHR)
            };
            let code = outcome.or_else(|error| match error.cause() {
                Cause::Driver(Command::CreateSwapchainKHR, code) => Ok(*code),
                _ => Err(error),
            })?;
            match code {
                Code::SUCCESS | Code::SUBOPTIMAL_KHR => break,
                Code::ERROR_DEVICE_LOST => {
                    pass::check(Command::QueuePresentKHR, vkreplay_formats::dispatch::returned(code))?
                }
                _ if !self.is_still_open() => {
                    screen.close();
                    break;
                }
                Code::ERROR_OUT_OF_DATE_KHR => self.drop_chain(false, copies, screen, below)?,
                _ => return Ok(Err(format!("presenting failed with {}", result_name(code)))),
            }
        }
        Ok(Ok(()))
    }

    fn is_still_open(&mut self) -> bool {
        self.window.synchronise();
        self.window.is_open()
    }

    fn attempt(
        &mut self,
        frame: &mut Frame<'_>,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<vk::Result> {
        let Source { format, extent, .. } = frame.source;
        if self.chain.is_none() || self.made_for != Some((format, extent, frame.manner, self.window.size())) {
            self.drop_chain(true, copies, screen, below)?;
            self.window.resize(extent);
            self.made_for = Some((format, extent, frame.manner, self.window.size()));
            match self.offer(below).map(|offer| offer.choose(&frame.source, frame.manner, self.window.size())) {
                Ok(info) => self.chain = info.map(|info| Chain::new(info.surface(self.surface), below)).transpose()?,
                Err(code) => return Ok(code),
            }
        }
        let Some(chain) = &mut self.chain else { return Ok(vk::Result::SUCCESS) };
        let filter = match chain.extent == extent && chain::have_same_bits(format, chain.format) {
            true => None,
            false => chain::blit_filter(&below.driver().physical, format, chain.format).filter(|_| frame.queue.draws),
        };
        if filter.is_none() && !chain::have_same_bits(format, chain.format) {
            return Ok(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
        }
        let index = match chain.acquire(ACQUIRE_MILLISECONDS, below)? {
            Ok(index) => index,
            Err(code) => return Ok(code),
        };
        let (image, drawn) = chain.images[index as usize];
        let job = copies.begin(frame.queue.family, screen, below)?;
        draw(job, &frame.source, (image, chain.extent), filter, below)?;
        let with = Submission { waits: std::mem::take(&mut frame.waits), signals: &[drawn], ..Submission::default() };
        job.submit(frame.queue, with, below)?;
        chain.present(index, frame.queue.handle, below)
    }

    fn offer(&self, below: &Below<'_>) -> Result<Offer, vk::Result> {
        let (functions, physical) = (&self.functions, below.driver().physical.handle);
        // SAFETY: the surface is live, and the device can present to it.
        unsafe {
            Ok(Offer {
                capabilities: functions.get_physical_device_surface_capabilities(physical, self.surface)?,
                formats: functions.get_physical_device_surface_formats(physical, self.surface)?,
                modes: functions.get_physical_device_surface_present_modes(physical, self.surface)?,
            })
        }
    }

    fn drop_chain(&mut self, drain: bool, copies: &mut Copies, screen: &Screen, below: &mut Below<'_>) -> Result<()> {
        let Some(chain) = self.chain.take() else { return Ok(()) };
        let system_copies = self.window.copies_frames(below.driver().physical.properties.device_type);
        let copied = copies.wait(screen, below);
        let destroyed = chain.destroy((drain && self.window.is_open()).then_some(system_copies), below);
        self.window.synchronise();
        copied.and(destroyed)
    }

    /// Shows what is left to show, and gives the window back for another surface or the next loop.
    pub fn close(mut self, copies: &mut Copies, screen: &Screen, below: &mut Below<'_>) -> Result<()> {
        let dropped = self.drop_chain(true, copies, screen, below);
        // SAFETY: its swapchain is gone.
        unsafe { self.functions.destroy_surface(self.surface, None) };
        screen.take_back(self.window);
        dropped
    }
}

/// The largest box of the source's shape in the middle of the target.
fn fitted(source: vk::Extent2D, target: vk::Extent2D) -> [vk::Offset3D; 2] {
    let scale = (target.width as f64 / source.width as f64).min(target.height as f64 / source.height as f64);
    let span = |from: u32, to: u32| {
        let length = ((from as f64 * scale).round() as i32).clamp(1, to as i32);
        ((to as i32 - length) / 2, length)
    };
    let ((x, width), (y, height)) = (span(source.width, target.width), span(source.height, target.height));
    [vk::Offset3D { x, y, z: 0 }, vk::Offset3D { x: x + width, y: y + height, z: 1 }]
}

/// Records the source into a swapchain's image: scaled to fit if there is a filter, and else bit for bit.
fn draw(
    job: &Job,
    source: &Source,
    (image, extent): (vk::Image, vk::Extent2D),
    filter: Option<vk::Filter>,
    below: &mut Below<'_>,
) -> Result<()> {
    let (transfer, target) =
        ((Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE), Layout::TRANSFER_DST_OPTIMAL);
    job.barrier(transfer, Some((image, [Layout::UNDEFINED, target])), below)?;
    let images = slots![job.commands, source.image, source.layout.as_raw(), image, target.as_raw(), 1];
    // SAFETY: the command buffer is recording, and each region is inside both images.
    unsafe {
        if extent != source.extent {
            let (mut black, mut range) = (vk::ClearColorValue { float32: [0.0, 0.0, 0.0, 1.0] }, copies::whole());
            let args = slots![job.commands, image, target.as_raw(), &raw mut black, 1, &raw mut range];
            below.run(Command::CmdClearColorImage, &args)?;
            job.barrier(transfer, None, below)?;
        }
        if let Some(filter) = filter {
            let mut region = vk::ImageBlit {
                src_subresource: COLOUR,
                src_offsets: fitted(source.extent, source.extent),
                dst_subresource: COLOUR,
                dst_offsets: fitted(source.extent, extent),
            };
            below.run(Command::CmdBlitImage, &[&images[..], &slots![&raw mut region, filter.as_raw()]].concat())?;
        } else {
            let (width, height) = (extent.width.min(source.extent.width), extent.height.min(source.extent.height));
            let shared = vk::Extent3D { width, height, depth: 1 };
            let mut region = vk::ImageCopy::default().src_subresource(COLOUR).dst_subresource(COLOUR).extent(shared);
            below.run(Command::CmdCopyImage, &[&images[..], &slots![&raw mut region]].concat())?;
        }
    }
    job.barrier((Stage::ALL_COMMANDS, Access::empty()), Some((image, [target, Layout::PRESENT_SRC_KHR])), below)
}
