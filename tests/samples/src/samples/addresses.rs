//! Buffer device addresses. Only what they point to reaches the picture.

use super::Sample;
use crate::need::ADDRESSES;
use crate::*;

pub const SAMPLES: &[Sample] = &[
    Sample::new("address-in-push-constants", &[ADDRESSES], |gpu, screen| pushed(gpu, screen, 0)),
    Sample::new("address-plus-offset", &[ADDRESSES], |gpu, screen| pushed(gpu, screen, 7)),
    Sample::new("address-in-mapping", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::Mapping)),
    Sample::new("address-in-staged-buffer", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::Staged)),
    Sample::new("address-in-update-buffer", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::UpdateBuffer)),
    Sample::new("pointer-to-pointer", &[ADDRESSES], |gpu, screen| chained(gpu, screen, Memory::Coherent)),
    Sample::new("address-made-by-shader", &[ADDRESSES], made_by_shader),
    Sample::new("address-reused", &[ADDRESSES], reused),
    Sample::new("address-lookalike", &[ADDRESSES], lookalike),
    Sample::new("address-lookalike-in-texels", &[ADDRESSES], lookalike_in_texels),
    Sample { heavy: true, ..Sample::new("address-of-small-numbers", &[ADDRESSES, SMALL_STORAGE], small_numbers) },
];

const SMALL_STORAGE: Need = Need::new(
    2,
    &[],
    &[
        feature!(PhysicalDevice8BitStorageFeatures.storage_buffer8_bit_access),
        feature!(PhysicalDevice16BitStorageFeatures.storage_buffer16_bit_access),
    ],
);

const ADDRESSABLE: Usage = Usage::SHADER_DEVICE_ADDRESS;

pub(super) fn halves(address: u64) -> [u32; 2] {
    [address as u32, (address >> 32) as u32]
}

/// Three buffers of noise: the address and the words of each.
fn pointees(gpu: &Gpu) -> [(u64, Vec<u32>); 3] {
    [1, 2, 3].map(|seed| (gpu.address(&gpu.upload(&noise(seed, 256), ADDRESSABLE)), noise(seed, 256)))
}

/// A kernel that follows a pushed pointer, and the buffer that it copies 64 words to.
fn follower(gpu: &Gpu) -> (Kernel, Buffer) {
    let results = gpu.buffer(64, Memory::Device);
    (Kernel::new(gpu, shader!("pointers.comp.PUSHED"), &[(&results).into()], 64), results)
}

fn follow(gpu: &Gpu, kernel: &Kernel, hops: u32, address: u64) {
    gpu.run(|commands| kernel.run_with(commands, &[&[hops][..], &halves(address)].concat()));
}

/// The pointer is a push constant, and moves on by `stride` words a frame.
fn pushed(gpu: &Gpu, screen: &mut Screen, stride: usize) -> Outcome {
    let ((kernel, results), pointees) = (follower(gpu), pointees(gpu));
    for frame in screen.frames() {
        let ((address, words), first) = (&pointees[frame as usize % 3], frame as usize * stride % 192);
        follow(gpu, &kernel, 0, address + 4 * first as u64);
        screen.show(&results, &words[first..][..64])?;
    }
    Ok(())
}

/// The pointer leads to types that the shader may do nothing with but load, store and widen.
fn small_numbers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (results, pointees) = (gpu.buffer(64, Memory::Device), pointees(gpu));
    let kernel = Kernel::new(gpu, shader!("small_pointees.comp"), &[(&results).into()], 64);
    for frame in screen.frames() {
        let (address, words) = &pointees[frame as usize % 3];
        follow(gpu, &kernel, 0, *address);
        let data = bytes(words);
        let expected = (0..64).map(|at| u32::from_le_bytes([data[at], data[64 + 2 * at], data[65 + 2 * at], at as u8]));
        screen.show(&results, &Vec::from_iter(expected))?;
    }
    Ok(())
}

/// How a pointer gets into a buffer.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    Mapping,
    Staged,
    UpdateBuffer,
}

/// The pointer lies between ordinary words in a storage buffer. Some frames change only its low bytes.
fn stored(gpu: &Gpu, screen: &mut Screen, route: Route) -> Outcome {
    let table = gpu.buffer(6, if route == Route::Mapping { Memory::Coherent } else { Memory::Device });
    let (results, pointees) = (gpu.buffer(64, Memory::Device), pointees(gpu));
    let kernel = Kernel::new(gpu, shader!("pointers.comp.STORED"), &[(&results).into(), (&table).into()], 64);
    for frame in screen.frames() {
        let ((address, words), first) = (&pointees[frame as usize / 2 % 3], frame as usize % 50);
        let entries = [[1, 2], halves(address + 4 * first as u64), [3, 4]].concat();
        match route {
            Route::Mapping => table.write(0, &entries),
            Route::Staged => gpu.store(&table, &entries),
            Route::UpdateBuffer => gpu.run(|commands| commands.update(&table, 0, &entries)),
        }
        gpu.run(|commands| kernel.run_with(commands, &[0, 0, 0]));
        screen.show(&results, &words[first..][..64])?;
    }
    Ok(())
}

/// Two tables of pointers, written once, lie between the pushed pointer and the words. No descriptor names any of them.
pub(super) fn chained(gpu: &Gpu, screen: &mut Screen, memory: Memory) -> Outcome {
    let ((kernel, results), pointees) = (follower(gpu), pointees(gpu));
    let table = |addresses: [u64; 3]| {
        let entries = addresses.map(halves).concat();
        gpu.address(&if memory == Memory::Device {
            gpu.upload(&entries, ADDRESSABLE)
        } else {
            gpu.mapped(&entries, ADDRESSABLE)
        })
    };
    let inner = table(pointees.each_ref().map(|(address, _)| address + 40));
    let outer = table([inner + 16, inner + 8, inner]);
    for frame in screen.frames() {
        follow(gpu, &kernel, 2, outer + 8 * u64::from(frame % 3));
        screen.show(&results, &pointees[2 - frame as usize % 3].1[10..74])?;
    }
    Ok(())
}

/// Each frame has a new buffer, which drivers tend to put where the last one was.
fn reused(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (kernel, results) = follower(gpu);
    for frame in screen.frames() {
        let buffer = gpu.mapped(&noise(frame, 64), ADDRESSABLE);
        follow(gpu, &kernel, 0, gpu.address(&buffer));
        gpu.free(buffer);
        screen.show(&results, &noise(frame, 64))?;
    }
    Ok(())
}

/// One shader adds an offset to an address and stores it. Another follows it to a matrix and a counter.
fn made_by_shader(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (table, results) = (gpu.buffer(2, Memory::Device), gpu.buffer(3, Memory::Device));
    let codes = [shader!("pointer_uses.comp.STORE"), shader!("pointer_uses.comp.FOLLOW")];
    let kernels = codes.map(|code| Kernel::new(gpu, code, &[(&results).into(), (&table).into()], 1));
    let numbers: Vec<u32> = (0..60).map(|n| (n as f32).to_bits()).collect();
    let base = gpu.address(&gpu.upload(&numbers, ADDRESSABLE));
    for frame in screen.frames() {
        let (first, visits) = (frame % 3 * 20, (frame - 1) / 3);
        let arguments = [&[4 * first][..], &halves(base), &halves(!(base + 4 * u64::from(first)))].concat();
        gpu.run(|commands| kernels.iter().for_each(|kernel| kernel.run_with(commands, &arguments)));
        screen.show(&results, &[first + 9, numbers[first as usize + 16] + 5 * visits, 1])?;
    }
    Ok(())
}

/// A value and its twin with all bits flipped. Only a tool that changes the value makes them disagree.
fn twins(value: u64) -> [u32; 4] {
    let [low, high] = halves(value);
    [low, high, !low, !high]
}

/// Values that equal live addresses, in a buffer and in push constants, for a shader that cannot follow pointers.
/// A real pointer is in use alongside, so leaving everything alone does not pass either.
fn lookalike(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let ((follower, followed), pointees) = (follower(gpu), pointees(gpu));
    let (data, results) = (gpu.buffer(4 * 3, Memory::Coherent), gpu.buffer(8, Memory::Device));
    let kernel = Kernel::new(gpu, shader!("lookalike.comp"), &[(&results).into(), (&data).into()], 3);
    for frame in screen.frames() {
        let (address, words) = &pointees[frame as usize % 3];
        data.write(0, &[*address, address + 12, address + 4 * 256].map(twins).concat());
        follow(gpu, &follower, 0, *address);
        gpu.run(|commands| {
            kernel.run_with(commands, &[&[frame][..], &twins(*address)].concat());
            commands.copy(&followed, 0, &results, 4, 4);
        });
        screen.show(&results, &[&[frame; 4], &words[..4]].concat())?;
    }
    Ok(())
}

/// Texels that happen to equal a live address, on their way into an image.
fn lookalike_in_texels(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (pointees, image) = (pointees(gpu), gpu.image(Image::info(4, 1, Image::COPIED)));
    let (data, results) = (gpu.buffer(4, Memory::Device), gpu.buffer(2, Memory::Device));
    let kernel = Kernel::new(gpu, shader!("lookalike.comp"), &[(&results).into(), (&data).into()], 1);
    for frame in screen.frames() {
        gpu.store_image(&image, &twins(pointees[frame as usize % 3].0), Layout::GENERAL);
        gpu.run(|commands| {
            commands.to_buffer(&image, Layout::GENERAL, &data, &[image.region(0, 0, 0)]);
            kernel.run_with(commands, &[&[frame][..], &twins(0)].concat());
        });
        screen.show(&results, &[frame; 2])?;
    }
    Ok(())
}
