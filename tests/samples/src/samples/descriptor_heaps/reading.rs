//! The ways in which a shader finds a descriptor in a heap. Each frame takes another table.

use super::table::{EDITIONS, Pair, Spacing, Tables, WORDS};
use crate::heap::WIDEST_ALIGNMENT;
use crate::newer::heap::{Index, Inheritance, Mapping, Mappings, SHADER_FLAG};
use crate::samples::addresses::halves;
use crate::*;
use std::cell::Cell;
use std::ptr::from_ref;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    PushIndex,
    /// With the index of a combined image sampler's two halves in one word.
    IndirectIndex,
    IndexArray,
}

/// The indices follow the salt and the depth that `cover.vert` reads.
fn by_pushed_index(tables: &Tables) -> Vec<Mapping> {
    tables.mappings(false, |pair, place| {
        place.indexed(Index::Pushed(if pair.is_samplers { 12 } else { 8 }), tables.shelf(pair).unit)
    })
}

fn push_index(commands: Commands, tables: &Tables, frame: u32) {
    let table = frame as usize % EDITIONS;
    commands.push_data(8, &[tables.resources.index(table), tables.samplers.index(table)]);
    commands.push_data(0, &[frame, 0]);
}

pub fn through(gpu: &Gpu, screen: &mut Screen, way: Way) -> Outcome {
    let tables = Tables::filled(gpu, if way == Way::PushIndex { Spacing::Tight } else { Spacing::Slots });
    let indices = gpu.buffer_for(64 + 6, Memory::Device, Gpu::any_heap_use());
    let indirect = |index: fn(&Pair) -> Index| {
        let is_packed = way == Way::IndirectIndex;
        tables.mappings(is_packed, |pair, place| place.indexed(index(pair), tables.shelf(pair).unit))
    };
    let mappings = match way {
        Way::PushIndex => by_pushed_index(&tables),
        Way::IndirectIndex => indirect(|pair| Index::Indirect(8, [8, 16, 0][pair.binding.min(2) as usize])),
        Way::IndexArray => indirect(|pair| Index::IndirectArray(8, if pair.is_samplers { 8 } else { 0 })),
    };
    let pipeline = gpu.heap_compute(shader!("heap_table.comp"), &mappings);
    for frame in screen.frames() {
        let first = frame as usize % EDITIONS;
        let second = if way == Way::IndexArray { (first + 1) % EDITIONS } else { first };
        let [resources, samplers] =
            [&tables.resources, &tables.samplers].map(|shelf| [shelf.index(first), shelf.index(second) + 1]);
        gpu.run(|commands| {
            commands.update(&indices, 64, &[resources, samplers, [samplers[0] << 20 | resources[0], 0]].concat());
            tables.bind(commands);
            match way {
                Way::PushIndex => push_index(commands, &tables, frame),
                _ => commands.push_data(0, &[[frame, 0], halves(gpu.address(&indices) + 256)].concat()),
            }
            commands.dispatch(pipeline, 1);
        });
        screen.show(&tables.results, &tables.expected([first, second], frame))?;
    }
    Ok(())
}

/// Only odd frames use the heaps.
pub fn idle(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let tables = Tables::filled(gpu, Spacing::Slots);
    let pipeline = gpu.heap_compute(shader!("heap_table.comp"), &by_pushed_index(&tables));
    for frame in screen.frames().step_by(2) {
        gpu.run(|commands| {
            tables.bind(commands);
            push_index(commands, &tables, frame);
            commands.dispatch(pipeline, 1);
        });
        let expected = tables.expected([frame as usize % EDITIONS; 2], frame);
        (0..2).try_for_each(|_| screen.show(&tables.results, &expected))?;
    }
    Ok(())
}

/// The shader indexes the heaps itself.
pub fn built_ins(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (tables, limits) = (Tables::filled(gpu, Spacing::Slots), gpu.heap_properties());
    let pipeline = gpu.heap_compute(shader!("heap_built_ins.comp"), &[]);
    let heap = tables.resources.heap;
    for frame in screen.frames() {
        let editions = [frame as usize % EDITIONS, frame as usize / 2 % EDITIONS];
        let indices = |pair: &Pair| {
            let size = match pair.editions[0][0].kind() {
                Kind::SAMPLER => limits.sampler_size,
                kind if Source::is_buffer(kind) => limits.buffer_size,
                _ => limits.image_size,
            };
            [0, 1].map(|element| tables.shelf(pair).heap.at(tables.offset(pair, editions[element], element)) / size)
        };
        let own = [frame.into(), heap.at(0) / WIDEST_ALIGNMENT, heap.at(Tables::RULER) / limits.image_size];
        let pairs = [&tables.pairs[1], &tables.pairs[0]].into_iter().chain(&tables.pairs[2..]);
        let pushed: Vec<_> = own.into_iter().chain(pairs.flat_map(indices)).map(|index| index as u32).collect();
        gpu.run(|commands| {
            tables.bind(commands);
            commands.push_data(0, &pushed);
            commands.dispatch(pipeline, 1);
        });
        screen.show(&tables.results, &tables.expected(editions, frame))?;
    }
    Ok(())
}

/// Odd frames draw from a secondary command buffer, which inherits the heaps.
pub fn graphics(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (tables, target) = (Tables::filled(gpu, Spacing::Tight), Target::new(gpu));
    let (list, flags) = (by_pushed_index(&tables), Gpu::heap_pipeline_flags());
    let mappings = Mappings::new(&list);
    let mut raster =
        Raster::new(gpu, Default::default(), target.pass, shader!("cover.vert"), shader!("heap_table.frag"));
    raster.stages[1].p_next = from_ref(&mappings).cast();
    let pipeline = raster.build_with(gpu, |info| info.p_next = from_ref(&flags).cast());
    let draw = |commands: Commands, frame| {
        commands.bind_graphics(pipeline);
        push_index(commands, &tables, frame);
        raw!(gpu.device.cmd_draw(commands.raw, 3, 1, 0, 0));
    };
    let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
    let (samplers, resources) = (&tables.samplers.heap.info, &tables.resources.heap.info);
    let heaps = Inheritance { samplers, resources, ..Default::default() };
    let inherited = vk::CommandBufferInheritanceInfo { p_next: from_ref(&heaps).cast(), ..Default::default() };
    let inherited = inherited.render_pass(target.pass);
    let begin = vk::CommandBufferBeginInfo::default()
        .flags(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE)
        .inheritance_info(&inherited);
    for frame in screen.frames() {
        gpu.run(|commands| {
            tables.bind(commands);
            if frame % 2 == 0 {
                return target.draw(commands, || draw(commands, frame));
            }
            secondary.begin_with(&begin);
            draw(secondary, frame);
            secondary.end();
            target.begin(commands, vk::SubpassContents::SECONDARY_COMMAND_BUFFERS);
            raw!(gpu.device.cmd_execute_commands(commands.raw, &[secondary.raw]));
            target.end(commands);
            target.fetch(commands);
        });
        let words = tables.expected([frame as usize % EDITIONS; 2], frame);
        screen.show(&target.pixels, &words.repeat(Target::PIXELS / WORDS))?;
    }
    Ok(())
}

/// The mappings are those of a library, and the pipeline is linked from four.
pub fn libraries(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (tables, target) = (Tables::filled(gpu, Spacing::Tight), Target::new(gpu));
    let (list, whole) = (by_pushed_index(&tables), Gpu::heap_pipeline_flags());
    let mappings = Mappings::new(&list);
    let mut raster =
        Raster::new(gpu, Default::default(), target.pass, shader!("cover.vert"), shader!("heap_table.frag"));
    raster.stages[1].p_next = from_ref(&mappings).cast();
    let flags = Cell::new(whole);
    let with = |more, info: &mut vk::GraphicsPipelineCreateInfo| {
        flags.set(vk::PipelineCreateFlags2CreateInfoKHR { p_next: info.p_next, ..whole.flags(whole.flags | more) });
        info.p_next = flags.as_ptr().cast();
    };
    let parts = raster.libraries(gpu, |_, info| with(vk::PipelineCreateFlags2KHR::LIBRARY, info));
    let pipeline = raster.link(gpu, &parts, |info| with(Default::default(), info));
    for frame in screen.frames() {
        gpu.run(|commands| {
            tables.bind(commands);
            target.draw(commands, || {
                commands.bind_graphics(pipeline);
                push_index(commands, &tables, frame);
                raw!(gpu.device.cmd_draw(commands.raw, 3, 1, 0, 0));
            });
        });
        let words = tables.expected([frame as usize % EDITIONS; 2], frame);
        screen.show(&target.pixels, &words.repeat(Target::PIXELS / WORDS))?;
    }
    Ok(())
}

/// The command buffers are recorded once, one for each table.
pub fn shader_object(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (tables, stage) = (Tables::filled(gpu, Spacing::Slots), vk::ShaderStageFlags::COMPUTE);
    let (list, code) = (by_pushed_index(&tables), shader!("heap_table.comp").to_vec());
    let mappings = Mappings::new(&list);
    let info = vk::ShaderCreateInfoEXT { p_next: from_ref(&mappings).cast(), ..Default::default() }
        .flags(SHADER_FLAG)
        .stage(stage)
        .code_type(vk::ShaderCodeTypeEXT::SPIRV)
        .code(bytes(&code))
        .name(c"main");
    let objects = gpu.extension(ash::ext::shader_object::Device::new);
    let made = raw!(objects.create_shaders(&[info], None));
    let shader = gpu.own(made.map(|shaders| shaders[0]).map_err(|(_, error)| error));
    let recorded: [_; EDITIONS] = std::array::from_fn(|table| {
        gpu.commands().record(|commands| {
            tables.bind(commands);
            raw!(objects.cmd_bind_shaders(commands.raw, &[stage], &[shader]));
            push_index(commands, &tables, table as u32);
            raw!(gpu.device.cmd_dispatch(commands.raw, 1, 1, 1));
            commands.barrier();
        })
    });
    let fence = gpu.fence(false);
    for frame in screen.frames() {
        let table = frame as usize % EDITIONS;
        recorded[table].submit(Submit::fenced(fence));
        gpu.finish(fence);
        screen.show(&tables.results, &tables.expected([table; 2], table as u32))?;
    }
    Ok(())
}
