//! The mapping sources that lead to data, to addresses and into the shader record.

use super::table::{results, slot_size};
use crate::heap::WIDEST_ALIGNMENT as STEP;
use crate::newer::AddressRange;
use crate::newer::heap::{Direct, Index, Mapping, Mappings, Place, Sampling};
use crate::samples::addresses::halves;
use crate::samples::ray_tracing;
use crate::*;
use ash::khr;

/// Three buffers that only their addresses lead to, with the word behind each address.
fn addressed(gpu: &Gpu, seed: u32) -> [(u64, u32); 3] {
    [0, 1, 2].map(|n| {
        let words = noise(seed + n, 68);
        (gpu.address(&gpu.upload(&words, Gpu::any_heap_use())) + STEP, words[64])
    })
}

/// The heap holds a descriptor, then the program's own data, then a descriptor again, and so on. Each piece of data
/// starts with a copy of a descriptor, which the shader must see as it was written.
pub fn data_and_addresses(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (heap, results) = (Heap::for_resources(gpu, 6 * STEP, Memory::Coherent), results(gpu, 8));
    let (near, far) = (addressed(gpu, 10), addressed(gpu, 20));
    let pointers = gpu.mapped(&[0; 6], Gpu::any_heap_use());
    let described = [0, 1, 2].map(|n| gpu.described(Kind::UNIFORM_BUFFER, hash(n)));
    (0..3).for_each(|n| heap.put(gpu, 2 * n * STEP, described[n as usize]));
    let mappings = [
        Mapping::direct((0, 0), Direct::PushAddress(0)),
        Mapping::direct((0, 1), Direct::HeapData(heap.at(STEP) as u32, 24)),
        Mapping::direct((0, 2), Direct::PushData(32)),
        Mapping::direct((0, 3), Direct::PushAddress(8)),
        Mapping::direct((0, 4), Direct::IndirectAddress(16, 8)),
        Mapping::direct((0, 5), Direct::IndirectAddress(16, 16)),
        Mapping::descriptor((0, 6), Place::constant(heap.at(0), 0).indexed(Index::Pushed(28), 2 * STEP)),
    ];
    let pipeline = gpu.heap_compute(shader!("heap_data.comp"), &mappings);
    let lookalike = described[0].bytes(gpu);
    let complement = words(&lookalike[..8]).iter().map(|word| !word).collect::<Vec<_>>();
    // Data is written two frames before it is read.
    let prepare = |frame: u32| {
        let at = (2 * u64::from(frame % 3) + 1) * STEP;
        heap.store(gpu, at, &lookalike);
        heap.store(gpu, at + 8, bytes(&[hash(frame)]));
    };
    (1..3).for_each(prepare);
    for frame in screen.frames() {
        let (turn, next) = (frame as usize % 3, (frame as usize + 1) % 3);
        prepare(frame + 2);
        pointers.write(2, &[far[turn].0, far[next].0].map(halves).concat());
        gpu.run(|commands| {
            heap.bind(commands);
            commands.push_data(0, &[gpu.address(&results), near[turn].0, gpu.address(&pointers)].map(halves).concat());
            commands
                .push_data(24, &[2 * (turn as u32) * STEP as u32, next as u32, complement[0], complement[1], frame]);
            commands.dispatch(pipeline, 1);
        });
        let expected = [!0, !0, hash(frame), frame, near[turn].1, far[turn].1, far[next].1, hash(next as u32)];
        screen.show(&results, &expected)?;
    }
    Ok(())
}

/// The record holds an address, the indices of an image and of a sampler, and a word of data.
pub fn shader_record(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (slot, sampler_size) = (slot_size(gpu), gpu.heap_properties().sampler_size);
    let (results, targets) = (results(gpu, 3), addressed(gpu, 30));
    let resources = Heap::for_resources(gpu, 4 * slot, Memory::Coherent);
    let samplers = Heap::for_samplers(gpu, 3 * sampler_size, Memory::Coherent);
    resources.put(gpu, 0, Described::storage(gpu, &results));
    for n in 0..3 {
        resources.put(gpu, (n + 1) * slot, gpu.described(Kind::SAMPLED_IMAGE, hash(n as u32) / 2));
        samplers.put(gpu, n * sampler_size, Described::Sampler(n as u32));
    }
    let image = Place::constant(resources.at(slot), 0).indexed(Index::InRecord(8), slot);
    let sampler = Place::constant(samplers.at(0), 0).indexed(Index::InRecord(12), sampler_size);
    let list = [
        Mapping::descriptor((0, 0), Place::constant(resources.at(0), 0)),
        Mapping::sampled((0, 1), image, Sampling::At(sampler)),
        Mapping::direct((0, 2), Direct::RecordData(16)),
        Mapping::direct((0, 3), Direct::RecordAddress(0)),
    ];
    let (mappings, mut flags) = (Mappings::new(&list), Gpu::heap_pipeline_flags());
    let mut stages = [gpu.stage(vk::ShaderStageFlags::RAYGEN_KHR, shader!("heap_record.rgen"))];
    stages[0].p_next = std::ptr::from_ref(&mappings).cast();
    let none = vk::SHADER_UNUSED_KHR;
    let groups = [vk::RayTracingShaderGroupCreateInfoKHR::default()
        .closest_hit_shader(none)
        .any_hit_shader(none)
        .intersection_shader(none)];
    let info = vk::RayTracingPipelineCreateInfoKHR::default().stages(&stages).groups(&groups).push_next(&mut flags);
    let rays = gpu.extension(khr::ray_tracing_pipeline::Device::new);
    let made = raw!(rays.create_ray_tracing_pipelines(Default::default(), Default::default(), &[info], None));
    let pipeline = gpu.own(made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error));

    let limits: vk::PhysicalDeviceRayTracingPipelinePropertiesKHR = gpu.properties();
    let (size, alignment) = (limits.shader_group_handle_size as usize, u64::from(limits.shader_group_base_alignment));
    let handle = raw!(rays.get_ray_tracing_shader_group_handles(pipeline, 0, 1, size)).expect("getting a group handle");
    let stride = (size as u64 + 20).next_multiple_of(alignment);
    let usage = Usage::SHADER_DEVICE_ADDRESS | Usage::SHADER_BINDING_TABLE_KHR;
    let table = gpu.buffer_for((stride + alignment) as usize / 4, Memory::Coherent, usage);
    let device_address = gpu.address(&table).next_multiple_of(alignment);
    let (generate, unused) =
        (vk::StridedDeviceAddressRegionKHR { device_address, stride, size: stride }, Default::default());
    for frame in screen.frames() {
        let ((address, word), image, step) = (targets[frame as usize % 3], frame % 3, frame / 2 % 3);
        let record = [&halves(address)[..], &[image, step, frame]].concat();
        table.write_bytes(device_address - gpu.address(&table), &[&handle, bytes(&record)].concat());
        gpu.run(|commands| {
            resources.bind(commands);
            samplers.bind(commands);
            raw!(gpu.device.cmd_bind_pipeline(commands.raw, vk::PipelineBindPoint::RAY_TRACING_KHR, pipeline));
            raw!(rays.cmd_trace_rays(commands.raw, &generate, &unused, &unused, &unused, 1, 1, 1));
            commands.barrier();
        });
        screen.show(&results, &[hash(image) / 2 + step, frame, word])?;
    }
    Ok(())
}

/// Frames reach one of three top levels: odd ones through a descriptor, and even ones through a pushed address.
pub fn structures(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (slot, tops) = (slot_size(gpu), ray_tracing::top_levels(gpu));
    let (heap, results) = (Heap::for_resources(gpu, 4 * slot, Memory::Coherent), results(gpu, tops[0].1.len()));
    heap.put(gpu, 0, Described::storage(gpu, &results));
    for (n, &(address, _)) in (1..).zip(&tops) {
        heap.put(gpu, n * slot, Described::Range(Kind::ACCELERATION_STRUCTURE_KHR, AddressRange { address, size: 0 }));
    }
    let own = Mapping::descriptor((0, 0), Place::constant(heap.at(0), 0));
    let described = Mapping::descriptor((0, 1), Place::constant(heap.at(slot), 0).indexed(Index::Pushed(8), slot));
    let pipelines = [Mapping::direct((0, 1), Direct::PushAddress(0)), described]
        .map(|scene| gpu.heap_compute(shader!("query.comp.BOUND"), &[own, scene]));
    for frame in screen.frames() {
        let (address, expected) = &tops[frame as usize % 3];
        gpu.run(|commands| {
            heap.bind(commands);
            match frame % 2 {
                0 => commands.push_data(0, &halves(*address)),
                _ => commands.push_data(8, &[frame % 3]),
            }
            commands.dispatch(pipelines[frame as usize % 2], 1);
        });
        screen.show(&results, expected)?;
    }
    Ok(())
}
