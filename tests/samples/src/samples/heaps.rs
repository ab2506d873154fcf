//! Large mappings that stay mapped, as a Direct3D translator's upload heaps do.

use std::io::{Read, Write as _};
use std::sync::atomic::{AtomicBool, Ordering};

use ash::{ext, khr};

use super::Sample;
use super::addresses::halves;
use crate::need::{ADDRESSES, ALL_QUEUES, TIMELINE};
use crate::*;

const PLACED: Need = Need::new(
    1,
    &[ext::map_memory_placed::NAME, khr::map_memory2::NAME],
    &[
        feature!(PhysicalDeviceMapMemoryPlacedFeaturesEXT.memory_map_placed),
        feature!(PhysicalDeviceMapMemoryPlacedFeaturesEXT.memory_unmap_reserve),
    ],
);

pub const SAMPLES: &[Sample] = &[
    Sample::heavy("heap-store-bounded", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::Bounded)),
    Sample::heavy("heap-store-indexed", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::Indexed)),
    Sample::heavy("heap-store-loaded", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::Loaded)),
    Sample::heavy("heap-store-next-door", &[ADDRESSES], |gpu, screen| stored(gpu, screen, Route::NextDoor)),
    Sample::heavy("heap-read-into", &[ADDRESSES], read_into),
    Sample::heavy("heap-streams", &[], streams),
    Sample::heavy("heap-barely-used", &[], barely_used),
    Sample::heavy("heap-placed", &[PLACED], placed),
    Sample::heavy("results-by-any-wait", &[TIMELINE, ALL_QUEUES], results_by_any_wait),
    Sample::heavy("results-not-waited-for", &[TIMELINE, ALL_QUEUES], results_not_waited_for),
];

/// In words.
const HEAP: usize = 8 << 20;
const STORED: usize = 300;

/// How a shader comes by the address that it stores to.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    /// A push constant, and an index that cannot be large.
    Bounded,
    /// The push constant is the start of the heap.
    Indexed,
    /// It is read from memory.
    Loaded,
    /// The push constant is the address of another buffer, which the index leaves.
    NextDoor,
}

struct Scatter {
    route: Route,
    kernel: Kernel,
    heap: Buffer,
    link: Buffer,
}

impl Scatter {
    fn new(gpu: &Gpu, route: Route) -> Self {
        let code = match route {
            Route::Bounded => shader!("scatter.comp.BOUNDED").to_vec(),
            Route::Loaded => shader!("scatter.comp.LOADED").to_vec(),
            _ => shader!("scatter.comp.INDEXED").to_vec(),
        };
        let words = if route == Route::NextDoor { HEAP / 64 } else { HEAP };
        let heap = gpu.mapped(&vec![7; words], Usage::SHADER_DEVICE_ADDRESS);
        let link = gpu.mapped(&halves(gpu.address(&heap)), Usage::SHADER_DEVICE_ADDRESS);
        Self { route, kernel: Kernel::new(gpu, &code, &[(&link).into()], STORED), heap, link }
    }

    /// Stores noise to every other word from `first` on.
    fn run(&self, commands: Commands, seed: u32, first: usize) -> Outcome {
        let [heap, link] = [&self.heap, &self.link].map(|buffer| commands.gpu.address(buffer));
        let (address, index) = match self.route {
            Route::Bounded => (heap + 4 * first as u64, 0),
            Route::Indexed => (heap, first as i64),
            Route::Loaded => (link, first as i64),
            Route::NextDoor => (link, heap.wrapping_sub(link) as i64 / 4 + first as i64),
        };
        require(index.abs() < 1 << 28, "buffers with addresses close to each other")?;
        self.kernel.run_with(commands, &[&[seed][..], &halves(address), &[index as u32, 2]].concat());
        Ok(())
    }
}

/// A shader stores into the middle of an upload heap, while the host writes the words between.
fn stored(gpu: &Gpu, screen: &mut Screen, route: Route) -> Outcome {
    let (scatter, commands, fence) = (Scatter::new(gpu, route), gpu.commands(), gpu.fence(false));
    let (heap, answer) = (&scatter.heap, gpu.buffer(2 * STORED, Memory::Coherent));
    for frame in screen.frames() {
        let (first, hosts) = (hash(frame / 2) as usize % (heap.count() - 2 * STORED), noise(!frame, STORED));
        commands.begin();
        scatter.run(commands, frame, first)?;
        commands.end();
        commands.submit(Submit::fenced(fence));
        hosts.iter().enumerate().for_each(|(at, word)| heap.write(first + 2 * at + 1, &[*word]));
        gpu.finish(fence);
        let expected = Vec::from_iter(noise(frame, STORED).into_iter().zip(hosts).flat_map(|(even, odd)| [even, odd]));
        answer.write(0, &heap.read(first, 2 * STORED));
        screen.check(&answer.read(0, 2 * STORED), &expected)?;
        // The other route's index is no address that a replay could follow.
        screen.show_from(
            if route == Route::NextDoor { &answer } else { heap },
            if route == Route::NextDoor { 0 } else { first },
            &expected,
        )?;
    }
    Ok(())
}

/// The kernel writes to, and reads from, pages of a heap that a shader may have stored to since anything touched them.
fn read_into(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let scatter = Scatter::new(gpu, Route::Loaded);
    let failed = |error| Failure::Wrong(format!("a system call on the mapping: {error}"));
    let (mut reader, mut writer) = std::io::pipe().map_err(failed)?;
    for frame in screen.frames() {
        let [from, to] = [0, HEAP / 2].map(|half| half + hash(frame) as usize % (HEAP / 2 - 2 * STORED));
        let mut outcome = Ok(());
        gpu.run(|commands| outcome = scatter.run(commands, frame, from));
        outcome?;
        scatter.heap.with_bytes(4 * from as u64, 8 * STORED, |mapped| writer.write_all(mapped)).map_err(failed)?;
        scatter.heap.with_bytes(4 * to as u64, 8 * STORED, |mapped| reader.read_exact(mapped)).map_err(failed)?;
        screen.show_from(
            &scatter.heap,
            to,
            &Vec::from_iter(noise(frame, STORED).into_iter().flat_map(|word| [word, 7])),
        )?;
    }
    Ok(())
}

/// One thread streams through a heap and submits all the time. Another keeps counting in words that lie all over the
/// same heap, at a pace that lets their pages go quiet. The device must see the last value of each.
fn streams(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const PIECE: usize = 40 << 10;
    const COUNTERS: usize = 97;
    let (heap, seen) = (gpu.buffer(HEAP, Memory::Coherent), gpu.buffer(COUNTERS + 64 * 32, Memory::Device));
    let counter = |index: usize| index * (HEAP / PIECE / COUNTERS * PIECE) + PIECE - 1;
    let (mut counts, mut piece) = ([0u32; COUNTERS], 0);
    for frame in screen.frames() {
        let (is_done, mut ends) = (AtomicBool::new(false), Vec::new());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for step in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    let index = hash(step) as usize % COUNTERS;
                    counts[index] += 1;
                    heap.write(counter(index), &[heap.read(counter(index), 1)[0] + 1]);
                    std::thread::sleep(std::time::Duration::from_micros(u64::from(hash(step) % 1500)));
                }
            });
            for round in 0..64 {
                // Now and then the stream jumps, or leaves out most of a piece.
                piece = (piece + if hash(frame + round).is_multiple_of(9) { 57 } else { 1 }) % (HEAP / PIECE);
                let (length, word) = (if round % 7 == 3 { 32 } else { PIECE - 1 }, frame << 8 | round);
                heap.write(piece * PIECE, &vec![word; length]);
                gpu.run(|commands| {
                    commands.copy(&heap, piece * PIECE + length - 32, &seen, COUNTERS + round as usize * 32, 32)
                });
                ends.extend([word; 32]);
            }
            is_done.store(true, Ordering::Relaxed);
        });
        gpu.run(|commands| (0..COUNTERS).for_each(|index| commands.copy(&heap, counter(index), &seen, index, 1)));
        screen.show(&seen, &[&counts[..], &ends].concat())?;
    }
    Ok(())
}

/// Each frame makes and maps a large allocation, writes a little and zeros to it, and frees it.
fn barely_used(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    for frame in screen.frames() {
        let (heap, words) = (gpu.buffer(16 * HEAP, Memory::Coherent), [vec![0; 3000], noise(frame, 5)].concat());
        heap.write(0, &words);
        screen.show(&heap, &words)?;
        gpu.free(heap);
    }
    Ok(())
}

/// As Wine does for a 32-bit game: each frame maps the memory at another address of the program's choice.
fn placed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const WORDS: usize = 1 << 20;
    let (buffer, needs) = gpu.unbound_buffer(WORDS, Usage::empty());
    let buffer = gpu.bind(buffer, gpu.allocate(needs, Memory::Coherent), 0);
    let (maps, size) = (gpu.extension(khr::map_memory2::Device::new), needs.size as usize);
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let reserved = raw!(libc::mmap(std::ptr::null_mut(), 2 * size, libc::PROT_NONE, flags, -1, 0));
    let mut expected = vec![0; 3];
    for frame in screen.frames() {
        let address = reserved.wrapping_byte_add(frame as usize % 2 * size);
        let mut place = vk::MemoryMapPlacedInfoEXT::default().placed_address(address);
        let info = vk::MemoryMapInfoKHR::default().flags(vk::MemoryMapFlags::PLACED_EXT).memory(buffer.memory);
        let (info, mut mapping) = (info.size(vk::WHOLE_SIZE).push_next(&mut place), std::ptr::null_mut());
        raw!((maps.fp().map_memory2_khr)(gpu.device.handle(), &info, &mut mapping)).result().expect("a placed map");
        expect_words("the mapping is in its place", &[u32::from(mapping == address)], &[1])?;
        let mapped = Buffer { mapping: mapping as usize, ..buffer };
        if frame > 1 {
            expect_words("the last mapping's words", &mapped.read(WORDS - 3, 2), &expected[..2])?;
        }
        mapped.write(0, &noise(frame, WORDS - 1));
        gpu.run(|commands| commands.copy(&buffer, 0, &buffer, WORDS - 1, 1));
        expected = [&noise(frame, WORDS - 1)[WORDS - 3..], &noise(frame, 1)].concat();
        screen.check(&mapped.read(WORDS - 3, 3), &expected)?;
        let info = vk::MemoryUnmapInfoKHR::default().flags(vk::MemoryUnmapFlagsKHR::RESERVE_EXT).memory(buffer.memory);
        raw!((maps.fp().unmap_memory2_khr)(gpu.device.handle(), &info)).result().expect("unmapping");
        let is_reserved = raw!(libc::msync(address, size, libc::MS_ASYNC)) == 0;
        expect_words("the addresses are kept", &[is_reserved.into()], &[1])?;
        screen.show_from(&buffer, WORDS - 3, &expected)?;
    }
    Ok(())
}

/// The host learns that a fill is done in each of the ways that do not name its submission's fence.
fn results_by_any_wait(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (result, other) = (gpu.buffer(64, Memory::Coherent), gpu.other_queue());
    let (queries, event, timeline) = (gpu.queries(vk::QueryType::TIMESTAMP, 2), gpu.event(), gpu.timeline());
    let (binary, fence, unused) = (gpu.semaphore(), gpu.fence(false), gpu.fence(false));
    let (filling, level) = (gpu.commands(), vk::CommandBufferLevel::PRIMARY);
    let [later, elsewhere] =
        [&gpu.queues[0], other].map(|queue| gpu.commands_for(queue, level).record(Commands::barrier));
    for (frame, way) in screen.frames().flat_map(|frame| (0..6).map(move |way| (frame, way))) {
        let value = frame * 6 + way;
        raw!(gpu.device.reset_event(event)).expect("resetting an event");
        gpu.run(|commands| raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 2)));
        filling.record(|commands| {
            commands.fill(&result, 0, 64, value);
            raw!(gpu.device.cmd_set_event(commands.raw, event, vk::PipelineStageFlags::ALL_COMMANDS));
            raw!(gpu.device.cmd_write_timestamp(commands.raw, vk::PipelineStageFlags::BOTTOM_OF_PIPE, queries, 1));
        });
        let signal = [None, Some((binary, 0)), Some((timeline, value.into()))][(way as usize).min(2)];
        filling.submit(Submit { signal, ..Submit::default() });
        let mut stamps = [[0u32; 2]; 2];
        match way {
            0 => later.submit(Submit::fenced(fence)),
            1 => elsewhere.submit(Submit { queue: Some(other), wait: Some((binary, 0)), ..Submit::fenced(fence) }),
            2 => poll(|| raw!(gpu.device.get_event_status(event)) == Ok(true)),
            3 => poll(|| raw!(gpu.device.get_semaphore_counter_value(timeline)) == Ok(value.into())),
            // The first query never ends, so the answer is always "not ready".
            4 => poll(|| {
                let _ = raw!(gpu.device.get_query_pool_results(
                    queries,
                    0,
                    &mut stamps,
                    vk::QueryResultFlags::WITH_AVAILABILITY
                ));
                stamps[1][1] != 0
            }),
            _ => later.submit(Submit::fenced(fence)),
        }
        if matches!(way, 0 | 1 | 5) {
            let fences = if way == 5 { vec![unused, fence] } else { vec![fence] };
            raw!(gpu.device.wait_for_fences(&fences, false, PATIENCE.as_nanos() as u64)).expect("waiting");
        }
        screen.check(&result.read(0, 64), &[value; 64])?;
        gpu.wait_idle();
        raw!(gpu.device.reset_fences(&[fence])).expect("resetting a fence");
        if way == 5 {
            screen.show(&result, &[value; 64])?;
        }
    }
    Ok(())
}

/// A large fill waits on another queue until the last frame is over. The waits and polls before that do not concern it.
fn results_not_waited_for(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    require(!std::ptr::eq(gpu.other_queue(), &gpu.queues[0]), "a second queue")?;
    let (large, small) = (gpu.buffer(HEAP / 8, Memory::Coherent), gpu.buffer(64, Memory::Coherent));
    let (gate, fence, other) = (gpu.timeline(), gpu.fence(false), gpu.other_queue());
    let filling = gpu.commands_for(other, vk::CommandBufferLevel::PRIMARY);
    filling.record(|commands| commands.fill(&large, 0, large.count(), 9));
    filling.submit(Submit { queue: Some(other), wait: Some((gate, 1)), ..Submit::fenced(fence) });
    for frame in screen.frames() {
        small.write(0, &noise(frame, 64));
        screen.check(&[raw!(gpu.device.get_fence_status(fence)).expect("polling").into()], &[0])?;
        screen.show(&small, &noise(frame, 64))?;
    }
    gpu.signal(gate, 1);
    gpu.finish(fence);
    screen.check(&large.read(large.count() - 1, 1), &[9])
}
