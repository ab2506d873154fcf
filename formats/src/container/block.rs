//! The bytes of the file's start and end, and of each block's header.

use xxhash_rust::xxh3::xxh3_64;

/// A trace bears the lowest version that has all of its records, so that older readers open what they can.
pub const FIRST_VERSION: u32 = 1;
/// The version that brought memory aliases.
pub const ALIAS_VERSION: u32 = 3;
pub const MAGIC: &[u8; 8] = b"VKREPLAY";
/// The magic number and the version.
pub const PREAMBLE_BYTES: usize = 12;
/// Ends a finished file, after the offset of its index block.
pub const TRAILER_MAGIC: &[u8; 8] = b"VKRINDEX";
pub const TRAILER_BYTES: usize = 16;

pub type Tag = [u8; 4];
pub const HEAD: Tag = *b"HEAD";
pub const RECORDS: Tag = *b"RECS";
pub const RING: Tag = *b"RING";
pub const INDEX: Tag = *b"INDX";

#[derive(Clone, Copy, Debug, Default)]
pub struct BlockHeader {
    pub tag: Tag,
    pub stored_bytes: u32,
    pub raw_bytes: u32,
    /// How many blocks of records come before this one.
    pub sequence: u32,
    pub checksum: u64,
}

impl BlockHeader {
    pub const BYTES: usize = 32;

    pub fn to_bytes(self) -> Vec<u8> {
        let sizes = [self.stored_bytes, self.raw_bytes, self.sequence].map(u32::to_le_bytes);
        let mut bytes = [&self.tag, sizes.as_flattened(), &self.checksum.to_le_bytes()].concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// `None` if the header's own checksum is wrong.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let (words, longs) = (bytes.as_chunks::<4>().0, bytes.as_chunks::<8>().0);
        let [stored_bytes, raw_bytes, sequence] = [1, 2, 3].map(|index| u32::from_le_bytes(words[index]));
        let header = Self { tag: words[0], stored_bytes, raw_bytes, sequence, checksum: u64::from_le_bytes(longs[2]) };
        (xxh3_64(&bytes[..24]) == u64::from_le_bytes(longs[3])).then_some(header)
    }
}

/// The cold records' encoding: little-endian integers of fixed width, and lengths of 64 bits.
pub fn cold_encoding() -> impl bincode::config::Config {
    bincode::config::legacy().with_limit::<{ crate::limits::BLOCK_BYTES }>()
}
