//! The records of a trace as a stream, with its blocks decompressed ahead on another thread.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use memmap2::Mmap;

use super::blocks::{Blocks, Damage};
use super::summary::{BlockPlace, Ending, Header, Summary};
use super::{block, filter, recover, ring};
use crate::record::{Call, Parser, Record};
use crate::{Error, Malformed, limits};

/// Blocks that may wait, decompressed, for the consumer.
const BLOCKS_AHEAD: usize = 4;

enum Delivery {
    /// Whole records, and how far into the file they reach.
    Records(Vec<u32>, u64),
    End(Result<Ending, Damage>),
}

pub struct Records {
    parser: Parser,
    block: Vec<u32>,
    at: usize,
    deliveries: Receiver<Delivery>,
    spent: Sender<Vec<u32>>,
    ending: Ending,
    file_offset: u64,
    raw_bytes: u64,
}

impl Records {
    pub(super) fn new(map: Arc<Mmap>, header: &Header, has_index: bool, start: BlockPlace) -> Self {
        let (deliver, deliveries) = crossbeam_channel::bounded(BLOCKS_AHEAD);
        let (spent, buffers) = crossbeam_channel::bounded(BLOCKS_AHEAD + 2);
        let mut parser = Parser::new(header.commands.iter().map(String::as_str));
        (parser.calls, parser.frames) = (start.calls.min(u64::MAX / 2), start.frames.min(u64::MAX / 2));
        let report = deliver.clone();
        let work = move || {
            let ending = decompress(&map, has_index, start, &deliver, &buffers);
            let _ = deliver.send(Delivery::End(ending));
        };
        if std::thread::Builder::new().name("vkreplay-read".into()).spawn(work).is_err() {
            let _ =
                report.send(Delivery::End(Err(Damage { offset: start.offset, cause: "no thread could be started" })));
        }
        Self {
            parser,
            block: Vec::new(),
            at: 0,
            deliveries,
            spent,
            ending: Ending::CutShort,
            file_offset: 0,
            raw_bytes: 0,
        }
    }

    /// The next record, which lasts until this is called again.
    #[inline(always)]
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend its items")]
    pub fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        let (kind, start) = loop {
            if self.at == self.block.len() && !self.next_block()? {
                return Ok(None);
            }
            let start = self.at + 1;
            let (kind, payload) = self.parser.split(&mut &self.block[self.at..])?;
            self.at = start + payload.len();
            if !self.parser.absorb(kind, payload)? {
                break (kind, start);
            }
        };
        self.parser.record(kind, &self.block[start..self.at]).map(Some)
    }

    /// What would be the first argument of the next record, if that is a call in the block at hand.
    #[inline(always)]
    pub fn peek_argument(&self) -> Option<u32> {
        self.block.get(self.at + 1).copied()
    }

    /// Offers `take` the ordinary calls that come next in the block at hand. The first that it declines is left for
    /// [`Records::next`].
    #[inline(always)]
    pub fn take_plain_calls(&mut self, take: impl FnMut(Call<'_>) -> bool) {
        let mut rest = &self.block[self.at..];
        self.parser.take_plain_calls(&mut rest, take);
        self.at = self.block.len() - rest.len();
    }

    #[cold]
    fn next_block(&mut self) -> Result<bool, Error> {
        loop {
            match self.deliveries.recv() {
                Ok(Delivery::Records(block, offset)) => {
                    let _ = self.spent.try_send(std::mem::replace(&mut self.block, block));
                    (self.at, self.file_offset) = (0, offset);
                    self.raw_bytes += self.block.len() as u64 * 4;
                    if !self.block.is_empty() {
                        return Ok(true);
                    }
                }
                Ok(Delivery::End(ending)) => self.ending = ending.map_err(|damage| damage.in_frame(self.frame()))?,
                Err(_) => return Ok(false),
            }
        }
    }

    /// The frame that the next record belongs to. What follows the last frame has the number after it.
    pub fn frame(&self) -> u64 {
        self.parser.frames + 1
    }

    /// The number of the latest call.
    pub fn calls(&self) -> u64 {
        self.parser.calls
    }

    /// How the trace ends, once [`Records::next`] has given `None`.
    pub fn ending(&self) -> Ending {
        self.ending
    }

    /// How far into the file the records so far reach, for showing progress.
    pub fn file_offset(&self) -> u64 {
        self.file_offset
    }

    /// The thread of the latest record.
    pub(super) fn thread(&self) -> u32 {
        self.parser.thread
    }

    pub(super) fn raw_bytes(&self) -> u64 {
        self.raw_bytes
    }

    /// The error for a call that was just read and does not decode.
    pub fn malformed(&self, cause: Malformed) -> Error {
        self.parser.malformed(cause)
    }
}

fn decompress(
    map: &Mmap,
    has_index: bool,
    start: BlockPlace,
    deliver: &Sender<Delivery>,
    buffers: &Receiver<Vec<u32>>,
) -> Result<Ending, Damage> {
    let (mut blocks, mut sequence) = (Blocks::new(map, start.offset), start.sequence);
    let mut decompressor = zstd::bulk::Decompressor::default();
    let (mut rings, mut filtered) = (Vec::new(), Vec::new());
    while let Some(block) = blocks.next()? {
        let raw_bytes = block.header.raw_bytes as usize;
        match block.header.tag {
            block::RING if rings.len() < 2 * limits::THREADS as usize => {
                let contents = block.stored.len().checked_sub(ring::BYTES).map(|start| &block.stored[start..]);
                rings.push(contents.ok_or(block.damage("a ring is too short"))?);
            }
            _ if block.header.sequence != sequence => return Err(block.damage("a block is missing or out of place")),
            block::RECORDS if raw_bytes.is_multiple_of(4) => {
                filtered.resize(raw_bytes / 4, 0);
                block.decompress(&mut decompressor, bytemuck::cast_slice_mut(&mut filtered))?;
                let mut words = buffers.try_recv().unwrap_or_default();
                filter::undo(&mut filtered, &mut words);
                sequence = sequence.wrapping_add(1);
                if deliver.send(Delivery::Records(words, block.offset)).is_err() {
                    return Ok(Ending::CutShort);
                }
            }
            block::INDEX => {
                let ending = block.cold::<Summary>()?.ending;
                let trailer = [block.offset.to_le_bytes(), *block::TRAILER_MAGIC].concat();
                return match blocks.rest() {
                    rest if rest == trailer => Ok(ending),
                    rest if trailer.starts_with(rest) => Ok(Ending::CutShort),
                    _ => Err(block.damage("the index is followed by something else than its trailer")),
                };
            }
            _ => return Err(block.damage("a block is of an unknown kind")),
        }
    }
    if has_index {
        return Err(Damage { offset: blocks.offset(), cause: "a block runs past the index" });
    }
    recover::recover(&rings, sequence, |words| deliver.send(Delivery::Records(words, map.len() as u64)).is_ok());
    Ok(Ending::CutShort)
}
