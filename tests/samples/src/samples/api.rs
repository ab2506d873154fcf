//! Shapes of a program, polls, and commands with unusual arguments.

use super::{Sample, drawing, ignored};
use crate::*;
use ash::ext;
use vk::PipelineStageFlags as Stage;

const FRAME_BOUNDARY: Need =
    Need::new(1, &[ext::frame_boundary::NAME], &[feature!(PhysicalDeviceFrameBoundaryFeaturesEXT.frame_boundary)]);
pub(super) const HOST_IMAGE_COPY: Need =
    Need::new(3, &[ext::host_image_copy::NAME], &[feature!(PhysicalDeviceHostImageCopyFeaturesEXT.host_image_copy)]);
const SHADER_OBJECT: Need =
    Need::new(3, &[ext::shader_object::NAME], &[feature!(PhysicalDeviceShaderObjectFeaturesEXT.shader_object)]);
const MULTI_DRAW: Need =
    Need::new(1, &[ext::multi_draw::NAME], &[feature!(PhysicalDeviceMultiDrawFeaturesEXT.multi_draw)]);

pub const SAMPLES: &[Sample] = &[
    Sample::new("poll-fence", &[], |gpu, screen| polling(gpu, screen, Polled::Fence)),
    Sample::new("poll-event", &[], |gpu, screen| polling(gpu, screen, Polled::Event)).reading_results(),
    Sample::new("poll-query", &[], |gpu, screen| polling(gpu, screen, Polled::Query)).reading_results(),
    Sample::new("poll-timeline", &[need::TIMELINE], |gpu, screen| polling(gpu, screen, Polled::Timeline))
        .reading_results(),
    Sample::new("ignored-pipeline-state", &[], ignored::pipeline_state),
    Sample::new("ignored-dynamic-state", &[need::DYNAMIC_RENDERING], ignored::dynamic_state),
    Sample::new("ignored-library-state", &[need::LIBRARIES], ignored::library_state),
    Sample::new("ignored-queue-families", &[], ignored::queue_families),
    Sample::new("ignored-inheritance", &[], ignored::inheritance),
    Sample::new("two-devices", &[], two_devices),
    Sample::new("swapchain-resize", &[], swapchain_resize),
    Sample::new("left-alive", &[], left_alive),
    Sample::new("windowless-compute", &[need::WINDOWLESS], fresh_noise),
    Sample::new("frame-boundary", &[need::WINDOWLESS, FRAME_BOUNDARY], frame_boundary),
    Sample::new("host-image-copy", &[HOST_IMAGE_COPY], host_image_copy),
    Sample::new("shader-objects", &[SHADER_OBJECT], shader_objects),
    Sample::new("multi-draw", &[MULTI_DRAW], drawing::multi_draw),
    Sample::new("indirect-draws", &[], drawing::indirect_draws),
    Sample::new("many-draws", &[], drawing::many_draws),
    Sample::new("subpasses", &[], super::subpasses::subpasses),
    Sample::heavy("labelled-scene", &[need::DEBUG_NAMES, super::scene::COMPRESSED], super::scene::labelled_scene),
];

/// Each frame is noise that the device has just made.
pub(super) fn fresh_noise(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(1024, Memory::Device);
    let kernel = Kernel::noise(gpu, &output);
    for frame in screen.frames() {
        gpu.run(|commands| kernel.run_with(commands, &[frame]));
        screen.show(&output, &noise(frame, 1024))?;
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Polled {
    Fence,
    Event,
    Query,
    Timeline,
}

/// Slow work reads a mapping at its very end, and the host wipes the mapping as soon as a poll says that it may.
fn polling(gpu: &Gpu, screen: &mut Screen, polled: Polled) -> Outcome {
    let (input, output) = (gpu.buffer(256, Memory::Coherent), gpu.buffer(256, Memory::Device));
    let slow = Kernel::noise(gpu, &gpu.buffer(1 << 19, Memory::Device));
    let (fence, event, queries) = (gpu.fence(false), gpu.event(), gpu.queries(vk::QueryType::TIMESTAMP, 1));
    let timeline = (polled == Polled::Timeline).then(|| gpu.timeline());
    require(polled != Polled::Query || gpu.limits.timestamp_compute_and_graphics == vk::TRUE, "timestamps")?;
    let commands = gpu.commands().record(|commands| {
        slow.run_with(commands, &[0]);
        commands.copy(&input, 0, &output, 0, 256);
        match polled {
            Polled::Event => raw!(gpu.device.cmd_set_event(commands.raw, event, Stage::ALL_COMMANDS)),
            Polled::Query => raw!(gpu.device.cmd_write_timestamp(commands.raw, Stage::BOTTOM_OF_PIPE, queries, 0)),
            Polled::Fence | Polled::Timeline => {}
        }
    });
    for frame in screen.frames() {
        input.write(0, &noise(frame, 256));
        gpu.run(|commands| raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 1)));
        raw!(gpu.device.reset_event(event)).expect("resetting an event");
        commands.submit(Submit { signal: timeline.map(|timeline| (timeline, frame.into())), ..Submit::fenced(fence) });
        poll(|| match (polled, timeline) {
            (_, Some(timeline)) => raw!(gpu.device.get_semaphore_counter_value(timeline)) == Ok(frame.into()),
            (Polled::Event, _) => raw!(gpu.device.get_event_status(event)) == Ok(true),
            (Polled::Query, _) => {
                raw!(gpu.device.get_query_pool_results(queries, 0, &mut [0u64], vk::QueryResultFlags::TYPE_64)).is_ok()
            }
            _ if frame % 2 == 0 => raw!(gpu.device.wait_for_fences(&[fence], true, 0)).is_ok(),
            _ => raw!(gpu.device.get_fence_status(fence)) == Ok(true),
        });
        input.write(0, &[0; 256]);
        gpu.finish(fence);
        screen.show(&output, &noise(frame, 256))?;
    }
    Ok(())
}

/// Two instances, each with a device and a window, take turns to present.
fn two_devices(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let second = Gpu::new(&[])?;
    let mut second_screen = screen.another(&second)?;
    let buffers = [&second, gpu].map(|gpu| gpu.buffer(256, Memory::Coherent));
    for frame in screen.frames() {
        let buffer = &buffers[frame as usize % 2];
        buffer.write(0, &noise(frame, 256));
        let turn = |screen: &mut Screen| screen.show(buffer, &noise(frame, 256)).map(|()| screen.settle());
        if frame % 2 == 0 { turn(&mut second_screen) } else { turn(screen) }?;
    }
    Ok(())
}

/// The window changes size every third frame.
fn swapchain_resize(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let buffer = gpu.buffer(256, Memory::Coherent);
    for frame in screen.frames() {
        if frame % 3 == 0 {
            let (width, height) = [(64, 64), (96, 80), (50, 37)][frame as usize / 3 % 3];
            screen.resize(width, height)?;
        }
        buffer.write(0, &noise(frame, 256));
        screen.show(&buffer, &noise(frame, 256))?;
    }
    Ok(())
}

/// Exits without destroying anything.
fn left_alive(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    gpu.abandon();
    Source::KINDS.into_iter().for_each(|kind| _ = gpu.source(kind, 0));
    fresh_noise(gpu, screen)
}

/// With no swapchain, each frame ends at a submit that names the image that it finished.
fn frame_boundary(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let image = gpu.image(Image::info(64, 64, Image::COPIED).format(vk::Format::R8G8B8A8_UNORM));
    let (input, commands, fence) = (gpu.buffer(64 * 64, Memory::Coherent), gpu.commands(), gpu.fence(false));
    commands.record(|commands| {
        commands.transition(&image, Layout::UNDEFINED, Layout::GENERAL);
        commands.to_image(&input, &image, Layout::GENERAL, &[image.region(0, 0, 0)]);
    });
    for frame in screen.frames() {
        input.write(0, &noise(frame, 64 * 64));
        screen.show(&input, &noise(frame, 64 * 64))?;
        let (images, buffers) = ([image.raw], [commands.raw]);
        let mut boundary = vk::FrameBoundaryEXT::default()
            .flags(vk::FrameBoundaryFlagsEXT::FRAME_END)
            .frame_id(frame.into())
            .images(&images);
        let info = vk::SubmitInfo::default().command_buffers(&buffers).push_next(&mut boundary);
        raw!(gpu.device.queue_submit(*gpu.queues[0].raw.lock().unwrap(), &[info], fence)).expect("submitting");
        gpu.finish(fence);
    }
    Ok(())
}

/// The host copies padded rows into an image, and reads them back, with no buffer in between.
fn host_image_copy(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let host = gpu.extension(ext::host_image_copy::Device::new);
    let image =
        gpu.image(Image::info(13, 9, Image::COPIED | ImageUsage::HOST_TRANSFER_EXT).format(vk::Format::R8G8B8A8_UNORM));
    let transition = vk::HostImageLayoutTransitionInfoEXT::default()
        .image(image.raw)
        .new_layout(Layout::GENERAL)
        .subresource_range(image.range());
    raw!(host.transition_image_layout(&[transition])).expect("changing a layout on the host");
    let (output, whole) = (gpu.buffer(13 * 9, Memory::Device), image.region(0, 0, 0));
    for frame in screen.frames() {
        // The last row has no padding, so nothing may be read past it.
        let padded = noise(frame, 20 * 8 + 13);
        let expected: Vec<_> = padded.chunks(20).flat_map(|row| &row[..13]).copied().collect();
        let region = vk::MemoryToImageCopyEXT::default().host_pointer(padded.as_ptr().cast()).memory_row_length(20);
        let regions = [region.image_subresource(whole.image_subresource).image_extent(image.extent)];
        let info = vk::CopyMemoryToImageInfoEXT::default()
            .dst_image(image.raw)
            .dst_image_layout(Layout::GENERAL)
            .regions(&regions);
        raw!(host.copy_memory_to_image(&info)).expect("copying to an image");

        let mut back = vec![0u32; 13 * 9];
        let region = vk::ImageToMemoryCopyEXT::default().host_pointer(back.as_mut_ptr().cast());
        let regions = [region.image_subresource(whole.image_subresource).image_extent(image.extent)];
        let info = vk::CopyImageToMemoryInfoEXT::default()
            .src_image(image.raw)
            .src_image_layout(Layout::GENERAL)
            .regions(&regions);
        raw!(host.copy_image_to_memory(&info)).expect("copying from an image");
        screen.check(&back, &expected)?;
        gpu.run(|commands| commands.to_buffer(&image, Layout::GENERAL, &output, &[whole]));
        screen.show(&output, &expected)?;
    }
    Ok(())
}

/// Two compute shaders that are bound with no pipeline.
fn shader_objects(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let objects = gpu.extension(ext::shader_object::Device::new);
    let (state, words) = (gpu.buffer(128, Memory::Device), gpu.upload(&noise(0, 128), Usage::empty()));
    let set_layout = gpu.set_layout(&[0, 1].map(|number| Binding::new(number, Kind::STORAGE_BUFFER, 1)));
    let (set, set_layouts) = (gpu.set(&set_layout), [set_layout.raw]);
    let layout = gpu.pipeline_layout(&set_layouts);
    gpu.write(set, 0, 0, &[(&state).into(), (&words).into()]);
    let info = vk::ShaderCreateInfoEXT::default()
        .stage(vk::ShaderStageFlags::COMPUTE)
        .code_type(vk::ShaderCodeTypeEXT::SPIRV)
        .name(c"main")
        .set_layouts(&set_layouts)
        .push_constant_ranges(&Gpu::PUSH_RANGE);
    let made = raw!(
        objects
            .create_shaders(&[info.code(bytes(shader!("noise.comp"))), info.code(bytes(shader!("stir.comp")))], None)
    );
    let shaders: Vec<_> = made.expect("creating shaders").into_iter().map(|shader| gpu.own(Ok(shader))).collect();
    for frame in screen.frames() {
        gpu.run(|commands| {
            commands.bind_sets(layout, 0, &[set], &[]);
            commands.push(layout, &[128, frame]);
            for &shader in &shaders {
                raw!(objects.cmd_bind_shaders(commands.raw, &[vk::ShaderStageFlags::COMPUTE], &[shader]));
                raw!(gpu.device.cmd_dispatch(commands.raw, 2, 1, 1));
                commands.barrier();
            }
        });
        let mut expected = noise(frame, 128);
        stir(&mut expected, &noise(0, 128));
        screen.show(&state, &expected)?;
    }
    Ok(())
}
