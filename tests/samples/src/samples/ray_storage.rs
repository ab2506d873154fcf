//! Acceleration structures that live in memory, while their handles come and go.

use ash::khr;
use vk::{AccelerationStructureKHR as Handle, AccelerationStructureTypeKHR as Level};

use super::Sample;
use super::addresses::halves;
use super::ray_tracing::{CELLS, Scene, source};
use crate::need::{ACCELERATION_STRUCTURE, RAY_QUERY};
use crate::*;

const NEEDS: &[Need] = &[ACCELERATION_STRUCTURE, RAY_QUERY];

pub const SAMPLES: &[Sample] = &[
    Sample::new("ray-handle-destroyed", NEEDS, handle_destroyed),
    Sample::new("ray-other-handle", NEEDS, other_handle),
    Sample::new("ray-other-buffer", NEEDS, other_buffer),
    Sample::new("ray-compacted", NEEDS, compacted).reading_results(),
    Sample::new("ray-overwritten-by-pointer", NEEDS, overwritten_by_pointer),
];

/// No device here needs more for a structure of two primitives.
const ROOM: u64 = 8192;

/// Memory for a few structures, with a buffer over it that is made for nothing else.
struct Pool<'a> {
    gpu: &'a Gpu,
    functions: khr::acceleration_structure::Device,
    buffer: Buffer,
}

impl<'a> Pool<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        let (buffer, needs) = Self::unbound(gpu);
        let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let info = gpu.allocate_info(needs, Memory::Device).push_next(&mut flags);
        let buffer = gpu.bind(buffer, gpu.own(raw!(gpu.device.allocate_memory(&info, None))), 0);
        Self { gpu, functions: gpu.extension(khr::acceleration_structure::Device::new), buffer }
    }

    fn unbound(gpu: &Gpu) -> (Buffer, vk::MemoryRequirements) {
        let usage = Usage::SHADER_DEVICE_ADDRESS | Usage::ACCELERATION_STRUCTURE_STORAGE_KHR;
        gpu.buffer_from(&vk::BufferCreateInfo::default().size(3 * ROOM).usage(usage))
    }

    /// Puts a new buffer in the place of the old one.
    fn renew(&mut self) {
        self.gpu.destroy(self.buffer.raw);
        self.buffer = self.gpu.bind(Self::unbound(self.gpu).0, self.buffer.memory, 0);
    }

    fn handle(&self, level: Level, offset: u64, size: u64) -> Handle {
        let info = vk::AccelerationStructureCreateInfoKHR::default().buffer(self.buffer.raw).offset(offset).size(size);
        self.gpu.own(raw!(self.functions.create_acceleration_structure(&info.ty(level), None)))
    }

    /// Lends a handle of the `n`th room that is gone on return.
    fn briefly<T>(&self, level: Level, n: u64, work: impl FnOnce(Handle) -> T) -> T {
        let handle = self.handle(level, n * ROOM, ROOM);
        let result = work(handle);
        self.gpu.destroy(handle);
        result
    }
}

/// A kernel that traces rays through a top level, and its results.
fn tracer(gpu: &Gpu, top: Handle) -> (Kernel, Buffer) {
    let results = gpu.buffer(CELLS, Memory::Device);
    (Kernel::new(gpu, shader!("query.comp.BOUND"), &[(&results).into(), source(top)], CELLS), results)
}

/// Only every fourth frame builds, so a range starts with a top level that was built before it.
fn arrangement(frame: u32) -> u32 {
    frame / 4
}

fn show(gpu: &Gpu, screen: &mut Screen, (kernel, results): &(Kernel, Buffer), frame: u32) -> Outcome {
    gpu.run(|commands| kernel.run(commands));
    screen.show(results, &Scene::expected(arrangement(frame), 0, |_, word| word))
}

/// Instances go on naming a bottom level by its address after its handle is gone.
fn handle_destroyed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let pool = Pool::new(gpu);
    let scene = pool.briefly(Level::BOTTOM_LEVEL, 1, |bottom| Scene::with(gpu, Some(bottom)));
    let top = scene.arrange(0, None, false);
    let tracer = tracer(gpu, top);
    for frame in screen.frames() {
        if frame % 4 == 0 {
            scene.arrange(arrangement(frame), Some(top), false);
        }
        show(gpu, screen, &tracer, frame)?;
    }
    Ok(())
}

/// A top level is built through short-lived handles and read through a lasting one, where a bottom level once was.
fn other_handle(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let pool = Pool::new(gpu);
    let tracer = tracer(gpu, pool.handle(Level::GENERIC, 0, ROOM));
    pool.briefly(Level::GENERIC, 0, |bottom| Scene::with(gpu, Some(bottom)));
    let scene = Scene::with(gpu, None);
    for frame in screen.frames() {
        if frame == 1 || frame % 4 == 0 {
            pool.briefly(Level::GENERIC, 0, |top| scene.arrange(arrangement(frame), Some(top), false));
        }
        show(gpu, screen, &tracer, frame)?;
    }
    Ok(())
}

/// Each frame reads the top level through a new handle in a new buffer over the same memory.
fn other_buffer(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (mut pool, scene) = (Pool::new(gpu), Scene::with(gpu, None));
    let tracer = pool.briefly(Level::TOP_LEVEL, 2, |top| tracer(gpu, top));
    for frame in screen.frames() {
        if frame == 1 || frame % 4 == 0 {
            pool.briefly(Level::TOP_LEVEL, 2, |top| scene.arrange(arrangement(frame), Some(top), false));
        }
        pool.renew();
        pool.briefly(Level::TOP_LEVEL, 2, |top| {
            gpu.write(tracer.0.set, 1, 0, &[source(top)]);
            show(gpu, screen, &tracer, frame)
        })?;
    }
    Ok(())
}

/// The bottom level is compacted into room made to measure, and its clone lies right behind it.
fn compacted(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    use vk::CopyAccelerationStructureModeKHR as Mode;
    const SIZE: vk::QueryType = vk::QueryType::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR;
    let (pool, queries, mut size) = (Pool::new(gpu), gpu.queries(SIZE, 1), [0u64]);
    let copy = |from: Handle, to: Handle, mode: Mode| {
        let info = vk::CopyAccelerationStructureInfoKHR::default().src(from).dst(to).mode(mode);
        gpu.run(|commands| {
            raw!(pool.functions.cmd_copy_acceleration_structure(commands.raw, &info));
            commands.barrier();
        });
        to
    };
    let (mut scene, small) = pool.briefly(Level::BOTTOM_LEVEL, 2, |full| {
        let scene = Scene::with(gpu, Some(full));
        gpu.run(|commands| {
            raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 1));
            raw!(pool.functions.cmd_write_acceleration_structures_properties(commands.raw, &[full], SIZE, queries, 0));
        });
        let flags = vk::QueryResultFlags::TYPE_64 | vk::QueryResultFlags::WAIT;
        raw!(gpu.device.get_query_pool_results(queries, 0, &mut size, flags)).expect("getting the compacted size");
        (scene, copy(full, pool.handle(Level::BOTTOM_LEVEL, 0, size[0]), Mode::COMPACT))
    });
    let clone = copy(small, pool.handle(Level::BOTTOM_LEVEL, size[0].next_multiple_of(256), size[0]), Mode::CLONE);
    scene.shape = scene.address(small);
    let top = scene.arrange(0, None, false);
    let tracer = tracer(gpu, top);
    for frame in screen.frames() {
        if frame % 4 == 0 {
            scene.shape = scene.address([small, clone][arrangement(frame) as usize % 2]);
            scene.arrange(arrangement(frame), Some(top), false);
        }
        show(gpu, screen, &tracer, frame)?;
    }
    Ok(())
}

/// A shader has stored words over a live structure, and the frames read them through a pointer while they build others.
fn overwritten_by_pointer(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const WORDS: usize = 64;
    let pool = Pool::new(gpu);
    Scene::with(gpu, Some(pool.handle(Level::BOTTOM_LEVEL, 0, ROOM)));
    let [words, results] = [1, 2].map(|seed| gpu.upload(&noise(seed, WORDS), Usage::SHADER_DEVICE_ADDRESS));
    let layout = gpu.pipeline_layout(&[]);
    let pipeline = gpu.compute(shader!("move.comp.POINTERS"), layout, Default::default());
    let copy = |from: &Buffer, to: &Buffer| {
        gpu.run(|commands| {
            commands.push(layout, &[[WORDS as u32, 0], halves(gpu.address(from)), halves(gpu.address(to))].concat());
            commands.dispatch(pipeline, 1);
        });
    };
    copy(&words, &pool.buffer);
    let scene = Scene::with(gpu, None);
    let top = scene.arrange(0, None, false);
    for frame in screen.frames() {
        scene.arrange(frame, Some(top), false);
        copy(&pool.buffer, &results);
        screen.show(&results, &noise(1, WORDS))?;
    }
    Ok(())
}
