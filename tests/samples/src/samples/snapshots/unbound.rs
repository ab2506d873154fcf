//! Results of the device in mapped memory that no buffer lies over when a frame starts.

use crate::*;

const SIDE: u32 = 512;
const WORDS: usize = (SIDE * SIDE) as usize;
/// The words that a frame shows, from the end.
const SHOWN: usize = 1024;

/// Each frame makes a buffer over a mapped mebibyte, stirs all of it on the device, and destroys the buffer.
pub fn between_buffers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, mut expected) = (gpu.buffer(WORDS, Memory::Device), noise(0, WORDS));
    let (fill, stirrer) = (Kernel::noise(gpu, &input), Kernel::stir(gpu, &input, &input));
    let first = gpu.mapped(&expected, Usage::empty());
    gpu.destroy(first.raw);
    for frame in screen.frames() {
        let buffer = gpu.bind(gpu.unbound_buffer(WORDS, Usage::empty()).0, first.memory, 0);
        stirrer.rebind(gpu, 0, &buffer);
        gpu.run(|commands| {
            fill.run_with(commands, &[frame]);
            stirrer.run(commands);
        });
        stir(&mut expected, &noise(frame, WORDS));
        screen.show_from(&buffer, WORDS - SHOWN, &expected[WORDS - SHOWN..])?;
        gpu.destroy(buffer.raw);
    }
    Ok(())
}

/// A linear image that the device filled has mapped memory to itself, so no buffer can be bound there.
pub fn dedicated_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (image, needs) = gpu.unbound_image(Image::info(SIDE, SIDE, Image::COPIED).tiling(vk::ImageTiling::LINEAR));
    let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().image(image.raw);
    let index = gpu.memory_type(needs.memory_type_bits, Memory::Coherent);
    let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
    let memory = gpu.own(raw!(gpu.device.allocate_memory(&info.push_next(&mut dedicated), None)));
    gpu.bind_image(&image, memory, 0);
    gpu.map(memory, 0, vk::WHOLE_SIZE);
    let (texels, output) = (noise(1, WORDS), gpu.buffer(WORDS, Memory::Device));
    gpu.store_image(&image, &texels, Layout::GENERAL);
    for frame in screen.frames() {
        gpu.run(|commands| commands.to_buffer(&image, Layout::GENERAL, &output, &[image.region(0, 0, 0)]));
        let first = frame as usize * 20_000 % (WORDS - SHOWN);
        screen.show_from(&output, first, &texels[first..][..SHOWN])?;
    }
    Ok(())
}
