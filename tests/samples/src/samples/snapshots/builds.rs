//! Acceleration structures that are built by the hundred, as a game builds those of its animated meshes, or whose
//! memory is used for something else while they live.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ash::khr;

use super::super::ray_tracing::{Change, queries_beside};
use crate::*;

/// One triangle out of so many vertices that copies of them soon fill any room.
const VERTICES: u32 = 2000;

/// Gives what records a build of a new structure, and the buffer that the structure is in.
fn structure(
    gpu: &Gpu,
    level: vk::AccelerationStructureTypeKHR,
    geometry: vk::AccelerationStructureGeometryKHR<'static>,
    count: u32,
) -> (impl Fn(Commands) + use<>, Buffer) {
    let (functions, geometries) = (gpu.extension(khr::acceleration_structure::Device::new), [geometry]);
    let info = vk::AccelerationStructureBuildGeometryInfoKHR::default().ty(level);
    let (on_device, mut sizes) = (vk::AccelerationStructureBuildTypeKHR::DEVICE, Default::default());
    raw!(functions.get_acceleration_structure_build_sizes(
        on_device,
        &info.geometries(&geometries),
        &[count],
        &mut sizes
    ));
    let room = |bytes: u64, usage| gpu.buffer_for(bytes.div_ceil(4) as usize, Memory::Device, usage);
    let size = sizes.acceleration_structure_size;
    let storage = room(size, Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_STORAGE_KHR);
    let creation = vk::AccelerationStructureCreateInfoKHR::default().buffer(storage.raw).size(size).ty(level);
    let structure = gpu.own(raw!(functions.create_acceleration_structure(&creation, None)));
    let scratch = gpu.address(&room(sizes.build_scratch_size + 256, Usage::SHADER_DEVICE_ADDRESS));
    let scratch = vk::DeviceOrHostAddressKHR { device_address: scratch.next_multiple_of(256) };
    let build = move |commands: Commands| {
        let info = info.geometries(&geometries).dst_acceleration_structure(structure).scratch_data(scratch);
        let range = vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(count);
        raw!(functions.cmd_build_acceleration_structures(commands.raw, &[info], &[&[range]]));
        commands.barrier();
    };
    (build, storage)
}

/// As [`structure`], for a triangle.
fn triangle(gpu: &Gpu) -> (impl Fn(Commands) + use<>, Buffer) {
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
    let data = vk::AccelerationStructureGeometryDataKHR { triangles };
    let geometry = vk::AccelerationStructureGeometryKHR::default().geometry(data);
    structure(gpu, vk::AccelerationStructureTypeKHR::BOTTOM_LEVEL, geometry, 1)
}

/// Gives what records a hundred builds of one structure.
fn builder(gpu: &Gpu) -> impl Fn(Commands) {
    let (build, _) = triangle(gpu);
    move |commands| (0..100).for_each(|_| build(commands))
}

/// The picture comes from words that were written over a live structure: by a shader, or by a transfer that spares
/// its start.
///
/// The frames build a top level, whose instances could name any structure. After a shader they do so from the eleventh
/// on.
pub fn overwritten(gpu: &Gpu, screen: &mut Screen, by_shader: bool) -> Outcome {
    const WORDS: usize = 8;
    let first = if by_shader { 0 } else { 4 };
    let ((build, storage), results) = (triangle(gpu), gpu.buffer(WORDS, Memory::Device));
    gpu.run(|commands| {
        build(commands);
        match by_shader {
            true => Kernel { count: WORDS as u32, ..Kernel::noise(gpu, &storage) }.run_with(commands, &[1]),
            false => commands.update(&storage, first, &noise(1, WORDS)),
        }
    });
    let usage = Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
    let inactive = vk::DeviceOrHostAddressConstKHR { device_address: gpu.address(&gpu.mapped(&[0; 16], usage)) };
    let instances = vk::AccelerationStructureGeometryInstancesDataKHR::default().data(inactive);
    let geometry = vk::AccelerationStructureGeometryKHR::default().geometry_type(vk::GeometryTypeKHR::INSTANCES);
    let geometry = geometry.geometry(vk::AccelerationStructureGeometryDataKHR { instances });
    let (build_top, _) = structure(gpu, vk::AccelerationStructureTypeKHR::TOP_LEVEL, geometry, 1);
    for frame in screen.frames() {
        gpu.run(|commands| {
            if frame > 10 || !by_shader {
                build_top(commands);
            }
            commands.copy(&storage, first, &results, 0, WORDS);
        });
        screen.show(&results, &noise(1, WORDS))?;
    }
    Ok(())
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
