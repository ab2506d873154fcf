//! Resources at the offsets that only this device's requirements allow.

use crate::*;

/// Words in most buffers here: no multiple of any alignment.
const WORDS: usize = 45;

fn colour_image(gpu: &Gpu, flags: vk::ImageCreateFlags) -> (Image, vk::MemoryRequirements) {
    gpu.unbound_image(Image::info(9, 5, Image::COPIED).flags(flags))
}

/// Buffers and images share allocations with no byte to spare, and one write of the host fills all the buffers.
pub fn packed_resources(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let buffers = [(); 5].map(|()| gpu.unbound_buffer(WORDS, Usage::UNIFORM_BUFFER));
    let stride = buffers[0].1.size.next_multiple_of(buffers[0].1.alignment);
    let memory = gpu.allocate(buffers[0].1.size(5 * stride), Memory::Coherent);
    let mapping = Buffer::over(gpu.map(memory, 0, vk::WHOLE_SIZE), 5 * stride);
    let buffers: Vec<_> = (0..).zip(buffers).map(|(n, (buffer, _))| gpu.bind(buffer, memory, n * stride)).collect();

    let (output, output_needs) = gpu.unbound_buffer(5 * WORDS, Usage::empty());
    let images = [(); 5].map(|()| colour_image(gpu, Default::default()));
    let needs = images[0].1;
    let first = output_needs.size.next_multiple_of(needs.alignment.max(gpu.limits.buffer_image_granularity));
    let offset = |n: u64| first + n * needs.size.next_multiple_of(needs.alignment);
    let shared = needs.size(offset(5)).memory_type_bits(needs.memory_type_bits & output_needs.memory_type_bits);
    let memory = gpu.allocate(shared, Memory::Device);
    let output = gpu.bind(output, memory, 0);
    (0..).zip(&images).for_each(|(n, (image, _))| gpu.bind_image(image, memory, offset(n)));

    for frame in screen.frames() {
        let written = noise(frame, mapping.count());
        mapping.write(0, &written);
        gpu.run(|commands| {
            for (buffer, (image, _)) in buffers.iter().zip(&images) {
                commands.transition(image, Layout::UNDEFINED, Layout::GENERAL);
                commands.to_image(buffer, image, Layout::GENERAL, &[image.region(0, 0, 0)]);
            }
            for (n, (image, _)) in images.iter().enumerate() {
                commands.to_buffer(image, Layout::GENERAL, &output, &[image.region(0, 0, n * WORDS)]);
            }
        });
        let expected: Vec<_> = written.chunks(stride as usize / 4).flat_map(|part| &part[..WORDS]).copied().collect();
        screen.show(&output, &expected)?;
    }
    Ok(())
}

/// Two small buffers lie inside a large one, and what the device writes through each is read through another.
pub fn aliased_buffers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (small, needs) = gpu.unbound_buffer(WORDS, Usage::empty());
    let first = needs.alignment as usize / 4;
    // The small ones must not overlap each other: one dispatch reads the second and writes the first.
    let second = (5 * first).max((first + WORDS).next_multiple_of(first));
    let mut expected = noise(0, second + WORDS);
    let (large, large_needs) = gpu.unbound_buffer(expected.len(), Usage::empty());
    let memory = gpu.allocate(large_needs.size(large_needs.size + needs.size), Memory::Device);
    let small = gpu.bind(small, memory, 4 * first as u64);
    let large = gpu.bind(large, memory, 0);
    let other = gpu.bind(gpu.unbound_buffer(WORDS, Usage::empty()).0, memory, 4 * second as u64);
    gpu.store(&large, &expected);
    let kernel = Kernel::stir(gpu, &small, &other);
    for frame in screen.frames() {
        gpu.run(|commands| {
            commands.update(&large, second, &noise(frame, 8));
            commands.fill(&other, 8, 3, frame);
            commands.copy(&small, 0, &other, 20, 4);
            kernel.run(commands);
        });
        expected[second..][..11].copy_from_slice(&[noise(frame, 8), vec![frame; 3]].concat());
        expected.copy_within(first..first + 4, second + 20);
        let (before, words) = expected.split_at_mut(second);
        stir(&mut before[first..], words);
        screen.show(&large, &expected)?;
    }
    Ok(())
}

/// Two images made alike share their texels, as `VK_IMAGE_CREATE_ALIAS_BIT` promises.
pub fn aliased_images(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let [(written, needs), (read, _)] = [(); 2].map(|()| colour_image(gpu, vk::ImageCreateFlags::ALIAS));
    let memory = gpu.allocate(needs.size(needs.alignment + needs.size), Memory::Device);
    for image in [&written, &read] {
        gpu.bind_image(image, memory, needs.alignment);
        gpu.run(|commands| commands.transition(image, Layout::UNDEFINED, Layout::GENERAL));
    }
    let (input, output) = (gpu.buffer(WORDS, Memory::Coherent), gpu.buffer(WORDS, Memory::Device));
    for frame in screen.frames() {
        input.write(0, &noise(frame, WORDS));
        gpu.run(|commands| {
            commands.to_image(&input, &written, Layout::GENERAL, &[written.region(0, 0, 0)]);
            commands.to_buffer(&read, Layout::GENERAL, &output, &[read.region(0, 0, 0)]);
        });
        screen.show(&output, &noise(frame, WORDS))?;
    }
    Ok(())
}

/// Each frame's buffer starts one alignment further on, and finds what the device wrote through the one before.
pub fn inherited_memory(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let step = gpu.unbound_buffer(1, Usage::empty()).1.alignment as usize / 4;
    let (mut buffer, needs) = gpu.unbound_buffer(8 * step, Usage::empty());
    let memory = gpu.allocate(needs.size(2 * needs.size), Memory::Device);
    buffer = gpu.bind(buffer, memory, 0);
    let (output, mut place) = (gpu.buffer(step, Memory::Device), 0usize);
    for frame in screen.frames() {
        gpu.store(&buffer, &noise(frame, 8 * step));
        gpu.destroy(buffer.raw);
        let before = std::mem::replace(&mut place, frame as usize % 7);
        buffer = gpu.bind(gpu.unbound_buffer(8 * step, Usage::empty()).0, memory, (4 * place * step) as u64);
        gpu.run(|commands| commands.copy(&buffer, before.saturating_sub(place) * step, &output, 0, step));
        screen.show(&output, &noise(frame, 8 * step)[place.saturating_sub(before) * step..][..step])?;
    }
    Ok(())
}

/// More allocations than most devices allow, if this one does.
pub fn many_allocations(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let needs = gpu.unbound_buffer(4, Usage::empty()).1;
    let count = if gpu.limits.max_memory_allocation_count > 4300 { 4200 } else { 100 };
    let allocate = |n| {
        let memory = gpu.allocate(needs, Memory::Coherent);
        Buffer::over(gpu.map(memory, 0, vk::WHOLE_SIZE), 16).write(0, &noise(n, 4));
        memory
    };
    let memories: Vec<_> = (0..count).map(allocate).collect();
    for frame in screen.frames() {
        let n = count - 1 - frame * 7 % 100;
        screen.show(&gpu.bind(gpu.unbound_buffer(4, Usage::empty()).0, memories[n as usize], 0), &noise(n, 4))?;
    }
    Ok(())
}
