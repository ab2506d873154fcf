//! Opening a trace and reading its blocks.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use memmap2::Mmap;
use xxhash_rust::xxh3::xxh3_64;

use super::block::{self, BlockHeader, Tag};
use super::stream::Records;
use super::summary::{BlockPlace, Header, Summarizer, Summary};
use crate::{Error, limits};

/// How much of the file stays resident behind a reader.
const RESIDENT_BYTES: usize = 1 << 20;

/// An open trace. Cloning it is cheap.
#[derive(Clone)]
pub struct Trace {
    map: Arc<Mmap>,
    header: Arc<Header>,
    index: Option<Arc<Summary>>,
    first_block: u64,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let metadata = std::fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(std::io::Error::other("it is not a regular file").into());
        }
        if metadata.len() == 0 {
            return Err(Error::Empty);
        }
        // SAFETY: nothing here relies on the bytes staying the same: each block is checked and then decompressed by
        // code that takes any input. Only shrinking the file meanwhile could fault, and vkreplay never does that.
        let map = unsafe { Mmap::map(&File::open(path)?)? };
        let version = match map.split_first_chunk() {
            Some((block::MAGIC, rest)) => u32::from_le_bytes(*rest.first_chunk().ok_or(Error::NoHeader)?),
            _ if map.starts_with(b"GFXR") => return Err(Error::GfxReconstruct),
            _ if block::MAGIC.starts_with(&map) => return Err(Error::NoHeader),
            _ => return Err(Error::Foreign),
        };
        if version > block::VERSION {
            return Err(Error::Newer(version));
        }
        let mut blocks = Blocks::new(&map, block::PREAMBLE_BYTES as u64);
        let header = match blocks.cold(block::HEAD) {
            _ if version == 0 => Err(Damage { offset: 8, cause: "there is no format version 0" }),
            header => header,
        };
        let header = header.map_err(|damage| damage.in_frame(1))?.ok_or(Error::NoHeader)?;
        let first_block = blocks.offset as u64;
        // An index that cannot be read is found again, and reported, by reading up to it.
        let index = map.last_chunk::<{ block::TRAILER_BYTES }>().and_then(|trailer| {
            let (offset, magic) = trailer.split_first_chunk()?;
            (magic == block::TRAILER_MAGIC).then_some(())?;
            Blocks::new(&map, u64::from_le_bytes(*offset)).cold::<Summary>(block::INDEX).ok()?
        });
        Ok(Self { map: Arc::new(map), header: Arc::new(header), index: index.map(Arc::new), first_block })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn format_version(&self) -> u32 {
        u32::from_le_bytes([8, 9, 10, 11].map(|index| self.map[index]))
    }

    /// False if the trace is known to have no [`MemoryAlias`](crate::MemoryAlias), without reading it.
    pub fn may_alias_memory(&self) -> bool {
        self.format_version() >= block::ALIAS_VERSION
    }

    pub fn file_bytes(&self) -> u64 {
        self.map.len() as u64
    }

    /// The summary that a finished trace ends with.
    pub fn index(&self) -> Option<&Summary> {
        self.index.as_deref()
    }

    /// The summary: at once from a finished trace, and by reading through any other.
    pub fn summary(&self) -> Result<Summary, Error> {
        if let Some(summary) = self.index() {
            return Ok(summary.clone());
        }
        let (mut records, mut summarizer) = (self.records(), Summarizer::default());
        while let Some(record) = records.next()? {
            summarizer.observe(record);
        }
        summarizer.summary.raw_bytes = records.raw_bytes();
        Ok(summarizer.finish(records.ending()))
    }

    /// Checks every block's checksum, without decompressing anything unless one is wrong.
    pub fn verify_checksums(&self) -> Result<(), Error> {
        let mut blocks = Blocks::new(&self.map, self.first_block);
        loop {
            match blocks.next() {
                Ok(Some(block)) if block.header.tag != block::INDEX => {}
                Ok(_) => return Ok(()),
                Err(damage) => {
                    let mut records = self.records();
                    while records.next()?.is_some() {}
                    return Err(damage.in_frame(records.frame()));
                }
            }
        }
    }

    /// The records from the start, decompressed ahead on another thread.
    pub fn records(&self) -> Records {
        Records::new(self, BlockPlace { offset: self.first_block, ..BlockPlace::default() })
    }

    /// The records from a place at or before the start of `frame`.
    pub fn records_near(&self, frame: u64) -> Records {
        let places = self.index().map_or(&[][..], |summary| &summary.blocks);
        let place = places.iter().rev().find(|place| place.frames < frame.saturating_sub(1));
        place.map_or_else(|| self.records(), |place| Records::new(self, *place))
    }

    pub(super) fn blocks(&self, offset: u64) -> Blocks<'_> {
        Blocks::new(&self.map, offset)
    }
}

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
    fn new(map: &'a Mmap, offset: u64) -> Self {
        let offset = (offset as usize).min(map.len());
        Self { map, offset, resident_from: offset / RESIDENT_BYTES * RESIDENT_BYTES }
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

    fn cold<T: serde::de::DeserializeOwned>(&mut self, tag: Tag) -> Result<Option<T>, Damage> {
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
