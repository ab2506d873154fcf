//! What maintenance11 newly allows.

use crate::*;

const ALIAS_SINGLE_LAYER_DESCRIPTOR: vk::ImageCreateFlags = vk::ImageCreateFlags::from_raw(1 << 22);

/// The image is shared among one queue family, and the shader takes its plain view for an array.
pub fn single_layer(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (family, results) = ([gpu.queues[0].family], gpu.buffer(64, Memory::Device));
    let info = Image::info(8, 8, Image::COPIED | ImageUsage::STORAGE).flags(ALIAS_SINGLE_LAYER_DESCRIPTOR);
    let images = [1, 2, 3].map(|seed| {
        let image = gpu.image(info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&family));
        gpu.store_image(&image, &noise(seed, 64), Layout::GENERAL);
        Source::view(Kind::STORAGE_IMAGE, gpu.view(&image), Layout::GENERAL)
    });
    let kernel = Kernel::new(gpu, shader!("single_layer.comp"), &[(&results).into(), images[0]], 64);
    for frame in screen.frames() {
        gpu.write(kernel.set, 1, 0, &[images[frame as usize % 3]]);
        gpu.run(|commands| kernel.run(commands));
        screen.show(&results, &noise(frame % 3 + 1, 64))?;
    }
    Ok(())
}
