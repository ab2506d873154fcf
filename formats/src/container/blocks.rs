//! Walking the blocks of a mapped trace.

use memmap2::Mmap;
use xxhash_rust::xxh3::xxh3_64;

use super::block::{self, BlockHeader, Tag};
use crate::{Error, limits};

/// How much of the file stays resident behind a reader.
const RESIDENT_BYTES: usize = 1 << 20;

/// Something wrong with the bytes of a block.
#[derive(Clone, Copy, Debug)]
pub(super) struct Damage {
    pub offset: u64,
    pub cause: &'static str,
}

impl Damage {
    pub fn in_frame(self, frame: u64) -> Error {
        Error::Damaged { offset: self.offset, frame, cause: self.cause }
    }
}

pub(super) struct Block<'a> {
    pub offset: u64,
    pub header: BlockHeader,
    pub stored: &'a [u8],
}

impl Block<'_> {
    pub fn damage(&self, cause: &'static str) -> Damage {
        Damage { offset: self.offset, cause }
    }

    pub fn decompress(&self, decompressor: &mut zstd::bulk::Decompressor<'_>, raw: &mut [u8]) -> Result<(), Damage> {
        match decompressor.decompress_to_buffer(self.stored, raw) {
            Ok(size) if size == raw.len() => Ok(()),
            _ => Err(self.damage("a block does not decompress")),
        }
    }

    pub fn cold<T: serde::de::DeserializeOwned>(&self) -> Result<T, Damage> {
        let mut raw = vec![0; self.header.raw_bytes as usize];
        self.decompress(&mut zstd::bulk::Decompressor::default(), &mut raw)?;
        let decoded = bincode::serde::decode_from_slice(&raw, block::cold_encoding());
        decoded.map(|(contents, _)| contents).map_err(|_| self.damage("the header or the index is malformed"))
    }
}

/// Walks the blocks, checking each, and gives the pages behind it back to the system.
pub(super) struct Blocks<'a> {
    map: &'a Mmap,
    offset: usize,
    resident_from: usize,
}

impl<'a> Blocks<'a> {
    pub fn new(map: &'a Mmap, offset: u64) -> Self {
        let offset = (offset as usize).min(map.len());
        Self { map, offset, resident_from: offset / RESIDENT_BYTES * RESIDENT_BYTES }
    }

    /// Where the next block starts.
    pub fn offset(&self) -> u64 {
        self.offset as u64
    }

    /// What follows the latest block.
    pub fn rest(&self) -> &'a [u8] {
        &self.map[self.offset..]
    }

    /// `None` where the file ends, also inside a block.
    pub fn next(&mut self) -> Result<Option<Block<'a>>, Damage> {
        self.forget_pages();
        let offset = self.offset as u64;
        let damage = |cause| Damage { offset, cause };
        let Some((header, rest)) = self.rest().split_first_chunk() else { return Ok(None) };
        let header = BlockHeader::from_bytes(header).ok_or(damage("a block's header has the wrong checksum"))?;
        if header.raw_bytes as usize > limits::BLOCK_BYTES {
            return Err(damage("a block is past the limit of 64 MiB"));
        }
        let Some(stored) = rest.get(..header.stored_bytes as usize) else { return Ok(None) };
        if header.tag != block::RING && xxh3_64(stored) != header.checksum {
            return Err(damage("a block has the wrong checksum"));
        }
        self.offset += BlockHeader::BYTES + stored.len();
        Ok(Some(Block { offset, header, stored }))
    }

    pub fn cold<T: serde::de::DeserializeOwned>(&mut self, tag: Tag) -> Result<Option<T>, Damage> {
        match self.next()? {
            Some(block) if block.header.tag != tag => Err(block.damage("a block is of the wrong kind")),
            block => block.map(|block| block.cold()).transpose(),
        }
    }

    fn forget_pages(&mut self) {
        let end = self.offset / RESIDENT_BYTES * RESIDENT_BYTES;
        if end > self.resident_from {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the mapping is shared and read-only, so dropped pages come back from the file unchanged.
            let _ = unsafe { self.map.unchecked_advise_range(advice, self.resident_from, end - self.resident_from) };
            self.resident_from = end;
        }
    }
}
