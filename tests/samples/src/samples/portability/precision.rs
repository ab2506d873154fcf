//! What few devices have. Each sample expects the words that it gives on a device that has to do without.

use crate::need::Need;
use crate::samples::Sample;
use crate::*;
use ash::vk::{Format, SampleCountFlags as Samples, ShaderStageFlags as Stage};
use ash::{ext, khr};

const LONG_NUMBERS: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.shader_int64)]);
const SUBGROUP_SIZE: Need = Need::new(
    3,
    &[],
    &[
        feature!(PhysicalDeviceSubgroupSizeControlFeatures.subgroup_size_control),
        feature!(PhysicalDeviceSubgroupSizeControlFeatures.compute_full_subgroups),
    ],
);
const FLOAT_BIAS: Need = Need::new(
    1,
    &[ext::depth_bias_control::NAME],
    &[
        feature!(PhysicalDeviceDepthBiasControlFeaturesEXT.depth_bias_control),
        feature!(PhysicalDeviceDepthBiasControlFeaturesEXT.float_representation),
    ],
);
const SHADING_RATE: Need = Need::new(
    3,
    &[khr::fragment_shading_rate::NAME],
    &[
        feature!(PhysicalDeviceFragmentShadingRateFeaturesKHR.pipeline_fragment_shading_rate),
        feature!(PhysicalDeviceFragmentShadingRateFeaturesKHR.attachment_fragment_shading_rate),
    ],
);
const TO_SINGLE_SAMPLED: Need = Need::new(
    3,
    &[ext::multisampled_render_to_single_sampled::NAME],
    &[feature!(PhysicalDeviceMultisampledRenderToSingleSampledFeaturesEXT.multisampled_render_to_single_sampled)],
);

pub const IDLE_OBJECTS: Sample = Sample::heavy("idle-objects", &[LONG_NUMBERS], |gpu, screen| idle(gpu, screen, false));
pub const BUSY_OBJECTS: Sample = Sample::heavy("busy-objects", &[LONG_NUMBERS], |gpu, screen| idle(gpu, screen, true));
pub const UNSEEN_SUBGROUPS: Sample =
    Sample::heavy("unseen-subgroups", &[SUBGROUP_SIZE], |gpu, screen| subgroups(gpu, screen, false));
pub const SEEN_SUBGROUPS: Sample =
    Sample::heavy("seen-subgroups", &[SUBGROUP_SIZE], |gpu, screen| subgroups(gpu, screen, true));
pub const BIAS_IN_DEPTH: Sample = Sample::heavy("bias-in-depth", &[FLOAT_BIAS], bias_in_depth);
pub const COARSE_SHADING: Sample =
    Sample::heavy("coarse-shading", &[SHADING_RATE, need::DYNAMIC_RENDERING], coarse_shading);
pub const MULTISAMPLED_TO_SINGLE: Sample =
    Sample::heavy("multisampled-to-single", &[TO_SINGLE_SAMPLED, need::DYNAMIC_RENDERING], multisampled_to_single);
pub const BLENDED_SNORM: Sample = Sample::heavy("blended-snorm", &[], blended_snorm);

const WORDS: usize = 128;

/// Beside what it uses, it has a pipeline with 64-bit numbers between two others of one call, an image with disjoint
/// planes, and a usage that it never calls on. With `binds_all`, that pipeline runs.
fn idle(gpu: &Gpu, screen: &mut Screen, binds_all: bool) -> Outcome {
    let buffers = [(); 2].map(|()| gpu.buffer(WORDS, Memory::Device));
    let [mut first, mut last] = [&buffers[0], &buffers[1]].map(|buffer| Kernel::noise(gpu, buffer));
    let infos = [shader!("noise.comp"), shader!("long_numbers.comp"), shader!("noise.comp")].map(|code| {
        vk::ComputePipelineCreateInfo::default().stage(gpu.stage(Stage::COMPUTE, code)).layout(first.layout)
    });
    let made = raw!(gpu.device.create_compute_pipelines(vk::PipelineCache::null(), &infos, None));
    let made: Vec<_> = made.expect("three pipelines").into_iter().map(|pipeline| gpu.own(Ok(pipeline))).collect();
    (first.pipeline, last.pipeline) = (made[0], made[2]);
    let planes = Image::info(16, 16, Image::COPIED).format(Format::G8_B8R8_2PLANE_420_UNORM);
    gpu.own(raw!(gpu.device.create_image(&planes.flags(vk::ImageCreateFlags::DISJOINT), None)));

    // Some image is written as storage, so only following each image tells that this one is not.
    let stored = gpu.image(Image::info(8, 8, Image::COPIED | ImageUsage::STORAGE));
    let set = gpu.set(&gpu.set_layout(&[Binding::new(0, Kind::STORAGE_IMAGE, 1)]));
    let view = [vk::DescriptorImageInfo::default().image_view(gpu.view(&stored)).image_layout(Layout::GENERAL)];
    let write = vk::WriteDescriptorSet::default().dst_set(set).descriptor_type(Kind::STORAGE_IMAGE).image_info(&view);
    raw!(gpu.device.update_descriptor_sets(&[write], &[]));
    gpu.require_format(Format::A2R10G10B10_UNORM_PACK32, vk::FormatFeatureFlags::STORAGE_IMAGE)?;
    let copied = Image::info(16, 8, Image::COPIED | ImageUsage::STORAGE).format(Format::A2R10G10B10_UNORM_PACK32);
    let (copied, output) = (gpu.image(copied), gpu.buffer(3 * WORDS, Memory::Device));
    gpu.store_image(&copied, &noise(0, WORDS), Layout::GENERAL);
    for frame in screen.frames() {
        gpu.run(|commands| {
            if binds_all {
                Kernel { pipeline: made[1], ..first }.run(commands);
            }
            first.run_with(commands, &[frame]);
            last.run_with(commands, &[frame + 100]);
            commands.copy(&buffers[0], 0, &output, 0, WORDS);
            commands.copy(&buffers[1], 0, &output, WORDS, WORDS);
            commands.to_buffer(&copied, Layout::GENERAL, &output, &[copied.region(0, 0, 2 * WORDS)]);
        });
        screen.show(&output, &[noise(frame, WORDS), noise(frame + 100, WORDS), noise(0, WORDS)].concat())?;
    }
    Ok(())
}

/// Two pipelines require the device's largest subgroups. The one that counts their invocations runs if `counts`.
fn subgroups(gpu: &Gpu, screen: &mut Screen, counts: bool) -> Outcome {
    let size = gpu.properties::<vk::PhysicalDeviceSubgroupSizeControlProperties>().max_subgroup_size;
    let buffer = gpu.buffer(WORDS, Memory::Device);
    let kernel = Kernel::noise(gpu, &buffer);
    let [blind, counting] = [shader!("noise.comp"), shader!("subgroups.comp")].map(|code| {
        let mut required =
            vk::PipelineShaderStageRequiredSubgroupSizeCreateInfo::default().required_subgroup_size(size);
        let stage = gpu.stage(Stage::COMPUTE, code).flags(vk::PipelineShaderStageCreateFlags::REQUIRE_FULL_SUBGROUPS);
        let info = vk::ComputePipelineCreateInfo::default().stage(stage.push_next(&mut required)).layout(kernel.layout);
        Kernel { pipeline: gpu.compute_from(info, vk::PipelineCache::null()), ..kernel }
    });
    for frame in screen.frames() {
        gpu.run(|commands| if counts { counting } else { blind }.run_with(commands, &[frame]));
        screen.show(&buffer, &if counts { vec![size; WORDS] } else { noise(frame, WORDS) })?;
    }
    Ok(())
}

/// A bias given in depth itself brings one of three surfaces to the front, in a 16-bit and in a floating-point format.
/// It is set once for both render passes.
fn bias_in_depth(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (control, layout) = (gpu.extension(ext::depth_bias_control::Device::new), gpu.pipeline_layout(&[]));
    let scenes = [Format::D16_UNORM, Format::D32_SFLOAT].map(|format| {
        let usage = Image::COPIED | ImageUsage::DEPTH_STENCIL_ATTACHMENT;
        let depth = gpu.image(Image::info(Target::SIDE, Target::SIDE, usage).format(format));
        gpu.run(|commands| commands.transition(&depth, Layout::UNDEFINED, Layout::GENERAL));
        let target = Target::with(gpu, Some(&depth));
        let mut raster = Raster { dynamic: &[vk::DynamicState::DEPTH_BIAS], ..Raster::plain(gpu, layout, target.pass) };
        raster.depth = raster.depth.depth_test_enable(true).depth_compare_op(vk::CompareOp::LESS);
        let biased = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0).depth_bias_enable(true);
        (depth, target, raster.build_with(gpu, |info| info.p_rasterization_state = &raw const biased))
    });
    let output = gpu.buffer(2 * Target::PIXELS, Memory::Device);
    for frame in screen.frames() {
        gpu.run(|commands| {
            let mut units = vk::DepthBiasRepresentationInfoEXT::default()
                .depth_bias_representation(vk::DepthBiasRepresentationEXT::FLOAT);
            let bias = vk::DepthBiasInfoEXT::default().depth_bias_constant_factor(-0.1).push_next(&mut units);
            raw!((control.fp().cmd_set_depth_bias2_ext)(commands.raw, &raw const bias));
            for (index, (depth, target, pipeline)) in scenes.iter().enumerate() {
                let wall = vk::ClearDepthStencilValue { depth: 0.6, stencil: 0 };
                raw!(gpu.device.cmd_clear_depth_stencil_image(
                    commands.raw,
                    depth.raw,
                    Layout::GENERAL,
                    &wall,
                    &[depth.range()]
                ));
                commands.barrier();
                target.draw(commands, || {
                    commands.cover(*pipeline, layout, 0, 0.3);
                    commands.cover(*pipeline, layout, frame, 0.67);
                    commands.cover(*pipeline, layout, 1000, 0.85);
                });
                commands.copy(&target.pixels, 0, &output, index * Target::PIXELS, Target::PIXELS);
            }
        });
        screen.show(&output, &Target::plain(frame).repeat(2))?;
    }
    Ok(())
}

/// Draws [`Target::plain`] by dynamic rendering, with `link` in the chain of the rendering info.
fn render(
    (gpu, screen): (&Gpu, &mut Screen),
    (image, resolve): (vk::ImageCreateInfo, vk::ResolveModeFlags),
    (raster, flags): (&Raster, vk::PipelineCreateFlags),
    link: &mut impl vk::ExtendsRenderingInfo,
    set_state: impl Fn(Commands),
) -> Outcome {
    let (image, pixels) = (gpu.image(image), gpu.buffer(Target::PIXELS, Memory::Device));
    gpu.store_image(&image, &[0; Target::PIXELS], Layout::GENERAL);
    let formats = vk::PipelineRenderingCreateInfo::default().color_attachment_formats(&[Format::R32_UINT]);
    let pipeline = raster.build_with(gpu, |info| (info.p_next, info.flags) = ((&raw const formats).cast(), flags));
    let color = vk::RenderingAttachmentInfo::default().image_view(gpu.view(&image)).image_layout(Layout::GENERAL);
    let colors = [color.resolve_mode(resolve).load_op(vk::AttachmentLoadOp::CLEAR)];
    let info = vk::RenderingInfo::default().render_area(Target::AREA).layer_count(1).color_attachments(&colors);
    let info = info.push_next(link);
    for frame in screen.frames() {
        gpu.run(|commands| {
            raw!(gpu.device.cmd_begin_rendering(commands.raw, &info));
            set_state(commands);
            commands.cover(pipeline, raster.layout, frame, 0.5);
            raw!(gpu.device.cmd_end_rendering(commands.raw));
            commands.barrier();
            commands.to_buffer(&image, Layout::GENERAL, &pixels, &[image.region(0, 0, 0)]);
        });
        screen.show(&pixels, &Target::plain(frame))?;
    }
    Ok(())
}

fn target_info() -> vk::ImageCreateInfo<'static> {
    Image::info(Target::SIDE, Target::SIDE, Image::COPIED | ImageUsage::COLOR_ATTACHMENT)
}

/// It asks for coarse shading by a dynamic state and by an attachment, and its shader reads the rate.
fn coarse_shading(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const LAYOUT: Layout = Layout::FRAGMENT_SHADING_RATE_ATTACHMENT_OPTIMAL_KHR;
    let properties = gpu.properties::<vk::PhysicalDeviceFragmentShadingRatePropertiesKHR>();
    let usage = ImageUsage::TRANSFER_DST | ImageUsage::FRAGMENT_SHADING_RATE_ATTACHMENT_KHR;
    let rates = gpu.image(Image::info(4, 4, usage).format(Format::R8_UINT));
    gpu.store_image(&rates, &[0x0505_0505; 4], LAYOUT);
    let mut attachment = vk::RenderingFragmentShadingRateAttachmentInfoKHR::default()
        .image_view(gpu.view(&rates))
        .image_layout(LAYOUT)
        .shading_rate_attachment_texel_size(properties.min_fragment_shading_rate_attachment_texel_size);
    let raster =
        Raster::new(gpu, gpu.pipeline_layout(&[]), Default::default(), shader!("cover.vert"), shader!("rate.frag"));
    let raster = Raster { dynamic: &[vk::DynamicState::FRAGMENT_SHADING_RATE_KHR], ..raster };
    let flags = vk::PipelineCreateFlags::RENDERING_FRAGMENT_SHADING_RATE_ATTACHMENT_KHR;
    let set_rate = gpu.extension(khr::fragment_shading_rate::Device::new).fp().cmd_set_fragment_shading_rate_khr;
    let (size, combiners) = (vk::Extent2D { width: 2, height: 2 }, [vk::FragmentShadingRateCombinerOpKHR::KEEP; 2]);
    render((gpu, screen), (target_info(), vk::ResolveModeFlags::NONE), (&raster, flags), &mut attachment, |commands| {
        raw!(set_rate(commands.raw, &raw const size, &raw const combiners));
    })
}

fn multisampled_to_single(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let image = target_info().flags(vk::ImageCreateFlags::MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED_EXT);
    let mut raster = Raster::plain(gpu, gpu.pipeline_layout(&[]), Default::default());
    raster.multisample.rasterization_samples = Samples::TYPE_4;
    let mut samples = vk::MultisampledRenderToSingleSampledInfoEXT::default()
        .multisampled_render_to_single_sampled_enable(true)
        .rasterization_samples(Samples::TYPE_4);
    render(
        (gpu, screen),
        (image, vk::ResolveModeFlags::SAMPLE_ZERO),
        (&raster, Default::default()),
        &mut samples,
        |_| {},
    )
}

/// Only the format's features say whether a device can blend into it. The blending keeps what was there.
fn blended_snorm(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    gpu.require_format(Format::R8G8B8A8_SNORM, vk::FormatFeatureFlags::COLOR_ATTACHMENT_BLEND)?;
    let image = gpu.image(target_info().format(Format::R8G8B8A8_SNORM));
    gpu.store_image(&image, &[0x1020_3040; Target::PIXELS], Layout::GENERAL);
    let (target, layout) = (Target::over(gpu, image, Samples::TYPE_1, None), gpu.pipeline_layout(&[]));
    let kept = [vk::PipelineColorBlendAttachmentState::default()
        .blend_enable(true)
        .dst_color_blend_factor(vk::BlendFactor::ONE)
        .dst_alpha_blend_factor(vk::BlendFactor::ONE)
        .color_write_mask(vk::ColorComponentFlags::RGBA)];
    let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&kept);
    let raster = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("grey.frag"));
    let pipeline = raster.build_with(gpu, |info| info.p_color_blend_state = (&raw const blend).cast());
    for _ in screen.frames() {
        gpu.run(|commands| target.draw(commands, || commands.cover(pipeline, layout, 0, 0.5)));
        screen.show(&target.pixels, &[0x1020_3040; Target::PIXELS])?;
    }
    Ok(())
}
