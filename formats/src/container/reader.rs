//! Opening a trace.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use memmap2::Mmap;

use super::block;
use super::blocks::{Blocks, Damage};
use super::stream::Records;
use super::summary::{BlockPlace, Header, Summarizer, Summary};
use crate::{Error, limits};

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
        if version > limits::VERSION {
            return Err(Error::Newer(version));
        }
        let mut blocks = Blocks::new(&map, block::PREAMBLE_BYTES as u64);
        let header = match blocks.cold(block::HEAD) {
            _ if version == 0 => Err(Damage { offset: 8, cause: "there is no format version 0" }),
            header => header,
        };
        let header = header.map_err(|damage| damage.in_frame(1))?.ok_or(Error::NoHeader)?;
        let first_block = blocks.offset();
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
        self.records_from(BlockPlace { offset: self.first_block, ..BlockPlace::default() })
    }

    /// The records from a place at or before the start of `frame`.
    pub fn records_near(&self, frame: u64) -> Records {
        let places = self.index().map_or(&[][..], |summary| &summary.blocks);
        let place = places.iter().rev().find(|place| place.frames < frame.saturating_sub(1));
        place.map_or_else(|| self.records(), |place| self.records_from(*place))
    }

    fn records_from(&self, start: BlockPlace) -> Records {
        Records::new(self.map.clone(), &self.header, self.index.is_some(), start)
    }
}
