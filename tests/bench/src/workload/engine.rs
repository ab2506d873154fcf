//! What a Direct3D translator does: large upload heaps stay mapped and addressable, a shader stores through an address,
//! and each frame submits, waits and polls many times.

use std::fs;
use std::time::Instant;

use vkreplay_samples::{Buffer, Gpu, Memory, Need, Screen, Usage, feature, need, spirv, vk};

use super::Result;

const HEAP_MEBIBYTES: u32 = 64;
const HEAP_WORDS: usize = (HEAP_MEBIBYTES as usize) << 18;
const SUBMISSIONS: usize = 8;
/// What each submission reads: 2 MiB a frame in all.
const STREAMED_WORDS: usize = 1 << 16;
const POLLS: u32 = 5;
const RESULT_WORDS: usize = 1024;
/// These come before the timed frames: the first carries the heaps' contents.
const WARM_FRAMES: usize = 2;
/// These come after them, since counting is slow.
const COUNTED_FRAMES: usize = 4;

const HOST_RESET: Need = Need::new(2, &[], &[feature!(PhysicalDeviceHostQueryResetFeatures.host_query_reset)]);

/// The mebibytes of the driver's mappings that were read or written since the last call; 0 except under drm-shim.
fn touched() -> Result<f64> {
    let (mut kibibytes, mut is_drivers) = (0.0, false);
    for line in fs::read_to_string("/proc/self/smaps")?.lines() {
        let mut words = line.split_whitespace();
        match words.next().and_then(|first| first.strip_suffix(':')) {
            None => is_drivers = line.contains("memfd:shim"),
            Some("Referenced") if is_drivers => kibibytes += words.next().unwrap_or_default().parse::<f64>()?,
            Some(_) => {}
        }
    }
    fs::write("/proc/self/clear_refs", "1")?;
    Ok(kibibytes / 1024.0)
}

fn cpu_milliseconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6
}

/// Like a game's constants, this compresses, but not to nothing.
fn stream(heap: &Buffer, first: usize, random: &mut u32) {
    heap.with_bytes(first as u64 * 4, STREAMED_WORDS * 4, |bytes| {
        for (word, index) in bytes.as_chunks_mut::<4>().0.iter_mut().zip(0..) {
            let value = if index % 8 == 0 {
                *random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                // The low bits would repeat from frame to frame.
                *random >> 24
            } else {
                index % 1024
            };
            *word = value.to_ne_bytes();
        }
    });
}

/// Gives, as JSON, the mean time of `frames` steady frames and the most of the driver's memory that one touches.
pub fn run(frames: u32, mapped_mebibytes: u32) -> Result<String> {
    let gpu = Gpu::new(&[need::ADDRESSES, HOST_RESET])?;
    let mut screen = Screen::new(&gpu, frames)?;
    screen.checked = false;
    let addressable = |words| gpu.buffer_for(words, Memory::Coherent, Usage::SHADER_DEVICE_ADDRESS);
    let heaps: Vec<_> = (0..mapped_mebibytes.div_ceil(HEAP_MEBIBYTES)).map(|_| addressable(HEAP_WORDS)).collect();
    for (heap, index) in heaps.iter().zip(0..) {
        heap.with_bytes(0, HEAP_WORDS * 4, |bytes| bytes.fill((index % 255 + 1) as u8));
    }
    let result = addressable(RESULT_WORDS);
    let (sources, target) = (heaps.iter().map(|heap| gpu.address(heap)).collect::<Vec<_>>(), gpu.address(&result));
    let layout = gpu.pipeline_layout(&[]);
    let code = spirv(include_bytes!(concat!(env!("OUT_DIR"), "/forward.spv")));
    let pipeline = gpu.compute(&code, layout, Default::default());
    let queries = gpu.queries(vk::QueryType::OCCLUSION, SUBMISSIONS as u32 * POLLS);
    // SAFETY: the pool is new, and has that many queries.
    unsafe { gpu.device.reset_query_pool(queries, 0, SUBMISSIONS as u32 * POLLS) };

    let (mut frame, mut random) = (0, 1);
    let mut show_frame = || {
        frame += 1;
        for part in 0..SUBMISSIONS {
            let heap = frame % heaps.len();
            let first = (frame / heaps.len() * SUBMISSIONS + part) * STREAMED_WORDS % HEAP_WORDS;
            stream(&heaps[heap], first, &mut random);
            let addresses = [sources[heap] + first as u64 * 4, target].map(|it| [it as u32, (it >> 32) as u32]);
            gpu.run(|commands| {
                commands.push(layout, addresses.as_flattened());
                commands.dispatch(pipeline, RESULT_WORDS as u32 / 64);
            });
            for query in (part as u32 * POLLS..).take(POLLS as usize) {
                // SAFETY: the query was reset and the slice holds one result. It was never begun, so it is not ready.
                let _ = unsafe { gpu.device.get_query_pool_results(queries, query, &mut [0u32], Default::default()) };
            }
        }
        screen.show(&result, &[0; 64])
    };

    (0..WARM_FRAMES).try_for_each(|_| show_frame())?;
    let (start, cpu_at_start) = (Instant::now(), cpu_milliseconds());
    (0..frames).try_for_each(|_| show_frame())?;
    let totals = [start.elapsed().as_secs_f64() * 1e3, cpu_milliseconds() - cpu_at_start];
    let [wall, cpu] = totals.map(|total| total / f64::from(frames));

    touched()?;
    let mut most = 0.0;
    for _ in 0..COUNTED_FRAMES {
        show_frame()?;
        most = touched()?.max(most);
    }
    Ok(serde_json::json!({"wall_ms": wall, "cpu_ms": cpu, "touched_mib": most}).to_string())
}
