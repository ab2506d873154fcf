//! Garbage wherever the specification says that a pointer or a handle is ignored.

use crate::*;
use vk::GraphicsPipelineLibraryFlagsEXT as Part;

/// Each frame draws with `visible`, and then with `discarding`, which must change nothing.
pub(super) fn show_covered(
    gpu: &Gpu,
    screen: &mut Screen,
    target: &Target,
    layout: vk::PipelineLayout,
    visible: vk::Pipeline,
    discarding: &[vk::Pipeline],
) -> Outcome {
    for frame in screen.frames() {
        gpu.run(|commands| {
            target.draw(commands, || {
                commands.cover(visible, layout, hash(frame), 0.0);
                discarding.iter().for_each(|&pipeline| commands.cover(pipeline, layout, 0, 0.0));
            });
        });
        screen.show(&target.pixels, &Target::plain(hash(frame)))?;
    }
    Ok(())
}

/// State for stages and attachments that the pipeline does not have, and all that follows a discarding rasteriser.
pub fn pipeline_state(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let raster = Raster::plain(gpu, layout, target.pass);
    let visible = raster.build_with(gpu, |info| {
        (info.p_tessellation_state, info.p_depth_stencil_state) = (garbage(), garbage());
        info.base_pipeline_handle = garbage_handle();
    });
    let discard = vk::PipelineRasterizationStateCreateInfo::default().rasterizer_discard_enable(true).line_width(1.0);
    let discarding = raster.build_with(gpu, |info| {
        (info.stage_count, info.p_rasterization_state) = (1, &discard);
        (info.p_viewport_state, info.p_multisample_state) = (garbage(), garbage());
        (info.p_depth_stencil_state, info.p_color_blend_state) = (garbage(), garbage());
    });
    let subpass = [vk::SubpassDescription {
        p_color_attachments: garbage(),
        p_input_attachments: garbage(),
        ..Default::default()
    }];
    let no_attachments =
        gpu.own(raw!(gpu.device.create_render_pass(&vk::RenderPassCreateInfo::default().subpasses(&subpass), None)));
    raster.build_with(gpu, |info| {
        (info.stage_count, info.render_pass) = (1, no_attachments);
        (info.p_depth_stencil_state, info.p_color_blend_state) = (garbage(), garbage());
    });
    show_covered(gpu, screen, &target, layout, visible, &[discarding])
}

/// Viewports and scissors that are dynamic, and depth state where dynamic rendering has no depth format.
pub fn dynamic_state(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let mut raster = Raster::plain(gpu, layout, vk::RenderPass::null());
    raster.dynamic = &[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR];
    let viewport =
        vk::PipelineViewportStateCreateInfo { p_viewports: garbage(), p_scissors: garbage(), ..Default::default() };
    let viewport = viewport.viewport_count(1).scissor_count(1);
    let formats = vk::PipelineRenderingCreateInfo::default().color_attachment_formats(&[vk::Format::R32_UINT]);
    let pipeline = raster.build_with(gpu, |info| {
        info.p_next = (&raw const formats).cast();
        (info.p_viewport_state, info.p_depth_stencil_state) = ((&raw const viewport).cast(), garbage());
    });
    let colour = vk::RenderingAttachmentInfo::default().image_view(target.view).image_layout(Layout::GENERAL);
    let colours = [colour];
    let rendering = vk::RenderingInfo::default().render_area(Target::AREA).layer_count(1).color_attachments(&colours);
    for frame in screen.frames() {
        gpu.run(|commands| {
            raw!(gpu.device.cmd_begin_rendering(commands.raw, &rendering));
            raw!(gpu.device.cmd_set_viewport(commands.raw, 0, &[Target::VIEWPORT]));
            commands.scissor(Target::AREA);
            commands.cover(pipeline, layout, hash(frame), 0.0);
            raw!(gpu.device.cmd_end_rendering(commands.raw));
            commands.barrier();
            target.fetch(commands);
        });
        screen.show(&target.pixels, &Target::plain(hash(frame)))?;
    }
    Ok(())
}

/// Spoils the state that belongs to none of the `parts` that a create info describes.
fn spoil_other_parts(parts: Part, info: &mut vk::GraphicsPipelineCreateInfo) {
    if !parts.contains(Part::VERTEX_INPUT_INTERFACE) {
        (info.p_vertex_input_state, info.p_input_assembly_state) = (garbage(), garbage());
    }
    if !parts.contains(Part::PRE_RASTERIZATION_SHADERS) {
        (info.p_viewport_state, info.p_rasterization_state) = (garbage(), garbage());
    }
    if !parts.contains(Part::FRAGMENT_OUTPUT_INTERFACE) {
        info.p_color_blend_state = garbage();
    }
    if !parts.intersects(Part::FRAGMENT_SHADER | Part::FRAGMENT_OUTPUT_INTERFACE) {
        info.p_multisample_state = garbage();
    }
    if !parts.intersects(Part::FRAGMENT_SHADER | Part::PRE_RASTERIZATION_SHADERS) {
        info.p_stages = garbage();
    }
    (info.p_tessellation_state, info.p_depth_stencil_state) = (garbage(), garbage());
}

/// Each library, and the pipeline that links them, holds garbage for the state of the others.
pub fn library_state(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let raster = Raster::plain(gpu, layout, target.pass);
    let libraries = raster.libraries(gpu, spoil_other_parts);
    let linked = raster.link(gpu, &libraries, |info| spoil_other_parts(Part::empty(), info));
    show_covered(gpu, screen, &target, layout, linked, &[])
}

/// An exclusive buffer and image that each claim a list of queue families.
pub fn queue_families(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(64, Memory::Device);
    for frame in screen.frames() {
        let info = vk::BufferCreateInfo {
            queue_family_index_count: 3,
            p_queue_family_indices: garbage(),
            ..Default::default()
        };
        let (buffer, needs) = gpu.buffer_from(&info.size(256).usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST));
        let buffer = gpu.bind(buffer, gpu.allocate(needs, Memory::Device), 0);
        let info = Image::info(8, 8, Image::COPIED);
        let image =
            gpu.image(vk::ImageCreateInfo { queue_family_index_count: 3, p_queue_family_indices: garbage(), ..info });
        gpu.store_image(&image, &noise(frame, 64), Layout::GENERAL);
        gpu.run(|commands| {
            commands.to_buffer(&image, Layout::GENERAL, &buffer, &[image.region(0, 0, 0)]);
            commands.copy(&buffer, 0, &output, 0, 64);
        });
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}

/// A primary command buffer with inheritance, and a secondary one that names a render pass which it does not continue.
pub fn inheritance(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (output, fence) = (gpu.buffer(64, Memory::Device), gpu.fence(false));
    let (primary, secondary) = (gpu.commands(), gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY));
    let inherited =
        vk::CommandBufferInheritanceInfo::default().render_pass(garbage_handle()).framebuffer(garbage_handle());
    for frame in screen.frames() {
        secondary.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&inherited));
        secondary.update(&output, 0, &noise(frame, 64));
        secondary.end();
        primary.begin_with(&vk::CommandBufferBeginInfo { p_inheritance_info: garbage(), ..Default::default() });
        raw!(gpu.device.cmd_execute_commands(primary.raw, &[secondary.raw]));
        primary.end();
        primary.submit(Submit::fenced(fence));
        gpu.finish(fence);
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}
