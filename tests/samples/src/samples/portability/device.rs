//! Programs that lean on their device's queues, pools, caches and depth formats.

use crate::*;
use vk::{CommandBufferLevel as Level, ImageAspectFlags as Aspect};

/// One queue fills an image and hands it, with a change of layout, to another family that reads it.
pub fn queue_hand_over(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (own, other) = (&gpu.queues[0], gpu.other_queue());
    let (image, output) = (gpu.image(Image::info(16, 16, Image::COPIED)), gpu.buffer(256, Memory::Device));
    let (filling, filled) = (gpu.commands_for(other, Level::PRIMARY), gpu.semaphore());
    let mut families = vec![own.family, other.family];
    families.dedup();
    let sharing = if families.len() > 1 { vk::SharingMode::CONCURRENT } else { vk::SharingMode::EXCLUSIVE };
    let info = vk::BufferCreateInfo::default().size(1024).usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST);
    let (shared, needs) = gpu.buffer_from(&info.sharing_mode(sharing).queue_family_indices(&families));
    let shared = gpu.bind(shared, gpu.allocate(needs, Memory::Device), 0);
    let hand_over = vk::ImageMemoryBarrier::default()
        .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
        .dst_access_mask(vk::AccessFlags::TRANSFER_READ)
        .old_layout(Layout::TRANSFER_DST_OPTIMAL)
        .new_layout(Layout::TRANSFER_SRC_OPTIMAL)
        .src_queue_family_index(other.family)
        .dst_queue_family_index(own.family)
        .image(image.raw)
        .subresource_range(image.range());
    for frame in screen.frames() {
        filling.record(|commands| {
            commands.update(&shared, 0, &noise(frame, 256));
            commands.transition(&image, Layout::UNDEFINED, Layout::TRANSFER_DST_OPTIMAL);
            commands.to_image(&shared, &image, Layout::TRANSFER_DST_OPTIMAL, &[image.region(0, 0, 0)]);
            commands.barriers(&[], &[], &[hand_over]);
        });
        filling.submit(Submit { queue: Some(other), signal: Some((filled, 0)), ..Submit::default() });
        gpu.run_with(Submit { wait: Some((filled, 0)), ..Submit::default() }, |commands| {
            if own.family != other.family {
                commands.barriers(&[], &[], &[hand_over]);
            }
            commands.to_buffer(&image, Layout::TRANSFER_SRC_OPTIMAL, &output, &[image.region(0, 0, 0)]);
        });
        screen.show(&output, &noise(frame, 256))?;
    }
    Ok(())
}

/// With two queues, the first waits for work that is submitted later to the second, and then for the host, which
/// first waits for the second.
pub fn queue_overtaking(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let own = &gpu.queues[0];
    let other = gpu.queues.iter().skip(1).find(|queue| queue.family == own.family);
    let [first, second, output] = [(); 3].map(|()| gpu.buffer(64, Memory::Device));
    let (filled, allowed, fence) = (gpu.timeline(), gpu.timeline(), gpu.fence(false));
    let pass_on = gpu.commands().record(|commands| commands.copy(&first, 0, &second, 0, 64));
    let finish = gpu.commands().record(|commands| commands.copy(&second, 0, &output, 0, 64));
    let fill = gpu.commands();
    for frame in screen.frames() {
        let value = u64::from(frame);
        fill.record(|commands| commands.update(&first, 0, &noise(frame, 64)));
        let produce = || fill.submit(Submit { queue: other, signal: Some((filled, value)), ..Submit::default() });
        if other.is_none() {
            produce();
        }
        pass_on.submit(Submit { wait: Some((filled, value)), ..Submit::default() });
        finish.submit(Submit { wait: Some((allowed, value)), fence, ..Submit::default() });
        if other.is_some() {
            produce();
        }
        gpu.wait_for(filled, value);
        gpu.signal(allowed, value);
        gpu.finish(fence);
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}

/// Takes sets from a pool for one until the driver says no, which some never do. Some are freed, and all are reset.
pub fn loose_pool(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(64, Memory::Device);
    let kernel = Kernel::noise(gpu, &output);
    let layout = gpu.set_layout(&[Binding::new(0, Kind::STORAGE_BUFFER, 1)]);
    let pool = gpu.pool(&layout, 1, vk::DescriptorPoolCreateFlags::FREE_DESCRIPTOR_SET);
    for frame in screen.frames() {
        let sets: Vec<_> = (0..100).map_while(|_| gpu.set_from(pool, &layout, None).ok()).collect();
        let (&set, others) = sets.split_last().expect("the pool holds one set");
        if !others.is_empty() {
            raw!(gpu.device.free_descriptor_sets(pool, &others[..others.len().div_ceil(2)])).expect("freeing sets");
        }
        gpu.write(set, 0, 0, &[(&output).into()]);
        gpu.run(|commands| Kernel { set, ..kernel }.run_with(commands, &[frame]));
        raw!(gpu.device.reset_descriptor_pool(pool, Default::default())).expect("resetting the pool");
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}

/// Starts a pipeline cache from the data of another, as a program does on its second run.
pub fn reloaded_cache(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(64, Memory::Device);
    let mut kernel = Kernel::noise(gpu, &output);
    let stage = gpu.stage(vk::ShaderStageFlags::COMPUTE, shader!("noise.comp"));
    let mut data = Vec::new();
    for _ in 0..2 {
        let info = vk::PipelineCacheCreateInfo::default().initial_data(&data);
        let cache = gpu.own(raw!(gpu.device.create_pipeline_cache(&info, None)));
        kernel.pipeline =
            gpu.compute_from(vk::ComputePipelineCreateInfo::default().stage(stage).layout(kernel.layout), cache);
        data = raw!(gpu.device.get_pipeline_cache_data(cache)).expect("reading the cache");
    }
    for frame in screen.frames() {
        gpu.run(|commands| kernel.run_with(commands, &[frame]));
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}

/// Copies 24-bit depth and stencil in, in rows with gaps, draws against it and copies it out. The copies come between
/// the binding of a compute pipeline and its dispatch.
pub fn depth_24(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const SIDE: usize = Target::SIDE as usize;
    const PIXELS: usize = Target::PIXELS;
    let format = vk::Format::D24_UNORM_S8_UINT;
    gpu.require_format(format, vk::FormatFeatureFlags::DEPTH_STENCIL_ATTACHMENT)?;
    let usage = Image::COPIED | ImageUsage::DEPTH_STENCIL_ATTACHMENT;
    let image = gpu.image(Image::info(Target::SIDE, Target::SIDE, usage).format(format));
    let padded: Vec<_> = noise(7, 2 * PIXELS).iter().map(|word| word >> 8).collect();
    let depths: Vec<_> = padded.chunks(2 * SIDE).flat_map(|row| &row[..SIDE]).copied().collect();
    let stencil = noise(8, PIXELS / 4);
    let rows = vk::BufferImageCopy { buffer_row_length: 2 * Target::SIDE, ..image.aspect_region(Aspect::DEPTH, 0) };
    let regions = [rows, image.aspect_region(Aspect::STENCIL, 2 * PIXELS)];
    gpu.store_regions(&image, &[&padded[..], &stencil].concat(), &regions, Layout::GENERAL);

    let (target, layout) = (Target::with(gpu, Some(&image)), gpu.pipeline_layout(&[]));
    let mut raster = Raster::plain(gpu, layout, target.pass);
    raster.depth = raster.depth.depth_test_enable(true).depth_compare_op(vk::CompareOp::LESS);
    let pipeline = raster.build(gpu);
    let (output, extra) = (gpu.buffer(3 * PIXELS, Memory::Device), gpu.buffer(64, Memory::Device));
    let (kernel, mut drawn) = (Kernel::noise(gpu, &extra), vec![0; PIXELS]);
    for frame in screen.frames() {
        let eighths = frame % 7 + 1;
        gpu.run(|commands| {
            target.draw(commands, || commands.cover(pipeline, layout, frame, eighths as f32 / 8.0));
            commands.copy(&target.pixels, 0, &output, 0, PIXELS);
            kernel.run_with(commands, &[0]);
            commands.push(kernel.layout, &[64, frame]);
            let regions =
                [image.aspect_region(Aspect::DEPTH, PIXELS), image.aspect_region(Aspect::STENCIL, 2 * PIXELS + 64)];
            commands.to_buffer(&image, Layout::GENERAL, &output, &regions);
            raw!(gpu.device.cmd_dispatch(commands.raw, 1, 1, 1));
            commands.barrier();
            commands.copy(&extra, 0, &output, 2 * PIXELS, 64);
        });
        let passed =
            drawn.iter_mut().zip(Target::plain(frame)).zip(&depths).filter(|(_, depth)| eighths << 21 < **depth);
        passed.for_each(|((pixel, value), _)| *pixel = value);
        screen.show(&output, &[&drawn[..], &depths, &noise(frame, 64), &stencil].concat())?;
    }
    Ok(())
}
