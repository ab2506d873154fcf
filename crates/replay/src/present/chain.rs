//! A real swapchain of replay's window.

use ash::vk::{self, Format};
use vkreplay_formats::Command;
use vkreplay_formats::schema::ImageFormat;

use super::copies::Source;
use crate::driver::Physical;
use crate::pass::{self, Below};
use crate::{Error, Result, slots};

const MILLISECOND: u64 = 1_000_000;

/// What a surface offers.
pub struct Offer {
    pub capabilities: vk::SurfaceCapabilitiesKHR,
    pub formats: Vec<vk::SurfaceFormatKHR>,
    pub modes: Vec<vk::PresentModeKHR>,
}

/// How the program asked for its frames to be shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manner {
    pub surface: vk::SurfaceKHR,
    pub colour_space: vk::ColorSpaceKHR,
    pub waits_for_refresh: bool,
}

pub struct Chain {
    pub handle: vk::SwapchainKHR,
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

impl Offer {
    /// The swapchain for a window of this size, or `None` if the surface cannot take copies now.
    pub fn choose(
        &self,
        source: &Source,
        manner: Manner,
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
        let format = closest(&self.formats, source.format, manner.colour_space)?;
        // A mailbox drops frames, so it is never used.
        let hurries = !manner.waits_for_refresh && self.modes.contains(&vk::PresentModeKHR::IMMEDIATE);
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
            .present_mode(if hurries { vk::PresentModeKHR::IMMEDIATE } else { vk::PresentModeKHR::FIFO });
        Some(info)
    }
}

/// Whether the device can blit between two formats, and how it can filter.
pub fn blit_filter(physical: &Physical, from: Format, to: Format) -> Option<vk::Filter> {
    use vk::FormatFeatureFlags as Feature;
    // SAFETY: the device is live, and has images of both formats.
    let features = |format| unsafe {
        physical.instance.api.get_physical_device_format_properties(physical.handle, format).optimal_tiling_features
    };
    let smooth = features(from).contains(Feature::SAMPLED_IMAGE_FILTER_LINEAR);
    (features(from).contains(Feature::BLIT_SRC) && features(to).contains(Feature::BLIT_DST)).then_some(if smooth {
        vk::Filter::LINEAR
    } else {
        vk::Filter::NEAREST
    })
}

impl Chain {
    pub fn new(info: vk::SwapchainCreateInfoKHR<'_>, below: &mut Below<'_>) -> Result<Self> {
        let (format, extent, device) = (info.image_format, info.image_extent, below.device());
        // SAFETY: each create info is its command's, and the array is as long as the count that the driver gave.
        unsafe {
            let handle = below.create(Command::CreateSwapchainKHR, info)?;
            let mut count = 0u32;
            below.run(Command::GetSwapchainImagesKHR, &slots![device, handle, &raw mut count, 0])?;
            let mut images = vec![vk::Image::null(); count as usize];
            below.run(Command::GetSwapchainImagesKHR, &slots![device, handle, &raw mut count, images.as_mut_ptr()])?;
            let with_semaphore =
                |image| Ok((image, below.create(Command::CreateSemaphore, vk::SemaphoreCreateInfo::default())?));
            let images = images.into_iter().map(with_semaphore).collect::<Result<_>>()?;
            let acquired = below.driver().api.create_fence(&vk::FenceCreateInfo::default(), None);
            let acquired = acquired.map_err(Error::from_driver(Command::CreateFence))?;
            Ok(Self { handle, format, extent, images, acquired, latest: None })
        }
    }

    /// An image that is free to be written, or else what the driver said.
    pub fn acquire(&self, milliseconds: u64, below: &mut Below<'_>) -> Result<Result<u32, vk::Result>> {
        let (mut index, device) = (0u32, below.device());
        let args = slots![device, self.handle, milliseconds * MILLISECOND, 0, self.acquired, &raw mut index];
        // SAFETY: the swapchain is live, and the fence is unsignalled between calls.
        unsafe {
            match pass::result(below.call(Command::AcquireNextImageKHR, &args)?) {
                vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR if (index as usize) < self.images.len() => {}
                other => return Ok(Err(other)),
            }
            let (api, fences) = (&below.driver().api, [self.acquired]);
            let waited = api.wait_for_fences(&fences, true, u64::MAX).and_then(|()| api.reset_fences(&fences));
            waited.map_err(Error::from_driver(Command::WaitForFences))?;
        }
        Ok(Ok(index))
    }

    pub fn present(&mut self, mut index: u32, queue: vk::Queue, below: &mut Below<'_>) -> Result<vk::Result> {
        self.latest = Some((queue, index));
        let (mut drawn, mut handle) = (self.images[index as usize].1, self.handle);
        let mut info = vk::PresentInfoKHR {
            wait_semaphore_count: 1,
            p_wait_semaphores: &raw mut drawn,
            swapchain_count: 1,
            p_swapchains: &raw mut handle,
            p_image_indices: &raw mut index,
            ..Default::default()
        };
        // SAFETY: the image is acquired, and a submission signals its semaphore.
        unsafe { below.call(Command::QueuePresentKHR, &slots![queue, &raw mut info]) }.map(pass::result)
    }

    /// Waits until the latest frame is on screen, since drivers drop queued frames with their swapchain.
    ///
    /// Images come back in the order of their presents. A system that `copies` gives back the latest too; any other
    /// keeps it for as long as it shows it, so that one gets only the time of a few refreshes.
    fn drain(&self, latest: u32, copies: bool, below: &mut Below<'_>) -> Result<()> {
        for left in (0..self.images.len()).rev() {
            let patience = if copies {
                10_000
            } else if left > 0 {
                500
            } else {
                50
            };
            if self.acquire(patience, below)?.map_or(true, |index| index == latest) {
                break;
            }
        }
        Ok(())
    }

    /// With `drain`, which says whether the system copies, every frame is shown first.
    pub fn destroy(self, drain: Option<bool>, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: once the queue is idle, nothing uses the semaphores, the fence or the images.
        unsafe {
            let shown = self.latest.map_or(Ok(()), |(queue, latest)| {
                below.run(Command::QueueWaitIdle, &slots![queue])?;
                drain.map_or(Ok(()), |copies| self.drain(latest, copies, below))
            });
            below.destroy_raw(Command::DestroySwapchainKHR, self.handle)?;
            below.driver().api.destroy_fence(self.acquired, None);
            self.images.iter().try_for_each(|(_, drawn)| below.destroy_raw(Command::DestroySemaphore, *drawn))?;
            shown
        }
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
