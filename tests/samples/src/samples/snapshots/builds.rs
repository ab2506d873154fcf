//! Acceleration structures that are built by the hundred, as a game builds those of its animated meshes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ash::khr;

use super::super::ray_tracing::{Change, queries_beside};
use crate::*;

/// One triangle out of so many vertices that copies of them soon fill any room.
const VERTICES: u32 = 2000;

/// Gives what records a hundred builds of one structure.
fn builder(gpu: &Gpu) -> impl Fn(Commands) {
    let functions = gpu.extension(khr::acceleration_structure::Device::new);
    let usage = Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
    let address =
        |words: &[u32]| vk::DeviceOrHostAddressConstKHR { device_address: gpu.address(&gpu.mapped(words, usage)) };
    let triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
        .vertex_format(vk::Format::R32G32B32_SFLOAT)
        .vertex_data(address(&Vec::from_iter((0..3 * VERTICES).map(|at| ((at * at % 7) as f32).to_bits()))))
        .vertex_stride(12)
        .max_vertex(VERTICES - 1)
        .index_type(vk::IndexType::UINT32)
        .index_data(address(&[0, 1, 2]));
    let geometries = [vk::AccelerationStructureGeometryKHR::default()
        .geometry(vk::AccelerationStructureGeometryDataKHR { triangles })];
    let level = vk::AccelerationStructureTypeKHR::BOTTOM_LEVEL;
    let info = vk::AccelerationStructureBuildGeometryInfoKHR::default().ty(level);
    let (on_device, mut sizes) = (vk::AccelerationStructureBuildTypeKHR::DEVICE, Default::default());
    raw!(functions.get_acceleration_structure_build_sizes(on_device, &info.geometries(&geometries), &[1], &mut sizes));

    let room = |bytes: u64, usage| gpu.buffer_for(bytes.div_ceil(4) as usize, Memory::Device, usage);
    let size = sizes.acceleration_structure_size;
    let storage = room(size, Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_STORAGE_KHR);
    let creation = vk::AccelerationStructureCreateInfoKHR::default().buffer(storage.raw).size(size).ty(level);
    let structure = gpu.own(raw!(functions.create_acceleration_structure(&creation, None)));
    let scratch = gpu.address(&room(sizes.build_scratch_size + 256, Usage::SHADER_DEVICE_ADDRESS));
    let scratch = vk::DeviceOrHostAddressKHR { device_address: scratch.next_multiple_of(256) };
    move |commands| {
        let info = info.geometries(&geometries).dst_acceleration_structure(structure).scratch_data(scratch);
        let range = vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(1);
        for _ in 0..100 {
            raw!(functions.cmd_build_acceleration_structures(commands.raw, &[info], &[&[range]]));
            commands.barrier();
        }
    }
}

/// The picture comes from structures that were built once, before all the others.
pub fn many(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let build = builder(gpu);
    queries_beside(gpu, screen, Change::Rebind, || gpu.run(&build))
}

/// Records builds while another thread is in `vkQueueSubmit2`, and ends the process without waiting for that.
pub fn beside_a_submission(gpu: &Gpu, _: &mut Screen) -> Outcome {
    let (build, commands, has_begun) = (builder(gpu), gpu.commands(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            has_begun.store(true, Ordering::SeqCst);
            raw!(gpu.device.queue_submit2(*gpu.queues[0].raw.lock().unwrap(), &[], vk::Fence::null()))
        });
        poll(|| has_begun.load(Ordering::SeqCst));
        for _ in 0..10 {
            std::thread::sleep(Duration::from_millis(30));
            commands.record(&build);
        }
        std::process::exit(0)
    })
}
