//! Transfers between addresses. Their results go to mapped memory, where the host checks them too.

use crate::newer::AddressRange;
use crate::samples::addresses::halves;
use crate::samples::streams::{ADDRESSED, Route, Stream};
use crate::*;

/// Three buffers of noise that only their addresses lead to.
fn sources(gpu: &Gpu) -> [AddressRange; 3] {
    [0, 1, 2].map(|seed| gpu.addresses(&gpu.upload(&noise(seed, 256), ADDRESSED)))
}

fn image(gpu: &Gpu) -> Image {
    let image = gpu.image(Image::info(8, 8, Image::COPIED));
    gpu.store_image(&image, &[0; 64], Layout::GENERAL);
    image
}

/// A query that has counted every pixel of a target.
fn finished_query(gpu: &Gpu) -> vk::QueryPool {
    let (target, layout, pool) = (Target::new(gpu), gpu.pipeline_layout(&[]), gpu.queries(vk::QueryType::OCCLUSION, 1));
    let pipeline = Raster::plain(gpu, layout, target.pass).build(gpu);
    gpu.run(|commands| {
        raw!(gpu.device.cmd_reset_query_pool(commands.raw, pool, 0, 1));
        target.draw(commands, || {
            raw!(gpu.device.cmd_begin_query(commands.raw, pool, 0, vk::QueryControlFlags::PRECISE));
            commands.cover(pipeline, layout, 1, 0.0);
            raw!(gpu.device.cmd_end_query(commands.raw, pool, 0));
        });
    });
    pool
}

pub fn direct(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (sources, image, pool, results) =
        (sources(gpu), image(gpu), finished_query(gpu), gpu.mapped(&[0; 128], ADDRESSED));
    let (all, mut texels) = (gpu.addresses(&results), vec![0; 64]);
    for frame in screen.frames() {
        let (source, words, first) = (sources[frame as usize % 3], noise(frame % 3, 256), frame as usize % 100);
        results.write(120, &[frame; 8]);
        gpu.run(|commands| {
            // What the image held goes out before the new texels come in.
            commands.copy_texels(c"vkCmdCopyImageToMemoryKHR", &image, all.part(0, 64));
            commands.barrier();
            commands.copy_texels(c"vkCmdCopyMemoryToImageKHR", &image, source.part(first, 64));
            commands.fill_memory(all.part(64, 48), hash(frame));
            commands.address_barrier(all.part(64, 48));
            commands.copy_memory(source.part(2 * first, 32), all.part(64, 32));
            commands.update_memory(all.part(112, 8), &noise(frame, 8));
            commands.copy_result_to_memory(pool, all.part(120, 1).strided(4));
            commands.barrier();
        });
        let old = std::mem::replace(&mut texels, words[first..][..64].to_vec());
        let (copied, counted) = (&words[2 * first..][..32], [Target::PIXELS as u32]);
        let expected = [&old[..], copied, &[hash(frame); 16], &noise(frame, 8), &counted, &[frame; 7]].concat();
        screen.check(&results.read(0, 128), &expected)?;
        screen.show(&results, &expected)?;
    }
    Ok(())
}

/// A shader writes the commands that copy memory, and a transfer those that copy rows of texels.
pub fn indirect(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const COPIES: usize = 8;
    let (sources, image, results) = (sources(gpu), image(gpu), gpu.mapped(&[0; 128], ADDRESSED));
    // Both have words to spare between their commands.
    let (copies, rows) = (Stream::new(gpu, Route::Shader, 8 * COPIES), Stream::new(gpu, Route::Transfer, 16 * COPIES));
    for frame in screen.frames() {
        let (mut commands, mut expected) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
        for (index, value) in noise(frame, 2 * COPIES).into_iter().enumerate() {
            let (kind, row, first) = (index / COPIES, index % COPIES, (value >> 8) as usize % 200);
            commands[kind].extend(halves(sources[value as usize % 3].part(first, 8).address));
            commands[kind].extend(match kind {
                0 => [halves(gpu.addresses(&results).part(8 * row, 8).address), [32, 0], [!0; 2]].concat(),
                _ => vec![0, 0, 1, 0, 0, 1, 0, row as u32, 0, 8, 1, 1, !0, !0],
            });
            expected[kind].extend(&noise(value % 3, 256)[first..][..8]);
        }
        copies.write(&commands[0]);
        rows.write(&commands[1]);
        gpu.run(|commands| {
            [&copies, &rows].iter().for_each(|stream| stream.deliver(commands));
            commands.copy_indirectly(copies.range.strided(32), COPIES as u32);
            commands.copy_texels_indirectly(&image, rows.range.strided(64), COPIES as u32);
            commands.barrier();
            commands.to_buffer(&image, Layout::GENERAL, &results, &[image.region(0, 0, 64)]);
        });
        screen.check(&results.read(0, 128), &expected.concat())?;
        screen.show(&results, &expected.concat())?;
    }
    Ok(())
}
