//! A render pass with all that makes one hard to interrupt.

use crate::*;

const FOUR: vk::SampleCountFlags = vk::SampleCountFlags::TYPE_4;
const ROWS_EACH: u32 = Target::SIDE / 2;

/// Draw `n` alone colours row `n - 1` of a transient multisampled attachment. The first subpass draws inside a query;
/// the second draws from a secondary command buffer, and resolves. In the first frame, draw `n` pushes `n`.
pub fn subpasses(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    require(gpu.limits.sampled_image_integer_sample_counts.contains(FOUR), "multisampled images of integers")?;
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let usage = ImageUsage::COLOR_ATTACHMENT | ImageUsage::TRANSIENT_ATTACHMENT;
    let transient = gpu.image(Image::info(Target::SIDE, Target::SIDE, usage).samples(FOUR));
    let (pass, views) = (render_pass(gpu, transient.format), [gpu.view(&transient), target.view]);
    let info = vk::FramebufferCreateInfo::default().render_pass(pass).attachments(&views).layers(1);
    let framebuffer =
        gpu.own(raw!(gpu.device.create_framebuffer(&info.width(Target::SIDE).height(Target::SIDE), None)));
    let mut raster = Raster { dynamic: &[vk::DynamicState::SCISSOR], ..Raster::plain(gpu, layout, pass) };
    raster.multisample = raster.multisample.rasterization_samples(FOUR);
    let pipelines = [0, 1].map(|subpass| raster.build_with(gpu, |info| info.subpass = subpass));
    let info = vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::OCCLUSION).query_count(1);
    let queries = gpu.own(raw!(gpu.device.create_query_pool(&info, None)));
    let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);

    for (frames_before, _) in (0..).zip(screen.frames()) {
        let value = |row: u32| frames_before * 1000 + row + 1;
        let draw_rows = |commands: Commands, subpass: u32| {
            for row in subpass * ROWS_EACH..(subpass + 1) * ROWS_EACH {
                commands.scissor(Target::rectangle(0, row, Target::SIDE, 1));
                commands.cover(pipelines[subpass as usize], layout, value(row), 0.0);
            }
        };
        let inherited = vk::CommandBufferInheritanceInfo::default().render_pass(pass).subpass(1);
        let info = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
        secondary.begin_with(&info.inheritance_info(&inherited));
        draw_rows(secondary, 1);
        secondary.end();
        gpu.run(|commands| {
            let clears = [vk::ClearValue::default()];
            let info = vk::RenderPassBeginInfo::default().render_pass(pass).framebuffer(framebuffer);
            let info = info.render_area(Target::AREA).clear_values(&clears);
            raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 1));
            commands.barrier();
            raw!(gpu.device.cmd_begin_render_pass(commands.raw, &info, vk::SubpassContents::INLINE));
            raw!(gpu.device.cmd_begin_query(commands.raw, queries, 0, Default::default()));
            draw_rows(commands, 0);
            raw!(gpu.device.cmd_end_query(commands.raw, queries, 0));
            raw!(gpu.device.cmd_next_subpass(commands.raw, vk::SubpassContents::SECONDARY_COMMAND_BUFFERS));
            raw!(gpu.device.cmd_execute_commands(commands.raw, &[secondary.raw]));
            target.end(commands);
            target.fetch(commands);
        });
        let expected: Vec<_> = (0..Target::PIXELS as u32).map(|pixel| value(pixel / Target::SIDE) + pixel).collect();
        screen.show(&target.pixels, &expected)?;
    }
    Ok(())
}

fn render_pass(gpu: &Gpu, format: vk::Format) -> vk::RenderPass {
    let general = vk::AttachmentDescription::default().format(format).final_layout(Layout::GENERAL);
    let attachments = [
        general.samples(FOUR).load_op(vk::AttachmentLoadOp::CLEAR).store_op(vk::AttachmentStoreOp::DONT_CARE),
        general.samples(vk::SampleCountFlags::TYPE_1).initial_layout(Layout::GENERAL),
    ];
    let [drawn, resolved] = [0, 1].map(|attachment| [vk::AttachmentReference { attachment, layout: Layout::GENERAL }]);
    let first = vk::SubpassDescription::default().color_attachments(&drawn);
    let subpasses = [first, first.resolve_attachments(&resolved)];
    let (stage, written) = (vk::PipelineStageFlags::COLOR_ATTACHMENT_OUTPUT, vk::AccessFlags::COLOR_ATTACHMENT_WRITE);
    let between = vk::SubpassDependency::default().dst_subpass(1).src_stage_mask(stage).dst_stage_mask(stage);
    let between = [between.src_access_mask(written).dst_access_mask(written | vk::AccessFlags::COLOR_ATTACHMENT_READ)];
    let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
    gpu.own(raw!(gpu.device.create_render_pass(&info.dependencies(&between), None)))
}
