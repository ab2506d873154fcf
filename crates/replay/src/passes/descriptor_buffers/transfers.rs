//! The commands that move bytes into buffers, as the mirror carries them out.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::mirror::{Mirror, Place, Writer};
use crate::Result;
use crate::buffers::Buffers;
use crate::pass::{self, Below};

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
    matches!(
        command,
        Command::CmdCopyBuffer | Command::CmdCopyBuffer2 | Command::CmdUpdateBuffer | Command::CmdFillBuffer
    )
}

/// # Safety
/// As [`Pass::call`](pass::Pass::call).
pub unsafe fn of(command: Command, args: &Args, buffers: &Buffers) -> Result<Vec<Transfer>> {
    let place = |buffer: u64, offset: u64| match buffers.get(Handle::from_raw(buffer)) {
        Some(buffer) => Place { memory: buffer.memory, offset: buffer.offset }.plus(offset),
        None => Place { memory: vk::DeviceMemory::null(), offset: 0 },
    };
    let transfer = |target: u64, offset: u64, size: u64, contents: Contents| {
        let buffer = buffers.get(Handle::from_raw(target))?;
        let (size, may_relay) =
            (size.min(buffer.size.checked_sub(offset)?), buffer.usage.contains(vk::BufferUsageFlags::TRANSFER_SRC));
        Some(Transfer { target: place(target, offset), size, contents, may_relay })
    };
    let copy = |source, target, from, to, size| transfer(target, to, size, Contents::Copied(place(source, from)));
    // SAFETY: the arguments are this command's.
    Ok(unsafe {
        match command {
            Command::CmdCopyBuffer => {
                let regions = raw::slice(args[4] as *const vk::BufferCopy, args[3] as u32).iter();
                regions.filter_map(|it| copy(args[1], args[2], it.src_offset, it.dst_offset, it.size)).collect()
            }
            Command::CmdCopyBuffer2 => {
                let info = pass::pointee::<vk::CopyBufferInfo2>(args[1])?;
                let (source, target) = (info.src_buffer.as_raw(), info.dst_buffer.as_raw());
                let regions = raw::slice(info.p_regions, info.region_count).iter();
                regions.filter_map(|it| copy(source, target, it.src_offset, it.dst_offset, it.size)).collect()
            }
            Command::CmdUpdateBuffer => {
                let bytes = raw::slice(args[4] as *const u8, args[3] as u32);
                Vec::from_iter(transfer(args[1], args[2], bytes.len() as u64, Contents::Given(bytes.into())))
            }
            _ => Vec::from_iter(transfer(args[1], args[2], args[3], Contents::Filled(args[4] as u32))),
        }
    })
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
