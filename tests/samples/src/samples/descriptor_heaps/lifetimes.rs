//! What shaders write through heaps, and descriptors that outlive their resources.

use super::table::{results, slot_size};
use crate::newer::heap::{Direct, Index, Mapping, Place};
use crate::samples::addresses::halves;
use crate::*;

pub fn stores(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    carry(gpu, screen, Memory::Device)
}

/// The buffers that the shader stores to are mapped, and the host makes the next frame's input from them.
pub fn read_by_host(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    carry(gpu, screen, Memory::Coherent)
}

/// Runs `shaders/heap_stores.comp`, whose state only the heap and a pushed address lead to.
fn carry(gpu: &Gpu, screen: &mut Screen, memory: Memory) -> Outcome {
    let (slot, results) = (slot_size(gpu), results(gpu, 4));
    let buffers = [1, 3, 4].map(|value| {
        let buffer = gpu.buffer_for(4, memory, Gpu::any_heap_use());
        gpu.store(&buffer, &[value; 4]);
        buffer
    });
    let heap = Heap::for_resources(gpu, 4 * slot, Memory::Coherent);
    let described = [
        Described::storage(gpu, &results),
        Described::storage(gpu, &buffers[0]),
        gpu.described(Kind::STORAGE_IMAGE, 2),
        Described::buffer(gpu, Kind::STORAGE_TEXEL_BUFFER, &buffers[1], 0, 16),
    ];
    (0..).zip(described).for_each(|(n, what)| heap.put(gpu, n * slot, what));
    let mappings = [
        Mapping::descriptor((0, 0), Place::constant(heap.at(0), 0)),
        Mapping::direct((0, 1), Direct::PushData(8)),
        Mapping { binding_count: 3, ..Mapping::descriptor((0, 2), Place::constant(heap.at(slot), slot)) },
        Mapping::direct((0, 5), Direct::PushAddress(0)),
    ];
    let pipeline = gpu.heap_compute(shader!("heap_stores.comp"), &mappings);
    let mut state = [1, 2, 3, 4];
    for frame in screen.frames() {
        let mut last = frame;
        if memory != Memory::Device {
            let read = buffers.map(|buffer| buffer.read(0, 1)[0]);
            screen.check(&read, &[state[0], state[2], state[3]])?;
            last = read.into_iter().fold(frame, u32::wrapping_add);
        }
        gpu.run(|commands| {
            heap.bind(commands);
            commands.push_data(0, &[&halves(gpu.address(&buffers[2]))[..], &[last]].concat());
            commands.dispatch(pipeline, 1);
        });
        for word in &mut state {
            last = hash(*word).wrapping_add(last);
            *word = last;
        }
        screen.show(&results, &state)?;
    }
    Ok(())
}

/// Each frame makes a buffer and an image, and destroys those of three frames ago. A driver may give new resources the
/// descriptors of old ones. The heap is a ring, which keeps stale descriptors, and every fourth frame writes null ones.
pub fn short_lived(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const RING: u32 = 5;
    let (slot, results) = (slot_size(gpu), results(gpu, 4));
    let heap = Heap::for_resources(gpu, u64::from(1 + 2 * RING) * slot, Memory::Coherent);
    heap.put(gpu, 0, Described::storage(gpu, &results));
    let pipelines = [(1, Kind::UNIFORM_BUFFER), (2, Kind::SAMPLED_IMAGE)].map(|(first, kind)| {
        let ring = Place::constant(heap.at(first * slot), slot).indexed(Index::Pushed(8), 2 * slot);
        let mappings = [Mapping::descriptor((0, 0), Place::constant(heap.at(0), 0)), Mapping::descriptor((1, 0), ring)];
        gpu.heap_compute(&Probe::code(kind, (1, 0, 0), 1), &mappings)
    });
    let values = |frame: u32| if frame.is_multiple_of(4) { [0; 2] } else { [hash(frame), hash(!frame)] };
    let mut alive = std::collections::VecDeque::new();
    let mut make = |frame: u32| {
        if alive.len() == 3 {
            let (buffer, image, memory): (Buffer, vk::Image, vk::DeviceMemory) =
                alive.pop_front().expect("there are three");
            gpu.free(buffer);
            gpu.destroy(image);
            gpu.destroy(memory);
        }
        let (buffer, layout) = (gpu.upload(&[hash(frame); 4], Gpu::any_heap_use()), Layout::SHADER_READ_ONLY_OPTIMAL);
        let (image, needs) = gpu.unbound_image(Image::info(4, 1, ImageUsage::SAMPLED | ImageUsage::TRANSFER_DST));
        let memory = gpu.allocate(needs, Memory::Device);
        gpu.bind_image(&image, memory, 0);
        gpu.store_image(&image, &[hash(!frame); 4], layout);
        alive.push_back((buffer, image.raw, memory));
        let both = [
            Described::buffer(gpu, Kind::UNIFORM_BUFFER, &buffer, 0, 16),
            Described::Image(Kind::SAMPLED_IMAGE, image, layout),
        ];
        for (n, what) in (1..).zip(both) {
            let what = if frame.is_multiple_of(4) { Described::Null(what.kind()) } else { what };
            heap.put(gpu, u64::from(2 * (frame % RING) + n) * slot, what);
        }
    };
    (1..3).for_each(&mut make);
    for frame in screen.frames() {
        make(frame + 2);
        gpu.run(|commands| {
            heap.bind(commands);
            for (result, (age, pipeline)) in (0..).zip([0, 2].into_iter().flat_map(|age| pipelines.map(|it| (age, it))))
            {
                commands.push_data(0, &[result, 0, (frame + age) % RING]);
                commands.dispatch(pipeline, 1);
            }
        });
        screen.show(&results, &[values(frame), values(frame + 2)].concat())?;
    }
    Ok(())
}
