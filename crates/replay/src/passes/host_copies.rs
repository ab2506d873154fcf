//! Checks that a copy from the host to an image has all the texels that the driver will read. Theirs is the one
//! length that the decoder cannot check, as it depends on the image.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::codec::liveness;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{self, Decoded};

use super::prescan;
use crate::pass::{Below, Call, Outgoing, Pass, view};
use crate::setup::DevicePlan;
use crate::{Error, Result};

const RAW_LAYOUT: &str = "the captured layout of an image that the program copies raw bytes to";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let copies_raw_bytes = || {
        prescan::any(
            plan.trace,
            |command| command == Command::CopyMemoryToImage,
            |call| matches!(call, typed::Call::CopyMemoryToImage(it) if it.copy_memory_to_image_info().flags().contains(vk::HostImageCopyFlagsEXT::MEMCPY)),
        )
    };
    if !plan.is_same_device() && plan.fit.needs.used.contains("VK_HOST_IMAGE_COPY_MEMCPY_BIT") && copies_raw_bytes() {
        plan.report.lack(RAW_LAYOUT);
    }
    Ok(Some(Box::new(HostCopies { same_device: plan.is_same_device(), images: FxHashMap::default() })))
}

struct HostCopies {
    same_device: bool,
    /// The format and the layers of each image.
    images: FxHashMap<vk::Image, (vk::Format, u32)>,
}

impl HostCopies {
    /// `sizes` are the bytes that the decoder found behind the regions' pointers.
    fn check(
        &self,
        info: view::CopyMemoryToImageInfo<Decoded<'_>>,
        sizes: &[usize],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let known = self.images.get(&info.dst_image()).filter(|(format, _)| ImageFormat::of(*format).is_some());
        let &(format, layers) = known.ok_or_else(|| Error::failed("the host cannot copy to this kind of image"))?;
        let mut sizes = sizes.iter().map(|size| *size as u64);
        for region in &info.regions().to_raw() {
            let recorded = if region.p_host_pointer.is_null() { 0 } else { sizes.next().unwrap_or(0) };
            if info.flags().contains(vk::HostImageCopyFlagsEXT::MEMCPY) {
                // The same number of bytes does not make it the same layout.
                let mut needed =
                    || liveness::raw_copy_bytes(region, layers, |it| layer_bytes(info.dst_image(), it, below));
                if !self.same_device || recorded < needed() {
                    return Err(Error::lacking(RAW_LAYOUT));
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
    let subresource = vk::ImageSubresource2KHR::default().image_subresource(subresource);
    let mut size = vk::SubresourceHostMemcpySizeEXT::default();
    let mut layout = vk::SubresourceLayout2KHR::default().push_next(&mut size);
    below.get_image_subresource_layout2(image, &subresource, &mut layout).map_or(u64::MAX, |()| size.size)
}

impl Pass for HostCopies {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CreateImage | Command::DestroyImage | Command::CopyMemoryToImage)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match (call, below.captured) {
            (Call::CreateImage(create), _) => {
                let shape = (create.create_info().format(), create.create_info().array_layers());
                let returned = below.forward(call)?;
                self.images.insert(create.image(), shape);
                return Ok(returned);
            }
            (Call::DestroyImage(destroy), _) => drop(self.images.remove(&destroy.image())),
            (Call::CopyMemoryToImage(copy), Some(captured)) => {
                self.check(copy.copy_memory_to_image_info(), &captured.texel_sizes, below)?;
            }
            _ => {}
        }
        below.forward(call)
    }
}
