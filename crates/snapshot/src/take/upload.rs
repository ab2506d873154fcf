//! Contents on their way from the device into the trace, in pieces that are small enough to compare.

use ash::vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as MemoryFlags};
use vkreplay_formats::{Command, Id};
use xxhash_rust::xxh3::xxh3_128;

use super::Restorer;
use super::multisample::{Band, Painter, Reader};
use crate::driver::Error;
use crate::plan::{Need, Section};
use crate::script::Out;
use crate::vulkan::{Bound, Lane, call};

/// What a piece holds at most, unless one row of an image is longer.
pub const PIECE_BYTES: u64 = 1 << 20;
pub const STAGING_BYTES: u64 = 8 << 20;
/// A multiple of every texel block's size.
const PIECE_ALIGNMENT: u64 = 96;
const STAGING_USAGE: Usage =
    Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw() | Usage::STORAGE_BUFFER.as_raw());

/// The buffer that pieces pass through, and the lane that copies them.
#[derive(Clone, Copy, Default)]
pub struct Staging {
    pub device: Id,
    pub buffer: Bound,
    pub lane: Lane,
}

/// Where a piece is on the device.
#[derive(Clone, Copy)]
pub enum Source {
    Buffer(u64, u64),
    Image(u64, vk::ImageLayout, vk::BufferImageCopy),
    Samples(Reader, Band),
    /// Memory that the program has mapped, and a buffer of the program's over it, for the device to copy from.
    Mapped(Id, u64, Option<(u64, u64)>),
    /// Zeros, for now.
    Later,
}

/// Where a piece goes in the trace.
#[derive(Clone, Copy)]
pub enum Target {
    Buffer(u64, u64),
    Image(u64, vk::BufferImageCopy),
    Samples(Painter, Band),
    /// Memory that the trace can write, and a buffer over it for a piece that is stored once for several targets.
    Mapped(u64, u64, Option<(u64, u64)>),
}

#[derive(Clone, Copy)]
pub struct Piece {
    pub need: Need,
    pub target: Target,
    pub size: u64,
    pub hash: u128,
}

impl Piece {
    pub fn new(need: Need, target: Target, size: u64) -> Self {
        Self { need, target, size, hash: 0 }
    }
}

/// Writes pieces, each exactly once and in order, with the commands that take them to their targets.
pub struct Uploader {
    staging: Staging,
    /// How much of the staging buffer the open command buffer reads.
    used: Option<u64>,
}

impl Uploader {
    pub fn new(staging: Staging) -> Self {
        Self { staging, used: None }
    }

    pub fn put(&mut self, out: &mut Out<'_, '_>, bytes: &[u8], targets: &[Target]) {
        let (Staging { buffer, lane, .. }, size) = (self.staging, bytes.len() as u64);
        // Zeros take no room in the file however often they are there.
        let is_shared = targets.len() > 1 && bytes.iter().any(|byte| *byte != 0);
        let mut staged = None;
        for target in targets {
            let target = match *target {
                Target::Mapped(_, _, Some((buffer, offset))) if is_shared => Target::Buffer(buffer, offset),
                Target::Mapped(memory, offset, _) => {
                    out.write_memory(memory, offset, bytes);
                    continue;
                }
                other => other,
            };
            let at = *staged.get_or_insert_with(|| self.stage(out, bytes));
            match target {
                Target::Buffer(to, offset) => out.copy(lane.commands, (buffer.handle, at), (to, offset), size),
                Target::Image(image, region) => {
                    let (layout, region) =
                        (vk::ImageLayout::TRANSFER_DST_OPTIMAL.as_raw() as u32, region.buffer_offset(at));
                    call!(out, CmdCopyBufferToImage, lane.commands, buffer.handle, image, layout, 1u32, &region);
                }
                Target::Samples(painter, band) => painter.paint(out, lane.commands, band, at),
                Target::Mapped(..) => {}
            }
        }
    }

    fn stage(&mut self, out: &mut Out<'_, '_>, bytes: &[u8]) -> u64 {
        if self.used.is_some_and(|used| used + bytes.len() as u64 > STAGING_BYTES) {
            self.finish(out);
        }
        let at = self.used.unwrap_or_else(|| {
            out.begin(self.staging.lane);
            0
        });
        out.write_memory(self.staging.buffer.memory, at, bytes);
        self.used = Some((at + bytes.len() as u64).next_multiple_of(PIECE_ALIGNMENT));
        at
    }

    pub fn finish(&mut self, out: &mut Out<'_, '_>) {
        if self.used.take().is_some() {
            out.run(self.staging.lane);
        }
    }
}

impl Restorer<'_, '_> {
    pub(super) fn open_staging(&mut self) {
        (self.staging.device, self.readback.device) = (self.out.id, self.out.id);
        let (Some(&lane), Some(&live_lane)) = (self.lanes.first(), self.live_lanes.first()) else { return };
        let (cached, mut needs) = (MemoryFlags::HOST_VISIBLE | MemoryFlags::HOST_CACHED, Default::default());
        self.readback.buffer = self.live.buffer(STAGING_BYTES, STAGING_USAGE, cached, &mut needs);
        self.staging.buffer = self.out.mapped_buffer(STAGING_BYTES, STAGING_USAGE, needs);
        (self.staging.lane, self.readback.lane) = (lane, live_lane);
    }

    /// Reads the pieces and writes them, as one section.
    pub(super) fn transfer(&mut self, pieces: Vec<(Source, Piece)>) {
        let (sources, mut pieces): (Vec<_>, Vec<_>) = pieces.into_iter().unzip();
        let sizes: Vec<u64> = pieces.iter().map(|piece| piece.size).collect();
        self.out.port.sections.push(Section { need: Need::Always, records: 0, upload: None });
        let (mut uploader, mut next) = (Uploader::new(self.staging), pieces.iter_mut());
        self.read(&sources, &sizes, |out, bytes| {
            if let Some(piece) = next.next() {
                piece.hash = xxh3_128(bytes);
                uploader.put(out, bytes, &[piece.target]);
            }
        });
        uploader.finish(&mut self.out);
        if let Some(section) = self.out.port.sections.last_mut() {
            section.upload = Some((self.staging, pieces));
        }
    }

    /// Hands on the bytes of each source in turn. None may be longer than the staging buffer.
    pub(super) fn read(&mut self, sources: &[Source], sizes: &[u64], mut take: impl FnMut(&mut Out<'_, '_>, &[u8])) {
        let (mut first, mut bytes) = (0, Vec::new());
        while first < sources.len() && !self.live.has_failed() && !self.out.has_failed() {
            let mut offsets = vec![0];
            for size in &sizes[first..] {
                let end = offsets[offsets.len() - 1] + size.next_multiple_of(PIECE_ALIGNMENT);
                if end > STAGING_BYTES && offsets.len() > 1 {
                    break;
                }
                offsets.push(end);
            }
            bytes.resize(offsets.pop().unwrap_or(0).min(STAGING_BYTES) as usize, 0);
            let places = offsets.iter().zip(&sizes[first..]).map(|(at, size)| *at as usize..(at + size) as usize);
            let batch: Vec<_> = sources[first..].iter().zip(places).collect();
            self.read_batch(&batch, &mut bytes);
            first += batch.len();
            batch.into_iter().for_each(|(_, place)| take(&mut self.out, &bytes[place]));
        }
    }

    fn read_batch(&mut self, batch: &[(&Source, std::ops::Range<usize>)], bytes: &mut [u8]) {
        let Staging { device, buffer, lane } = self.readback;
        let mut copied = Vec::new();
        for (source, place) in batch {
            let bytes = &mut bytes[place.clone()];
            match **source {
                Source::Mapped(memory, offset, _) if self.live.port.0.read_mapped(device, memory, offset, bytes) => {}
                Source::Mapped(memory, offset, None) => match self.reading_window(memory) {
                    Some(window) => copied.push((Source::Buffer(window, offset), place)),
                    None if self.live.port.0.read_uncached(device, memory, offset, bytes) => {}
                    None => {
                        bytes.fill(0);
                        self.plan.warn("some mapped memory could not be read");
                    }
                },
                Source::Later => bytes.fill(0),
                other => copied.push((other, place)),
            }
        }
        let Some(end) = copied.last().map(|(_, place)| place.end) else { return };
        self.live.begin(lane);
        for (source, place) in &copied {
            let (at, size) = (place.start as u64, place.len() as u64);
            match *source {
                Source::Buffer(from, offset) | Source::Mapped(_, _, Some((from, offset))) => {
                    self.live.copy(lane.commands, (from, offset), (buffer.handle, at), size);
                }
                Source::Image(image, layout, region) => {
                    let (layout, region) = (layout.as_raw() as u32, region.buffer_offset(at));
                    call!(self.live, CmdCopyImageToBuffer, lane.commands, image, layout, buffer.handle, 1u32, &region);
                }
                Source::Samples(reader, band) => reader.read(&mut self.live, lane.commands, band, at),
                Source::Mapped(..) | Source::Later => {}
            }
        }
        self.live.run(lane);
        let mut staged = if copied.len() == batch.len() { Vec::new() } else { vec![0; end] };
        let into = if staged.is_empty() { &mut bytes[..end] } else { &mut staged[..] };
        // SAFETY: the staging memory is the snapshot's own and not mapped, and every place lies inside it.
        if !self.live.has_failed() && !unsafe { self.live.port.0.read_own(device, buffer.memory, into) } {
            self.live.fail(Error::Driver { command: Command::MapMemory, result: vk::Result::ERROR_MEMORY_MAP_FAILED });
        }
        for (_, place) in copied.into_iter().filter(|_| !staged.is_empty()) {
            bytes[place.clone()].copy_from_slice(&staged[place.clone()]);
        }
    }
}
