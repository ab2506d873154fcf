//! Descriptor sets and command buffers from before the frames, and objects that outlived their parents.

use crate::samples::descriptors::templates::template_for_pushes;
use crate::*;
use vk::DescriptorBindingFlags as Flags;

/// A set that is written once, with an unwritten entry and a stale one whose handle another buffer may now have.
pub fn sets(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[
        Binding::new(0, Kind::STORAGE_BUFFER, 3).flags(Flags::PARTIALLY_BOUND),
        Binding::new(1, Kind::INLINE_UNIFORM_BLOCK, 64),
        Binding::mutable(2, &[Kind::SAMPLED_IMAGE, Kind::UNIFORM_BUFFER], 2),
        Binding::new(3, Kind::COMBINED_IMAGE_SAMPLER, 100)
            .flags(Flags::VARIABLE_DESCRIPTOR_COUNT | Flags::PARTIALLY_BOUND),
    ]);
    let set = gpu.set_from(gpu.pool(&layout, 1, Default::default()), &layout, Some(5)).expect("allocating a set");
    let doomed = gpu.buffer(4, Memory::Device);
    gpu.write(set, 0, 0, &[(&doomed).into()]);
    gpu.free(doomed);
    let places = [
        (0, 2, Kind::STORAGE_BUFFER),
        (2, 0, Kind::UNIFORM_BUFFER),
        (2, 1, Kind::SAMPLED_IMAGE),
        (3, 4, Kind::COMBINED_IMAGE_SAMPLER),
    ];
    let expected = noise(8, places.len() + 1);
    for (&(binding, element, kind), &value) in places.iter().zip(&expected) {
        gpu.write(set, binding, element, &[gpu.source(kind, value)]);
    }
    gpu.write_inline(set, 1, 12, &expected[places.len()..]);
    let probe = Probe::new(gpu, &[&layout]);
    for _ in screen.frames() {
        gpu.run(|commands| {
            commands.fill(&probe.results, 0, expected.len(), 0);
            commands.bind_sets(probe.layout, 1, &[set], &[]);
            for ((binding, element, kind), result) in
                places.into_iter().chain([(1, 3, Kind::INLINE_UNIFORM_BLOCK)]).zip(0..)
            {
                probe.read_as(commands, (1, binding, element), kind, result);
            }
        });
        screen.show(&probe.results, &expected)?;
    }
    Ok(())
}

/// One command buffer is recorded once and executes a secondary one; another is half recorded at each present.
pub fn commands(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut expected = noise(0, 64);
    let (state, words) = (gpu.upload(&expected, Usage::empty()), gpu.buffer(64, Memory::Device));
    let (kernel, fence) = (Kernel::stir(gpu, &state, &words), gpu.fence(false));
    let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
    secondary.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&Default::default()));
    kernel.run(secondary);
    secondary.end();
    let once = gpu.commands().record(|commands| raw!(gpu.device.cmd_execute_commands(commands.raw, &[secondary.raw])));
    let halves = gpu.commands();
    let start = |frame| {
        halves.begin();
        halves.update(&words, 0, &noise(frame, 32));
    };
    start(1);
    for frame in screen.frames() {
        halves.update(&words, 32, &noise(frame, 64)[32..]);
        halves.end();
        for commands in [halves, once] {
            commands.submit(Submit::fenced(fence));
            gpu.finish(fence);
        }
        start(frame + 1);
        stir(&mut expected, &noise(frame, 64));
        screen.show(&state, &expected)?;
    }
    Ok(())
}

/// Draws with a pipeline after destroying what `raster` made it from.
fn draw_orphan(gpu: &Gpu, screen: &mut Screen, raster: &Raster, pipeline: vk::Pipeline) -> Outcome {
    raster.stages.iter().for_each(|stage| gpu.destroy(stage.module));
    gpu.destroy(raster.layout);
    gpu.destroy(raster.pass);
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    for frame in screen.frames() {
        gpu.run(|commands| target.draw(commands, || commands.cover(pipeline, layout, hash(frame), 0.0)));
        screen.show(&target.pixels, &Target::plain(hash(frame)))?;
    }
    Ok(())
}

pub fn orphans(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let raster = Raster::plain(gpu, gpu.pipeline_layout(&[]), Target::new(gpu).pass);
    draw_orphan(gpu, screen, &raster, raster.build(gpu))
}

pub fn linked_pipeline(gpu: &Gpu, screen: &mut Screen, outlives_libraries: bool) -> Outcome {
    let raster = Raster::plain(gpu, gpu.pipeline_layout(&[]), Target::new(gpu).pass);
    let libraries =
        raster.libraries(gpu, |_, info| info.flags |= vk::PipelineCreateFlags::RETAIN_LINK_TIME_OPTIMIZATION_INFO_EXT);
    let pipeline =
        raster.link(gpu, &libraries, |info| info.flags |= vk::PipelineCreateFlags::LINK_TIME_OPTIMIZATION_EXT);
    libraries.into_iter().filter(|_| outlives_libraries).for_each(|library| gpu.destroy(library));
    draw_orphan(gpu, screen, &raster, pipeline)
}

pub fn push_template(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let pushed = vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR;
    let set_layout = gpu.set_layout_with(&[Binding::new(0, Kind::STORAGE_BUFFER, 1)], pushed);
    let probe = Probe::new(gpu, &[&set_layout]);
    let doomed = gpu.pipeline_layout(&[probe.sets[0].raw, set_layout.raw]);
    let template = template_for_pushes(gpu, &set_layout, doomed);
    gpu.destroy(doomed);
    let (sources, functions) =
        (gpu.sources(Kind::STORAGE_BUFFER, 9, 3), gpu.extension(ash::khr::push_descriptor::Device::new));
    for frame in screen.frames() {
        let source = sources[frame as usize % 3];
        gpu.run(|commands| {
            let data = (&raw const source).cast();
            raw!(functions.cmd_push_descriptor_set_with_template(commands.raw, template, probe.layout, 1, data));
            probe.read(commands, &probe.slots(1));
        });
        screen.show(&probe.results, &[source.value])?;
    }
    Ok(())
}
