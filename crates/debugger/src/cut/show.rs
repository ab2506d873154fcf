//! The one frame of a cut: it runs the kept commands, and presents their output.

use ash::vk::{self, Format, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::typed::Outgoing;
use vkreplay_formats::{Id, Malformed};

use super::maker::Maker;
use super::plan::Shown;
use crate::call::{full_barrier, handle};
use crate::probe::{Image, Target};
use crate::texels::{Numeric, Texels};

const READ: Layout = Layout::TRANSFER_SRC_OPTIMAL;
const WRITE: Layout = Layout::TRANSFER_DST_OPTIMAL;

/// How an output gets into a swapchain's image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Copy,
    Blit,
    /// Through a buffer, with four of its bytes for each pixel.
    Bytes,
}

impl Shown {
    fn route(&self) -> Route {
        let (format, aspect) = (self.image.format(), self.image.aspect());
        match Texels::new(format, aspect).numeric() {
            _ if self.surface.is_none() || aspect != Aspect::COLOR => Route::Bytes,
            _ if vkreplay_replay::present::can_show(format) => Route::Copy,
            Numeric::Uint | Numeric::Sint => Route::Bytes,
            _ if self.can_blit => Route::Blit,
            _ => Route::Bytes,
        }
    }

    /// Whether the picture has the output's bytes in place of its colours.
    pub fn is_of_bytes(&self) -> bool {
        self.route() == Route::Bytes
    }

    /// In texels, so that a row is whole pixels.
    fn row_length(&self) -> u32 {
        if self.texel_bytes().is_multiple_of(4) { self.image.width } else { self.image.width.next_multiple_of(4) }
    }

    fn texel_bytes(&self) -> u32 {
        Texels::new(self.image.format(), self.image.aspect()).bytes as u32
    }

    fn picture(&self) -> Image {
        let (format, width) = match self.route() {
            Route::Copy => (self.image.format(), self.image.width),
            Route::Blit => (Format::R8G8B8A8_UNORM, self.image.width),
            Route::Bytes => (Format::R8G8B8A8_UNORM, self.row_length().saturating_mul(self.texel_bytes()) / 4),
        };
        let colour = Aspect::COLOR.as_raw();
        Image {
            format: format.as_raw(),
            width,
            aspect: colour,
            layout_aspects: colour,
            is_volume: false,
            ..self.image.scratch()
        }
    }
}

/// Says whether it presents.
pub(super) fn frame(
    maker: &mut Maker,
    queue: vk::Queue,
    pool: vk::CommandPool,
    kept: vk::CommandBuffer,
    shown: Option<Shown>,
) -> Result<bool, Malformed> {
    let fence = maker.calls.create_fence(&Default::default())?;
    let swapchain = shown.and_then(|shown| Some(acquire(maker, shown.picture(), shown.surface?, fence))).transpose()?;
    let mut commands = vec![kept];
    if let Some(shown) = shown {
        commands.push(maker.commands(pool, vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT)?);
        copy(maker, commands[1], shown)?;
        maker.calls.end_command_buffer(commands[1])?;
    }
    maker.calls.queue_submit(queue, &[vk::SubmitInfo::default().command_buffers(&commands)], fence)?;
    _ = maker.calls.wait_for_fences(&[fence], true, u64::MAX)?;
    if let Some(swapchain) = swapchain {
        _ = maker
            .calls
            .queue_present_khr(queue, &vk::PresentInfoKHR::default().swapchains(&[swapchain]).image_indices(&[0]))?;
    }
    Ok(swapchain.is_some())
}

fn acquire(maker: &mut Maker, picture: Image, surface: u32, fence: vk::Fence) -> Result<vk::SwapchainKHR, Malformed> {
    let info = vk::SwapchainCreateInfoKHR::default()
        .surface(handle(Id(surface)))
        .min_image_count(1)
        .image_format(picture.format())
        .image_extent(vk::Extent2D { width: picture.width, height: picture.height })
        .image_array_layers(1)
        .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
        .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
        .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
        .present_mode(vk::PresentModeKHR::FIFO);
    let swapchain = maker.calls.create_swapchain_khr(&info)?;
    maker.calls.get_swapchain_images_khr(swapchain, &mut [handle(maker.spare_id)])?;
    _ = maker.calls.acquire_next_image_khr(swapchain, u64::MAX, vk::Semaphore::null(), fence)?;
    _ = maker.calls.wait_for_fences(&[fence], true, u64::MAX)?;
    maker.calls.reset_fences(&[fence]).map(|()| swapchain)
}

fn copy(maker: &mut Maker, commands: vk::CommandBuffer, shown: Shown) -> Result<(), Malformed> {
    let (mut image, mut source) = (shown.image, handle::<vk::Image>(Id(shown.image.id)));
    let (picture, target) = (shown.picture(), handle::<vk::Image>(maker.spare_id));
    let barrier = |maker: &mut Maker, image| full_barrier(&mut maker.calls, commands, image);
    barrier(maker, Some(image.transition(source, Layout::from_raw(image.layout), READ)))?;
    if image.is_multisampled {
        let resolved = image.scratch();
        let scratch = maker.image(&resolved.create_info(), Target::Image(resolved).bytes(), shown.memory_type)?;
        barrier(maker, Some(resolved.transition(scratch, Layout::UNDEFINED, WRITE)))?;
        maker.calls.cmd_resolve_image(commands, source, READ, scratch, WRITE, &[image.region_into(&resolved)])?;
        barrier(maker, Some(resolved.transition(scratch, WRITE, READ)))?;
        (image, source) = (resolved, scratch);
    }
    let mut bytes = vk::Buffer::null();
    if shown.is_of_bytes() {
        bytes = maker.buffer(Target::Image(picture).bytes(), shown.memory_type)?;
        maker.calls.cmd_fill_buffer(commands, bytes, 0, vk::WHOLE_SIZE, 0)?;
        barrier(maker, None)?;
        let regions = [image.buffer_region().buffer_row_length(shown.row_length())];
        maker.calls.cmd_copy_image_to_buffer(commands, source, READ, bytes, &regions)?;
    }
    if shown.surface.is_none() {
        return Ok(());
    }
    barrier(maker, Some(picture.transition(target, Layout::UNDEFINED, WRITE)))?;
    match shown.route() {
        Route::Copy => {
            let vk::ImageResolve { src_subresource, src_offset, dst_subresource, dst_offset, extent } =
                image.region_into(&picture);
            let regions = [vk::ImageCopy { src_subresource, src_offset, dst_subresource, dst_offset, extent }];
            maker.calls.cmd_copy_image(commands, source, READ, target, WRITE, &regions)
        }
        Route::Blit => maker.calls.cmd_blit_image(
            commands,
            source,
            READ,
            target,
            WRITE,
            &[image.blit_into(&picture)],
            vk::Filter::NEAREST,
        ),
        Route::Bytes => {
            maker.calls.cmd_copy_buffer_to_image(commands, bytes, target, WRITE, &[picture.buffer_region()])
        }
    }?;
    barrier(maker, Some(picture.transition(target, WRITE, Layout::PRESENT_SRC_KHR)))
}
