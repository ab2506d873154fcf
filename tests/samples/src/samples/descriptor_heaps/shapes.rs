//! Heaps and shaders of the shapes that are hardest to lay out anew.

use super::table::{results, slot_size};
use crate::heap::WIDEST_ALIGNMENT as STEP;
use crate::newer::heap::{Direct, Index, Mapping, Place, Sampling};
use crate::samples::addresses::halves;
use crate::*;

/// Three structures of two images with words between them, the first of which are those of a descriptor.
pub fn structured(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (heap, results) = (Heap::for_resources(gpu, 7 * STEP, Memory::Coherent), results(gpu, 4));
    let storage = Described::storage(gpu, &results);
    heap.put(gpu, 0, storage);
    let (size, lookalike) = (gpu.heap_properties().image_size, words(&storage.bytes(gpu)[..8]));
    let start = |n: u32| u64::from(1 + 2 * n) * STEP;
    for n in 0..3 {
        heap.put(gpu, start(n), gpu.described(Kind::SAMPLED_IMAGE, hash(n) / 2));
        heap.put(
            gpu,
            start(n) + (size + 40).next_multiple_of(size),
            gpu.described(Kind::SAMPLED_IMAGE, hash(n + 3) / 2),
        );
    }
    let pipeline = gpu.heap_compute(shader!("heap_structured.comp"), &[]);
    for frame in screen.frames() {
        let (n, weights) = (frame % 3, noise(frame, 6));
        let data = [&lookalike[..], &weights, &[lookalike[0].wrapping_sub(frame), 0]].concat();
        heap.store(gpu, start(n) + size, bytes(&data));
        gpu.run(|commands| {
            heap.bind(commands);
            commands.push_data(0, &[(heap.at(0) / STEP) as u32, heap.at(start(n)) as u32, n]);
            commands.dispatch(pipeline, 1);
        });
        screen.show(&results, &[hash(n) / 2, hash(n + 3) / 2, frame, weights[2 * n as usize + 1]])?;
    }
    Ok(())
}

/// See `shaders/heap_shapes.comp`.
pub fn through_addresses(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (slot, results) = (slot_size(gpu), results(gpu, 8));
    let (heap, samplers) =
        (Heap::for_resources(gpu, 8 * slot, Memory::Coherent), Heap::for_samplers(gpu, 1, Memory::Coherent));
    let image = |n: u32| hash(n) / 4;
    (0..3).for_each(|n| heap.put(gpu, u64::from(n) * slot, gpu.described(Kind::SAMPLED_IMAGE, image(n))));
    heap.put(gpu, 3 * slot, gpu.described(Kind::UNIFORM_TEXEL_BUFFER, 7));
    let shared = gpu.upload(&[11; 4], Gpu::any_heap_use());
    for (n, kind) in [(4, Kind::UNIFORM_BUFFER), (5, Kind::STORAGE_BUFFER)] {
        heap.put(gpu, n * slot, Described::buffer(gpu, kind, &shared, 0, 16));
    }
    let (near, indices) = (gpu.mapped(&[0; 20], Gpu::any_heap_use()), gpu.mapped(&[0; 2], Gpu::any_heap_use()));
    // These indices count bytes.
    let (indexed, sampler) =
        (|at| Place::constant(heap.at(0), 0).indexed(Index::Indirect(16, at), 1), Gpu::sampler_info(2));
    let mappings = [
        Mapping::direct((0, 0), Direct::PushAddress(0)),
        Mapping::direct((0, 1), Direct::PushAddress(8)),
        Mapping::descriptor((0, 2), indexed(0)),
        Mapping::sampled((0, 3), indexed(4), Sampling::Embedded(&sampler)),
        Mapping::descriptor((0, 4), Place::constant(heap.at(0), slot)),
        Mapping { binding_count: 2, ..Mapping::descriptor((0, 5), Place::constant(heap.at(4 * slot), slot)) },
    ];
    let pipeline = gpu.heap_compute(shader!("heap_shapes.comp"), &mappings);
    for frame in screen.frames() {
        let (turn, mut data) = (frame % 3, noise(frame, 20).iter().map(|word| word / 4).collect::<Vec<_>>());
        // The first row's second number.
        data[1] = (frame as f32).to_bits();
        near.write(0, &data);
        indices.write(0, &[turn, (turn + 1) % 3].map(|n| n * slot as u32));
        let addresses = [gpu.address(&results), gpu.address(&near), gpu.address(&indices), !gpu.address(&near)];
        gpu.run(|commands| {
            heap.bind(commands);
            samplers.bind(commands);
            commands.push_data(0, &[&addresses.map(halves).concat()[..], &[turn]].concat());
            commands.dispatch(pipeline, 1);
        });
        let rows = if turn % 2 == 0 { data[12 + turn as usize] + data[16 + turn as usize] } else { data[19] };
        let read =
            [5 + data[8] + data[11], frame, rows, image(turn), image((turn + 1) % 3) + 2, image(turn) + 7, 22, !0];
        screen.show(&results, &read)?;
    }
    Ok(())
}

/// A heap with room for a million descriptors, of which one in 256 is written at first and one more in each frame.
pub fn large(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const COUNT: u32 = 1_000_000;
    let (size, results) = (gpu.heap_properties().buffer_size, results(gpu, 1));
    let heap = Heap::for_resources(gpu, u64::from(COUNT) * size, Memory::Coherent);
    let sources = [0, 1, 2].map(|n| gpu.described(Kind::STORAGE_BUFFER, hash(n)).bytes(gpu));
    (256..COUNT).step_by(256).for_each(|index| heap.store(gpu, u64::from(index) * size, &sources[0]));
    heap.put(gpu, 0, Described::storage(gpu, &results));
    let first = Place::constant(heap.at(0), 0);
    let mappings =
        [Mapping::descriptor((0, 0), first), Mapping::descriptor((0, 1), first.indexed(Index::Pushed(0), size))];
    let pipeline = gpu.heap_compute(shader!("heap_large.comp"), &mappings);
    for frame in screen.frames() {
        let index = 1 + hash(frame) % (COUNT - 1);
        heap.store(gpu, u64::from(index) * size, &sources[frame as usize % 3]);
        gpu.run(|commands| {
            heap.bind(commands);
            commands.push_data(0, &[index]);
            commands.dispatch(pipeline, 1);
        });
        screen.show(&results, &[hash(frame % 3)])?;
    }
    Ok(())
}
