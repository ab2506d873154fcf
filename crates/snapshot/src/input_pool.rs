//! Room on one device for the copies of build inputs, in a few large buffers that are used again.
//!
//! A game builds hundreds of structures a frame, and a driver allows as few as 4,096 allocations.

use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, BufferUsageFlags as Usage};

use crate::vulkan::device::{Created, Live};

/// A new buffer is half as large as the others together, within these bounds, unless one copy needs more.
const BUFFER_BYTES: Range<u64> = 1 << 20..64 << 20;
const ALIGNMENT: u64 = 16;

#[derive(Default)]
pub struct InputPool {
    buffers: Vec<Buffer>,
    /// The buffer and the bytes of each free range, as of the last sweep.
    gaps: Vec<(usize, Range<u64>)>,
}

struct Buffer {
    handle: vk::Buffer,
    size: u64,
    /// Each is in use for as long as a build shares its copy of the handle.
    allocations: Vec<(Range<u64>, Arc<vk::Buffer>)>,
    created: Created,
}

impl InputPool {
    /// A buffer's handle, which keeps `size` bytes from being given out again, and their offset.
    pub fn allocate(&mut self, size: u64, live: &mut Live<'_>) -> Option<(Arc<vk::Buffer>, u64)> {
        let size = size.checked_next_multiple_of(ALIGNMENT)?;
        self.take(size).or_else(|| {
            self.make_room(size, live);
            self.take(size)
        })
    }

    fn take(&mut self, size: u64) -> Option<(Arc<vk::Buffer>, u64)> {
        let found = self.gaps.iter().rposition(|(_, gap)| gap.end - gap.start >= size)?;
        let (index, gap) = &mut self.gaps[found];
        let (buffer, start) = (&mut self.buffers[*index], gap.start);
        gap.start += size;
        if gap.is_empty() {
            self.gaps.swap_remove(found);
        }
        let handle = Arc::new(buffer.handle);
        buffer.allocations.push((start..start + size, handle.clone()));
        Some((handle, start))
    }

    fn make_room(&mut self, size: u64, live: &mut Live<'_>) {
        self.buffers.iter_mut().for_each(|it| it.allocations.retain(|(_, handle)| Arc::strong_count(handle) > 1));
        self.shrink(size, live);
        self.find_gaps();
        let total: u64 = self.buffers.iter().map(|buffer| buffer.size).sum();
        let useful: u64 = self.gaps.iter().map(|(_, gap)| gap.end - gap.start).filter(|free| *free >= size).sum();
        // With less to spare, the next sweep would come too soon to be worth its cost.
        if useful >= size.max(total / 8) {
            return;
        }
        let generous = size.max((total / 2).clamp(BUFFER_BYTES.start, BUFFER_BYTES.end));
        if !self.grow(generous, live) && useful < size && generous > size {
            self.grow(size, live);
        }
    }

    /// Frees the empty buffers that the others can well do without, with `size` more bytes to allocate.
    fn shrink(&mut self, size: u64, live: &mut Live<'_>) {
        let used: u64 =
            self.buffers.iter().flat_map(|it| &it.allocations).map(|(range, _)| range.end - range.start).sum();
        let needed = (used.saturating_add(size)).saturating_mul(2).max(BUFFER_BYTES.end);
        let mut total: u64 = self.buffers.iter().map(|buffer| buffer.size).sum();
        let is_spare = |buffer: &mut Buffer| {
            let is_spare = buffer.allocations.is_empty() && total - buffer.size >= needed;
            total -= if is_spare { buffer.size } else { 0 };
            is_spare
        };
        self.buffers.extract_if(.., is_spare).for_each(|buffer| live.destroy_all(buffer.created));
    }

    fn find_gaps(&mut self) {
        self.gaps.clear();
        for (index, buffer) in self.buffers.iter_mut().enumerate() {
            buffer.allocations.sort_by_key(|(range, _)| range.start);
            let starts = [0].into_iter().chain(buffer.allocations.iter().map(|(range, _)| range.end));
            let ends = buffer.allocations.iter().map(|(range, _)| range.start).chain([buffer.size]);
            self.gaps
                .extend(starts.zip(ends).filter(|(start, end)| start < end).map(|(start, end)| (index, start..end)));
        }
        // The search starts at the end, where it then seldom has to go far.
        self.gaps.sort_by_key(|(_, gap)| gap.end - gap.start);
    }

    fn grow(&mut self, size: u64, live: &mut Live<'_>) -> bool {
        let (usage, unmapped) = (Usage::TRANSFER_SRC | Usage::TRANSFER_DST, vk::MemoryPropertyFlags::empty());
        let size = size.next_multiple_of(ALIGNMENT);
        let handle = live.buffer(size, usage, unmapped, &mut Default::default()).handle;
        if live.check().is_err() {
            live.destroy_created();
            return false;
        }
        self.gaps.push((self.buffers.len(), 0..size));
        self.buffers.push(Buffer { handle, size, allocations: Vec::new(), created: live.take_created() });
        true
    }

    pub fn destroy(self, live: &mut Live<'_>) {
        self.buffers.into_iter().for_each(|buffer| live.destroy_all(buffer.created));
    }
}
