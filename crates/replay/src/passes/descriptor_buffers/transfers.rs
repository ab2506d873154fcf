//! The commands that move bytes into buffers, as the mirror carries them out.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_state::effects::{self, Kinds};

use super::mirror::{Mirror, Place, Writer};
use crate::Result;
use crate::buffers::Buffers;
use crate::pass::{Below, Call};

/// Descriptors may pass through other buffers on their way. Transfers up to this size into those are followed too.
const MOST_RELAYED_BYTES: u64 = 1 << 20;
const BYTES_AT_ONCE: u64 = 1 << 20;

enum Contents {
    Copied(Place),
    Given(Box<[u8]>),
    Filled(u32),
}

pub struct Transfer {
    pub target: Place,
    pub size: u64,
    contents: Contents,
    /// The target can be the source of another copy.
    may_relay: bool,
}

pub fn follows(command: Command) -> bool {
    effects::kinds(command).contains(Kinds::WRITES_BUFFER)
}

pub fn of(call: Call<'_>, buffers: &Buffers) -> Vec<Transfer> {
    let place = |buffer, offset| match buffers.get(buffer) {
        Some(buffer) => Place { memory: buffer.memory, offset: buffer.offset }.plus(offset),
        None => Place { memory: vk::DeviceMemory::null(), offset: 0 },
    };
    let mut transfers = Vec::new();
    effects::each_buffer_write(call, |write| {
        let Some(buffer) = buffers.get(write.buffer).filter(|buffer| write.offset < buffer.size) else { return };
        let contents = match write.contents {
            effects::Contents::Buffer(source, offset) => Contents::Copied(place(source, offset)),
            effects::Contents::Bytes(bytes) => Contents::Given(bytes.into()),
            effects::Contents::Word(word) => Contents::Filled(word),
            // Texels, query results and feedback are no descriptors, and their ranges are only upper bounds.
            _ => return,
        };
        let (size, may_relay) =
            (write.size.min(buffer.size - write.offset), buffer.usage.contains(vk::BufferUsageFlags::TRANSFER_SRC));
        transfers.push(Transfer { target: place(write.buffer, write.offset), size, contents, may_relay });
    });
    transfers
}

impl Transfer {
    pub fn apply(&self, mirror: &mut Mirror, below: &mut Below<'_>) -> Result<()> {
        let watched = mirror.watched_part(self.target, self.size);
        let is_relayed =
            self.may_relay && self.size <= MOST_RELAYED_BYTES && !matches!(self.contents, Contents::Filled(_));
        if !is_relayed {
            mirror.discard(self.target, self.size);
        }
        let Some(part) = is_relayed.then_some(0..self.size).or(watched.clone()) else { return Ok(()) };
        for start in part.clone().step_by(BYTES_AT_ONCE as usize) {
            let mut bytes = vec![0; BYTES_AT_ONCE.min(part.end - start) as usize];
            let length = bytes.len();
            match &self.contents {
                Contents::Given(given) => bytes.copy_from_slice(&given[start as usize..][..length]),
                Contents::Filled(0) => {}
                Contents::Filled(word) => {
                    (start..).zip(&mut bytes).for_each(|(at, byte)| *byte = word.to_le_bytes()[at as usize % 4])
                }
                Contents::Copied(source) => {
                    // What was never written in a descriptor buffer is no loss.
                    let source = source.plus(start);
                    if !mirror.read(source, &mut bytes, below)? && mirror.watched_part(source, length as u64).is_none()
                    {
                        if watched.is_none() && mirror.stamps(source, length as u64).any == 0 {
                            mirror.discard(self.target, self.size);
                            return Ok(());
                        } else if watched.is_some() {
                            below.report.warn(
                                "a descriptor buffer is filled from device memory whose contents replay does not follow; \
                                 descriptors from there are missing",
                            );
                        }
                    }
                }
            }
            mirror.write(self.target.plus(start), &bytes, Writer::Device, true, below)?;
        }
        Ok(())
    }
}
