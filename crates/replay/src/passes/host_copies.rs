//! Checks that a copy from the host to an image has all the texels that the driver will read. Theirs is the one
//! length that the decoder cannot check, as it depends on the image.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::codec::{liveness, raw};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::ImageFormat;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass};
use crate::{Error, Result, slots};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(Some(Box::new(HostCopies { same_device: plan.is_same_device(), images: FxHashMap::default() })))
}

struct HostCopies {
    same_device: bool,
    /// The format and the layers of each image.
    images: FxHashMap<vk::Image, (vk::Format, u32)>,
}

impl HostCopies {
    /// # Safety
    /// `info` must be the decoder's, and `sizes` what it found behind the regions.
    unsafe fn check(&self, info: &vk::CopyMemoryToImageInfoEXT, sizes: &[usize], below: &mut Below<'_>) -> Result<()> {
        let known = self.images.get(&info.dst_image).filter(|(format, _)| ImageFormat::of(*format).is_some());
        let &(format, layers) = known.ok_or_else(|| Error::failed("the host cannot copy to this kind of image"))?;
        let mut sizes = sizes.iter().map(|size| *size as u64);
        // SAFETY: the caller's promise.
        for region in unsafe { raw::slice(info.p_regions, info.region_count) } {
            let recorded = if region.p_host_pointer.is_null() { 0 } else { sizes.next().unwrap_or(0) };
            if info.flags.contains(vk::HostImageCopyFlagsEXT::MEMCPY) {
                // The same number of bytes does not make it the same layout.
                let mut needed =
                    || liveness::raw_copy_bytes(region, layers, |it| layer_bytes(info.dst_image, it, below));
                if !self.same_device || recorded < needed() {
                    return Err(Error::lacking("the captured layout of an image that the program copies raw bytes to"));
                }
            } else if recorded < liveness::host_copy_bytes(region, format, layers) {
                return Err(Error::invalid("a copy to an image has fewer texels than its region"));
            }
        }
        Ok(())
    }
}

/// What the driver reads of one layer when the bytes are in the image's own layout. No trace has enough for a driver
/// that cannot say.
fn layer_bytes(image: vk::Image, subresource: vk::ImageSubresource, below: &mut Below<'_>) -> u64 {
    let mut subresource = vk::ImageSubresource2KHR::default().image_subresource(subresource);
    let mut size = vk::SubresourceHostMemcpySizeEXT::default();
    let mut layout = vk::SubresourceLayout2KHR::default().push_next(&mut size);
    let args = slots![below.device(), image, &raw mut subresource, &raw mut layout];
    // SAFETY: the arguments are the command's.
    unsafe { below.call(Command::GetImageSubresourceLayout2, &args) }.map_or(u64::MAX, |_| size.size)
}

impl Pass for HostCopies {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CreateImage | Command::DestroyImage | Command::CopyMemoryToImage)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match (command, below.captured) {
                (Command::CreateImage, _) => {
                    let info = *pass::pointee::<vk::ImageCreateInfo>(args[1])?;
                    let returned = below.forward_raw(command, args)?;
                    self.images.insert(*pass::pointee(args[3])?, (info.format, info.array_layers));
                    return Ok(returned);
                }
                (Command::DestroyImage, _) => drop(self.images.remove(&vk::Image::from_raw(args[1]))),
                (_, Some(captured)) => self.check(pass::pointee(args[1])?, &captured.texel_sizes, below)?,
                (_, None) => {}
            }
            below.forward_raw(command, args)
        }
    }
}
