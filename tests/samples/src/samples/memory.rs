//! The ways in which a program and its device share memory.

use super::Sample;
use crate::*;
use ash::ext;
use std::io::{Read, Write as _};

const HOST_POINTER: Need = Need::new(1, &[ext::external_memory_host::NAME], &[]);
const SPARSE: Need = Need::new(1, &[], &[feature!(PhysicalDeviceFeatures2.features.sparse_binding)]);

pub const SAMPLES: &[Sample] = &[
    Sample::new("persistent-coherent", &[], persistent_coherent),
    Sample::new("persistent-non-coherent", &[], persistent_non_coherent),
    Sample::new("never-flushed", &[], never_flushed),
    Sample::new("restored-value", &[], restored_value).reading_results(),
    Sample::new("shared-page", &[], shared_page),
    Sample::new("late-write-timeline", &[need::TIMELINE], late_write_timeline),
    Sample::new("late-write-event", &[], late_write_event),
    Sample::new("read-into-mapping", &[], read_into_mapping),
    Sample::new("sees-device-writes", &[], sees_device_writes).reading_results(),
    Sample::new("device-noise", &[], device_noise),
    Sample::new("partial-maps", &[], partial_maps),
    Sample::new("write-before-bind", &[], write_before_bind),
    Sample::new("linear-image", &[], linear_image),
    Sample::new("host-pointer", &[HOST_POINTER], host_pointer),
    Sample::new("sparse-binding", &[SPARSE], sparse_binding),
];

/// Words in a page.
const PAGE: usize = 1024;

/// One mapping for the whole run, of which each frame rewrites a stretch across a page boundary.
fn persistent_coherent(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut expected = noise(0, 8 * PAGE);
    let buffer = gpu.mapped(&expected, Usage::empty());
    for frame in screen.frames() {
        let (first, fresh) = (frame as usize * 700 % (6 * PAGE), noise(frame, PAGE + 3));
        buffer.write(first, &fresh);
        expected[first..][..fresh.len()].copy_from_slice(&fresh);
        screen.show(&buffer, &expected)?;
    }
    Ok(())
}

/// Each frame rewrites and flushes a few atoms, and nothing else.
fn persistent_non_coherent(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let atom = gpu.limits.non_coherent_atom_size.max(256);
    let mut expected = noise(0, 8 * PAGE);
    let buffer = gpu.buffer(expected.len(), Memory::NonCoherent);
    buffer.write(0, &expected);
    gpu.flush(buffer.memory, 0, vk::WHOLE_SIZE);
    for frame in screen.frames() {
        let (offset, fresh) = (u64::from(frame) * 7 % 120 * atom, noise(frame, 3 * atom as usize / 4));
        buffer.write_bytes(offset, bytes(&fresh));
        gpu.flush(buffer.memory, offset, 3 * atom);
        expected[offset as usize / 4..][..fresh.len()].copy_from_slice(&fresh);
        screen.show(&buffer, &expected)?;
    }
    Ok(())
}

/// Lone bytes all over a coherent mapping, the last one among them, and no call that hints at them.
fn never_flushed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut expected = vec![0u8; 4 * (16 * PAGE + 1)];
    let buffer = gpu.mapped(&words(&expected), Usage::empty());
    for frame in screen.frames() {
        let last = expected.len() - 1;
        for at in noise(frame, 9).into_iter().map(|at| at as usize % last).chain([0, last]) {
            expected[at] = expected[at].wrapping_add(1);
            buffer.write_bytes(at as u64, &expected[at..=at]);
        }
        screen.show(&buffer, &words(&expected))?;
    }
    Ok(())
}

/// The device changes a buffer and the host puts the old words back, so the mapping looks untouched.
fn restored_value(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let original = noise(0, 2 * PAGE);
    let buffer = gpu.mapped(&original, Usage::empty());
    for frame in screen.frames() {
        gpu.run(|commands| commands.fill(&buffer, 0, original.len(), frame));
        buffer.write(0, &original[..PAGE + 5]);
        screen.show(&buffer, &[&original[..PAGE + 5], &[frame; PAGE - 5]].concat())?;
    }
    Ok(())
}

/// The host writes one part of a page while the device is at work on the part next to it.
fn shared_page(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const PART: usize = 101;
    let mut expected = noise(0, 2 * PART);
    let buffer = gpu.mapped(&expected, Usage::empty());
    let salt = gpu.upload(&noise(1, PART), Usage::empty());
    let (state, words) = (Source::range(Kind::STORAGE_BUFFER, &buffer, 0, 4 * PART as u64), (&salt).into());
    let kernel = Kernel::new(gpu, shader!("stir.comp"), &[state, words], PART);
    let (commands, fence) = (gpu.commands().record(|commands| kernel.run(commands)), gpu.fence(false));
    for frame in screen.frames() {
        commands.submit(Submit::fenced(fence));
        buffer.write(PART, &noise(frame, PART));
        gpu.finish(fence);
        stir(&mut expected, &noise(1, PART));
        expected[PART..].copy_from_slice(&noise(frame, PART));
        screen.check(&buffer.read(0, 2 * PART), &expected)?;
        screen.show(&buffer, &expected)?;
    }
    Ok(())
}

/// The data is written after the submit, and a timeline semaphore then lets the device read it.
fn late_write_timeline(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, output) = (gpu.buffer(PAGE, Memory::Coherent), gpu.buffer(PAGE, Memory::Device));
    let (gate, fence) = (gpu.timeline(), gpu.fence(false));
    let commands = gpu.commands().record(|commands| {
        let (written, read) = (vk::AccessFlags::HOST_WRITE, vk::AccessFlags::TRANSFER_READ);
        let barrier = [vk::MemoryBarrier::default().src_access_mask(written).dst_access_mask(read)];
        let (from, to) = (vk::PipelineStageFlags::HOST, vk::PipelineStageFlags::TRANSFER);
        raw!(gpu.device.cmd_pipeline_barrier(commands.raw, from, to, Default::default(), &barrier, &[], &[]));
        commands.copy(&input, 0, &output, 0, PAGE);
    });
    for frame in screen.frames() {
        commands.submit(Submit { wait: Some((gate, frame.into())), ..Submit::fenced(fence) });
        input.write(0, &noise(frame, PAGE));
        gpu.signal(gate, frame.into());
        gpu.finish(fence);
        screen.show(&output, &noise(frame, PAGE))?;
    }
    Ok(())
}

/// The data is written after the submit, and an event then lets the device read it.
/// Programs do this, but newer specifications forbid it: this is the one sample that the validation layer objects to
/// (VUID-vkSetEvent-event-09543 and VUID-vkCmdWaitEvents-srcStageMask-01158).
fn late_write_event(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, output) = (gpu.buffer(PAGE, Memory::Coherent), gpu.buffer(PAGE, Memory::Device));
    let (gate, fence) = (gpu.event(), gpu.fence(false));
    let commands = gpu.commands().record(|commands| {
        commands.wait_event(gate, vk::PipelineStageFlags::HOST);
        commands.copy(&input, 0, &output, 0, PAGE);
    });
    for frame in screen.frames() {
        commands.submit(Submit::fenced(fence));
        input.write(0, &noise(frame, PAGE));
        raw!(gpu.device.set_event(gate)).expect("setting an event");
        gpu.finish(fence);
        raw!(gpu.device.reset_event(gate)).expect("resetting an event");
        screen.show(&output, &noise(frame, PAGE))?;
    }
    Ok(())
}

/// The kernel writes into the mapping, which fails with EFAULT if a tool has write-protected it.
fn read_into_mapping(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let buffer = gpu.buffer(PAGE + 8, Memory::Coherent);
    let failed = |error| Failure::Wrong(format!("reading from a pipe into the mapping: {error}"));
    let (mut reader, mut writer) = std::io::pipe().map_err(failed)?;
    for frame in screen.frames() {
        let expected = noise(frame, PAGE);
        writer.write_all(bytes(&expected)).map_err(failed)?;
        buffer.with_bytes(32, 4 * PAGE, |mapped| reader.read_exact(mapped)).map_err(failed)?;
        screen.show_from(&buffer, 8, &expected)?;
    }
    Ok(())
}

/// The host reads what the device wrote, learning in turn from each kind of wait that it is there.
fn sees_device_writes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let written = [Memory::Coherent, Memory::NonCoherent].map(|memory| gpu.buffer(2 * PAGE, memory));
    let kernels = written.map(|buffer| Kernel::noise(gpu, &buffer));
    let (answer, commands, fence) = (gpu.buffer(4 * PAGE, Memory::Coherent), gpu.commands(), gpu.fence(false));
    for frame in screen.frames() {
        commands.record(|commands| kernels.iter().for_each(|kernel| kernel.run_with(commands, &[frame])));
        commands.submit(if frame % 3 == 0 { Submit::fenced(fence) } else { Submit::default() });
        match frame % 3 {
            0 => gpu.finish(fence),
            1 => raw!(gpu.device.queue_wait_idle(*gpu.queues[0].raw.lock().unwrap())).expect("waiting for the queue"),
            _ => gpu.wait_idle(),
        }
        gpu.invalidate(written[1].memory);
        let seen = written.map(|buffer| buffer.read(0, 2 * PAGE)).concat();
        answer.write(0, &seen.into_iter().map(hash).collect::<Vec<_>>());
        screen.show(&answer, &noise(frame, 2 * PAGE).repeat(2).into_iter().map(hash).collect::<Vec<_>>())?;
    }
    Ok(())
}

/// 32 MiB of mapped noise that only the device wrote, and that a trace therefore should not hold.
fn device_noise(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let buffer = gpu.buffer(8 << 20, Memory::Coherent);
    let kernel = Kernel::noise(gpu, &buffer);
    gpu.run(|commands| kernel.run_with(commands, &[7]));
    for frame in screen.frames() {
        let first = hash(frame) % (buffer.count() - PAGE) as u32;
        let expected: Vec<_> = (first..).take(PAGE).map(|i| hash(hash(7).wrapping_add(i))).collect();
        screen.check(&buffer.read(first as usize, PAGE), &expected)?;
        screen.show_from(&buffer, first as usize, &expected)?;
    }
    Ok(())
}

/// Each frame maps another odd stretch, reads it, changes it and unmaps it.
fn partial_maps(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut expected = noise(0, 8 * PAGE);
    let buffer = gpu.mapped(&expected, Usage::empty());
    raw!(gpu.device.unmap_memory(buffer.memory));
    for frame in screen.frames() {
        let (first, count) = (frame as usize * 333 % (6 * PAGE), PAGE + 77);
        let size = if frame % 2 == 0 { vk::WHOLE_SIZE } else { 4 * count as u64 };
        let part = Buffer::over(gpu.map(buffer.memory, 4 * first as u64, size), 4 * count as u64);
        let mut changed = part.read(0, count);
        stir(&mut changed, &noise(frame, count));
        part.write(0, &changed);
        raw!(gpu.device.unmap_memory(buffer.memory));
        stir(&mut expected[first..], &noise(frame, count));
        screen.show(&buffer, &expected)?;
    }
    Ok(())
}

/// Memory is filled, and on even frames unmapped, before the buffer that will lie in it exists.
fn write_before_bind(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (_, needs) = gpu.unbound_buffer(PAGE, Usage::empty());
    let offset = 3 * needs.alignment;
    for frame in screen.frames() {
        let memory = gpu.allocate(needs.size(offset + needs.size), Memory::Coherent);
        Buffer::over(gpu.map(memory, 0, vk::WHOLE_SIZE), offset + needs.size)
            .write_bytes(offset, bytes(&noise(frame, PAGE)));
        if frame % 2 == 0 {
            raw!(gpu.device.unmap_memory(memory));
        }
        gpu.run(|commands| commands.barrier());
        let buffer = gpu.bind(gpu.unbound_buffer(PAGE, Usage::empty()).0, memory, offset);
        screen.show(&buffer, &noise(frame, PAGE))?;
        gpu.free(buffer);
    }
    Ok(())
}

/// The host writes the rows of a linear image whose odd width makes drivers pad them differently.
fn linear_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const WIDTH: usize = 37;
    const HEIGHT: usize = 21;
    let info = Image::info(WIDTH as u32, HEIGHT as u32, ImageUsage::TRANSFER_SRC).format(vk::Format::R8G8B8A8_UNORM);
    let (image, needs) = gpu.unbound_image(info.tiling(vk::ImageTiling::LINEAR).initial_layout(Layout::PREINITIALIZED));
    let memory = gpu.allocate(needs, Memory::Coherent);
    gpu.bind_image(&image, memory, 0);
    let colour = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
    let rows = raw!(gpu.device.get_image_subresource_layout(image.raw, colour));
    let mapped = Buffer::over(gpu.map(memory, 0, vk::WHOLE_SIZE), needs.size);
    let write_row = |y: usize, row: &[u32]| mapped.write_bytes(rows.offset + y as u64 * rows.row_pitch, bytes(row));
    let mut expected = noise(0, WIDTH * HEIGHT);
    expected.chunks(WIDTH).enumerate().for_each(|(y, row)| write_row(y, row));
    gpu.run(|commands| commands.transition(&image, Layout::PREINITIALIZED, Layout::GENERAL));
    let output = gpu.buffer(WIDTH * HEIGHT, Memory::Device);
    for frame in screen.frames() {
        let y = frame as usize * 5 % HEIGHT;
        write_row(y, &noise(frame, WIDTH));
        expected[y * WIDTH..][..WIDTH].copy_from_slice(&noise(frame, WIDTH));
        gpu.run(|commands| commands.to_buffer(&image, Layout::GENERAL, &output, &[image.region(0, 0, 0)]));
        screen.show(&output, &expected)?;
    }
    Ok(())
}

/// The device works on the program's own allocation, which Vulkan never maps.
fn host_pointer(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kind = vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;
    let alignment =
        gpu.properties::<vk::PhysicalDeviceExternalMemoryHostPropertiesEXT>().min_imported_host_pointer_alignment;
    let size = alignment.max(1 << 16);
    // Leaked, so that it outlives the device memory on every path.
    let allocation = vec![0u8; (size + alignment) as usize].leak();
    let mapping = (allocation.as_mut_ptr() as usize).next_multiple_of(alignment as usize);
    let mut types = vk::MemoryHostPointerPropertiesEXT::default();
    let ask = gpu.extension(ext::external_memory_host::Device::new).fp().get_memory_host_pointer_properties_ext;
    raw!(ask(gpu.device.handle(), kind, mapping as *const _, &mut types))
        .result()
        .expect("asking about a host pointer");

    let usage = Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
    let mut support = vk::ExternalBufferProperties::default();
    let question = vk::PhysicalDeviceExternalBufferInfo::default().usage(usage).handle_type(kind);
    raw!(gpu.instance.get_physical_device_external_buffer_properties(gpu.physical, &question, &mut support));
    require(
        support.external_memory_properties.compatible_handle_types.contains(kind),
        "buffers in imported host memory",
    )?;
    let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(kind);
    let (buffer, needs) =
        gpu.buffer_from(&vk::BufferCreateInfo::default().size(8 * PAGE as u64).usage(usage).push_next(&mut external));
    let mut import = vk::ImportMemoryHostPointerInfoEXT::default().handle_type(kind).host_pointer(mapping as *mut _);
    let index = gpu.memory_type(types.memory_type_bits & needs.memory_type_bits, Memory::Coherent);
    let info = vk::MemoryAllocateInfo::default().allocation_size(size).memory_type_index(index).push_next(&mut import);
    let buffer = Buffer { mapping, ..gpu.bind(buffer, gpu.own(raw!(gpu.device.allocate_memory(&info, None))), 0) };
    for frame in screen.frames() {
        buffer.write(0, &noise(frame, PAGE));
        gpu.run(|commands| commands.copy(&buffer, 0, &buffer, PAGE, PAGE));
        screen.check(&buffer.read(PAGE, PAGE), &noise(frame, PAGE))?;
        screen.show(&buffer, &noise(frame, PAGE).repeat(2))?;
    }
    Ok(())
}

/// The three blocks of a sparse buffer change places in their memory every frame.
fn sparse_binding(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    require(gpu.queues[0].flags.contains(vk::QueueFlags::SPARSE_BINDING), "sparse binding on the graphics queue")?;
    let info = vk::BufferCreateInfo::default()
        .flags(vk::BufferCreateFlags::SPARSE_BINDING)
        .usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST);
    let block = gpu.buffer_from(&info.size(4)).1.alignment.max(1 << 16);
    let (sparse, needs) = gpu.buffer_from(&info.size(3 * block));
    let (memory, fence) = (gpu.allocate(needs, Memory::Device), gpu.fence(false));
    let rotate = |by: u64| {
        let bind = |i: u64| {
            vk::SparseMemoryBind::default()
                .resource_offset(i * block)
                .size(block)
                .memory(memory)
                .memory_offset((i + by) % 3 * block)
        };
        let binds = [0, 1, 2].map(bind);
        let buffers = [vk::SparseBufferMemoryBindInfo::default().buffer(sparse.raw).binds(&binds)];
        let info = vk::BindSparseInfo::default().buffer_binds(&buffers);
        raw!(gpu.device.queue_bind_sparse(*gpu.queues[0].raw.lock().unwrap(), &[info], fence))
            .expect("binding sparsely");
        gpu.finish(fence);
    };
    let (mut blocks, stride) = ([1, 2, 3].map(|seed| noise(seed, 64)), block as usize / 4);
    rotate(0);
    gpu.run(|commands| (0..3).for_each(|i| commands.update(&sparse, i * stride, &blocks[i])));
    let output = gpu.buffer(3 * 64, Memory::Device);
    for frame in screen.frames() {
        rotate(frame.into());
        blocks.rotate_left(1);
        gpu.run(|commands| (0..3).for_each(|i| commands.copy(&sparse, i * stride, &output, i * 64, 64)));
        screen.show(&output, &blocks.concat())?;
    }
    Ok(())
}
