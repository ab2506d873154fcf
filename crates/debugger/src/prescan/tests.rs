use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Outgoing, Recorder};

use super::*;
use crate::probe::Target;

type Outcome = Result<(), Malformed>;

fn prescan(recorder: &Recorder) -> Result<Prescan, Malformed> {
    let (mut reader, mut decoder) = (Reader::default(), Decoder::default());
    for call in recorder.calls() {
        reader.take(decoder.typed(&call)?, call.number, 1)?;
    }
    Ok(reader.prescan)
}

/// Records a command buffer and submits it. Gives the targets that it counts as written.
fn written(
    recorder: &mut Recorder,
    record: impl FnOnce(&mut Recorder, vk::CommandBuffer) -> Outcome,
) -> Result<Vec<Target>, Malformed> {
    let info = vk::CommandBufferAllocateInfo::default().command_buffer_count(1);
    let commands = recorder.allocate_command_buffers(&info)?;
    recorder.begin_command_buffer(commands[0], &Default::default())?;
    record(recorder, commands[0])?;
    recorder.end_command_buffer(commands[0])?;
    let submit = vk::SubmitInfo::default().command_buffers(&commands);
    recorder.queue_submit(vk::Queue::from_raw(90), &[submit], vk::Fence::null())?;
    Ok(prescan(recorder)?.written(|_| true).spans.into_iter().flat_map(|span| span.targets).collect())
}

#[test]
fn a_fill_is_judged_and_markers_and_query_results_are_not_as_in_stored_baselines() -> Outcome {
    let recorder = &mut Recorder::new(Id(1));
    let mut buffers = [vk::Buffer::null(); 3];
    for buffer in &mut buffers {
        let info = vk::BufferCreateInfo::default().size(64).usage(vk::BufferUsageFlags::TRANSFER_DST);
        *buffer = recorder.create_buffer(&info)?;
        recorder.bind_buffer_memory(*buffer, vk::DeviceMemory::from_raw(91), 0)?;
    }
    let targets = written(recorder, |recorder, commands| {
        recorder.cmd_write_buffer_marker_amd(commands, vk::PipelineStageFlags::TRANSFER, buffers[0], 0, 7)?;
        recorder.cmd_fill_buffer(commands, buffers[1], 0, 4, 7)?;
        let pool = vk::QueryPool::from_raw(92);
        recorder.cmd_copy_query_pool_results(commands, pool, 0, 1, buffers[2], 0, 4, Default::default())
    })?;
    assert_eq!(targets, [Target::Buffer { id: 3, created: 3, offset: 0, size: 64 }]);
    Ok(())
}

#[test]
fn an_image_is_copied_in_the_layout_that_the_host_gave_it() -> Outcome {
    let recorder = &mut Recorder::new(Id(1));
    let info = vk::ImageCreateInfo::default().format(vk::Format::R8_UNORM).usage(ImageUsageFlags::STORAGE);
    let image = recorder.create_image(&info)?;
    recorder.bind_image_memory(image, vk::DeviceMemory::from_raw(91), 0)?;
    let range = vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR);
    let range = range.level_count(1).layer_count(1);
    let view = recorder.create_image_view(&vk::ImageViewCreateInfo::default().image(image).subresource_range(range))?;
    let transition = vk::HostImageLayoutTransitionInfoEXT::default().image(image).subresource_range(range);
    let store = |recorder: &mut Recorder, commands| {
        let images = [vk::DescriptorImageInfo::default().image_view(view)];
        let write = vk::WriteDescriptorSet::default().descriptor_type(vk::DescriptorType::STORAGE_IMAGE);
        let (point, layout) = (vk::PipelineBindPoint::COMPUTE, vk::PipelineLayout::from_raw(92));
        recorder.cmd_push_descriptor_set(commands, point, layout, 0, &[write.image_info(&images)])?;
        recorder.cmd_dispatch(commands, 1, 1, 1)
    };
    recorder.transition_image_layout(&[transition.new_layout(Layout::GENERAL)])?;
    assert_eq!(written(recorder, store)?, [], "stored baselines do not have it");

    let barrier = vk::ImageMemoryBarrier2::default().image(image).subresource_range(range);
    let barriers = [barrier.old_layout(Layout::GENERAL).new_layout(Layout::TRANSFER_DST_OPTIMAL)];
    let dependency = vk::DependencyInfo::default().image_memory_barriers(&barriers);
    written(recorder, |recorder, commands| recorder.cmd_pipeline_barrier2(commands, &dependency))?;
    recorder.transition_image_layout(&[transition.new_layout(Layout::GENERAL)])?;
    let targets = written(recorder, store)?;
    assert!(matches!(targets[..], [Target::Image(image)] if image.layout == Layout::GENERAL.as_raw()), "{targets:?}");
    Ok(())
}

#[test]
fn dynamic_rendering_changes_no_layout() -> Outcome {
    let recorder = &mut Recorder::new(Id(1));
    let info = vk::ImageCreateInfo::default().format(vk::Format::R8_UNORM).array_layers(2);
    let image = recorder.create_image(&info.usage(ImageUsageFlags::COLOR_ATTACHMENT))?;
    recorder.bind_image_memory(image, vk::DeviceMemory::from_raw(91), 0)?;
    let range = vk::ImageSubresourceRange::default().aspect_mask(vk::ImageAspectFlags::COLOR).level_count(1);
    let info = vk::ImageViewCreateInfo::default().image(image).subresource_range(range.layer_count(1));
    let view = recorder.create_image_view(&info)?;
    let targets = written(recorder, |recorder, commands| {
        let barrier = vk::ImageMemoryBarrier2::default().image(image).subresource_range(range.layer_count(2));
        let barriers = [barrier.new_layout(Layout::ATTACHMENT_OPTIMAL)];
        recorder.cmd_pipeline_barrier2(commands, &vk::DependencyInfo::default().image_memory_barriers(&barriers))?;
        // Another name for the same layout, and for only one of the layers.
        let attachment = vk::RenderingAttachmentInfo::default().image_view(view);
        let attachments = [attachment.image_layout(Layout::COLOR_ATTACHMENT_OPTIMAL)];
        recorder.cmd_begin_rendering(commands, &vk::RenderingInfo::default().color_attachments(&attachments))?;
        recorder.cmd_end_rendering(commands)
    })?;
    assert!(matches!(targets[..], [Target::Image(image)] if image.layers == 2), "{targets:?}");
    Ok(())
}

#[test]
fn a_sparse_binding_can_wait_for_a_later_call() -> Outcome {
    let recorder = &mut Recorder::new(Id(1));
    let mut ty = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
    let semaphores = [recorder.create_semaphore(&vk::SemaphoreCreateInfo::default().push_next(&mut ty))?];
    assert!(!prescan(recorder)?.waits_for_later_calls);
    let mut values = vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[1]);
    let bind = vk::BindSparseInfo::default().wait_semaphores(&semaphores).push_next(&mut values);
    recorder.queue_bind_sparse(vk::Queue::from_raw(90), &[bind], vk::Fence::null())?;
    assert!(prescan(recorder)?.waits_for_later_calls);
    Ok(())
}
