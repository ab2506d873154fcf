//! Contents on their way into the trace, in pieces that are small enough to compare.

use ash::vk;
use vkreplay_formats::Id;
use vkreplay_formats::typed::Outgoing;

use super::device::{BufferOffset, OwnBuffer, Queue, STAGING_BYTES};
use super::multisample::{Band, Painter};
use super::trace::Out;
use crate::need::Need;

/// A multiple of every texel block's size.
pub const PIECE_ALIGNMENT: u64 = 96;

/// The buffer that pieces pass through, and the queue that copies them.
#[derive(Clone, Copy, Default)]
pub struct Staging {
    pub device: Id,
    pub buffer: OwnBuffer,
    pub queue: Queue,
}

/// Where a piece goes in the trace.
#[derive(Clone, Copy)]
pub enum Target {
    Buffer(BufferOffset),
    Image(vk::Image, vk::BufferImageCopy),
    Samples(Painter, Band),
    /// Memory that the trace can write, and a buffer over it for a piece that is stored once for several targets.
    Mapped(vk::DeviceMemory, u64, Option<BufferOffset>),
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
        let (Staging { buffer, queue, .. }, size) = (self.staging, bytes.len() as u64);
        // Zeros take no room in the file however often they are there.
        let is_shared = targets.len() > 1 && bytes.iter().any(|byte| *byte != 0);
        let mut staged = None;
        for target in targets {
            let target = match *target {
                Target::Mapped(_, _, Some(buffer)) if is_shared => Target::Buffer(buffer),
                Target::Mapped(memory, offset, _) => {
                    out.write_memory(memory, offset, bytes);
                    continue;
                }
                other => other,
            };
            let at = *staged.get_or_insert_with(|| self.stage(out, bytes));
            match target {
                Target::Buffer(to) => out.copy(queue.commands, (buffer.handle, at), to, size),
                Target::Image(image, region) => {
                    let layout = vk::ImageLayout::TRANSFER_DST_OPTIMAL;
                    out.cmd_copy_buffer_to_image(
                        queue.commands,
                        buffer.handle,
                        image,
                        layout,
                        &[region.buffer_offset(at)],
                    );
                }
                Target::Samples(painter, band) => painter.paint(out, queue.commands, band, at),
                Target::Mapped(..) => {}
            }
        }
    }

    fn stage(&mut self, out: &mut Out<'_, '_>, bytes: &[u8]) -> u64 {
        if self.used.is_some_and(|used| used + bytes.len() as u64 > STAGING_BYTES) {
            self.finish(out);
        }
        let at = self.used.unwrap_or_else(|| {
            out.begin(self.staging.queue);
            0
        });
        out.write_memory(self.staging.buffer.memory, at, bytes);
        self.used = Some((at + bytes.len() as u64).next_multiple_of(PIECE_ALIGNMENT));
        at
    }

    pub fn finish(&mut self, out: &mut Out<'_, '_>) {
        if self.used.take().is_some() {
            out.run(self.staging.queue);
        }
    }
}
