//! Acceleration structures, ray queries and ray pipelines. Their commands take addresses as arguments.

use super::Sample;
use super::addresses::halves;
use crate::need::{ACCELERATION_STRUCTURE, NULL_DESCRIPTOR, RAY_PIPELINE, RAY_QUERY};
use crate::*;
use ash::khr;
use vk::{AccelerationStructureTypeKHR as Level, BuildAccelerationStructureFlagsKHR as BuildFlags};

const INDIRECT: Need = Need::new(
    2,
    &[],
    &[feature!(PhysicalDeviceRayTracingPipelineFeaturesKHR.ray_tracing_pipeline_trace_rays_indirect)],
);

const INDIRECT_2: Need = Need::new(
    2,
    &[khr::ray_tracing_maintenance1::NAME],
    &[feature!(PhysicalDeviceRayTracingMaintenance1FeaturesKHR.ray_tracing_pipeline_trace_rays_indirect2)],
);

const CONDITIONAL: Need = Need::new(
    1,
    &[ash::ext::conditional_rendering::NAME],
    &[feature!(PhysicalDeviceConditionalRenderingFeaturesEXT.conditional_rendering)],
);

pub const SAMPLES: &[Sample] = &[
    Sample::new("ray-query", &[ACCELERATION_STRUCTURE, RAY_QUERY], |gpu, screen| queries(gpu, screen, Change::Rebuild)),
    Sample::new("ray-query-update", &[ACCELERATION_STRUCTURE, RAY_QUERY], |gpu, screen| {
        queries(gpu, screen, Change::Update)
    }),
    Sample::new("ray-query-copy", &[ACCELERATION_STRUCTURE, RAY_QUERY], |gpu, screen| {
        queries(gpu, screen, Change::Copy)
    }),
    Sample::new("ray-query-null", &[ACCELERATION_STRUCTURE, RAY_QUERY, NULL_DESCRIPTOR], null_structure),
    Sample::new("ray-pipeline", &[ACCELERATION_STRUCTURE, RAY_PIPELINE], |gpu, screen| {
        pipeline(gpu, screen, Launch::Direct)
    }),
    Sample::new("ray-pipeline-indirect", &[ACCELERATION_STRUCTURE, RAY_PIPELINE, INDIRECT], |gpu, screen| {
        pipeline(gpu, screen, Launch::Indirect)
    }),
    Sample::new("ray-pipeline-indirect2", &[ACCELERATION_STRUCTURE, RAY_PIPELINE, INDIRECT_2], |gpu, screen| {
        pipeline(gpu, screen, Launch::Indirect2)
    }),
    Sample::new("ray-query-by-address", &[ACCELERATION_STRUCTURE, RAY_QUERY, CONDITIONAL], by_address),
];

/// One ray goes through each of this many cells in a row.
pub(super) const CELLS: usize = 8;

/// A shape of two triangles in neighbouring cells, of which top levels hold two instances.
pub(super) struct Scene<'a> {
    gpu: &'a Gpu,
    functions: khr::acceleration_structure::Device,
    pub shape: u64,
    /// Top levels are built from pointers to their instances.
    by_pointer: bool,
    /// Top levels are created at an address, and not in a buffer.
    at_address: bool,
    /// A false condition around each build, which must not affect it.
    never: Option<Buffer>,
    /// A kernel that is bound before each build and dispatched after it, with the address that it is given.
    follower: Option<(Kernel, u64)>,
}

impl<'a> Scene<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        Self::with(gpu, None)
    }

    /// Builds the shape, into `existing` if given.
    pub fn with(gpu: &'a Gpu, existing: Option<vk::AccelerationStructureKHR>) -> Self {
        let mut scene = Self {
            gpu,
            functions: gpu.extension(khr::acceleration_structure::Device::new),
            shape: 0,
            by_pointer: false,
            at_address: false,
            never: None,
            follower: None,
        };
        let corners: [[f32; 3]; 5] = [[0., 0., 0.], [1., 0., 0.], [2., 0., 0.], [0., 1., 0.], [1., 1., 0.]];
        let (vertices, indices) = (
            scene.input(&corners.as_flattened().iter().map(|x| x.to_bits()).collect::<Vec<_>>()),
            scene.input(&[0, 1, 3, 1, 2, 4]),
        );
        let triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
            .vertex_format(vk::Format::R32G32B32_SFLOAT)
            .vertex_data(vk::DeviceOrHostAddressConstKHR { device_address: gpu.address(&vertices) })
            .vertex_stride(12)
            .max_vertex(4)
            .index_type(vk::IndexType::UINT32)
            .index_data(vk::DeviceOrHostAddressConstKHR { device_address: gpu.address(&indices) });
        let geometry = vk::AccelerationStructureGeometryKHR::default()
            .geometry(vk::AccelerationStructureGeometryDataKHR { triangles });
        let shape = scene.build(Level::BOTTOM_LEVEL, geometry, existing, false);
        [vertices, indices].into_iter().for_each(|buffer| gpu.free(buffer));
        scene.shape = scene.address(shape);
        scene
    }

    pub fn address(&self, structure: vk::AccelerationStructureKHR) -> u64 {
        let info = vk::AccelerationStructureDeviceAddressInfoKHR::default().acceleration_structure(structure);
        raw!(self.functions.get_acceleration_structure_device_address(&info))
    }

    fn input(&self, words: &[u32]) -> Buffer {
        self.gpu.mapped(words, Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR)
    }

    /// The first cell and the custom index of each instance in an arrangement.
    fn instances(arrangement: u32) -> [(u32, u32); 2] {
        [(arrangement % 3, 100 * (arrangement % 1000) + 10), (4 + arrangement % 2, 100 * (arrangement % 1000) + 20)]
    }

    /// What each cell shows: `missed`, or `hit` of the instance and of its custom index plus the triangle.
    pub fn expected(arrangement: u32, missed: u32, hit: impl Fn(u32, u32) -> u32) -> Vec<u32> {
        let mut cells = vec![missed; CELLS];
        for (instance, (cell, index)) in (0..).zip(Self::instances(arrangement)) {
            cells[cell as usize..][..2].copy_from_slice(&[hit(instance, index), hit(instance, index + 1)]);
        }
        cells
    }

    /// Builds a top level, into `existing` if given. Its input is gone on return.
    pub fn arrange(
        &self,
        arrangement: u32,
        existing: Option<vk::AccelerationStructureKHR>,
        update: bool,
    ) -> vk::AccelerationStructureKHR {
        let records = (0..).zip(Self::instances(arrangement)).flat_map(|(hit_group, (cell, index))| {
            let transform = [1., 0., 0., cell as f32, 0., 1., 0., 0., 0., 0., 1., 0.].map(f32::to_bits);
            [&transform[..], &[0xff << 24 | index, hit_group], &halves(self.shape)].concat()
        });
        let input = self.input(&records.collect::<Vec<_>>());
        let first = self.gpu.address(&input);
        let pointers = self.input(&[first, first + 64].map(halves).concat());
        let data = vk::DeviceOrHostAddressConstKHR {
            device_address: if self.by_pointer { self.gpu.address(&pointers) } else { first },
        };
        let instances =
            vk::AccelerationStructureGeometryInstancesDataKHR::default().data(data).array_of_pointers(self.by_pointer);
        let geometry = vk::AccelerationStructureGeometryKHR::default().geometry_type(vk::GeometryTypeKHR::INSTANCES);
        let top = self.build(
            Level::TOP_LEVEL,
            geometry.geometry(vk::AccelerationStructureGeometryDataKHR { instances }),
            existing,
            update,
        );
        [input, pointers].into_iter().for_each(|buffer| self.gpu.free(buffer));
        top
    }

    /// Builds from the two primitives of `geometry`.
    fn build(
        &self,
        level: Level,
        geometry: vk::AccelerationStructureGeometryKHR,
        existing: Option<vk::AccelerationStructureKHR>,
        update: bool,
    ) -> vk::AccelerationStructureKHR {
        let (gpu, geometries) = (self.gpu, [geometry]);
        let info = vk::AccelerationStructureBuildGeometryInfoKHR::default()
            .ty(level)
            .flags(BuildFlags::ALLOW_UPDATE | BuildFlags::ALLOW_COMPACTION)
            .geometries(&geometries);
        let mut sizes = vk::AccelerationStructureBuildSizesInfoKHR::default();
        raw!(self.functions.get_acceleration_structure_build_sizes(
            vk::AccelerationStructureBuildTypeKHR::DEVICE,
            &info,
            &[2],
            &mut sizes
        ));
        let structure = existing.unwrap_or_else(|| {
            let usage = Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_STORAGE_KHR;
            let storage = gpu.buffer_for(sizes.acceleration_structure_size.div_ceil(4) as usize, Memory::Device, usage);
            if self.at_address {
                return gpu.structure_at(gpu.addresses(&storage), level);
            }
            let info = vk::AccelerationStructureCreateInfoKHR::default()
                .buffer(storage.raw)
                .size(sizes.acceleration_structure_size)
                .ty(level);
            gpu.own(raw!(self.functions.create_acceleration_structure(&info, None)))
        });
        // No device aligns scratch memory to more than 256 bytes.
        let scratch_size = sizes.build_scratch_size.max(sizes.update_scratch_size) + 256;
        let scratch = gpu.buffer_for(scratch_size.div_ceil(4) as usize, Memory::Device, Usage::SHADER_DEVICE_ADDRESS);
        let scratch_data = vk::DeviceOrHostAddressKHR { device_address: gpu.address(&scratch).next_multiple_of(256) };
        let mut info = info.dst_acceleration_structure(structure).scratch_data(scratch_data);
        if update {
            info = info.mode(vk::BuildAccelerationStructureModeKHR::UPDATE).src_acceleration_structure(structure);
        }
        gpu.run(|commands| {
            if let Some((kernel, address)) = self.follower {
                commands.bind_sets(kernel.layout, 0, &[kernel.set], &[]);
                commands.push(kernel.layout, &[[0; 2], halves(address)].concat());
                raw!(gpu.device.cmd_bind_pipeline(commands.raw, vk::PipelineBindPoint::COMPUTE, kernel.pipeline));
            }
            let range = vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(2);
            let conditions = gpu.extension(ash::ext::conditional_rendering::Device::new);
            if let Some(never) = self.never {
                let info = vk::ConditionalRenderingBeginInfoEXT::default().buffer(never.raw);
                raw!((conditions.fp().cmd_begin_conditional_rendering_ext)(commands.raw, &info));
            }
            raw!(self.functions.cmd_build_acceleration_structures(commands.raw, &[info], &[&[range]]));
            if self.never.is_some() {
                raw!((conditions.fp().cmd_end_conditional_rendering_ext)(commands.raw));
            }
            commands.barrier();
            if self.follower.is_some() {
                raw!(gpu.device.cmd_dispatch(commands.raw, 1, 1, 1));
                commands.barrier();
            }
        });
        gpu.free(scratch);
        structure
    }
}

pub(super) fn source(structure: vk::AccelerationStructureKHR) -> Source {
    Source { kind: Kind::ACCELERATION_STRUCTURE_KHR, structure, ..Source::default() }
}

/// Three top levels: the address of each, and what `shaders/query.comp` sees in it.
pub(super) fn top_levels(gpu: &Gpu) -> [(u64, Vec<u32>); 3] {
    let scene = Scene::new(gpu);
    [0, 1, 2].map(|arrangement| {
        let top = scene.arrange(arrangement, None, false);
        let address = scene.address(top);
        (address, Scene::expected(arrangement, 0, |_, word| word))
    })
}

/// How the top level changes from frame to frame.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Rebuild,
    Update,
    Copy,
    /// Nothing is built after the start; the descriptor moves between three structures.
    Rebind,
}

pub(super) fn queries(gpu: &Gpu, screen: &mut Screen, change: Change) -> Outcome {
    queries_beside(gpu, screen, change, || {})
}

/// As [`Change::Rebind`], with top levels that were created at addresses.
pub(super) fn at_addresses(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (scene, results) = (Scene { at_address: true, ..Scene::new(gpu) }, gpu.buffer(CELLS, Memory::Device));
    let tops = [0, 1, 2].map(|arrangement| scene.arrange(arrangement, None, false));
    let kernel = Kernel::new(gpu, shader!("query.comp.BOUND"), &[(&results).into(), source(tops[0])], CELLS);
    for frame in screen.frames() {
        gpu.write(kernel.set, 1, 0, &[source(tops[frame as usize % 3])]);
        gpu.run(|commands| kernel.run(commands));
        screen.show(&results, &Scene::expected(frame % 3, 0, |_, word| word))?;
    }
    Ok(())
}

/// Does `other_work` in each frame too.
pub(super) fn queries_beside(gpu: &Gpu, screen: &mut Screen, change: Change, other_work: impl Fn()) -> Outcome {
    let (scene, results) = (Scene::new(gpu), gpu.buffer(CELLS, Memory::Device));
    let tops = [0, 1, 2].map(|arrangement| scene.arrange(arrangement, None, false));
    let kernel = Kernel::new(gpu, shader!("query.comp.BOUND"), &[(&results).into(), source(tops[0])], CELLS);
    for frame in screen.frames() {
        other_work();
        let arrangement = if change == Change::Rebind { frame % 3 } else { frame };
        match change {
            Change::Rebuild | Change::Update => _ = scene.arrange(arrangement, Some(tops[0]), change == Change::Update),
            Change::Rebind => gpu.write(kernel.set, 1, 0, &[source(tops[arrangement as usize])]),
            Change::Copy => {
                let info = vk::CopyAccelerationStructureInfoKHR::default()
                    .src(scene.arrange(arrangement, Some(tops[1]), false))
                    .dst(tops[0]);
                gpu.run(|commands| {
                    raw!(scene.functions.cmd_copy_acceleration_structure(commands.raw, &info));
                    commands.barrier();
                });
            }
        }
        gpu.run(|commands| kernel.run(commands));
        screen.show(&results, &Scene::expected(arrangement, 0, |_, word| word))?;
    }
    Ok(())
}

/// The instances are behind pointers, the shader has the top level by its address, and its state is bound
/// before the build.
fn by_address(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (mut scene, results) = (Scene { by_pointer: true, ..Scene::new(gpu) }, gpu.buffer(CELLS, Memory::Device));
    scene.never = Some(gpu.upload(&[0], Usage::CONDITIONAL_RENDERING_EXT));
    let top = scene.arrange(0, None, false);
    let kernel = Kernel::new(gpu, shader!("query.comp.ADDRESSED"), &[(&results).into()], CELLS);
    scene.follower = Some((kernel, scene.address(top)));
    for frame in screen.frames() {
        scene.arrange(frame, Some(top), false);
        screen.show(&results, &Scene::expected(frame, 0, |_, word| word))?;
    }
    Ok(())
}

/// Every other frame the descriptor is null, and all rays miss.
fn null_structure(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (top, results) = (Scene::new(gpu).arrange(0, None, false), gpu.buffer(CELLS, Memory::Device));
    let kernel = Kernel::new(gpu, shader!("query.comp.BOUND"), &[(&results).into(), source(top)], CELLS);
    let turns = [(top, Scene::expected(0, 0, |_, word| word)), (vk::AccelerationStructureKHR::null(), vec![0; CELLS])];
    for frame in screen.frames() {
        let (structure, expected) = &turns[frame as usize % 2];
        gpu.write(kernel.set, 1, 0, &[source(*structure)]);
        gpu.run(|commands| kernel.run(commands));
        screen.show(&results, expected)?;
    }
    Ok(())
}

/// Groups 0 to 3: ray generation, miss, a plain hit and a hit that flips its bits.
fn ray_pipeline(gpu: &Gpu, functions: &khr::ray_tracing_pipeline::Device, layout: vk::PipelineLayout) -> vk::Pipeline {
    use vk::ShaderStageFlags as Stage;
    let stages = [
        gpu.stage(Stage::RAYGEN_KHR, shader!("trace.rgen")),
        gpu.stage(Stage::MISS_KHR, shader!("trace.rmiss")),
        gpu.stage(Stage::CLOSEST_HIT_KHR, shader!("trace.rchit.PLAIN")),
        gpu.stage(Stage::CLOSEST_HIT_KHR, shader!("trace.rchit.FLIPPED")),
    ];
    let none = vk::SHADER_UNUSED_KHR;
    let general = vk::RayTracingShaderGroupCreateInfoKHR::default()
        .closest_hit_shader(none)
        .any_hit_shader(none)
        .intersection_shader(none);
    let hit = general.ty(vk::RayTracingShaderGroupTypeKHR::TRIANGLES_HIT_GROUP).general_shader(none);
    let groups =
        [general.general_shader(0), general.general_shader(1), hit.closest_hit_shader(2), hit.closest_hit_shader(3)];
    let info = vk::RayTracingPipelineCreateInfoKHR::default()
        .stages(&stages)
        .groups(&groups)
        .max_pipeline_ray_recursion_depth(1)
        .layout(layout);
    let made = raw!(functions.create_ray_tracing_pipelines(Default::default(), Default::default(), &[info], None));
    gpu.own(made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error))
}

/// What of a trace comes from device memory: nothing, its size, or its binding tables too.
#[derive(Clone, Copy, PartialEq)]
enum Launch {
    Direct,
    Indirect,
    Indirect2,
}

/// The two hit groups swap places in the binding table every frame, and each record carries a word of data.
fn pipeline(gpu: &Gpu, screen: &mut Screen, how: Launch) -> Outcome {
    const POINT: vk::PipelineBindPoint = vk::PipelineBindPoint::RAY_TRACING_KHR;
    let (scene, results) = (Scene::new(gpu), gpu.buffer(CELLS, Memory::Device));
    let set_layout = gpu
        .set_layout(&[Binding::new(0, Kind::STORAGE_BUFFER, 1), Binding::new(1, Kind::ACCELERATION_STRUCTURE_KHR, 1)]);
    let (set, layout) = (gpu.set(&set_layout), gpu.pipeline_layout(&[set_layout.raw]));
    gpu.write(set, 0, 0, &[(&results).into()]);
    gpu.write(set, 1, 0, &[source(scene.arrange(1, None, false))]);
    let functions = gpu.extension(khr::ray_tracing_pipeline::Device::new);
    let pipeline = ray_pipeline(gpu, &functions, layout);

    let limits: vk::PhysicalDeviceRayTracingPipelinePropertiesKHR = gpu.properties();
    let (size, alignment) = (limits.shader_group_handle_size as usize, u64::from(limits.shader_group_base_alignment));
    let handles =
        raw!(functions.get_ray_tracing_shader_group_handles(pipeline, 0, 4, 4 * size)).expect("getting group handles");
    let stride = (size as u64 + 4).next_multiple_of(alignment.max(limits.shader_group_handle_alignment.into()));
    let table = gpu.buffer_for(
        5 * stride as usize / 4,
        Memory::Coherent,
        Usage::SHADER_DEVICE_ADDRESS | Usage::SHADER_BINDING_TABLE_KHR,
    );
    let start = gpu.address(&table).next_multiple_of(alignment);
    let padding = start - gpu.address(&table);
    let region = |first, count| vk::StridedDeviceAddressRegionKHR {
        device_address: start + first * stride,
        stride,
        size: count * stride,
    };
    let (generate, miss, hit, callable) = (region(0, 1), region(1, 1), region(2, 2), Default::default());
    let tables =
        [miss, hit, callable].map(|it: vk::StridedDeviceAddressRegionKHR| [it.device_address, it.size, it.stride]);
    let tables =
        [generate.device_address, generate.size].into_iter().chain(tables.into_iter().flatten()).flat_map(halves);
    let command: Vec<u32> = tables.chain([CELLS as u32, 1, 1, 0]).collect();
    let command = gpu.address(&gpu.upload(&command, Usage::SHADER_DEVICE_ADDRESS | Usage::INDIRECT_BUFFER));
    let launch = command + std::mem::offset_of!(vk::TraceRaysIndirectCommand2KHR, width) as u64;
    for frame in screen.frames() {
        for (record, group) in (0..).zip([0, 1, 2 + frame as usize % 2, 3 - frame as usize % 2]) {
            table.write_bytes(
                padding + record * stride,
                &[&handles[group * size..][..size], bytes(&[frame << 16])].concat(),
            );
        }
        gpu.run(|commands| {
            raw!(gpu.device.cmd_bind_pipeline(commands.raw, POINT, pipeline));
            raw!(gpu.device.cmd_bind_descriptor_sets(commands.raw, POINT, layout, 0, &[set], &[]));
            if how == Launch::Indirect2 {
                raw!(
                    gpu.extension(khr::ray_tracing_maintenance1::Device::new)
                        .cmd_trace_rays_indirect2(commands.raw, command)
                );
            } else if how == Launch::Indirect {
                raw!((functions.fp().cmd_trace_rays_indirect_khr)(
                    commands.raw,
                    &generate,
                    &miss,
                    &hit,
                    &callable,
                    launch
                ));
            } else {
                raw!(functions.cmd_trace_rays(commands.raw, &generate, &miss, &hit, &callable, CELLS as u32, 1, 1));
            }
            commands.barrier();
        });
        let hit = |instance: u32, word: u32| {
            if (instance + frame).is_multiple_of(2) { (frame << 16) + word } else { !((frame << 16) + word) }
        };
        screen.show(&results, &Scene::expected(1, frame << 16, hit))?;
    }
    Ok(())
}
