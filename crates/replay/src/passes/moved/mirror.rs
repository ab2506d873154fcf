//! What the program's descriptor buffers and heaps hold once all that was submitted so far has run.
//!
//! The device may be far behind, and its memory may not be mappable. So the host's writes and the submitted transfers
//! are also carried out here, on pages that exist only where something was written. What the device writes in other ways
//! is [taken in](Mirror::take_in) once it has been read back.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap as HashMap;
use vkreplay_state::ranges::{RangeIndex, common, sized};

use crate::Result;
use crate::buffers::Buffer;
use crate::pass::Below;

const PAGE: u64 = 4096;

/// What makes a buffer a descriptor buffer.
pub const DESCRIPTOR_USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::from_raw(
    vk::BufferUsageFlags::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
        | vk::BufferUsageFlags::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
        | vk::BufferUsageFlags::PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER_EXT.as_raw(),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub memory: vk::DeviceMemory,
    pub offset: u64,
}

impl Place {
    /// Where a buffer starts. A sparse one counts as an allocation of its own, which the host cannot map.
    pub fn of(buffer: &Buffer) -> Self {
        match buffer.memory.is_null() {
            true => Self { memory: Handle::from_raw(!buffer.handle.as_raw()), offset: 0 },
            false => Self { memory: buffer.memory, offset: buffer.offset },
        }
    }

    pub fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset.saturating_add(bytes), ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Host,
    Device,
}

/// When anyone last wrote some bytes, and when the device did.
#[derive(Clone, Copy, Default)]
pub struct Stamps {
    pub any: u64,
    pub device: u64,
}

struct Page {
    bytes: Box<[u8]>,
    stamps: Stamps,
}

#[derive(Default)]
struct Allocation {
    size: u64,
    is_mappable: bool,
    /// The descriptor buffers in it.
    watched: RangeIndex<vk::Buffer>,
    pages: BTreeMap<u64, Page>,
}

#[derive(Default)]
pub struct Mirror {
    allocations: HashMap<vk::DeviceMemory, Allocation>,
    pub clock: u64,
}

fn pages(range: &Range<u64>) -> Range<u64> {
    let first = range.start / PAGE;
    first..if range.is_empty() { first } else { range.end.div_ceil(PAGE) }
}

/// The part of `range` in a page: where it is in the page, and where in the range.
fn part(page: u64, range: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let (start, end) = (range.start.max(page * PAGE), range.end.min((page + 1) * PAGE));
    let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
    (from(page * PAGE), from(range.start))
}

impl Mirror {
    pub fn allocate(&mut self, memory: vk::DeviceMemory, size: u64, is_mappable: bool) {
        self.allocations
            .insert(memory, Allocation { size: size.min(u64::MAX / 2), is_mappable, ..Allocation::default() });
    }

    pub fn free(&mut self, memory: vk::DeviceMemory) {
        self.allocations.remove(&memory);
    }

    pub fn watched(&mut self, memory: vk::DeviceMemory) -> Option<&mut RangeIndex<vk::Buffer>> {
        self.allocations.get_mut(&memory).map(|allocation| &mut allocation.watched)
    }

    /// From the first to the last of some bytes that is in a descriptor buffer, counting from `place`.
    pub fn watched_part(&self, place: Place, size: u64) -> Option<Range<u64>> {
        let (allocation, range) = self.clip(place, size)?;
        let parts = allocation.watched.overlapping(range.clone()).filter_map(|(_, watched)| common(&watched, &range));
        let all = parts.reduce(|all, part| all.start.min(part.start)..all.end.max(part.end))?;
        Some(all.start - place.offset..all.end - place.offset)
    }

    fn clip(&self, place: Place, size: u64) -> Option<(&Allocation, Range<u64>)> {
        let allocation = self.allocations.get(&place.memory)?;
        Some((allocation, common(&sized(place.offset, size), &(0..allocation.size))?))
    }

    pub fn stamps(&self, place: Place, size: u64) -> Stamps {
        let Some((allocation, range)) = self.clip(place, size) else { return Stamps::default() };
        allocation.pages.range(pages(&range)).fold(Stamps::default(), |latest, (_, page)| Stamps {
            any: latest.any.max(page.stamps.any),
            device: latest.device.max(page.stamps.device),
        })
    }

    /// Gives zeros for what only the device knows, and then false.
    pub fn read(&self, place: Place, bytes: &mut [u8], below: &mut Below<'_>) -> Result<bool> {
        bytes.fill(0);
        let Some((allocation, range)) = self.clip(place, bytes.len() as u64) else { return Ok(bytes.is_empty()) };
        let mut is_known = true;
        for index in pages(&range) {
            let (in_page, in_range) = part(index, &range);
            match allocation.pages.get(&index) {
                Some(page) => bytes[in_range].copy_from_slice(&page.bytes[in_page]),
                None if allocation.is_mappable => {
                    below.read_memory(place.memory, range.start + in_range.start as u64, &mut bytes[in_range])?;
                }
                None => is_known = false,
            }
        }
        Ok(is_known)
    }

    /// Pages that do not exist are made if `creates`, and skipped otherwise.
    pub fn write(
        &mut self,
        place: Place,
        bytes: &[u8],
        writer: Writer,
        creates: bool,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some((_, range)) = self.clip(place, bytes.len() as u64) else { return Ok(()) };
        let Some(allocation) = self.allocations.get_mut(&place.memory).filter(|it| creates || !it.pages.is_empty())
        else {
            return Ok(());
        };
        self.clock += 1;
        for index in pages(&range) {
            let (in_page, in_range) = part(index, &range);
            if creates && !allocation.pages.contains_key(&index) {
                let mut bytes = vec![0; PAGE.min(allocation.size - index * PAGE) as usize].into_boxed_slice();
                if allocation.is_mappable && in_page.len() < bytes.len() {
                    below.read_memory(place.memory, index * PAGE, &mut bytes)?;
                }
                allocation.pages.insert(index, Page { bytes, stamps: Stamps::default() });
            }
            if let Some(page) = allocation.pages.get_mut(&index) {
                page.bytes[in_page].copy_from_slice(&bytes[in_range]);
                page.stamps.any = self.clock;
                if writer == Writer::Device {
                    page.stamps.device = self.clock;
                }
            }
        }
        Ok(())
    }

    /// Takes in bytes that were read back from the device, and says whether any in a descriptor buffer were news.
    pub fn take_in(&mut self, place: Place, bytes: &[u8], below: &mut Below<'_>) -> Result<bool> {
        let Some(watched) = self.watched_part(place, bytes.len() as u64) else { return Ok(false) };
        let (range, mut has_changed) = (place.offset + watched.start..place.offset + watched.end, false);
        for index in pages(&range) {
            let (in_page, in_range) = part(index, &range);
            let start = watched.start + in_range.start as u64;
            let new = &bytes[start as usize..][..in_range.len()];
            let is_same = match self.allocations.get(&place.memory).and_then(|it| it.pages.get(&index)) {
                Some(page) => page.bytes[in_page] == *new,
                None => *new == [0; PAGE as usize][in_page],
            };
            if !is_same {
                self.write(place.plus(start), new, Writer::Device, true, below)?;
                has_changed = true;
            }
        }
        Ok(has_changed)
    }
}
