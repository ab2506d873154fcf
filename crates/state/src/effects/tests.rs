use ash::vk::{self, Handle};
use vkreplay_formats::schema::{COMMANDS, Class};
use vkreplay_formats::typed::{Outgoing, Recorder};
use vkreplay_formats::{Decoder, Id, Malformed};

use super::{Contents, Effect, Kinds, draw_bind_point, each, kinds};

fn handle<H: Handle>(id: u64) -> H {
    H::from_raw(id)
}

/// The effects of what `record` calls, a line each.
fn effects_of(record: impl FnOnce(&mut Recorder, vk::CommandBuffer) -> Result<(), Malformed>) -> Vec<String> {
    let (mut recorder, mut decoder, mut lines) = (Recorder::new(Id(1)), Decoder::default(), Vec::new());
    record(&mut recorder, handle(2)).unwrap();
    for call in recorder.calls() {
        each(decoder.typed(&call).unwrap(), |effect| {
            lines.push(match effect {
                Effect::WriteBuffer(write) => {
                    let contents = match &write.contents {
                        Contents::Word(word) => format!("word {word}"),
                        Contents::Buffer(source, offset) => format!("buffer {} at {offset}", source.0),
                        Contents::Texels(copy) => format!("texels {:?}", copy.size(vk::Format::R8G8B8A8_UNORM, 3)),
                        _ => format!("{} certain", write.certain_size()),
                    };
                    format!("buffer {} at {} for {}: {contents}", write.buffer.0, write.offset, write.size as i64)
                }
                Effect::WriteImage(image, range) => format!("image {} level {}", image.0, range.base_mip_level),
                Effect::ImageBarrier(it) => format!("image {} to {:?}, {:?}", it.image.0, it.new_layout, it.transfer),
                Effect::WaitForEvent(event) => format!("wait {}", event.0),
                _ => "other".to_owned(),
            });
        });
    }
    lines
}

#[test]
fn a_marker_writes_one_word() {
    let effects = effects_of(|to, commands| {
        to.cmd_write_buffer_marker_amd(commands, vk::PipelineStageFlags::TRANSFER, handle(3), 8, 77)?;
        to.cmd_write_buffer_marker2_amd(commands, vk::PipelineStageFlags2::COPY, handle(3), 8, 77)
    });
    assert_eq!(effects, ["buffer 3 at 8 for 4: word 77"; 2]);
}

#[test]
fn both_forms_of_a_transfer_write_the_same() {
    let part = vk::ImageSubresourceLayers::default().mip_level(2).base_array_layer(1);
    let part = part.aspect_mask(vk::ImageAspectFlags::COLOR).layer_count(vk::REMAINING_ARRAY_LAYERS);
    let (extent, layout) = (vk::Extent3D { width: 2, height: 1, depth: 1 }, vk::ImageLayout::GENERAL);
    let first = effects_of(|to, commands| {
        let texels = [vk::BufferImageCopy::default().buffer_offset(64).image_subresource(part).image_extent(extent)];
        to.cmd_copy_buffer(
            commands,
            handle(3),
            handle(4),
            &[vk::BufferCopy { src_offset: 1, dst_offset: 2, size: 5 }],
        )?;
        to.cmd_copy_image_to_buffer(commands, handle(6), layout, handle(4), &texels)?;
        to.cmd_copy_buffer_to_image(commands, handle(4), handle(6), layout, &texels)
    });
    let second = effects_of(|to, commands| {
        let texels = [vk::BufferImageCopy2::default().buffer_offset(64).image_subresource(part).image_extent(extent)];
        let bytes = [vk::BufferCopy2::default().src_offset(1).dst_offset(2).size(5)];
        let copy = vk::CopyBufferInfo2::default().src_buffer(handle(3)).dst_buffer(handle(4));
        to.cmd_copy_buffer2(commands, &copy.regions(&bytes))?;
        let read = vk::CopyImageToBufferInfo2::default().src_image(handle(6)).dst_buffer(handle(4));
        to.cmd_copy_image_to_buffer2(commands, &read.regions(&texels))?;
        let upload = vk::CopyBufferToImageInfo2::default().src_buffer(handle(4)).dst_image(handle(6));
        to.cmd_copy_buffer_to_image2(commands, &upload.regions(&texels))
    });
    let expected = ["buffer 4 at 2 for 5: buffer 3 at 1", "buffer 4 at 64 for -1: texels Some(16)", "image 6 level 2"];
    assert_eq!(first, expected);
    assert_eq!(second, expected);
}

#[test]
fn the_stride_of_a_single_query_does_not_bound_its_result() {
    let effects = effects_of(|to, commands| {
        to.cmd_copy_query_pool_results(commands, handle(5), 0, 1, handle(3), 0, 4, vk::QueryResultFlags::TYPE_64)?;
        to.cmd_copy_query_pool_results(commands, handle(5), 0, 3, handle(3), 0, 8, vk::QueryResultFlags::WAIT)
    });
    assert_eq!(effects, ["buffer 3 at 0 for -1: 0 certain", "buffer 3 at 0 for 24: 4 certain"]);
}

#[test]
fn waiting_for_an_event_changes_layouts_and_writes_nothing() {
    let barrier = vk::ImageMemoryBarrier2::default().image(handle(6)).new_layout(vk::ImageLayout::GENERAL);
    let barriers = [barrier.dst_queue_family_index(1), barrier.dst_queue_family_index(vk::QUEUE_FAMILY_EXTERNAL)];
    let info = vk::DependencyInfo::default().image_memory_barriers(&barriers);
    let effects = effects_of(|to, commands| to.cmd_wait_events2(commands, &[handle(9)], &[info]));
    let moved = "image 6 to GENERAL, Some(OwnershipTransfer { from: 0, to: 1 })";
    assert_eq!(effects, ["wait 9", moved, "image 6 to GENERAL, None"]);
}

/// The names are a second opinion on the table.
#[test]
fn commands_that_are_named_like_draws_or_transfers_are_so_in_the_table() {
    let writes = Kinds::WRITES_BUFFER | Kinds::WRITES_IMAGE | Kinds::WRITES_ADDRESS | Kinds::WRITES_OBJECT;
    for def in COMMANDS.iter().filter(|def| def.class == Class::Record) {
        let is_named = |starts: &[&str]| starts.iter().any(|start| def.name["vkCmd".len()..].starts_with(start));
        let is_draw = is_named(&["Draw", "Dispatch", "TraceRays", "SubpassShading", "ExecuteGenerated"]);
        assert_eq!(super::is_draw(def.command), is_draw, "{}", def.name);
        let has_one_bind_point = is_draw && !is_named(&["ExecuteGenerated"]);
        assert_eq!(draw_bind_point(def.command).is_some(), has_one_bind_point, "{}", def.name);
        if is_named(&["Copy", "Blit", "Resolve", "Fill", "Update", "Build", "WriteBuffer"]) {
            assert!(kinds(def.command).intersects(writes), "{}", def.name);
        }
    }
}
