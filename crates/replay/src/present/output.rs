//! Shows the frames of each captured surface in a window.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Command;

use super::copies::{self, COLOUR, Copies, Job, Source, Submission};
use super::queues::Queue;
use super::screen::Screen;
use super::window::Window;
use super::window_swapchain::{
    Presentation, SurfaceSupport, WindowSwapchain, blit_filter, have_same_bits, window_error,
};
use crate::driver::Driver;
use crate::error::result_name;
use crate::pass::{Below, Outgoing};
use crate::workarounds::Workaround;
use crate::{Cause, Report, Result};

const MOST_WINDOWS: usize = 16;
/// How often a frame is tried again because the window changed under it.
const ATTEMPTS: usize = 8;
const ACQUIRE_MILLISECONDS: u64 = 30_000;

/// A frame to show, and what it takes.
pub struct Frame<'a> {
    pub source: Source,
    pub presentation: Presentation,
    pub queue: Queue,
    /// Emptied by the submission that waits for them.
    pub waits: &'a [vk::Semaphore],
}

pub fn warn_of_no_window(cause: &str, report: &mut Report) {
    report.warn(format_args!("the frames are not shown, as {cause}; --headless replays without a window"));
}

/// The windows of one device.
pub struct Outputs {
    enabled: bool,
    /// By the captured surface.
    open: HashMap<vk::SurfaceKHR, Output>,
}

impl Outputs {
    pub fn new(enabled: bool) -> Self {
        Self { enabled, open: HashMap::new() }
    }

    /// A window that fails is given up, and the replay goes on without any.
    pub fn show(
        &mut self,
        frame: &mut Frame<'_>,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<()> {
        if !self.enabled {
            return Ok(());
        }
        let is_full = self.open.len() >= MOST_WINDOWS;
        let output = match self.open.entry(frame.presentation.surface) {
            Entry::Occupied(entry) => Ok(entry.into_mut()),
            Entry::Vacant(_) if is_full => {
                below.report.warn(format_args!("only {MOST_WINDOWS} of the program's windows are shown"));
                return Ok(());
            }
            Entry::Vacant(entry) => {
                Output::open(frame.source.extent, screen, below.driver()).map(|opened| entry.insert(opened))
            }
        };
        let shown = match output {
            Ok(output) => output.show(frame, copies, screen, below)?,
            Err(cause) => Err(cause),
        };
        if let Err(cause) = shown {
            warn_of_no_window(&cause, below.report);
            self.enabled = false;
        }
        Ok(())
    }

    /// Shows what is left to show of a captured surface, and gives its window back for another or for the next loop.
    pub fn close(
        &mut self,
        surface: vk::SurfaceKHR,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(mut output) = self.open.remove(&surface) else { return Ok(()) };
        let destroyed = output.destroy_swapchain(true, copies, screen, below);
        let driver = below.driver();
        let released = driver.destroy_surface_khr(driver.physical.instance.api.handle(), output.surface);
        screen.take_back(output.window);
        destroyed.and(released)
    }
}

struct Output {
    window: Box<dyn Window>,
    surface: vk::SurfaceKHR,
    swapchain: Option<WindowSwapchain>,
    /// What the swapchain was made for: the frames' format, size and presentation, and the window's size.
    made_for: Option<(vk::Format, vk::Extent2D, Presentation, vk::Extent2D)>,
}

impl Output {
    /// The error says why there is none.
    fn open(size: vk::Extent2D, screen: &Screen, driver: &Driver) -> Result<Self, String> {
        let physical = &driver.physical;
        let mut window = screen.lend_window(size, |system| physical.instance.has(system.extension()))?;
        let surface = window.create_surface(driver).map_err(|error| error.to_string())?;
        let presents = |family| {
            matches!(driver.get_physical_device_surface_support_khr(physical.handle, family, surface), Ok(vk::TRUE))
        };
        let enough = if Workaround::AskEveryFamilyForSurfaceSupport.applies_everywhere() { usize::MAX } else { 1 };
        let families =
            (0..physical.queue_families.len() as u32).filter(|family| presents(*family)).take(enough).count();
        // A window that is gone is no fault of the device's: the first frame will find it closed.
        if families == 0 && window.is_open() {
            driver.destroy_surface_khr(physical.instance.api.handle(), surface).map_err(|error| error.to_string())?;
            return Err(format!("{} cannot present to this display", physical.name()));
        }
        Ok(Self { window, surface, swapchain: None, made_for: None })
    }

    /// Shows a frame, unless the window is closed or has no area. The inner error says why it can show no more.
    fn show(
        &mut self,
        frame: &mut Frame<'_>,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<Result<(), String>> {
        for _ in 0..ATTEMPTS {
            if !self.window.is_open() {
                screen.close();
                break;
            }
            let Err(error) = self.attempt(frame, copies, screen, below) else { break };
            match window_error(&error) {
                None | Some(vk::Result::ERROR_DEVICE_LOST) => return Err(error),
                Some(_) if !self.is_still_open() => {
                    screen.close();
                    break;
                }
                Some(vk::Result::ERROR_OUT_OF_DATE_KHR) => self.destroy_swapchain(false, copies, screen, below)?,
                Some(code) => return Ok(Err(format!("presenting failed with {}", result_name(code)))),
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
    ) -> Result<()> {
        let Source { format, extent, .. } = frame.source;
        if self.swapchain.is_none() || self.made_for != Some((format, extent, frame.presentation, self.window.size())) {
            self.destroy_swapchain(true, copies, screen, below)?;
            self.window.resize(extent);
            self.made_for = Some((format, extent, frame.presentation, self.window.size()));
            let support = SurfaceSupport::of(self.surface, below.driver())?;
            let info = support.choose(&frame.source, frame.presentation, self.window.size());
            self.swapchain = info.map(|info| WindowSwapchain::new(&info.surface(self.surface), below)).transpose()?;
        }
        let Some(swapchain) = &mut self.swapchain else { return Ok(()) };
        let can_copy = have_same_bits(format, swapchain.format);
        let filter = match can_copy && swapchain.extent == extent {
            true => None,
            false => blit_filter(below.driver(), format, swapchain.format)?.filter(|_| frame.queue.draws),
        };
        if filter.is_none() && !can_copy {
            return Err(Cause::Driver(Command::QueuePresentKHR, vk::Result::ERROR_FORMAT_NOT_SUPPORTED).into());
        }
        let index = swapchain.acquire(ACQUIRE_MILLISECONDS, below)?;
        let (image, drawn) = swapchain.images[index as usize];
        let job = copies.begin(frame.queue.family, screen, below)?;
        draw(job, &frame.source, (image, swapchain.extent), filter, below)?;
        let with = Submission { waits: std::mem::take(&mut frame.waits), signals: &[drawn], ..Submission::default() };
        job.submit(frame.queue, with, below)?;
        swapchain.present(index, frame.queue.handle, below)
    }

    /// With `drain`, every frame is shown first.
    fn destroy_swapchain(
        &mut self,
        drain: bool,
        copies: &mut Copies,
        screen: &Screen,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(swapchain) = self.swapchain.take() else { return Ok(()) };
        let mut outcome = copies.wait(screen, below);
        if drain && Workaround::DrainSwapchain.applies_everywhere() && self.window.is_open() {
            let display_copies = self.window.copies_frames(below.driver().physical.properties.device_type);
            outcome = outcome.and(swapchain.drain(display_copies, below));
        }
        outcome = outcome.and(swapchain.destroy(below));
        self.window.synchronise();
        outcome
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
    if extent != source.extent {
        let black = vk::ClearColorValue { float32: [0.0, 0.0, 0.0, 1.0] };
        below.cmd_clear_color_image(job.commands, image, target, &black, &[copies::first_subresource()])?;
        job.barrier(transfer, None, below)?;
    }
    if let Some(filter) = filter {
        let region = vk::ImageBlit {
            src_subresource: COLOUR,
            src_offsets: fitted(source.extent, source.extent),
            dst_subresource: COLOUR,
            dst_offsets: fitted(source.extent, extent),
        };
        below.cmd_blit_image(job.commands, source.image, source.layout, image, target, &[region], filter)?;
    } else {
        let (width, height) = (extent.width.min(source.extent.width), extent.height.min(source.extent.height));
        let shared = vk::Extent3D { width, height, depth: 1 };
        let region = vk::ImageCopy::default().src_subresource(COLOUR).dst_subresource(COLOUR).extent(shared);
        below.cmd_copy_image(job.commands, source.image, source.layout, image, target, &[region])?;
    }
    job.barrier((Stage::ALL_COMMANDS, Access::empty()), Some((image, [target, Layout::PRESENT_SRC_KHR])), below)
}
