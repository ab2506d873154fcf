//! Host copies of images in the driver's own layout.

use ash::ext;

use super::Sample;
use super::api::HOST_IMAGE_COPY;
use crate::*;

pub const SAMPLES: &[Sample] = &[
    Sample::new("host-uploaded-raw", &[HOST_IMAGE_COPY], |gpu, screen| uploaded_raw(gpu, screen, [37, 21, 2, 2]))
        .reading_results(),
    // lavapipe pads nothing at this size, so the raw bytes are the texels.
    Sample {
        heavy: true,
        ..Sample::new("host-uploaded-unpadded", &[HOST_IMAGE_COPY], |gpu, screen| {
            uploaded_raw(gpu, screen, [64, 64, 1, 1])
        })
    },
];

/// Width, height, levels and layers.
type Shape = [u32; 4];

fn host_image(gpu: &Gpu, host: &ext::host_image_copy::Device, [width, height, levels, layers]: Shape) -> Image {
    let info = Image::info(width, height, Image::COPIED | ImageUsage::HOST_TRANSFER_EXT);
    let image = gpu.image(info.mip_levels(levels).array_layers(layers));
    let transition = vk::HostImageLayoutTransitionInfoEXT::default().image(image.raw).new_layout(Layout::GENERAL);
    raw!(host.transition_image_layout(&[transition.subresource_range(image.range())])).expect("changing a layout");
    image
}

/// Room for the raw bytes of all layers of a level.
fn raw_room(host: &ext::host_image_copy::Device, image: &Image, mip_level: u32, layers: u32) -> Vec<u8> {
    let subresource = vk::ImageSubresource { aspect_mask: vk::ImageAspectFlags::COLOR, mip_level, array_layer: 0 };
    let (subresource, mut size) = (
        vk::ImageSubresource2EXT::default().image_subresource(subresource),
        vk::SubresourceHostMemcpySizeEXT::default(),
    );
    let mut layout = vk::SubresourceLayout2EXT::default().push_next(&mut size);
    raw!(host.get_image_subresource_layout2(image.raw, &subresource, &mut layout));
    vec![0; size.size as usize * layers as usize]
}

/// As a cache of textures does, every third frame takes an image's raw bytes and makes another image of them.
fn uploaded_raw(gpu: &Gpu, screen: &mut Screen, shape: Shape) -> Outcome {
    let [.., levels, layers] = shape;
    let host = gpu.extension(ext::host_image_copy::Device::new);
    let (original, texture) = (host_image(gpu, &host, shape), host_image(gpu, &host, shape));
    let (mut regions, mut words) = (Vec::new(), 0);
    for (level, layer) in (0..levels).flat_map(|level| (0..layers).map(move |layer| (level, layer))) {
        let region = texture.region(level, layer, words);
        words += (region.image_extent.width * region.image_extent.height) as usize;
        regions.push(region);
    }
    let (output, mut expected) = (gpu.buffer(words, Memory::Device), Vec::new());
    for frame in screen.frames() {
        if frame % 3 == 1 {
            expected = noise(frame, words);
            gpu.store_regions(&original, &expected, &regions, Layout::GENERAL);
            let mut cache: Vec<_> = (0..levels).map(|level| raw_room(&host, &original, level, layers)).collect();
            let (mut reads, mut writes) = (Vec::new(), Vec::new());
            for (level, bytes) in (0..).zip(&mut cache) {
                let (whole, bytes) = (texture.region(level, 0, 0), bytes.as_mut_ptr().cast());
                let (part, extent) = (whole.image_subresource.layer_count(layers), whole.image_extent);
                let (read, write) = (vk::ImageToMemoryCopyEXT::default(), vk::MemoryToImageCopyEXT::default());
                reads.push(read.host_pointer(bytes).image_subresource(part).image_extent(extent));
                writes.push(write.host_pointer(bytes).image_subresource(part).image_extent(extent));
            }
            let flags = vk::HostImageCopyFlagsEXT::MEMCPY;
            let info = vk::CopyImageToMemoryInfoEXT::default().flags(flags).src_image(original.raw);
            raw!(host.copy_image_to_memory(&info.src_image_layout(Layout::GENERAL).regions(&reads)))
                .expect("copying from an image");
            let info = vk::CopyMemoryToImageInfoEXT::default().flags(flags).dst_image(texture.raw);
            raw!(host.copy_memory_to_image(&info.dst_image_layout(Layout::GENERAL).regions(&writes)))
                .expect("copying to an image");
        }
        gpu.run(|commands| commands.to_buffer(&texture, Layout::GENERAL, &output, &regions));
        screen.show(&output, &expected)?;
    }
    Ok(())
}
