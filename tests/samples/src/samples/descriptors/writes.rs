//! Writes and copies.

use super::{one_of_each, pick, turned};
use crate::*;

/// Each frame, `write` puts another source of each core type into a binding of its own.
fn each_type(
    gpu: &Gpu,
    screen: &mut Screen,
    (bindings, choices): (Vec<Binding>, Vec<Vec<Source>>),
    write: impl Fn(vk::DescriptorSet, u32, Source),
) -> Outcome {
    let layout = gpu.set_layout(&bindings);
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    for frame in screen.frames() {
        let sources = pick(&choices, frame);
        (0..).zip(&sources).for_each(|(binding, &source)| write(set, binding, source));
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &Source::values(&sources))?;
    }
    Ok(())
}

/// The plain case. The buffers have debug names, such as `UNIFORM_BUFFER 2`.
pub fn every_type(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (bindings, choices) = one_of_each(gpu, &Source::KINDS, 1);
    for (n, source) in choices.iter().flat_map(|sources| sources.iter().enumerate()) {
        if Source::is_buffer(source.kind) {
            gpu.name(source.buffer.buffer, &format!("{:?} {n}", source.kind));
        }
    }
    each_type(gpu, screen, (bindings, choices), |set, binding, source| gpu.write(set, binding, 0, &[source]))
}

/// Garbage in the arrays that the type does not select, and in the half of an image info that it does not use.
pub fn ignored_members(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    each_type(gpu, screen, one_of_each(gpu, &Source::KINDS, 1), |set, binding, mut source| {
        match source.kind {
            Kind::SAMPLER => source.image.image_view = garbage_handle(),
            Kind::SAMPLED_IMAGE | Kind::STORAGE_IMAGE => source.image.sampler = garbage_handle(),
            _ => {}
        }
        fn or_garbage<T>(pointer: &mut *const T) {
            if pointer.is_null() {
                *pointer = garbage();
            }
        }
        let mut write = Write::new(set, binding, 0, &[source]);
        let mut write = write.raw();
        or_garbage(&mut write.p_image_info);
        or_garbage(&mut write.p_buffer_info);
        or_garbage(&mut write.p_texel_buffer_view);
        raw!(gpu.device.update_descriptor_sets(&[write], &[]));
    })
}

/// Every type reaches the bound set by a copy from another set.
pub fn copies(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (bindings, choices) = one_of_each(gpu, &Source::KINDS, 1);
    let doubled: Vec<_> = bindings.iter().map(|binding| Binding { count: 2, ..binding.clone() }).collect();
    let staging = gpu.set(&gpu.set_layout(&doubled));
    each_type(gpu, screen, (bindings, choices), |set, binding, source| {
        gpu.write(staging, binding, 1, &[source]);
        gpu.copy_descriptors((staging, binding, 1), (set, binding, 0), 1);
    })
}

pub fn input_attachment(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let input =
        gpu.image(Image::info(Target::SIDE, Target::SIDE, ImageUsage::TRANSFER_DST | ImageUsage::INPUT_ATTACHMENT));
    gpu.store_image(&input, &noise(0, Target::PIXELS), Layout::GENERAL);
    let (target, set_layout) =
        (Target::with(gpu, Some(&input)), gpu.set_layout(&[Binding::new(0, Kind::INPUT_ATTACHMENT, 1)]));
    let (set, layout) = (gpu.set(&set_layout), gpu.pipeline_layout(&[set_layout.raw]));
    gpu.write(set, 0, 0, &[Source::view(Kind::INPUT_ATTACHMENT, gpu.view(&input), Layout::GENERAL)]);
    let pipeline = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("input.frag")).build(gpu);
    for frame in screen.frames() {
        gpu.run(|commands| {
            commands.bind_graphics_sets(layout, 0, &[set], &[]);
            target.draw(commands, || commands.cover(pipeline, layout, frame, 0.0));
        });
        screen.show(&target.pixels, &noise(0, Target::PIXELS).iter().map(|word| word ^ frame).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// Immutable samplers win over the garbage in a write, and a binding of another type may claim any.
pub fn immutable_samplers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let samplers = [gpu.sampler(2), gpu.sampler(1)];
    let layout = gpu.set_layout(&[
        Binding::new(0, Kind::COMBINED_IMAGE_SAMPLER, 2).immutable(&samplers),
        Binding::new(1, Kind::SAMPLER, 2).immutable(&samplers),
    ]);
    let ignoring = [vk::DescriptorSetLayoutBinding { p_immutable_samplers: garbage(), ..Default::default() }
        .descriptor_type(Kind::UNIFORM_BUFFER)
        .descriptor_count(1)];
    gpu.own(raw!(
        gpu.device
            .create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&ignoring), None)
    ));
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let mut sources = gpu.sources(Kind::SAMPLED_IMAGE, 0, 3);
    for source in &mut sources {
        (source.kind, source.image.sampler) = (Kind::COMBINED_IMAGE_SAMPLER, garbage_handle());
    }
    for frame in screen.frames() {
        let sources = turned(&sources, frame);
        gpu.write(set, 0, 0, &sources[..2]);
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &[sources[0].value + 2, sources[1].value + 1, 2, 1])?;
    }
    Ok(())
}

/// One write and one copy run on through several bindings, past an empty one and a gap in the numbers.
pub fn rollover(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout_of = |counts: &[(u32, u32)]| {
        gpu.set_layout(
            &counts.iter().map(|&(n, count)| Binding::new(n, Kind::UNIFORM_BUFFER, count)).collect::<Vec<_>>(),
        )
    };
    let (written, copied) = (layout_of(&[(0, 2), (1, 0), (2, 1), (5, 2)]), layout_of(&[(1, 1), (3, 3), (4, 1)]));
    let (probe, sets) = (Probe::new(gpu, &[&written, &copied]), [gpu.set(&written), gpu.set(&copied)]);
    let sources = gpu.sources(Kind::UNIFORM_BUFFER, 0, 7);
    gpu.write(sets[0], 0, 0, &sources[..1]);
    for frame in screen.frames() {
        let fresh = &turned(&sources, frame)[..4];
        gpu.write(sets[0], 0, 1, fresh);
        gpu.copy_descriptors((sets[0], 0, 0), (sets[1], 1, 0), 5);
        probe.run(&sets, &[], &[probe.slots(1), probe.slots(2)].concat());
        screen.show(&probe.results, &Source::values(&[&sources[..1], fresh].concat()).repeat(2))?;
    }
    Ok(())
}

/// Parts of inline blocks are written and copied; elements and counts are bytes.
pub fn inline_blocks(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[0, 1].map(|number| Binding::new(number, Kind::INLINE_UNIFORM_BLOCK, 64)));
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let mut expected = noise(0, 32);
    gpu.write_inline(set, 0, 0, &expected[..16]);
    gpu.write_inline(set, 1, 0, &expected[16..]);
    for frame in screen.frames() {
        let (written, copied) = (frame % 13, frame * 5 % 13);
        gpu.write_inline(set, 0, 4 * written, &noise(frame, 3));
        gpu.copy_descriptors((set, 0, 4 * written), (set, 1, 4 * copied), 8);
        expected[written as usize..][..3].copy_from_slice(&noise(frame, 3));
        expected[16 + copied as usize..][..2].copy_from_slice(&noise(frame, 2));
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &expected)?;
    }
    Ok(())
}

/// A write that is longer than what is left of its inline block runs on into the next, from byte 0.
pub fn inline_rollover(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[0, 1].map(|number| Binding::new(number, Kind::INLINE_UNIFORM_BLOCK, 64)));
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let mut expected = noise(0, 32);
    gpu.write_inline(set, 0, 0, &expected);
    for frame in screen.frames() {
        let first = 11 + frame % 5;
        gpu.write_inline(set, 0, 4 * first, &noise(frame, 6));
        expected[first as usize..][..6].copy_from_slice(&noise(frame, 6));
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &expected)?;
    }
    Ok(())
}

/// Real and null descriptors replace one another; the null ones read as zero.
pub fn null_descriptors(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (bindings, mut choices) = one_of_each(gpu, &Source::KINDS[1..], 1);
    for (n, sources) in choices.iter_mut().enumerate() {
        let real = sources[n % 3];
        sources[n % 3] = Source::range(real.kind, &Buffer::default(), 0, vk::WHOLE_SIZE);
        sources[n % 3].image = real.image.image_view(vk::ImageView::null());
    }
    each_type(gpu, screen, (bindings, choices), |set, binding, source| gpu.write(set, binding, 0, &[source]))
}

/// The elements of a mutable array change type every frame, and a copy carries the active type along.
pub fn mutable_descriptors(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [Kind::STORAGE_BUFFER, Kind::SAMPLED_IMAGE, Kind::UNIFORM_TEXEL_BUFFER];
    let layout = gpu.set_layout(&[0, 1, 2].map(|number| Binding::mutable(number, &kinds, 1)));
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let choices = one_of_each(gpu, &kinds, 1).1;
    for frame in screen.frames() {
        let sources = turned(&pick(&choices, frame / 3), frame);
        gpu.write(set, 0, 0, &sources[..1]);
        gpu.write(set, 1, 0, &sources[1..2]);
        gpu.copy_descriptors((set, frame % 2, 0), (set, 2, 0), 1);
        let active = [sources[0], sources[1], sources[frame as usize % 2]];
        gpu.run(|commands| {
            commands.bind_sets(probe.layout, 1, &[set], &[]);
            (0..).zip(active).for_each(|(n, source)| probe.read_as(commands, (1, n, 0), source.kind, n));
        });
        screen.show(&probe.results, &Source::values(&active))?;
    }
    Ok(())
}

/// One copy takes a descriptor that was never written, one whose buffer is gone, and a good one.
pub fn unwritten_and_stale_copies(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[0, 1, 2].map(|number| Binding::new(number, Kind::STORAGE_BUFFER, 1)));
    let (probe, staging, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout), gpu.set(&layout));
    for frame in screen.frames() {
        let (doomed, good) = (gpu.buffer(4, Memory::Device), gpu.source(Kind::STORAGE_BUFFER, hash(frame)));
        gpu.write(staging, 1, 0, &[(&doomed).into(), good]);
        gpu.free(doomed);
        gpu.copy_descriptors((staging, 0, 0), (set, 0, 0), 3);
        probe.run(&[set], &[], &[(1, 2, 0)]);
        screen.show(&probe.results, &[good.value])?;
    }
    Ok(())
}
