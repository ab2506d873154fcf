//! The host writes over bytes that the device wrote last, or next to bytes that it is writing.

use super::Sample;
use crate::need::TIMELINE;
use crate::*;
use vk::{ImageCreateFlags as Create, QueryResultFlags as Results};

const TILES: Need = Need::new(
    1,
    &[],
    &[
        feature!(PhysicalDeviceFeatures2.features.sparse_binding),
        feature!(PhysicalDeviceFeatures2.features.sparse_residency_image2_d),
    ],
);

pub const SAMPLES: &[Sample] = &[
    Sample::heavy("ring-after-timestamps", &[TIMELINE], |gpu, screen| ring(gpu, screen, false)),
    Sample::heavy("ring-while-busy", &[TIMELINE], |gpu, screen| ring(gpu, screen, true)),
    Sample::heavy("timestamps-written-back", &[], timestamps_written_back).reading_results(),
    Sample::heavy("interleaved-words", &[TIMELINE], interleaved_words),
    Sample::heavy("zeroed-read-back", &[TIMELINE], zeroed_read_back),
    Sample::heavy("sparse-page-reused", &[TILES], |gpu, screen| page_reused(gpu, screen, Owner::DeadSparseImage)),
    Sample::heavy("sparse-page-lent", &[TILES], |gpu, screen| page_reused(gpu, screen, Owner::LiveSparseImage)),
    Sample::heavy("image-page-reused", &[], |gpu, screen| page_reused(gpu, screen, Owner::DeadImage)),
    Sample::heavy("image-in-a-heap-buffer", &[], |gpu, screen| page_reused(gpu, screen, Owner::ImageInBuffer)),
];

const STAMPS: usize = 256;

fn copy_timestamps(commands: Commands, queries: vk::QueryPool, to: &Buffer) {
    let (device, count) = (&commands.gpu.device, STAMPS as u32);
    raw!(device.cmd_reset_query_pool(commands.raw, queries, 0, count));
    for query in 0..count {
        raw!(device.cmd_write_timestamp(commands.raw, vk::PipelineStageFlags::BOTTOM_OF_PIPE, queries, query));
    }
    raw!(device.cmd_copy_query_pool_results(
        commands.raw,
        queries,
        0,
        count,
        to.raw,
        0,
        8,
        Results::TYPE_64 | Results::WAIT
    ));
    commands.barrier();
}

/// A slice of a ring takes timestamps, and then the host's constants, of which some bytes happen to be the same. Work
/// that `is_busy` is in flight meanwhile, with a shader that can store to the whole ring.
fn ring(gpu: &Gpu, screen: &mut Screen, is_busy: bool) -> Outcome {
    let (queries, ring) =
        (gpu.queries(vk::QueryType::TIMESTAMP, STAMPS as u32), gpu.mapped(&[0; 4096], Usage::empty()));
    let (done, gate, fence) = (gpu.timeline(), gpu.timeline(), gpu.fence(false));
    let stamping = gpu.commands().record(|commands| copy_timestamps(commands, queries, &ring));
    let storing = Kernel { count: 0, ..Kernel::noise(gpu, &ring) };
    let busy = gpu.commands().record(|commands| {
        commands.bind_sets(storing.layout, 0, &[storing.set], &[]);
        commands.push(storing.layout, &[0, 0]);
        commands.dispatch(storing.pipeline, 1);
    });
    for frame in screen.frames() {
        stamping.submit(Submit { signal: Some((done, frame.into())), ..Submit::default() });
        if is_busy {
            busy.submit(Submit { wait: Some((gate, frame.into())), ..Submit::fenced(fence) });
        }
        gpu.wait_for(done, frame.into());
        ring.write(0, &noise(frame, 2 * STAMPS));
        if is_busy {
            gpu.signal(gate, frame.into());
            gpu.finish(fence);
        }
        screen.show(&ring, &noise(frame, 2 * STAMPS))?;
    }
    Ok(())
}

/// The host stores each timestamp where it has just read it, and a counter after the last of them. No run has the
/// same timestamps as another, so a replay is right only if these writes, which change nothing, are in the trace.
fn timestamps_written_back(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (queries, ring) =
        (gpu.queries(vk::QueryType::TIMESTAMP, STAMPS as u32), gpu.mapped(&[0; 1024], Usage::empty()));
    for frame in screen.frames() {
        gpu.run(|commands| copy_timestamps(commands, queries, &ring));
        let words = [ring.read(0, 2 * STAMPS), vec![frame]].concat();
        ring.write(0, std::hint::black_box(&words));
        screen.show(&ring, &words)?;
    }
    Ok(())
}

/// The host writes the odd words of a buffer while work that copies to the even ones is in flight.
fn interleaved_words(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const PAIRS: usize = 600;
    let (mixed, source) = (gpu.mapped(&[0; 2 * PAIRS], Usage::empty()), gpu.buffer(PAIRS, Memory::Coherent));
    let (done, output) = (gpu.timeline(), gpu.buffer(2 * PAIRS, Memory::Device));
    let regions =
        Vec::from_iter((0..PAIRS as u64).map(|at| vk::BufferCopy { src_offset: 4 * at, dst_offset: 8 * at, size: 4 }));
    let copying = gpu.commands().record(|commands| {
        raw!(gpu.device.cmd_copy_buffer(commands.raw, source.raw, mixed.raw, &regions));
        commands.barrier();
    });
    for frame in screen.frames() {
        let (devices, hosts) = (noise(2 * frame, PAIRS), noise(2 * frame + 1, PAIRS));
        source.write(0, &devices);
        copying.submit(Submit { signal: Some((done, frame.into())), ..Submit::default() });
        // The device may well have finished, but the program does not ask.
        std::thread::sleep(std::time::Duration::from_millis(5));
        hosts.iter().enumerate().for_each(|(at, word)| mixed.write(2 * at + 1, &[*word]));
        gpu.run(|commands| commands.copy(&mixed, 0, &output, 0, 2 * PAIRS));
        let expected = Vec::from_iter(devices.iter().zip(&hosts).flat_map(|(even, odd)| [*even, *odd]));
        screen.check(&mixed.read(0, 2 * PAIRS), &expected)?;
        screen.show(&output, &expected)?;
    }
    Ok(())
}

/// As a Direct3D translator does: staging memory that held a picture is zeroed, which changes every other byte.
fn zeroed_read_back(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const WORDS: usize = 256 << 10;
    let staging = gpu.buffer(WORDS, Memory::Coherent);
    let (done, filling) = (gpu.timeline(), gpu.commands().record(|it| it.fill(&staging, 0, WORDS, 0xFF00_FF00)));
    for frame in screen.frames() {
        filling.submit(Submit { signal: Some((done, frame.into())), ..Submit::default() });
        gpu.wait_for(done, frame.into());
        screen.check(&staging.read(WORDS - 1, 1), &[0xFF00_FF00])?;
        staging.write(0, &vec![0; WORDS]);
        staging.write(WORDS - 1, &[frame]);
        screen.show_from(&staging, WORDS - 2000, &[&[0; 1999][..], &[frame]].concat())?;
    }
    Ok(())
}

#[derive(PartialEq)]
enum Owner {
    DeadSparseImage,
    /// It lives on with the tile unbound.
    LiveSparseImage,
    DeadImage,
    /// The buffer is there all along.
    ImageInBuffer,
}

/// A page holds texels, and then serves as an upload buffer, which the host fills mostly with zeros.
fn page_reused(gpu: &Gpu, screen: &mut Screen, owner: Owner) -> Outcome {
    const SIDE: u32 = 128;
    const WORDS: usize = (SIDE * SIDE) as usize;
    let is_sparse = matches!(owner, Owner::DeadSparseImage | Owner::LiveSparseImage);
    let flags = if is_sparse { Create::SPARSE_BINDING | Create::SPARSE_RESIDENCY } else { Create::empty() };
    let (image, needs) = gpu.unbound_image(Image::info(SIDE, SIDE, Image::COPIED).flags(flags));
    let (table, buffers_needs) = gpu.unbound_buffer(WORDS, Usage::empty());
    let types = needs.memory_type_bits & buffers_needs.memory_type_bits;
    let is_visible = |index: u32| {
        gpu.memory.memory_types[index as usize].property_flags.contains(vk::MemoryPropertyFlags::HOST_COHERENT)
    };
    require(
        (0..gpu.memory.memory_type_count).any(|index| types >> index & 1 == 1 && is_visible(index)),
        "images in mapped memory",
    )?;
    let memory = gpu.allocate(needs.size(needs.size.max(buffers_needs.size)).memory_type_bits(types), Memory::Coherent);
    let bind_tile = |memory| {
        let part = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
        let tiles = [vk::SparseImageMemoryBind::default().subresource(part).extent(image.extent).memory(memory)];
        let (images, fence) =
            ([vk::SparseImageMemoryBindInfo::default().image(image.raw).binds(&tiles)], gpu.fence(false));
        let info = vk::BindSparseInfo::default().image_binds(&images);
        raw!(gpu.device.queue_bind_sparse(*gpu.queues[0].raw.lock().unwrap(), &[info], fence)).expect("binding a tile");
        gpu.finish(fence);
    };
    let bind_table = || Buffer { mapping: gpu.map(memory, 0, vk::WHOLE_SIZE), ..gpu.bind(table, memory, 0) };
    let early = (owner == Owner::ImageInBuffer).then(bind_table);
    if is_sparse {
        bind_tile(memory)
    } else {
        gpu.bind_image(&image, memory, 0)
    }
    gpu.store_image(&image, &noise(0, WORDS), Layout::GENERAL);
    if is_sparse {
        bind_tile(vk::DeviceMemory::null());
    }
    if owner != Owner::LiveSparseImage {
        gpu.destroy(image.raw);
    }
    let table = early.unwrap_or_else(bind_table);
    for frame in screen.frames() {
        let words = [&[frame], &[0; WORDS - 1][..]].concat();
        table.write(0, &words);
        screen.show(&table, &words)?;
    }
    Ok(())
}
