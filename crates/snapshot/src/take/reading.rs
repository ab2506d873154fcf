//! Reading contents from the device, and passing them on to the trace.

use ash::vk::{self, BufferUsageFlags as Usage, Handle, MemoryPropertyFlags as MemoryFlags};
use vkreplay_formats::typed::Outgoing;
use vkreplay_formats::{Command, Id};
use xxhash_rust::xxh3::xxh3_128;

use super::restorer::Restorer;
use crate::driver::Error;
use crate::need::{Need, Section};
use crate::vulkan::device::{BufferOffset, STAGING_BYTES};
use crate::vulkan::multisample::{Band, Reader};
use crate::vulkan::trace::Out;
use crate::vulkan::upload::{PIECE_ALIGNMENT, Piece, Staging, Uploader};

const STAGING_USAGE: Usage =
    Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw() | Usage::STORAGE_BUFFER.as_raw());

/// Where a piece is on the device.
#[derive(Clone, Copy)]
pub enum Source {
    Buffer(BufferOffset),
    Image(vk::Image, vk::ImageLayout, vk::BufferImageCopy),
    Samples(Reader, Band),
    /// Memory that the program has mapped, and a buffer of the program's over it, for the device to copy from.
    Mapped(Id, u64, Option<BufferOffset>),
    /// Zeros, for now.
    Later,
}

impl Restorer<'_, '_> {
    pub(super) fn open_staging(&mut self) {
        (self.staging.device, self.readback.device) = (self.out.id, self.out.id);
        let (Some(&queue), Some(&live_queue)) = (self.queues.first(), self.live_queues.first()) else { return };
        let (cached, mut needs) = (MemoryFlags::HOST_VISIBLE | MemoryFlags::HOST_CACHED, Default::default());
        self.readback.buffer = self.live.buffer(STAGING_BYTES, STAGING_USAGE, cached, &mut needs);
        self.staging.buffer = self.out.mapped_buffer(STAGING_BYTES, STAGING_USAGE, needs);
        (self.staging.queue, self.readback.queue) = (queue, live_queue);
    }

    /// Reads the pieces and writes them, as one section.
    pub(super) fn transfer(&mut self, pieces: Vec<(Source, Piece)>) {
        let (sources, mut pieces): (Vec<_>, Vec<_>) = pieces.into_iter().unzip();
        let sizes: Vec<u64> = pieces.iter().map(|piece| piece.size).collect();
        let upload = Some(self.plan.uploads.len());
        self.out.destination.sections.push(Section { need: Need::Always, records: 0, upload });
        let (mut uploader, mut next) = (Uploader::new(self.staging), pieces.iter_mut());
        self.read(&sources, &sizes, |out, bytes| {
            if let Some(piece) = next.next() {
                piece.hash = xxh3_128(bytes);
                uploader.put(out, bytes, &[piece.target]);
            }
        });
        uploader.finish(&mut self.out);
        self.plan.uploads.push((self.staging, pieces));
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
        let Staging { device, buffer, queue } = self.readback;
        let mut copied = Vec::new();
        for (source, place) in batch {
            let bytes = &mut bytes[place.clone()];
            match **source {
                Source::Mapped(memory, offset, _)
                    if self.live.destination.read_mapped(device, memory, offset, bytes) => {}
                Source::Mapped(memory, offset, None) => match self.reading_whole_buffer(memory) {
                    Some(whole) => copied.push((Source::Buffer((whole, offset)), place)),
                    None if self.live.destination.read_uncached(device, memory, offset, bytes) => {}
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
        self.live.begin(queue);
        for (source, place) in &copied {
            let (at, size) = (place.start as u64, place.len() as u64);
            match *source {
                Source::Buffer(from) | Source::Mapped(_, _, Some(from)) => {
                    self.live.copy(queue.commands, from, (buffer.handle, at), size);
                }
                Source::Image(image, layout, region) => {
                    self.live.cmd_copy_image_to_buffer(
                        queue.commands,
                        image,
                        layout,
                        buffer.handle,
                        &[region.buffer_offset(at)],
                    );
                }
                Source::Samples(reader, band) => reader.read(&mut self.live, queue.commands, band, at),
                Source::Mapped(..) | Source::Later => {}
            }
        }
        self.live.run(queue);
        let mut staged = if copied.len() == batch.len() { Vec::new() } else { vec![0; end] };
        let into = if staged.is_empty() { &mut bytes[..end] } else { &mut staged[..] };
        // SAFETY: the staging memory is the snapshot's own and not mapped, and every place lies inside it.
        if !self.live.has_failed() && !unsafe { self.live.destination.read_own(device, buffer.memory.as_raw(), into) } {
            self.live.fail(Error::Driver { command: Command::MapMemory, result: vk::Result::ERROR_MEMORY_MAP_FAILED });
        }
        for (_, place) in copied.into_iter().filter(|_| !staged.is_empty()) {
            bytes[place.clone()].copy_from_slice(&staged[place.clone()]);
        }
    }
}
