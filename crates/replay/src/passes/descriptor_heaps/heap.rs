//! A heap that the driver gets in place of one that the program binds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_state::heap::{BUFFER_USAGE, Bind, Kind};
use vkreplay_state::ranges::{RangeSet, common, sized};

use super::layout::Layout;
use super::meanings::Prefix;
use super::translation::{Sources, Stretch};
use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::pass::Below;
use crate::passes::moved::mirror::{Mirror, Place};
use crate::{Error, Result};

/// The captured bytes that are translated together, and the most that are read at once.
const CHUNK: u64 = 512;
const BYTES_AT_ONCE: u64 = 64 << 10;

pub struct Heap {
    pub kind: Kind,
    pub captured: Bind,
    pub real: Bind,
    /// The program's buffer and the heap's place in its memory. `None` once the buffer is gone.
    pub source: Option<(vk::Buffer, Place)>,
    /// Each recording that binds the heap has a copy.
    pub users: Rc<()>,
    /// Whether work that was submitted may still be reading it.
    pub is_busy: bool,
    buffer: HostBuffer,
    /// Where the heap starts in that buffer.
    start: usize,
    /// Whole chunks of captured bytes.
    outdated: RangeSet<u64>,
    /// What may be the start of a descriptor, by chunk and the other way round.
    prefixes: FxHashMap<u64, Vec<Prefix>>,
    chunks: BTreeSet<(Prefix, u64)>,
}

impl Heap {
    pub fn new(
        kind: Kind,
        captured: Bind,
        source: (vk::Buffer, Place),
        layout: &Layout,
        driver: &Driver,
    ) -> Result<Self> {
        let (size, reserved) = layout.extent(&captured);
        if size > layout.limits.most || !layout.has_room_for(captured.size) {
            return Err(Error::lacking(format_args!("room for a descriptor heap of {size} bytes")));
        }
        let (alignment, usage) =
            (layout.limits.alignment.max(1), BUFFER_USAGE | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        let buffer = HostBuffer::near_device(driver, size + alignment, usage)?;
        let unaligned = buffer.address(driver)?;
        let real = Bind { address: unaligned.next_multiple_of(alignment), size, reserved };
        let (start, source) = ((real.address - unaligned) as usize, Some(source));
        let (users, outdated, prefixes, chunks) = Default::default();
        let mut heap =
            Self { kind, captured, real, source, users, is_busy: false, buffer, start, outdated, prefixes, chunks };
        heap.outdate(0..heap.captured.size, layout);
        Ok(heap)
    }

    pub fn is_bound(&self) -> bool {
        Rc::strong_count(&self.users) > 1
    }

    /// A descriptor that has one of these bytes may start before them and end after them.
    fn outdate(&mut self, bytes: Range<u64>, layout: &Layout) {
        let start = bytes.start.saturating_sub(layout.longest - 1) / CHUNK * CHUNK;
        let end = (bytes.end + layout.longest - 1).next_multiple_of(CHUNK).min(self.captured.size);
        if start < end {
            self.outdated.insert(start..end);
        }
    }

    /// Takes in that bytes of the program's memory have changed, and says whether any are this heap's.
    pub fn note_write(&mut self, place: Place, size: u64, layout: &Layout) -> bool {
        let Some((_, own)) = self.source.filter(|(_, own)| own.memory == place.memory) else { return false };
        let touched = common(&sized(place.offset, size), &sized(own.offset, self.captured.size));
        touched.map(|bytes| self.outdate(bytes.start - own.offset..bytes.end - own.offset, layout)).is_some()
    }

    /// Takes in that bytes which start so have a new meaning.
    pub fn note_meaning(&mut self, prefix: Prefix, layout: &Layout) {
        if prefix == 0 {
            return self.outdate(0..self.captured.size, layout);
        }
        let chunks: Vec<u64> = self.chunks.range((prefix, 0)..=(prefix, u64::MAX)).map(|(_, chunk)| *chunk).collect();
        chunks.into_iter().for_each(|chunk| self.outdate(sized(chunk * CHUNK, CHUNK), layout));
    }

    /// Translates what has changed. Pending work may be reading the rest of a chunk, which gets the bytes that it has.
    pub fn refresh(&mut self, sources: &Sources<'_>, mirror: &Mirror, below: &mut Below<'_>) -> Result<()> {
        let Some((_, place)) = self.source else { return Ok(()) };
        let (outdated, layout) = (std::mem::take(&mut self.outdated), sources.layout);
        let (mut bytes, mut stretch) = (Vec::new(), Stretch::default());
        for run in outdated.iter() {
            for start in run.clone().step_by(BYTES_AT_ONCE as usize) {
                let wanted = start..run.end.min(start + BYTES_AT_ONCE);
                let margin = layout.longest.next_multiple_of(layout.step);
                let read = start.saturating_sub(margin)..(wanted.end + margin).min(self.captured.size);
                bytes.resize((read.end - read.start) as usize, 0);
                mirror.read(place.plus(read.start), &mut bytes, below)?;
                let within = (wanted.start - read.start) as usize..(wanted.end - read.start) as usize;
                stretch.translate(&bytes, within.clone(), sources, below.report)?;
                let scale = layout.spread.as_ref().map_or(1, |spread| spread.factor());
                self.write(wanted.start * scale, &stretch.real);
                if layout.data_offset != 0 {
                    self.write(layout.data_offset + wanted.start, &bytes[within]);
                }
                self.index(wanted, &stretch.prefixes);
            }
        }
        Ok(())
    }

    /// Leaves the reserved range alone.
    fn write(&mut self, offset: u64, bytes: &[u8]) {
        let (range, reserved) = (sized(offset, bytes.len() as u64), &self.real.reserved);
        for part in [0..reserved.start, reserved.end..self.real.size].iter().filter_map(|part| common(part, &range)) {
            let bytes = &bytes[(part.start - offset) as usize..(part.end - offset) as usize];
            self.buffer.bytes()[self.start + part.start as usize..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    /// `found` has each prefix in `range` with its offset there, in order.
    fn index(&mut self, range: Range<u64>, mut found: &[(usize, Prefix)]) {
        for chunk in range.start / CHUNK..range.end.div_ceil(CHUNK) {
            let own;
            (own, found) =
                found.split_at(found.partition_point(|(at, _)| range.start + (*at as u64) < (chunk + 1) * CHUNK));
            let mut now: Vec<Prefix> = own.iter().map(|(_, prefix)| *prefix).collect();
            now.sort_unstable();
            now.dedup();
            let before = self.prefixes.remove(&chunk).unwrap_or_default();
            for gone in before.iter().filter(|prefix| now.binary_search(prefix).is_err()) {
                self.chunks.remove(&(*gone, chunk));
            }
            self.chunks
                .extend(now.iter().filter(|prefix| before.binary_search(prefix).is_err()).map(|new| (*new, chunk)));
            if !now.is_empty() {
                self.prefixes.insert(chunk, now);
            }
        }
    }

    /// The device must be done with it.
    pub fn destroy(self, driver: &Driver) {
        self.buffer.destroy(driver);
    }
}
