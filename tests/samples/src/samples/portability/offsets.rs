//! Descriptors at small multiples of this device's offset alignment.

use crate::*;
use vk::DescriptorSetLayoutCreateFlags as LayoutFlags;

const EVERY_USE: Usage = Usage::from_raw(
    Usage::UNIFORM_BUFFER.as_raw() | Usage::UNIFORM_TEXEL_BUFFER.as_raw() | Usage::STORAGE_TEXEL_BUFFER.as_raw(),
);

/// A buffer of 24 steps, each the least that suits every kind of descriptor here.
struct Steps {
    buffer: Buffer,
    bytes: u64,
}

impl Steps {
    fn new(gpu: &Gpu, memory: Memory) -> Self {
        let limits = &gpu.limits;
        let buffers = limits.min_uniform_buffer_offset_alignment.max(limits.min_storage_buffer_offset_alignment);
        let bytes = buffers.max(limits.min_texel_buffer_offset_alignment).max(16);
        Self { buffer: gpu.buffer_for(24 * bytes as usize / 4, memory, EVERY_USE), bytes }
    }

    fn word(&self, step: u32) -> usize {
        step as usize * self.bytes as usize / 4
    }

    fn offset(&self, step: u32) -> u32 {
        step * self.bytes as u32
    }

    fn source(&self, gpu: &Gpu, kind: Kind, step: u32, range: u64) -> Source {
        let offset = self.offset(step).into();
        if Source::is_buffer(kind) {
            Source::range(kind, &self.buffer, offset, range)
        } else {
            Source { kind, texels: gpu.texel_view(&self.buffer, offset, range), ..Source::default() }
        }
    }
}

/// Every kind of buffer descriptor, copied to another set, reads words that the same command buffer has just written.
pub fn reads(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [&Source::KINDS[4..], &[Kind::UNIFORM_BUFFER_DYNAMIC, Kind::STORAGE_BUFFER_DYNAMIC]].concat();
    let layout = gpu.set_layout(&(0..).zip(&kinds).map(|(n, &kind)| Binding::new(n, kind, 1)).collect::<Vec<_>>());
    let (probe, staging, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout), gpu.set(&layout));
    let steps = Steps::new(gpu, Memory::Device);
    for frame in screen.frames() {
        let mut places = [0, 1, 2, 3, 4, 5].map(|n| (frame + 3 * n) % 17);
        for (n, (&kind, place)) in (0..).zip(kinds.iter().zip(places)) {
            gpu.write(staging, n, 0, &[steps.source(gpu, kind, place, 16)]);
            gpu.copy_descriptors((staging, n, 0), (set, n, 0), 1);
        }
        let (words, dynamic) = (noise(frame, steps.buffer.count()), [frame % 4, frame % 3 + 4]);
        gpu.run(|commands| {
            commands.bind_sets(probe.layout, 1, &[set], &dynamic.map(|step| steps.offset(step)));
            commands.update(&steps.buffer, 0, &words);
            probe.read(commands, &probe.slots(1));
        });
        (places[4], places[5]) = (places[4] + dynamic[0], places[5] + dynamic[1]);
        screen.show(&probe.results, &places.map(|place| words[steps.word(place)]))?;
    }
    Ok(())
}

/// A shader writes through three overlapping descriptors, twice, with nothing bound anew in between.
pub fn writes(gpu: &Gpu, screen: &mut Screen, pushed: bool) -> Outcome {
    let second = if pushed { Kind::STORAGE_BUFFER } else { Kind::STORAGE_BUFFER_DYNAMIC };
    let kinds = [Kind::STORAGE_BUFFER, second, Kind::STORAGE_TEXEL_BUFFER];
    let bindings: Vec<_> = (0..).zip(kinds).map(|(n, kind)| Binding::new(n, kind, 1)).collect();
    let flags = if pushed { LayoutFlags::PUSH_DESCRIPTOR_KHR } else { LayoutFlags::empty() };
    let set_layout = gpu.set_layout_with(&bindings, flags);
    let layout = gpu.pipeline_layout(&[set_layout.raw]);
    let pipeline = gpu.compute(shader!("two_writers.comp"), layout, Default::default());
    let (set, steps) =
        (if pushed { Default::default() } else { gpu.set(&set_layout) }, Steps::new(gpu, Memory::Device));
    let mut expected = noise(0, steps.buffer.count());
    gpu.store(&steps.buffer, &expected);
    for frame in screen.frames() {
        let (places, dynamic) = ([frame % 3, 3, 7 + frame % 11], if pushed { 0 } else { frame % 4 });
        let ranges = [vk::WHOLE_SIZE, 8 * steps.bytes, vk::WHOLE_SIZE];
        let source = |n: usize| steps.source(gpu, kinds[n], places[n], ranges[n]);
        let mut writes = [0, 1, 2].map(|n| Write::new(set, n, 0, &[source(n as usize)]));
        let writes = writes.each_mut().map(Write::raw);
        gpu.run(|commands| {
            let point = vk::PipelineBindPoint::COMPUTE;
            if pushed {
                let pushes = gpu.extension(ash::khr::push_descriptor::Device::new);
                writes
                    .chunks(2)
                    .for_each(|part| raw!(pushes.cmd_push_descriptor_set(commands.raw, point, layout, 0, part)));
            } else {
                raw!(gpu.device.update_descriptor_sets(&writes, &[]));
                commands.bind_sets(layout, 0, &[set], &[steps.offset(dynamic)]);
            }
            commands.push(layout, &[1, frame]);
            commands.dispatch(pipeline, 1);
            raw!(gpu.device.cmd_dispatch(commands.raw, 1, 1, 1));
            commands.barrier();
        });
        for place in [places[0], places[1] + dynamic, places[2]].repeat(2) {
            stir(&mut expected[steps.word(place)..], &[frame]);
        }
        screen.show(&steps.buffer, &expected)?;
    }
    Ok(())
}

/// One draw for each row, with a dynamic offset of its own. The commands are recorded once, half in a secondary buffer.
pub fn draws(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (target, steps) = (Target::new(gpu), Steps::new(gpu, Memory::Coherent));
    let set_layout = gpu.set_layout(&[Binding::new(0, Kind::UNIFORM_BUFFER_DYNAMIC, 1)]);
    let (layout, set) = (gpu.pipeline_layout(&[set_layout.raw; 2]), gpu.set(&set_layout));
    gpu.write(set, 0, 0, &[steps.source(gpu, Kind::UNIFORM_BUFFER_DYNAMIC, 0, 16)]);
    let raster = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("uniform.frag"));
    let pipeline = Raster { dynamic: &[vk::DynamicState::SCISSOR], ..raster }.build(gpu);
    let draw = |commands: Commands, rows: std::ops::Range<u32>| {
        for row in rows {
            commands.bind_graphics_sets(layout, 1, &[set], &[steps.offset(row % 23)]);
            commands.scissor(Target::rectangle(0, row, Target::SIDE, 1));
            commands.cover(pipeline, layout, 0, 0.0);
        }
    };
    let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
    let inherited = vk::CommandBufferInheritanceInfo::default().render_pass(target.pass);
    let continues = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
    secondary.begin_with(&continues.inheritance_info(&inherited));
    draw(secondary, 16..32);
    secondary.end();
    let (commands, fence) = (gpu.commands(), gpu.fence(false));
    commands.record(|commands| {
        target.begin(commands, vk::SubpassContents::SECONDARY_COMMAND_BUFFERS);
        raw!(gpu.device.cmd_execute_commands(commands.raw, &[secondary.raw]));
        target.end(commands);
        target.draw(commands, || draw(commands, 0..16));
    });
    for frame in screen.frames() {
        let words = noise(frame, steps.buffer.count());
        steps.buffer.write(0, &words);
        commands.submit(Submit::fenced(fence));
        gpu.finish(fence);
        let pixel = |pixel: u32| words[steps.word(pixel / Target::SIDE % 23)].wrapping_add(pixel);
        screen.show(&target.pixels, &(0..Target::PIXELS as u32).map(pixel).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// The descriptors that a shader reads and writes through are chosen after the commands were recorded.
pub fn update_after_bind(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let binding = |n| Binding::new(n, Kind::STORAGE_BUFFER, 1).flags(vk::DescriptorBindingFlags::UPDATE_AFTER_BIND);
    let set_layout = gpu.set_layout_with(&[binding(0), binding(1)], LayoutFlags::UPDATE_AFTER_BIND_POOL);
    let (layout, set) = (gpu.pipeline_layout(&[set_layout.raw]), gpu.set(&set_layout));
    let pipeline = gpu.compute(shader!("stir.comp"), layout, Default::default());
    let kernel = Kernel { pipeline, layout, set_layout: set_layout.raw, set, count: 4 };
    let (commands, fence) = (gpu.commands().record(|commands| kernel.run(commands)), gpu.fence(false));
    let steps = Steps::new(gpu, Memory::Device);
    let mut expected = noise(0, steps.buffer.count());
    gpu.store(&steps.buffer, &expected);
    for frame in screen.frames() {
        let places = [frame % 9, 9 + frame % 11];
        gpu.write(set, 0, 0, &places.map(|place| steps.source(gpu, Kind::STORAGE_BUFFER, place, 16)));
        commands.submit(Submit::fenced(fence));
        gpu.finish(fence);
        let (before, words) = expected.split_at_mut(steps.word(places[1]));
        stir(&mut before[steps.word(places[0])..], &words[..4]);
        screen.show(&steps.buffer, &expected)?;
    }
    Ok(())
}
