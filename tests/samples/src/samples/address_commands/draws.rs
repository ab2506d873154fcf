//! Draws and dispatches that take all their buffers by address.

use crate::samples::streams::{ADDRESSED, Tiles};
use crate::*;

fn upload(gpu: &Gpu, words: &[u32], usage: Usage) -> newer::AddressRange {
    gpu.addresses(&gpu.upload(words, ADDRESSED | Usage::INDIRECT_BUFFER | usage))
}

/// Each of the four indirect draws makes two tiles, one more draw has a condition, and a dispatch stirs the pixels.
pub fn indirect(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (mut tiles, stirred) = (Tiles::new(gpu), gpu.upload(&[0; Target::PIXELS], Usage::empty()));
    let (pipeline, stir) =
        (tiles.pipeline(gpu, shader!("tile.vert"), |_| {}), Kernel::stir(gpu, &stirred, &tiles.target.pixels));
    let arguments =
        upload(gpu, &Vec::from_iter((0..Tiles::COUNT).flat_map(|tile| [6, 1, 6 * tile, 0, 0])), Usage::empty());
    let numbers = upload(gpu, &[0, 1, 2, Target::PIXELS as u32 / 64, 1, 1], Usage::CONDITIONAL_RENDERING_EXT);
    let mut expected = vec![0; Target::PIXELS];
    for frame in screen.frames() {
        let (vertices, value) = (frame as usize % 3, hash(frame));
        let firsts = Vec::from_iter(noise(frame, 5).iter().map(|word| word % 250));
        let at = |nth: usize| arguments.part(5 * firsts[nth] as usize, 20).strided(20);
        gpu.run(|commands| {
            tiles.target.draw(commands, || {
                commands.bind_graphics(pipeline);
                commands.push(tiles.layout, &[value, 0, 0]);
                commands.bind_vertices_at(tiles.vertices[vertices].strided(Tiles::STRIDE.into()));
                commands.bind_indices_at(tiles.indices[1]);
                commands.draw_at(c"vkCmdDrawIndirect2KHR", at(0), 2);
                commands.draw_at(c"vkCmdDrawIndexedIndirect2KHR", at(1), 2);
                commands.draw_counted_at(c"vkCmdDrawIndirectCount2KHR", at(2), numbers.part(2, 1), 4);
                commands.draw_counted_at(c"vkCmdDrawIndexedIndirectCount2KHR", at(3), numbers.part(2, 1), 4);
                commands.if_at(numbers.part(frame as usize % 2, 1), || {
                    commands.draw_at(c"vkCmdDrawIndirect2KHR", at(4), 2)
                });
            });
            commands.bind_sets(stir.layout, 0, &[stir.set], &[]);
            commands.push(stir.layout, &[stir.count]);
            raw!(gpu.device.cmd_bind_pipeline(commands.raw, vk::PipelineBindPoint::COMPUTE, stir.pipeline));
            commands.dispatch_at(numbers.part(3, 3));
            commands.barrier();
        });
        for (nth, first) in firsts.iter().enumerate().take(4 + frame as usize % 2) {
            for tile in (*first..first + 2).map(|place| Tiles::indexed(nth % 2, place)) {
                tiles.expect(tile, Tiles::word(vertices, tile) ^ value);
            }
        }
        crate::stir(&mut expected, &tiles.expected);
        screen.show(&stirred, &expected)?;
    }
    Ok(())
}

/// The vertices of some tiles are fed back to mapped memory, and then drawn from there by the count of their bytes.
pub fn feedback(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut tiles = Tiles::new(gpu);
    let pipelines = [shader!("feedback.vert"), shader!("tile.vert")].map(|code| tiles.pipeline(gpu, code, |_| {}));
    let fed = gpu.mapped(&[0; 24 * 8], ADDRESSED | Usage::TRANSFORM_FEEDBACK_BUFFER_EXT | Usage::VERTEX_BUFFER);
    let counter = gpu.mapped(&[0], ADDRESSED | Usage::TRANSFORM_FEEDBACK_COUNTER_BUFFER_EXT | Usage::INDIRECT_BUFFER);
    let (fed_at, counter_at, stride) = (gpu.addresses(&fed), gpu.addresses(&counter), Tiles::STRIDE.into());
    for frame in screen.frames() {
        let (first, count) = (hash(frame) % 240, frame % 8 + 1);
        gpu.run(|commands| {
            commands.fill(&counter, 0, 1, 0);
            tiles.target.draw(commands, || {
                commands.bind_graphics(pipelines[0]);
                commands.push(tiles.layout, &[frame, 0, 0]);
                commands.bind_vertices_at(tiles.vertices[0].strided(stride));
                commands.feedback_at(c"vkCmdBindTransformFeedbackBuffers2EXT", fed_at);
                commands.feedback_at(c"vkCmdBeginTransformFeedback2EXT", counter_at);
                raw!(gpu.device.cmd_draw(commands.raw, 6 * count, 1, 6 * first, 0));
                commands.feedback_at(c"vkCmdEndTransformFeedback2EXT", counter_at);
            });
            tiles.target.draw(commands, || {
                commands.bind_graphics(pipelines[1]);
                commands.push(tiles.layout, &[0; 3]);
                commands.bind_vertices_at(fed_at.strided(stride));
                commands.draw_bytes_at(counter_at, Tiles::STRIDE);
            });
        });
        (first..first + count).for_each(|tile| tiles.expect(tile, Tiles::word(0, tile).wrapping_add(frame)));
        let expected = [Tiles::word(0, first).wrapping_add(frame), 6 * count * Tiles::STRIDE];
        screen.check(&[fed.read(2, 1), counter.read(0, 1)].concat(), &expected)?;
        tiles.show(screen)?;
    }
    Ok(())
}

pub fn meshes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut tiles = Tiles::new(gpu);
    let (pipeline, arguments) = (tiles.mesh_pipeline(gpu), upload(gpu, &[1, 1, 1, 2, 1, 1, 3, 1, 1], Usage::empty()));
    for frame in screen.frames() {
        let (firsts, groups) = ([0, 1].map(|nth| hash(2 * frame + nth) % 250), frame % 3 + 1);
        let range = arguments.part(3 * (groups as usize - 1), 3).strided(12);
        gpu.run(|commands| {
            tiles.target.draw(commands, || {
                commands.bind_graphics(pipeline);
                commands.push(tiles.layout, &[frame, firsts[0], 0]);
                commands.draw_at(c"vkCmdDrawMeshTasksIndirect2EXT", range, 1);
                commands.push(tiles.layout, &[frame, firsts[1], 0]);
                commands.draw_counted_at(c"vkCmdDrawMeshTasksIndirectCount2EXT", range, arguments.part(0, 1), 1);
            });
        });
        firsts.iter().flat_map(|first| *first..first + groups).for_each(|tile| tiles.expect(tile, tile ^ frame));
        tiles.show(screen)?;
    }
    Ok(())
}
