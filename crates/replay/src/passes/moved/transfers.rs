//! The commands that move bytes into descriptor buffers, as the mirror carries them out.
//!
//! That is right for bytes that the host gave. A copy of what the device wrote is read back before it is used.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_state::effects::{self, Kinds};

use super::mirror::{Mirror, Place, Writer};
use crate::Result;
use crate::buffers::Buffers;
use crate::pass::{Below, Call};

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
}

pub fn follows(command: Command) -> bool {
    effects::kinds(command).contains(Kinds::WRITES_BUFFER)
}

pub fn of(call: Call<'_>, buffers: &Buffers) -> Vec<Transfer> {
    let place = |buffer, offset| match buffers.get(buffer) {
        Some(buffer) => Place::of(buffer).plus(offset),
        None => Place { memory: vk::DeviceMemory::null(), offset: 0 },
    };
    let mut transfers = Vec::new();
    effects::each_buffer_write(call, |write| {
        let Some(buffer) = buffers.get(write.buffer).filter(|buffer| write.offset < buffer.size) else { return };
        let contents = match write.contents {
            effects::Contents::Buffer(source, offset) => Contents::Copied(place(source, offset)),
            effects::Contents::Bytes(bytes) => Contents::Given(bytes.into()),
            effects::Contents::Word(word) => Contents::Filled(word),
            // Texels, query results and feedback are read back.
            _ => return,
        };
        let size = write.size.min(buffer.size - write.offset);
        transfers.push(Transfer { target: place(write.buffer, write.offset), size, contents });
    });
    transfers
}

impl Transfer {
    pub fn apply(&self, mirror: &mut Mirror, below: &mut Below<'_>) -> Result<()> {
        let Some(part) = mirror.watched_part(self.target, self.size) else { return Ok(()) };
        for start in part.clone().step_by(BYTES_AT_ONCE as usize) {
            let mut bytes = vec![0; BYTES_AT_ONCE.min(part.end - start) as usize];
            let length = bytes.len();
            match &self.contents {
                Contents::Given(given) => bytes.copy_from_slice(&given[start as usize..][..length]),
                Contents::Filled(0) => {}
                Contents::Filled(word) => {
                    (start..).zip(&mut bytes).for_each(|(at, byte)| *byte = word.to_le_bytes()[at as usize % 4])
                }
                Contents::Copied(source) => _ = mirror.read(source.plus(start), &mut bytes, below)?,
            }
            mirror.write(self.target.plus(start), &bytes, Writer::Device, true, below)?;
        }
        Ok(())
    }
}
