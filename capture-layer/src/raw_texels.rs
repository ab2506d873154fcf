//! Copies from the host whose bytes are in the driver's own layout, which mean nothing to another driver.
//!
//! The driver makes such a copy and gives the texels back in the ordinary layout. The call then goes its way, into the
//! trace too, as an ordinary copy of those.

use ash::vk;
use vkreplay_formats::codec::liveness::host_copy_bytes;
use vkreplay_formats::typed::{Call, Native, Outgoing, view};

use crate::arguments::Arguments;
use crate::context::Context;

/// The ordinary copy for such a call. `None` for any other, and if the driver cannot give the texels.
#[inline]
pub fn unpack<'a>(device: &Context, call: Call<Native<'a>>) -> Option<Box<Arguments<'a>>> {
    let Call::CopyMemoryToImage(copy) = call else { return None };
    let is_raw = copy.copy_memory_to_image_info().flags().contains(vk::HostImageCopyFlagsEXT::MEMCPY);
    (is_raw && device.capture.is_recording()).then(|| copy_and_read_back(device, copy))?
}

fn copy_and_read_back<'a>(device: &Context, copy: view::CopyMemoryToImage<Native<'a>>) -> Option<Box<Arguments<'a>>> {
    let info = copy.copy_memory_to_image_info();
    let image = device.image(info.dst_image()).filter(|_| can_be_read_in(device, info.dst_image_layout()))?;
    let (mut ordinary, mut regions, mut reads) = (Arguments::new(copy.into()), info.regions().to_raw(), Vec::new());
    // A raw region is a whole subresource with no padding, so each read gives what its region wrote.
    for region in &mut regions {
        let bytes = Some(host_copy_bytes(region, image.format, image.layers) as usize).filter(|bytes| *bytes != 0)?;
        let read = vk::ImageToMemoryCopyEXT::default().host_pointer(ordinary.arena.zeroed(bytes).cast());
        reads.push(read.image_subresource(region.image_subresource).image_extent(region.image_extent));
        region.p_host_pointer = read.p_host_pointer;
    }
    let read = vk::CopyImageToMemoryInfoEXT::default().src_image(info.dst_image());
    (device.forward(copy.into()) == 0).then_some(())?;
    device.copy_image_to_memory(&read.src_image_layout(info.dst_image_layout()).regions(&reads)).ok()?;
    let regions = ordinary.arena.copy(&regions);
    ordinary.edit(|info: &mut vk::CopyMemoryToImageInfoEXT| {
        (info.flags, info.p_regions) = (info.flags & !vk::HostImageCopyFlagsEXT::MEMCPY, regions);
    });
    Some(ordinary)
}

/// A driver lists the layouts that the host may copy from apart from those that it may copy to.
fn can_be_read_in(device: &Context, layout: vk::ImageLayout) -> bool {
    let Some((instance, physical)) = &device.physical else { return false };
    let mut layouts = [vk::ImageLayout::UNDEFINED; 256];
    let mut copies = vk::PhysicalDeviceHostImageCopyPropertiesEXT::default().copy_src_layouts(&mut layouts);
    let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut copies);
    instance.get_physical_device_properties2(*physical, &mut properties).is_ok() && layouts.contains(&layout)
}

/// The bytes of one layer of a subresource in the driver's own layout.
pub fn layer_bytes(device: &Context, image: vk::Image, subresource: vk::ImageSubresource) -> Option<u64> {
    let subresource = vk::ImageSubresource2KHR::default().image_subresource(subresource);
    let mut size = vk::SubresourceHostMemcpySizeEXT::default();
    let mut layout = vk::SubresourceLayout2KHR::default().push_next(&mut size);
    device.get_image_subresource_layout2(image, &subresource, &mut layout).ok()?;
    Some(size.size)
}
