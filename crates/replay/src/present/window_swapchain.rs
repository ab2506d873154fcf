//! A real swapchain of replay's window.

use ash::vk::{self, Format};
use vkreplay_formats::Command;
use vkreplay_formats::schema::ImageFormat;

use super::copies::Source;
use crate::driver::Driver;
use crate::pass::{Below, Issuer, Outgoing};
use crate::{Cause, Error, Result};

const MILLISECOND: u64 = 1_000_000;

/// What a surface offers.
pub struct SurfaceSupport {
    capabilities: vk::SurfaceCapabilitiesKHR,
    formats: Vec<vk::SurfaceFormatKHR>,
    modes: Vec<vk::PresentModeKHR>,
}

/// How the program asked for its frames to be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presentation {
    pub surface: vk::SurfaceKHR,
    pub colour_space: vk::ColorSpaceKHR,
    pub waits_for_refresh: bool,
}

pub struct WindowSwapchain {
    handle: vk::SwapchainKHR,
    pub format: Format,
    pub extent: vk::Extent2D,
    /// Each with the semaphore that its present waits for.
    pub images: Vec<(vk::Image, vk::Semaphore)>,
    acquired: vk::Fence,
    /// The latest present's queue and image.
    latest: Option<(vk::Queue, u32)>,
}

/// Whether a blit reads and writes a format's values as linear light.
fn is_linear_light(format: Format) -> bool {
    ImageFormat::of(format).is_some_and(|facts| matches!(facts.numeric, "SRGB" | "SFLOAT" | "UFLOAT"))
}

/// Whether copying the bits of one format to the other keeps the picture.
pub fn have_same_bits(one: Format, other: Format) -> bool {
    let plain = |format| match format {
        Format::B8G8R8A8_SRGB => Format::B8G8R8A8_UNORM,
        Format::R8G8B8A8_SRGB | Format::A8B8G8R8_SRGB_PACK32 | Format::A8B8G8R8_UNORM_PACK32 => Format::R8G8B8A8_UNORM,
        _ => format,
    };
    plain(one) == plain(other)
}

/// The offered format that changes the picture least.
fn closest(offered: &[vk::SurfaceFormatKHR], format: Format, space: vk::ColorSpaceKHR) -> Option<vk::SurfaceFormatKHR> {
    offered.iter().rev().copied().max_by_key(|offer| {
        let is_plain = offer.color_space == vk::ColorSpaceKHR::SRGB_NONLINEAR;
        let is_exact = offer.format == format && offer.color_space == space;
        let has_bytes = [Format::B8G8R8A8_UNORM, Format::R8G8B8A8_UNORM].map(|it| have_same_bits(it, offer.format));
        let encodes_alike = is_linear_light(offer.format) == is_linear_light(format) && has_bytes.contains(&true);
        (is_exact, is_plain, offer.format == format, have_same_bits(offer.format, format), encodes_alike)
    })
}

impl SurfaceSupport {
    pub fn of(surface: vk::SurfaceKHR, driver: &Driver) -> Result<Self> {
        let physical = driver.physical.handle;
        Ok(Self {
            capabilities: driver.get_physical_device_surface_capabilities_khr(physical, surface)?,
            formats: enumerate(|formats| driver.get_physical_device_surface_formats_khr(physical, surface, formats))?,
            modes: enumerate(|modes| driver.get_physical_device_surface_present_modes_khr(physical, surface, modes))?,
        })
    }

    /// The swapchain for a window of this size, or `None` if the surface cannot take copies now.
    pub fn choose(
        &self,
        source: &Source,
        presentation: Presentation,
        window: vk::Extent2D,
    ) -> Option<vk::SwapchainCreateInfoKHR<'static>> {
        let can = &self.capabilities;
        let extent = match can.current_extent.width {
            u32::MAX => vk::Extent2D {
                width: window.width.max(can.min_image_extent.width).min(can.max_image_extent.width),
                height: window.height.max(can.min_image_extent.height).min(can.max_image_extent.height),
            },
            _ => can.current_extent,
        };
        let usage = vk::ImageUsageFlags::TRANSFER_DST;
        (extent.width > 0 && extent.height > 0 && can.supported_usage_flags.contains(usage)).then_some(())?;
        let format = closest(&self.formats, source.format, presentation.colour_space)?;
        // A mailbox drops frames, so it is never used.
        let is_immediate = !presentation.waits_for_refresh && self.modes.contains(&vk::PresentModeKHR::IMMEDIATE);
        let most_images = if can.max_image_count == 0 { u32::MAX } else { can.max_image_count };
        let lowest = |flags: u32| flags & flags.wrapping_neg();
        let info = vk::SwapchainCreateInfoKHR::default()
            .min_image_count(can.min_image_count.max(3).min(most_images))
            .image_format(format.format)
            .image_color_space(format.color_space)
            .image_extent(extent)
            .image_array_layers(1)
            .image_usage(usage)
            // The lowest bits are the identity and opaque.
            .pre_transform(vk::SurfaceTransformFlagsKHR::from_raw(lowest(can.supported_transforms.as_raw())))
            .composite_alpha(vk::CompositeAlphaFlagsKHR::from_raw(lowest(can.supported_composite_alpha.as_raw())))
            .present_mode(if is_immediate { vk::PresentModeKHR::IMMEDIATE } else { vk::PresentModeKHR::FIFO });
        Some(info)
    }
}

/// Whether the device can blit between two formats, and how it can filter.
pub fn blit_filter(driver: &Driver, from: Format, to: Format) -> Result<Option<vk::Filter>> {
    use vk::FormatFeatureFlags as Feature;
    let properties = |format| driver.get_physical_device_format_properties(driver.physical.handle, format);
    let (from, to) = (properties(from)?.optimal_tiling_features, properties(to)?.optimal_tiling_features);
    let is_smooth = from.contains(Feature::SAMPLED_IMAGE_FILTER_LINEAR);
    let filter = if is_smooth { vk::Filter::LINEAR } else { vk::Filter::NEAREST };
    Ok((from.contains(Feature::BLIT_SRC) && to.contains(Feature::BLIT_DST)).then_some(filter))
}

/// What the window system answered, if that is what the error is. The window may be lost, but the replay can go on.
pub fn window_error(error: &Error) -> Option<vk::Result> {
    match *error.cause() {
        Cause::Driver(
            Command::CreateSwapchainKHR
            | Command::AcquireNextImageKHR
            | Command::QueuePresentKHR
            | Command::GetPhysicalDeviceSurfaceCapabilitiesKHR
            | Command::GetPhysicalDeviceSurfaceFormatsKHR
            | Command::GetPhysicalDeviceSurfacePresentModesKHR,
            code,
        ) => Some(code),
        _ => None,
    }
}

/// All the items of a command that is called once for their number and once for them.
fn enumerate<T: Clone + Default>(mut get: impl FnMut(&mut [T]) -> Result<u32>) -> Result<Vec<T>> {
    let mut items = vec![T::default(); get(&mut [])? as usize];
    let count = get(&mut items)?;
    items.truncate(count as usize);
    Ok(items)
}

impl WindowSwapchain {
    pub fn new(info: &vk::SwapchainCreateInfoKHR<'_>, below: &mut Below<'_>) -> Result<Self> {
        let handle = below.create_swapchain_khr(info)?;
        let images = enumerate(|images| below.get_swapchain_images_khr(handle, images))?;
        let with_semaphore = |image| Ok((image, below.create_semaphore(&vk::SemaphoreCreateInfo::default())?));
        let images = images.into_iter().map(with_semaphore).collect::<Result<_>>()?;
        let acquired = below.driver().create_fence(&vk::FenceCreateInfo::default())?;
        Ok(Self { handle, format: info.image_format, extent: info.image_extent, images, acquired, latest: None })
    }

    /// An image that is free to be written. A timeout is a [`window_error`] too.
    pub fn acquire(&self, milliseconds: u64, below: &mut Below<'_>) -> Result<u32> {
        let timeout = milliseconds * MILLISECOND;
        let (index, code) = below.acquire_next_image_khr(self.handle, timeout, vk::Semaphore::null(), self.acquired)?;
        if !matches!(code, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR) || index as usize >= self.images.len() {
            return Err(Cause::Driver(Command::AcquireNextImageKHR, code).into());
        }
        _ = below.driver().wait_for_fences(&[self.acquired], true, u64::MAX)?;
        below.driver().reset_fences(&[self.acquired])?;
        Ok(index)
    }

    /// A submission must signal the image's semaphore.
    pub fn present(&mut self, index: u32, queue: vk::Queue, below: &mut Below<'_>) -> Result<()> {
        self.latest = Some((queue, index));
        let (drawn, swapchains, indices) = ([self.images[index as usize].1], [self.handle], [index]);
        let info =
            vk::PresentInfoKHR::default().wait_semaphores(&drawn).swapchains(&swapchains).image_indices(&indices);
        below.queue_present_khr(queue, &info).map(drop)
    }

    /// Waits until the latest frame is on screen, since drivers drop queued frames with their swapchain.
    ///
    /// Images come back in the order of their presents. A display that `copies` gives back the latest too; any other
    /// keeps it for as long as it shows it, so that one gets only the time of a few refreshes.
    pub fn drain(&self, copies: bool, below: &mut Below<'_>) -> Result<()> {
        let Some((queue, latest)) = self.latest else { return Ok(()) };
        below.queue_wait_idle(queue)?;
        for left in (0..self.images.len()).rev() {
            let milliseconds = match (copies, left) {
                (true, _) => 10_000,
                (false, 0) => 50,
                (false, _) => 500,
            };
            match self.acquire(milliseconds, below) {
                Ok(index) if index != latest => {}
                Err(error) if window_error(&error).is_none() => return Err(error),
                _ => break,
            }
        }
        Ok(())
    }

    pub fn destroy(self, below: &mut Below<'_>) -> Result<()> {
        let idle = self.latest.map_or(Ok(()), |(queue, _)| below.queue_wait_idle(queue));
        below.destroy(self.handle)?;
        below.driver().destroy(self.acquired)?;
        self.images.iter().try_for_each(|(_, drawn)| below.destroy(*drawn))?;
        idle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_format_gives_way_to_one_that_is_encoded_alike() {
        let space = vk::ColorSpaceKHR::SRGB_NONLINEAR;
        let offered = [Format::R5G6B5_UNORM_PACK16, Format::B8G8R8A8_SRGB, Format::B8G8R8A8_UNORM]
            .map(|format| vk::SurfaceFormatKHR { format, color_space: space });
        for (captured, expected) in [
            (Format::B8G8R8A8_UNORM, Format::B8G8R8A8_UNORM),
            (Format::R8G8B8A8_SRGB, Format::B8G8R8A8_SRGB),
            (Format::A2B10G10R10_UNORM_PACK32, Format::B8G8R8A8_UNORM),
            (Format::R16G16B16A16_SFLOAT, Format::B8G8R8A8_SRGB),
        ] {
            assert_eq!(closest(&offered, captured, space).unwrap().format, expected, "{captured:?}");
        }
    }
}
