//! Bytes and texels that only the device has.

use crate::*;
use vk::{Format, FormatFeatureFlags as Features, ImageAspectFlags as Aspect};

const TRANSFERS: Features = Features::from_raw(Features::TRANSFER_SRC.as_raw() | Features::TRANSFER_DST.as_raw());

/// A state that each frame stirs with words from a buffer that was made without transfer usage.
pub fn buffers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (words, needs) = gpu.buffer_from(&vk::BufferCreateInfo::default().size(4000).usage(Usage::STORAGE_BUFFER));
    let words = gpu.bind(words, gpu.allocate(needs, Memory::Device), 0);
    gpu.run(|commands| Kernel::noise(gpu, &words).run_with(commands, &[7]));
    let mut expected = noise(1, words.count());
    let state = gpu.upload(&expected, Usage::empty());
    let kernel = Kernel::stir(gpu, &state, &words);
    for _ in screen.frames() {
        gpu.run(|commands| kernel.run(commands));
        stir(&mut expected, &noise(7, words.count()));
        screen.show(&state, &expected)?;
    }
    Ok(())
}

/// Fills the regions with `words`, and shows them in every frame.
fn show_regions(
    gpu: &Gpu,
    screen: &mut Screen,
    image: &Image,
    regions: &[vk::BufferImageCopy],
    words: &[u32],
) -> Outcome {
    gpu.store_regions(image, words, regions, Layout::TRANSFER_SRC_OPTIMAL);
    let results = gpu.buffer(words.len(), Memory::Device);
    for _ in screen.frames() {
        gpu.run(|commands| {
            commands.fill(&results, 0, words.len(), 0);
            commands.to_buffer(image, Layout::TRANSFER_SRC_OPTIMAL, &results, regions);
        });
        screen.show(&results, words)?;
    }
    Ok(())
}

/// Three levels of three layers, whose layouts differ from each other and from frame to frame, and a 3D image.
pub fn subresources(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const LAYOUTS: [Layout; 3] = [Layout::GENERAL, Layout::SHADER_READ_ONLY_OPTIMAL, Layout::TRANSFER_DST_OPTIMAL];
    let image = gpu.image(Image::info(8, 8, Image::COPIED | ImageUsage::SAMPLED).mip_levels(3).array_layers(3));
    let extent = vk::Extent3D { width: 4, height: 4, depth: 4 };
    let volume = gpu.image(Image::info(4, 4, Image::COPIED).image_type(vk::ImageType::TYPE_3D).extent(extent));
    let parts: Vec<_> = (0..9).map(|part| (part / 3, part % 3)).collect();
    let regions: Vec<_> =
        parts.iter().zip(1..).map(|(&(level, layer), n)| image.region(level, layer, 64 * n)).collect();
    let mut expected = noise(2, 640);
    parts.iter().zip(1..).for_each(|((level, _), n)| expected[64 * n..][64 >> (2 * level)..64].fill(0));
    gpu.store_regions(&image, &expected, &regions, Layout::TRANSFER_SRC_OPTIMAL);
    gpu.store_image(&volume, &expected, Layout::TRANSFER_SRC_OPTIMAL);
    let results = gpu.buffer(expected.len(), Memory::Device);
    let scatter = |commands: Commands, frame: u32, is_back: bool| {
        for &(level, layer) in &parts {
            let range = image.range().base_mip_level(level).level_count(1).base_array_layer(layer).layer_count(1);
            let (read, own) = (Layout::TRANSFER_SRC_OPTIMAL, LAYOUTS[(level + layer + frame) as usize % 3]);
            let (from, to) = if is_back { (own, read) } else { (read, own) };
            commands.transition_part(&image, range, from, to);
        }
    };
    gpu.run(|commands| scatter(commands, 0, false));
    for frame in screen.frames() {
        gpu.run(|commands| {
            commands.fill(&results, 0, results.count(), 0);
            scatter(commands, frame - 1, true);
            commands.to_buffer(&image, Layout::TRANSFER_SRC_OPTIMAL, &results, &regions);
            commands.to_buffer(&volume, Layout::TRANSFER_SRC_OPTIMAL, &results, &[volume.region(0, 0, 0)]);
            scatter(commands, frame, false);
        });
        screen.show(&results, &expected)?;
    }
    Ok(())
}

pub fn depth_stencil(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    gpu.require_format(Format::D32_SFLOAT_S8_UINT, TRANSFERS)?;
    let image = gpu.image(Image::info(8, 8, Image::COPIED).format(Format::D32_SFLOAT_S8_UINT));
    let depths = noise(3, 64).into_iter().map(|word| (f32::from(word as u16) / 65536.0).to_bits());
    let regions = [image.aspect_region(Aspect::DEPTH, 0), image.aspect_region(Aspect::STENCIL, 64)];
    show_regions(gpu, screen, &image, &regions, &depths.chain(noise(4, 16)).collect::<Vec<_>>())
}

/// Its last level is smaller than a block.
pub fn compressed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let image = gpu.image(Image::info(12, 8, Image::COPIED).format(Format::BC1_RGBA_UNORM_BLOCK).mip_levels(3));
    let regions = [image.region(0, 0, 0), image.region(1, 0, 12), image.region(2, 0, 16)];
    show_regions(gpu, screen, &image, &regions, &noise(5, 18))
}

pub fn planes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    gpu.require_format(Format::G8_B8R8_2PLANE_420_UNORM, TRANSFERS)?;
    let image = gpu.image(Image::info(16, 16, Image::COPIED).format(Format::G8_B8R8_2PLANE_420_UNORM));
    let chroma = image.aspect_region(Aspect::PLANE_1, 64).image_extent(vk::Extent3D { width: 8, height: 8, depth: 1 });
    show_regions(gpu, screen, &image, &[image.aspect_region(Aspect::PLANE_0, 0), chroma], &noise(6, 96))
}

/// Reads `count` words of one aspect into `results`.
fn fetcher(gpu: &Gpu, code: &[u32], (image, aspect): (&Image, Aspect), results: &Buffer, count: usize) -> Kernel {
    let info = vk::ImageViewCreateInfo::default().image(image.raw).view_type(vk::ImageViewType::TYPE_2D);
    let info = info.format(image.format).subresource_range(image.range().aspect_mask(aspect));
    let view = gpu.own(raw!(gpu.device.create_image_view(&info, None)));
    Kernel::new(gpu, code, &[results.into(), Source::view(Kind::SAMPLED_IMAGE, view, Layout::GENERAL)], count)
}

fn attachment(gpu: &Gpu, format: Format, usage: ImageUsage, samples: vk::SampleCountFlags) -> Image {
    let image =
        gpu.image(Image::info(Target::SIDE, Target::SIDE, usage | ImageUsage::SAMPLED).format(format).samples(samples));
    gpu.run(|commands| commands.transition(&image, Layout::UNDEFINED, Layout::GENERAL));
    image
}

/// Each of four samples has a colour, a depth and a stencil value of its own.
pub fn samples(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const FOUR: vk::SampleCountFlags = vk::SampleCountFlags::TYPE_4;
    const COUNT: usize = 4 * Target::PIXELS;
    require(gpu.limits.sampled_image_integer_sample_counts.contains(FOUR), "multisampled images of integers")?;
    gpu.require_format(Format::D32_SFLOAT_S8_UINT, Features::DEPTH_STENCIL_ATTACHMENT | Features::SAMPLED_IMAGE)?;
    let depth = attachment(gpu, Format::D32_SFLOAT_S8_UINT, ImageUsage::DEPTH_STENCIL_ATTACHMENT, FOUR);
    let colour = attachment(gpu, Format::R32_UINT, ImageUsage::COLOR_ATTACHMENT, FOUR);
    let (target, layout) = (Target::over(gpu, colour, FOUR, Some(&depth)), gpu.pipeline_layout(&[]));
    let values = [0, 1, 2, 3].map(|sample| (hash(sample), (sample + 1) as f32 / 8.0, hash(sample) & 0xff));
    for (sample, (value, z, reference)) in values.into_iter().enumerate() {
        let (mut raster, mask) = (Raster::plain(gpu, layout, target.pass), [1 << sample]);
        let stencil = vk::StencilOpState::default().pass_op(vk::StencilOp::REPLACE).compare_op(vk::CompareOp::ALWAYS);
        let stencil = stencil.write_mask(0xff).reference(reference);
        raster.multisample = raster.multisample.rasterization_samples(FOUR).sample_mask(&mask);
        raster.depth =
            raster.depth.depth_test_enable(true).depth_write_enable(true).depth_compare_op(vk::CompareOp::ALWAYS);
        raster.depth = raster.depth.stencil_test_enable(true).front(stencil).back(stencil);
        gpu.run(|commands| {
            target.begin(commands, vk::SubpassContents::INLINE);
            commands.cover(raster.build(gpu), layout, value, z);
            target.end(commands);
        });
    }
    let results = gpu.buffer(3 * COUNT, Memory::Device);
    let kernels = [
        fetcher(gpu, shader!("fetch.comp.SAMPLES"), (&colour, Aspect::COLOR), &results, COUNT),
        fetcher(gpu, shader!("fetch.comp.DEPTHS"), (&depth, Aspect::DEPTH), &results, COUNT),
        fetcher(gpu, shader!("fetch.comp.SAMPLES"), (&depth, Aspect::STENCIL), &results, COUNT),
    ];
    let colours = values.map(|(value, ..)| Target::plain(value));
    let depths = values.map(|(_, z, _)| vec![z.to_bits(); Target::PIXELS]);
    let stencils = values.map(|(.., reference)| vec![reference; Target::PIXELS]);
    let expected = [colours, depths, stencils].as_flattened().concat();
    for _ in screen.frames() {
        gpu.run(|commands| {
            kernels.iter().zip(0..).for_each(|(kernel, n)| kernel.run_with(commands, &[n * COUNT as u32]))
        });
        screen.show(&results, &expected)?;
    }
    Ok(())
}

/// Each frame shows what the one before drew into an image that cannot be copied.
pub fn without_transfer_usage(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const ONE: vk::SampleCountFlags = vk::SampleCountFlags::TYPE_1;
    let image = attachment(gpu, Format::R32_UINT, ImageUsage::COLOR_ATTACHMENT, ONE);
    let (target, layout) = (Target::over(gpu, image, ONE, None), gpu.pipeline_layout(&[]));
    let pipeline = Raster::plain(gpu, layout, target.pass).build(gpu);
    let kernel = fetcher(gpu, shader!("fetch.comp.PLAIN"), (&image, Aspect::COLOR), &target.pixels, Target::PIXELS);
    let draw = |commands: Commands, frame| {
        target.begin(commands, vk::SubpassContents::INLINE);
        commands.cover(pipeline, layout, hash(frame), 0.0);
        target.end(commands);
    };
    gpu.run(|commands| draw(commands, 1));
    for frame in screen.frames() {
        gpu.run(|commands| {
            kernel.run_with(commands, &[0]);
            draw(commands, frame + 1);
        });
        screen.show(&target.pixels, &Target::plain(hash(frame)))?;
    }
    Ok(())
}

/// Each frame reads through a new buffer what one that is gone left in their memory, where an image once was.
pub fn aliases(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (image, image_needs) = gpu.unbound_image(Image::info(16, 16, Image::COPIED));
    let (first, needs) = gpu.unbound_buffer(256, Usage::empty());
    let size = 4 * needs.size.max(image_needs.size);
    let memory_type_bits = needs.memory_type_bits & image_needs.memory_type_bits;
    require(memory_type_bits != 0, "a memory type for both buffers and images")?;
    let memory = gpu.allocate(vk::MemoryRequirements { size, memory_type_bits, ..needs }, Memory::Device);
    gpu.bind_image(&image, memory, 0);
    gpu.store_image(&image, &noise(0, 256), Layout::GENERAL);
    gpu.store(&gpu.bind(first, memory, 0), &noise(1, 256));
    gpu.destroy(first.raw);
    let results = gpu.buffer(256, Memory::Device);
    for frame in screen.frames() {
        let heir = gpu.bind(gpu.unbound_buffer(256, Usage::empty()).0, memory, 0);
        gpu.run(|commands| commands.copy(&heir, 0, &results, 0, 256));
        gpu.store(&heir, &noise(frame + 1, 256));
        gpu.destroy(heir.raw);
        screen.show(&results, &noise(frame, 256))?;
    }
    Ok(())
}

/// Each picture is acquired and painted before the one before it is presented.
pub fn acquired_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (words, mut painted) = (gpu.buffer(64, Memory::Coherent), None);
    for frame in screen.frames() {
        words.write(0, &noise(frame, 64));
        let earlier = painted.replace(screen.draw(&words, 0, &noise(frame, 64))?);
        earlier.into_iter().for_each(|drawn| screen.present(drawn));
    }
    painted.into_iter().for_each(|drawn| screen.present(drawn));
    Ok(())
}

/// Each frame adds to the picture that its swapchain image had, as a browser's does.
pub fn presented_images(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let words = gpu.buffer(64, Memory::Coherent);
    screen.kept_pictures = Some(Default::default());
    screen.frames().try_for_each(|frame| {
        words.write(0, &noise(frame, 64));
        screen.show(&words, &noise(frame, 64))
    })
}

/// `count` textures of 8 MiB of noise, of which the frames read the first two.
pub fn textures(gpu: &Gpu, screen: &mut Screen, count: u32, seed: fn(u32) -> u32) -> Outcome {
    const WIDTH: u32 = 2048;
    let staging = gpu.buffer(2 << 20, Memory::Device);
    let kernel = Kernel::noise(gpu, &staging);
    let fill = |texture| {
        let image = gpu.image(Image::info(WIDTH, 1024, Image::COPIED));
        gpu.run(|commands| {
            kernel.run_with(commands, &[seed(texture)]);
            commands.transition(&image, Layout::UNDEFINED, Layout::GENERAL);
            commands.to_image(&staging, &image, Layout::GENERAL, &[image.region(0, 0, 0)]);
        });
        image
    };
    let textures: Vec<Image> = (0..count).map(fill).collect();
    let results = gpu.buffer(2 * WIDTH as usize, Memory::Device);
    for frame in screen.frames() {
        let (row, mut expected) = (hash(frame) % 1024, Vec::new());
        gpu.run(|commands| {
            for (texture, image) in (0..2).zip(&textures) {
                let mut region = image.region(0, 0, expected.len());
                (region.image_offset.y, region.image_extent.height) = (row as i32, 1);
                commands.to_buffer(image, Layout::GENERAL, &results, &[region]);
                expected.extend((0..WIDTH).map(|x| hash(hash(seed(texture)).wrapping_add(row * WIDTH + x))));
            }
        });
        screen.show(&results, &expected)?;
    }
    Ok(())
}
