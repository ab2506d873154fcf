//! A frame with one of each thing that a debugger shows.

use ash::ext;
use vk::Format;

use crate::*;

pub const COMPRESSED: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.texture_compression_bc)]);
const AWKWARD: &std::ffi::CStr = c"<img src=x onerror=\"document.title='ran'\">../\x1b[2J";

/// Two labelled draws light a red BC1 texture into a target of floats, with depth. The first covers it with green 10,
/// and the second its left half with green 200. A blit then mirrors it.
pub fn labelled_scene(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let labels = gpu.extension(ext::debug_utils::Device::new);
    let image = |side, format, usage| gpu.image(Image::info(side, side, Image::COPIED | usage).format(format));
    let (side, both) = (Target::SIDE, Layout::GENERAL);
    let (lit, mirrored) = (
        image(side, Format::R16G16B16A16_SFLOAT, ImageUsage::COLOR_ATTACHMENT),
        image(side, Format::R8G8B8A8_UNORM, ImageUsage::empty()),
    );
    let depth = image(side, Format::D32_SFLOAT_S8_UINT, ImageUsage::DEPTH_STENCIL_ATTACHMENT);
    let texture = gpu
        .image(Image::info(4, 4, ImageUsage::SAMPLED | ImageUsage::TRANSFER_DST).format(Format::BC1_RGB_UNORM_BLOCK));
    gpu.store_image(&texture, &[0xF800, 0], Layout::SHADER_READ_ONLY_OPTIMAL);
    gpu.name(lit.raw, &AWKWARD.to_string_lossy());
    let target = Target::over(gpu, lit, vk::SampleCountFlags::TYPE_1, Some(&depth));

    let [four, one] = [4f32, 1.0].map(f32::to_bits);
    let light = gpu.upload(&[four, one, one, one, 7, 0, 0, 0, -3i32 as u32, 0, 0, 0], Usage::UNIFORM_BUFFER);
    let mut paint = Source::view(Kind::COMBINED_IMAGE_SAMPLER, gpu.view(&texture), Layout::SHADER_READ_ONLY_OPTIMAL);
    paint.image.sampler = gpu.sampler(0);
    let set_layout = gpu.set_layout(&[Binding::new(0, paint.kind, 1), Binding::new(1, Kind::UNIFORM_BUFFER, 1)]);
    let (layout, set) = (gpu.pipeline_layout(&[set_layout.raw]), gpu.set(&set_layout));
    gpu.write(set, 0, 0, &[paint]);
    gpu.write(set, 1, 0, &[Source::range(Kind::UNIFORM_BUFFER, &light, 0, vk::WHOLE_SIZE)]);
    let mut raster = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("scene.frag"));
    raster.depth = raster.depth.depth_test_enable(true).depth_write_enable(true).depth_compare_op(vk::CompareOp::LESS);
    let pipeline = Raster { dynamic: &[vk::DynamicState::SCISSOR], ..raster }.build(gpu);

    for _ in screen.frames() {
        gpu.run(|commands| {
            [&lit, &depth, &mirrored].into_iter().for_each(|image| commands.transition(image, Layout::UNDEFINED, both));
            let far = vk::ClearDepthStencilValue { depth: 1.0, stencil: 9 };
            raw!(gpu.device.cmd_clear_color_image(commands.raw, lit.raw, both, &Default::default(), &[lit.range()]));
            raw!(gpu.device.cmd_clear_depth_stencil_image(commands.raw, depth.raw, both, &far, &[depth.range()]));
            commands.barrier();
            let begin = |name| {
                raw!(
                    labels
                        .cmd_begin_debug_utils_label(commands.raw, &vk::DebugUtilsLabelEXT::default().label_name(name))
                )
            };
            begin(c"scene");
            target.begin(commands, vk::SubpassContents::INLINE);
            commands.bind_graphics_sets(layout, 0, &[set], &[]);
            for (name, width, green, depth) in [(c"wall", side, 10, 0.5), (AWKWARD, side / 2, 200, 0.25)] {
                begin(name);
                commands.scissor(Target::rectangle(0, 0, width, side));
                commands.cover(pipeline, layout, green, depth);
                raw!(labels.cmd_end_debug_utils_label(commands.raw));
            }
            target.end(commands);
            raw!(labels.cmd_end_debug_utils_label(commands.raw));

            let (whole, far) = (lit.region(0, 0, 0).image_subresource, side as i32);
            let corners = |left, right| [vk::Offset3D { x: left, y: 0, z: 0 }, vk::Offset3D { x: right, y: far, z: 1 }];
            let blit = vk::ImageBlit {
                src_subresource: whole,
                src_offsets: corners(0, far),
                dst_subresource: whole,
                dst_offsets: corners(far, 0),
            };
            raw!(gpu.device.cmd_blit_image(
                commands.raw,
                lit.raw,
                both,
                mirrored.raw,
                both,
                &[blit],
                vk::Filter::NEAREST
            ));
            commands.barrier();
            commands.to_buffer(&mirrored, both, &target.pixels, &[mirrored.region(0, 0, 0)]);
        });
        let colour = |pixel: u32| u32::from_le_bytes([255, if pixel % side < side / 2 { 10 } else { 200 }, 0, 255]);
        screen.show(&target.pixels, &Vec::from_iter((0..Target::PIXELS as u32).map(colour)))?;
    }
    Ok(())
}
