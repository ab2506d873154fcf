//! Few calls, and a large mapping that the host keeps changing and the shader only reads.

use ash::vk;

use super::Result;
use super::device::Gpu;
use super::recorder::Recorder;

/// 64 bytes: the unit of every write.
type Line = [u32; 16];

const MAPPED_BYTES: usize = 256 << 20;
const STREAMED_LINES: usize = (1 << 20) / size_of::<Line>();
/// The stream goes round this many slots at the start of the mapping.
const RING_SLOTS: usize = 4;
const LINES_PER_PAGE: usize = 4096 / size_of::<Line>();
const CHANGED_PAGES: usize = 1000;
/// A prime that does not divide the number of pages, so that the pages of one frame are all different.
const PAGE_STRIDE: usize = 7919;

fn xorshift(state: &mut u32) -> u32 {
    *state ^= *state << 13;
    *state ^= *state >> 17;
    *state ^= *state << 5;
    *state
}

/// The matrix of an object on a drifting grid: like a game's instance data, it compresses, but not to nothing.
fn matrix(object: usize, frame: usize) -> Line {
    let (x, y) = ((object % 128) as f32 + frame as f32 * 0.37, (object / 128) as f32 + frame as f32 * 0.11);
    [1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, x, y, 0.0, 1.0].map(f32::to_bits)
}

fn write_frame(mapping: &mut [Line], frame: usize, random: &mut u32) {
    let (ring, pages) = mapping.split_at_mut(RING_SLOTS * STREAMED_LINES);
    for (object, line) in ring[frame % RING_SLOTS * STREAMED_LINES..][..STREAMED_LINES].iter_mut().enumerate() {
        *line = matrix(object, frame);
    }
    let first = xorshift(random) as usize;
    for step in 0..CHANGED_PAGES {
        let page = (first + step * PAGE_STRIDE) % (pages.len() / LINES_PER_PAGE);
        let line = xorshift(random) as usize % LINES_PER_PAGE;
        pages[page * LINES_PER_PAGE + line].fill_with(|| xorshift(random));
    }
}

pub fn run(gpu: &Gpu, frames: u32) -> Result<u64> {
    let range = MAPPED_BYTES as u64;
    let (buffer, memory) = gpu.buffer(range)?;
    // SAFETY: the memory is host-visible and at least `range` long, and a mapping is aligned for any scalar. Between
    // a write and the next, the device has finished.
    let mapping = unsafe {
        let start = gpu.device.map_memory(memory, 0, range, Default::default())?;
        std::slice::from_raw_parts_mut(start.cast::<Line>(), MAPPED_BYTES / size_of::<Line>())
    };
    let mut recorder = Recorder::new(gpu, 1)?;
    let set = recorder.allocate_set()?;
    recorder.write_set(set, vk::DescriptorBufferInfo { buffer, offset: 0, range }, 0);

    let mut random = 1;
    for frame in 0..frames {
        write_frame(mapping, frame as usize, &mut random);
        recorder.record(frame, 1, &[set])?;
        gpu.end_frame(frame, &[recorder.commands])?;
    }
    Ok(recorder.calls + u64::from(frames) * Gpu::CALLS_TO_END_A_FRAME)
}
