//! What the fuzz targets share. Each builds files with right checksums, so that the input gets past them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use vkreplay_forge::Forge;
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::{Error, Trace};

/// The kinds of piece in the container target's input. Each piece is its kind, a length of two bytes, and the bytes.
pub mod piece {
    pub const HEAD: u8 = 0;
    pub const RECORDS: u8 = 1;
    pub const INDEX: u8 = 2;
    /// A block of records as it is stored, after its raw size.
    pub const STORED: u8 = 3;
    /// A ring's first control words, its tails, and its first words.
    pub const RING: u8 = 4;
}

/// The start of a trace with this version's table of commands.
pub fn forge() -> Forge {
    Forge::new("fuzz", &COMMANDS.each_ref().map(|def| def.name))
}

/// Opens a file of `size` bytes that is zero but for `parts`, each of which is at an offset.
pub fn open(size: usize, parts: &[(usize, &[u8])]) -> Result<Trace, Error> {
    let file: File = tempfile::tempfile_in("/dev/shm")?;
    file.set_len(size as u64)?;
    parts.iter().try_for_each(|(offset, bytes)| file.write_all_at(bytes, *offset as u64))?;
    Trace::open(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref())
}
