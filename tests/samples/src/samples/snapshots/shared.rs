//! Resources that share an allocation.

use crate::*;
use vk::{AccessFlags as Access, Format, ImageAspectFlags as Aspect};

const SIDE: u32 = 64;
const WORDS: usize = (SIDE * SIDE) as usize;
/// Of a sparse block of words.
pub const TILE_SIDE: u32 = 128;

/// Memory of `size` bytes that suits all of these.
pub fn heap(gpu: &Gpu, needs: &[vk::MemoryRequirements], size: u64, memory: Memory) -> Outcome<vk::DeviceMemory> {
    let memory_type_bits = needs.iter().fold(u32::MAX, |bits, needs| bits & needs.memory_type_bits);
    require(memory_type_bits != 0, "a memory type for both buffers and images")?;
    Ok(gpu.allocate(vk::MemoryRequirements { size, memory_type_bits, alignment: 0 }, memory))
}

/// What a program records after a shader that may have written anywhere in `buffer`.
pub fn shader_barrier(commands: Commands, buffer: &Buffer) {
    let barrier = vk::BufferMemoryBarrier::default()
        .src_access_mask(Access::SHADER_WRITE)
        .dst_access_mask(Access::SHADER_READ)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .buffer(buffer.raw)
        .size(vk::WHOLE_SIZE);
    commands.barriers(&[], &[barrier], &[]);
}

/// A pass that only clears an image in the general layout: to `value`, or to a depth of a half.
pub fn clear_as_attachment(commands: Commands, image: &Image, view: vk::ImageView, value: u32) {
    let attachment = vk::RenderingAttachmentInfo::default()
        .image_view(view)
        .image_layout(Layout::GENERAL)
        .load_op(vk::AttachmentLoadOp::CLEAR);
    let colours = [attachment.clear_value(vk::ClearValue { color: vk::ClearColorValue { uint32: [value; 4] } })];
    let depth_stencil = vk::ClearDepthStencilValue { depth: 0.5, stencil: 0 };
    let depth = attachment.clear_value(vk::ClearValue { depth_stencil });
    let area = Target::rectangle(0, 0, image.extent.width, image.extent.height);
    let info = vk::RenderingInfo::default().render_area(area).layer_count(1);
    let is_colour = image.range().aspect_mask == Aspect::COLOR;
    let info = if is_colour { info.color_attachments(&colours) } else { info.depth_attachment(&depth) };
    raw!(commands.gpu.device.cmd_begin_rendering(commands.raw, &info));
    raw!(commands.gpu.device.cmd_end_rendering(commands.raw));
    commands.barrier();
}

/// As [`clear_as_attachment`] for a colour image, with render pass and framebuffer objects.
pub fn clear_in_render_pass(commands: Commands, image: &Image, view: vk::ImageView, value: u32) {
    let (gpu, views, vk::Extent3D { width, height, .. }) = (commands.gpu, [view], image.extent);
    let attachment = vk::AttachmentDescription::default().format(image.format).samples(vk::SampleCountFlags::TYPE_1);
    let attachments =
        [attachment.load_op(vk::AttachmentLoadOp::CLEAR).initial_layout(Layout::GENERAL).final_layout(Layout::GENERAL)];
    let references = [vk::AttachmentReference { attachment: 0, layout: Layout::GENERAL }];
    let subpasses = [vk::SubpassDescription::default().color_attachments(&references)];
    let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
    let pass = gpu.own(raw!(gpu.device.create_render_pass(&info, None)));
    let info = vk::FramebufferCreateInfo::default().render_pass(pass).attachments(&views);
    let framebuffer = gpu.own(raw!(gpu.device.create_framebuffer(&info.width(width).height(height).layers(1), None)));
    let values = [vk::ClearValue { color: vk::ClearColorValue { uint32: [value; 4] } }];
    let begin = vk::RenderPassBeginInfo::default().render_pass(pass).framebuffer(framebuffer).clear_values(&values);
    let begin = begin.render_area(Target::rectangle(0, 0, width, height));
    raw!(gpu.device.cmd_begin_render_pass(commands.raw, &begin, vk::SubpassContents::INLINE));
    raw!(gpu.device.cmd_end_render_pass(commands.raw));
    commands.barrier();
}

/// Binds a tile of 128 by 128 texels, which is the `row`th from the top, or unbinds it.
pub fn bind_tile(gpu: &Gpu, image: &Image, row: usize, memory: vk::DeviceMemory, offset: u64) {
    let tile = [vk::SparseImageMemoryBind::default()
        .subresource(vk::ImageSubresource::default().aspect_mask(Aspect::COLOR))
        .offset(vk::Offset3D { x: 0, y: row as i32 * TILE_SIDE as i32, z: 0 })
        .extent(vk::Extent3D { width: TILE_SIDE, height: TILE_SIDE, depth: 1 })
        .memory(memory)
        .memory_offset(offset)];
    let images = [vk::SparseImageMemoryBindInfo::default().image(image.raw).binds(&tile)];
    bind_sparse(gpu, vk::BindSparseInfo::default().image_binds(&images));
}

pub fn bind_sparse(gpu: &Gpu, info: vk::BindSparseInfo) {
    let fence = gpu.fence(false);
    raw!(gpu.device.queue_bind_sparse(*gpu.queues[0].raw.lock().unwrap(), &[info], fence)).expect("binding");
    gpu.finish(fence);
    gpu.destroy(fence);
}

/// Noise does not survive a way through its texels, on any driver.
pub fn depth_info() -> vk::ImageCreateInfo<'static> {
    let info = Image::info(SIDE, SIDE, ImageUsage::DEPTH_STENCIL_ATTACHMENT);
    info.format(Format::D32_SFLOAT).samples(vk::SampleCountFlags::TYPE_4)
}

/// A buffer lies over a whole heap, as under Direct3D 12. A shader writes its start, and a texture lives behind that.
///
/// Only frames after the tenth read the buffer, so that a range may have its bytes or lack them.
pub fn heap_wide_buffer(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (texture, image_needs) = gpu.unbound_image(Image::info(SIDE, SIDE, Image::COPIED));
    let place = image_needs.size.next_multiple_of(image_needs.alignment.max(1 << 16));
    let (whole, needs) = gpu.unbound_buffer(place as usize / 2, Usage::empty());
    let whole = gpu.bind(whole, heap(gpu, &[needs, image_needs], needs.size, Memory::Device)?, 0);
    gpu.bind_image(&texture, whole.memory, place);
    gpu.store_image(&texture, &noise(1, WORDS), Layout::GENERAL);
    gpu.run(|commands| {
        commands.transition(&texture, Layout::GENERAL, Layout::TRANSFER_SRC_OPTIMAL);
        Kernel { count: WORDS as u32, ..Kernel::noise(gpu, &whole) }.run_with(commands, &[2]);
        shader_barrier(commands, &whole);
    });
    let results = gpu.buffer(2 * WORDS, Memory::Device);
    for frame in screen.frames() {
        let mut expected = noise(1, WORDS);
        gpu.run(|commands| {
            commands.to_buffer(&texture, Layout::TRANSFER_SRC_OPTIMAL, &results, &[texture.region(0, 0, 0)]);
            if frame > 10 {
                commands.copy(&whole, 0, &results, WORDS, WORDS);
                expected.extend(noise(2, WORDS));
            }
        });
        screen.show(&results, &expected)?;
    }
    Ok(())
}

/// Within a frame the memory is a depth target, and from one frame to the next a buffer that a shader fills.
pub fn shader_over_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (depth, image_needs) = gpu.unbound_image(depth_info());
    let (history, needs) = gpu.unbound_buffer(WORDS, Usage::empty());
    let memory = heap(gpu, &[needs, image_needs], needs.size.max(image_needs.size), Memory::Device)?;
    gpu.bind_image(&depth, memory, 0);
    let (history, results) = (gpu.bind(history, memory, 0), gpu.buffer(WORDS, Memory::Device));
    let (view, fill) = (gpu.view(&depth), Kernel::noise(gpu, &history));
    gpu.run(|commands| fill.run_with(commands, &[1]));
    for frame in screen.frames() {
        gpu.run(|commands| {
            commands.copy(&history, 0, &results, 0, WORDS);
            commands.transition(&depth, Layout::UNDEFINED, Layout::GENERAL);
            clear_as_attachment(commands, &depth, view, 0);
            fill.run_with(commands, &[frame + 1]);
        });
        screen.show(&results, &noise(frame, WORDS))?;
    }
    Ok(())
}

/// Two planes of different sizes are packed into one allocation, with a plain texture right behind them.
pub fn disjoint_planes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const FORMAT: Format = Format::G8_B8R8_2PLANE_420_UNORM;
    const LUMA_WORDS: usize = 256 * 256 / 4;
    const VIDEO_WORDS: usize = LUMA_WORDS * 3 / 2;
    gpu.require_format(FORMAT, vk::FormatFeatureFlags::DISJOINT)?;
    let info = Image::info(256, 256, Image::COPIED).format(FORMAT).flags(vk::ImageCreateFlags::DISJOINT);
    let video = Image { raw: gpu.own(raw!(gpu.device.create_image(&info, None))), format: FORMAT, extent: info.extent };
    let aspects = [Aspect::PLANE_0, Aspect::PLANE_1];
    let [luma, chroma] = aspects.map(|aspect| {
        let mut plane = vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(aspect);
        let info = vk::ImageMemoryRequirementsInfo2::default().image(video.raw).push_next(&mut plane);
        let mut needs = vk::MemoryRequirements2::default();
        raw!(gpu.device.get_image_memory_requirements2(&info, &mut needs));
        needs.memory_requirements
    });
    let (plain, needs) = gpu.unbound_image(Image::info(SIDE, SIDE, Image::COPIED));
    let second = luma.size.next_multiple_of(chroma.alignment);
    let third = (second + chroma.size).next_multiple_of(needs.alignment);
    let memory = heap(gpu, &[luma, chroma, needs], third + needs.size, Memory::Device)?;
    let [mut one, mut other] = aspects.map(|aspect| vk::BindImagePlaneMemoryInfo::default().plane_aspect(aspect));
    let bind = |image: &Image, at| vk::BindImageMemoryInfo::default().image(image.raw).memory(memory).memory_offset(at);
    let binds = [bind(&video, 0).push_next(&mut one), bind(&plain, third), bind(&video, second).push_next(&mut other)];
    raw!(gpu.device.bind_image_memory2(&binds)).expect("binding planes");
    let half = vk::Extent3D { width: 128, height: 128, depth: 1 };
    let regions = [video.aspect_region(aspects[0], 0), video.aspect_region(aspects[1], LUMA_WORDS).image_extent(half)];
    gpu.store_regions(&video, &noise(1, VIDEO_WORDS), &regions, Layout::GENERAL);
    gpu.store_image(&plain, &noise(2, WORDS), Layout::GENERAL);
    let results = gpu.buffer(VIDEO_WORDS + WORDS, Memory::Device);
    for _ in screen.frames() {
        gpu.run(|commands| {
            commands.to_buffer(&video, Layout::GENERAL, &results, &regions);
            commands.to_buffer(&plain, Layout::GENERAL, &results, &[plain.region(0, 0, VIDEO_WORDS)]);
        });
        screen.show(&results, &[noise(1, VIDEO_WORDS), noise(2, WORDS)].concat())?;
    }
    Ok(())
}

/// A tile that was written once is bound only within each frame.
pub fn returning_tile(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    use vk::ImageCreateFlags as Flags;
    require(gpu.queues[0].flags.contains(vk::QueueFlags::SPARSE_BINDING), "sparse binding on the graphics queue")?;
    let info = Image::info(TILE_SIDE, 2 * TILE_SIDE, Image::COPIED);
    let (image, needs) =
        gpu.unbound_image(info.flags(Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED));
    let (memory, results) = (gpu.allocate(needs, Memory::Device), gpu.buffer(WORDS, Memory::Device));
    let corner = [image.region(0, 0, 0).image_extent(vk::Extent3D { width: SIDE, height: SIDE, depth: 1 })];
    bind_tile(gpu, &image, 0, memory, needs.alignment);
    gpu.store_regions(&image, &noise(1, WORDS), &corner, Layout::GENERAL);
    bind_tile(gpu, &image, 0, vk::DeviceMemory::null(), 0);
    for _ in screen.frames() {
        bind_tile(gpu, &image, 0, memory, needs.alignment);
        gpu.run(|commands| commands.to_buffer(&image, Layout::GENERAL, &results, &corner));
        bind_tile(gpu, &image, 0, vk::DeviceMemory::null(), 0);
        screen.show(&results, &noise(1, WORDS))?;
    }
    Ok(())
}

/// From the fifth frame on, a new image in each inherits the texels that a destroyed one has left.
pub fn inherited_texels(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let info = Image::info(SIDE, SIDE, Image::COPIED).flags(vk::ImageCreateFlags::ALIAS);
    let (first, needs) = gpu.unbound_image(info);
    let (memory, results) = (gpu.allocate(needs, Memory::Device), gpu.upload(&noise(1, WORDS), Usage::empty()));
    gpu.bind_image(&first, memory, 0);
    gpu.store_image(&first, &noise(2, WORDS), Layout::GENERAL);
    gpu.destroy(first.raw);
    for frame in screen.frames() {
        if frame >= 5 {
            let (heir, _) = gpu.unbound_image(info);
            gpu.bind_image(&heir, memory, 0);
            gpu.run(|commands| commands.to_buffer(&heir, Layout::GENERAL, &results, &[heir.region(0, 0, 0)]));
            gpu.destroy(heir.raw);
        }
        screen.show(&results, &noise(1 + u32::from(frame >= 5), WORDS))?;
    }
    Ok(())
}
