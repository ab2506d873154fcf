//! Copies from the host whose bytes are in the driver's own layout, which mean nothing to another driver.
//!
//! The driver makes such a copy and gives the texels back in the ordinary layout. The call then goes its way, into the
//! trace too, as an ordinary copy of those.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::liveness::host_copy_bytes;
use vkreplay_formats::codec::raw::slice;
use vkreplay_formats::dispatch::{self, Args, pointer, pointer_mut};

use crate::details::Detail;
use crate::owner::Owner;

/// Changes the arguments of such a copy to an ordinary one's, which last as long as the result. They stay as they are
/// if the driver cannot give the texels.
///
/// # Safety
/// `args` must be valid for the command, which is called on `owner`.
#[inline]
pub unsafe fn unpack(owner: &Owner, command: Command, args: &mut Args) -> Option<(Arena, Vec<Vec<u8>>)> {
    if command != Command::CopyMemoryToImage || !owner.capture.is_recording() {
        return None;
    }
    // SAFETY: that command's second argument is this structure, with as many regions as it says.
    let (raw, mut regions) = unsafe {
        let raw = *(args[1] as *const vk::CopyMemoryToImageInfoEXT);
        (raw.flags.contains(vk::HostImageCopyFlagsEXT::MEMCPY) && can_be_read_in(owner, raw.dst_image_layout))
            .then(|| (raw, slice(raw.p_regions, raw.region_count).to_vec()))?
    };
    let detail = owner.detail(raw.dst_image)?;
    let Detail::Image(image) = &*detail else { return None };
    let room = |region| Some(vec![0u8; host_copy_bytes(region, image.format, image.layers) as usize]);
    let mut texels: Vec<_> = regions.iter().map(|it| room(it).filter(|it| !it.is_empty())).collect::<Option<_>>()?;
    let mut reads = Vec::new();
    for (region, texels) in regions.iter_mut().zip(&mut texels) {
        let read = vk::ImageToMemoryCopyEXT::default().host_pointer(texels.as_mut_ptr().cast());
        reads.push(read.image_subresource(region.image_subresource).image_extent(region.image_extent));
        region.p_host_pointer = read.p_host_pointer;
    }
    let read = vk::CopyImageToMemoryInfoEXT::default().src_image(raw.dst_image).src_image_layout(raw.dst_image_layout);
    let read = read.regions(&reads);
    // SAFETY: the first call is the program's own. A raw region is a whole subresource with no padding, so the second
    // reads what the first wrote, in a layout that allows it, into as many bytes as were just set aside.
    let is_read = unsafe {
        owner.table.call(command, args) == Some(0)
            && owner.table.call(Command::CopyImageToMemory, &dispatch::args(&[args[0], pointer(&read)])) == Some(0)
    };
    is_read.then(|| {
        let (mut arena, flags) = (Arena::default(), raw.flags & !vk::HostImageCopyFlagsEXT::MEMCPY);
        let ordinary = vk::CopyMemoryToImageInfoEXT { flags, p_regions: arena.copy(&regions), ..raw };
        args[1] = pointer_mut(arena.copy(&[ordinary]));
        (arena, texels)
    })
}

/// A driver lists the layouts that the host may copy from apart from those that it may copy to.
fn can_be_read_in(owner: &Owner, layout: vk::ImageLayout) -> bool {
    let Some(physical) = owner.device().map(|device| device.physical.as_raw()) else { return false };
    let mut layouts = [vk::ImageLayout::UNDEFINED; 256];
    let mut copies = vk::PhysicalDeviceHostImageCopyPropertiesEXT::default().copy_src_layouts(&mut layouts);
    let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut copies);
    let args = dispatch::args(&[physical, pointer_mut(&mut properties)]);
    // SAFETY: the physical device of a live device is live, and has this structure since it has host copies.
    unsafe {
        Owner::of(physical).and_then(|instance| instance.table.call(Command::GetPhysicalDeviceProperties2, &args))
    };
    layouts.contains(&layout)
}

/// The bytes of one layer of a subresource in the driver's own layout.
pub fn layer_bytes(owner: &Owner, image: vk::Image, subresource: vk::ImageSubresource) -> Option<u64> {
    let subresource = vk::ImageSubresource2KHR::default().image_subresource(subresource);
    let mut size = vk::SubresourceHostMemcpySizeEXT::default();
    let mut layout = vk::SubresourceLayout2KHR::default().push_next(&mut size);
    let device = owner.device()?.next.handle().as_raw();
    let args = dispatch::args(&[device, image.as_raw(), pointer(&subresource), pointer_mut(&mut layout)]);
    // SAFETY: the program is copying to this subresource, so the image is live and has it.
    unsafe { owner.table.call(Command::GetImageSubresourceLayout2, &args) }?;
    Some(size.size)
}
