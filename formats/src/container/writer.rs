//! Writing a trace.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::block::{self, BlockHeader, Tag};
use super::filter;
use super::ring::{self, Ring};
use super::summary::{BlockPlace, Ending, Header, Summarizer, Summary, own_commands};
use crate::limits;
use crate::record::{self, Id, Parser, Record, kind};

/// Words that make a block worth compressing.
const BLOCK_WORDS: usize = 128 << 10;
const ZSTD_LEVEL: i32 = 1;
/// Half as fast again.
const HURRIED_ZSTD_LEVEL: i32 = -1;
/// A fifth smaller, at a few MiB a second.
const THOROUGH_ZSTD_LEVEL: i32 = 19;
/// A finished file is copied without its rings unless they are a smaller part of it than this.
const RING_SHARE: u64 = 8;

/// The file of a trace, which blocks and rings are appended to from any thread.
pub struct TraceFile {
    state: Mutex<FileState>,
}

struct FileState {
    path: PathBuf,
    /// Never dropped once the descriptor has turned out to be someone else's.
    file: Option<File>,
    identity: (u64, u64),
    is_regular: bool,
    end: u64,
    version: u32,
    /// The start and the length of each ring's block.
    rings: Vec<(u64, u64)>,
}

fn identity(file: &File) -> io::Result<(u64, u64)> {
    file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl TraceFile {
    /// Takes an empty file, open for reading and writing, and the path that it can be opened at again.
    pub fn new(file: File, path: &Path) -> io::Result<Arc<Self>> {
        let (identity, is_regular) = (identity(&file)?, file.metadata()?.is_file());
        // What has gone into a pipe cannot be changed, so its version must allow for any record.
        let version = if is_regular { block::FIRST_VERSION } else { limits::VERSION };
        let path = std::fs::canonicalize(path).unwrap_or(path.into());
        let state = FileState { path, file: Some(file), identity, is_regular, end: 0, version, rings: Vec::new() };
        Ok(Arc::new(Self { state: Mutex::new(state) }))
    }

    pub fn path(&self) -> PathBuf {
        self.lock().path.clone()
    }

    /// Whether `path` leads to this file. If so, that is its path from now on.
    pub fn find_at(&self, path: &Path) -> bool {
        let mut state = self.lock();
        let is_there = std::fs::metadata(path).is_ok_and(|found| (found.dev(), found.ino()) == state.identity);
        if is_there {
            state.path = path.into();
        }
        is_there
    }

    /// Lends the open file, for its locks.
    pub fn with_file<T>(&self, work: impl FnOnce(&File) -> T) -> io::Result<T> {
        self.lock().file().map(work)
    }

    fn lock(&self) -> MutexGuard<'_, FileState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Comes before the first record that needs `version` is in the file, also in a ring.
    pub(super) fn raise_version(&self, version: u32) -> io::Result<()> {
        let mut state = self.lock();
        if state.version < version {
            state.file()?.write_all_at(&version.to_le_bytes(), block::MAGIC.len() as u64)?;
            state.version = version;
        }
        Ok(())
    }

    /// A ring inside the file, or `None` if this kind of file cannot be mapped.
    pub(super) fn add_ring(&self, thread: u32) -> io::Result<Option<Ring>> {
        let mut state = self.lock();
        if !state.is_regular {
            return Ok(None);
        }
        let start = state.end;
        let payload = start + BlockHeader::BYTES as u64;
        let aligned = payload.next_multiple_of(ring::ALIGNMENT);
        let stored_bytes = (aligned - payload) as usize + ring::BYTES;
        // Real zeros claim the disk space now: a full disk must not turn into a fault in the mapping later.
        let mut block =
            BlockHeader { tag: block::RING, stored_bytes: stored_bytes as u32, ..Default::default() }.to_bytes();
        block.resize(block.len() + stored_bytes, 0);
        state.append(&block)?;
        state.rings.push((start, block.len() as u64));
        Ok(Ring::in_file(state.file()?, aligned, thread).ok())
    }
}

impl FileState {
    /// The file, opened again if the program has closed its descriptor or given the number to another file.
    fn file(&mut self) -> io::Result<&File> {
        let file = match self.file.take() {
            Some(file) if identity(&file).is_ok_and(|found| found == self.identity) => file,
            lost => {
                std::mem::forget(lost);
                let file = File::options().read(true).write(true).open(&self.path)?;
                if identity(&file)? != self.identity {
                    return Err(io::Error::other("the file was replaced"));
                }
                file
            }
        };
        Ok(self.file.insert(file))
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (end, is_regular) = (self.end, self.is_regular);
        // Writing past the limit raises SIGXFSZ, which would end the captured program.
        if is_regular && end + bytes.len() as u64 > ring::file_size_limit() {
            return Err(io::Error::from_raw_os_error(libc::EFBIG));
        }
        let mut write = || match self.file()? {
            file if is_regular => file.write_all_at(bytes, end),
            mut file => file.write_all(bytes),
        };
        match write() {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => write()?,
            other => other?,
        }
        self.end += bytes.len() as u64;
        Ok(())
    }
}

impl Drop for FileState {
    fn drop(&mut self) {
        std::mem::forget(self.file.take_if(|file| !identity(file).is_ok_and(|found| found == self.identity)));
    }
}

/// Packs records into blocks.
pub struct Writer {
    file: Arc<TraceFile>,
    /// Whole records that are not yet in a block.
    pending: Vec<u32>,
    thread: Option<u32>,
    filtered: Vec<u32>,
    stored: Vec<u8>,
    compressor: zstd::bulk::Compressor<'static>,
    parser: Parser,
    summarizer: Summarizer,
    blocks: u32,
}

impl Writer {
    pub fn new(file: Arc<TraceFile>, header: &Header) -> io::Result<Self> {
        let mut writer = Self {
            file,
            pending: Vec::new(),
            thread: None,
            filtered: Vec::new(),
            stored: Vec::new(),
            compressor: zstd::bulk::Compressor::new(ZSTD_LEVEL)?,
            parser: Parser::default(),
            summarizer: Summarizer::default(),
            blocks: 0,
        };
        let head = writer.cold_block(block::HEAD, &Header { commands: own_commands(), ..header.clone() })?;
        let version = writer.file.lock().version;
        writer.append(&[block::MAGIC.as_slice(), &version.to_le_bytes(), &head].concat())?;
        Ok(writer)
    }

    pub fn file(&self) -> &Arc<TraceFile> {
        &self.file
    }

    /// Says which thread the next records are of.
    pub(super) fn set_thread(&mut self, thread: u32) {
        if self.thread.replace(thread) != Some(thread) {
            self.pending.extend([record::head(kind::THREAD, 1), thread]);
        }
    }

    /// Takes whole records that this version encoded, to be compressed at the next [`Writer::flush`].
    pub fn extend(&mut self, thread: u32, records: &[u32]) {
        self.set_thread(thread);
        self.pending.extend_from_slice(records);
    }

    /// Trades a little size for speed, where a running program waits for the writer.
    pub fn hurried(mut self) -> io::Result<Self> {
        self.compressor.set_compression_level(HURRIED_ZSTD_LEVEL)?;
        Ok(self)
    }

    /// Trades speed for size, for a small trace that is to be kept.
    pub fn thorough(mut self) -> io::Result<Self> {
        self.compressor.set_compression_level(THOROUGH_ZSTD_LEVEL)?;
        Ok(self)
    }

    /// Whether the pending records are enough for a block.
    pub fn is_full(&self) -> bool {
        self.pending.len() >= BLOCK_WORDS
    }

    /// How many blocks of records the file will have after the next [`Writer::flush`].
    pub fn blocks_after_flush(&self) -> u32 {
        self.blocks + u32::from(!self.pending.is_empty())
    }

    /// Writes a record of any size.
    pub fn write(&mut self, record: Record<'_>) -> io::Result<()> {
        match record {
            Record::Call(call) => {
                let flag = |on, flag| if on { flag } else { 0 };
                let flags = flag(call.implied, kind::IMPLIED) | flag(!call.returned, kind::UNRETURNED);
                let prefix_words = call.words.len().saturating_sub(limits::RECORD_WORDS);
                let (prefix, rest) = call.words.split_at(prefix_words);
                self.write_prefix(call.thread, prefix)?;
                self.set_thread(call.thread);
                self.push(kind::call(call.command) | flags | flag(prefix_words > 0, kind::CONTINUED), rest)
            }
            Record::MemoryWrite { memory, offset, bytes } => self.write_memory(memory, offset, bytes),
            Record::MemoryAlias(alias) => self.push(kind::MEMORY_ALIAS, &alias.to_words()),
            Record::FrameEnd(pictures) => self.push(kind::FRAME_END, pictures.0),
            Record::Outcome { result, .. } => {
                self.push(kind::OUTCOME, result.map(|result| result.as_raw() as u32).as_slice())
            }
            Record::SnapshotEnd => self.push(kind::SNAPSHOT_END, &[]),
        }
    }

    /// Writes the first words of a call that a later record of this thread ends.
    pub fn write_prefix(&mut self, thread: u32, words: &[u32]) -> io::Result<()> {
        words.chunks(limits::RECORD_WORDS).try_for_each(|piece| {
            self.set_thread(thread);
            self.push(kind::PREFIX, piece)
        })
    }

    fn write_memory(&mut self, memory: Id, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(record::MEMORY_WRITE_BYTES) {
            let mut words = record::memory_write_head(memory, offset, piece.len()).to_vec();
            record::push_bytes(&mut words, piece);
            self.push(kind::MEMORY_WRITE, &words)?;
            offset = offset.wrapping_add(piece.len() as u64);
        }
        Ok(())
    }

    fn push(&mut self, kind: u32, payload: &[u32]) -> io::Result<()> {
        self.pending.push(record::head(kind, payload.len()));
        self.pending.extend_from_slice(payload);
        if self.is_full() { self.flush() } else { Ok(()) }
    }

    /// Compresses the pending records into a block and appends it.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let can_start_here = !self.parser.is_inside_call();
        let (sequence, calls, frames) = (self.blocks, self.parser.calls, self.parser.frames);
        self.parser.each(&self.pending, |record| self.summarizer.observe(record)).map_err(io::Error::other)?;
        self.file.raise_version(self.summarizer.version)?;
        filter::apply(&mut self.pending, &mut self.filtered);
        pack(&mut self.compressor, block::RECORDS, sequence, bytemuck::cast_slice(&self.filtered), &mut self.stored)?;
        let offset = self.append(&self.stored)?;
        let summary = &mut self.summarizer.summary;
        // One place for each frame is all that seeking needs.
        if can_start_here && summary.blocks.last().is_none_or(|last| last.frames < frames) {
            summary.blocks.push(BlockPlace { offset, sequence, calls, frames });
        }
        summary.raw_bytes += self.pending.len() as u64 * 4;
        self.blocks += 1;
        self.pending.clear();
        // Each block names its thread afresh, so that a reader can start there.
        self.thread = None;
        Ok(())
    }

    /// Ends the file with its index.
    pub fn finish(mut self, ending: Ending) -> io::Result<Summary> {
        self.flush()?;
        let summary = std::mem::take(&mut self.summarizer).finish(ending);
        let file = self.file.clone();
        let mut state = file.lock();
        let ring_bytes: u64 = state.rings.iter().map(|(_, size)| size).sum();
        // Where the copy cannot be made, as on a full disk, the file is as good with its rings.
        if ring_bytes * RING_SHARE <= state.end || self.copy_without_rings(&mut state, &summary).is_err() {
            let tail = self.tail(&summary, state.end)?;
            state.append(&tail)?;
        }
        state.is_regular = false;
        Ok(summary)
    }

    fn copy_without_rings(&mut self, state: &mut FileState, summary: &Summary) -> io::Result<()> {
        let (path, rings, end) = (state.path.clone(), state.rings.clone(), state.end);
        let source = state.file()?;
        if std::fs::metadata(&path)?.ino() != source.metadata()?.ino() {
            return Err(io::Error::other("the file was moved"));
        }
        let mut copy = tempfile::Builder::new().prefix(".vkreplay").tempfile_in(path.with_file_name(""))?;
        copy.as_file().set_permissions(source.metadata()?.permissions())?;
        let (mut at, mut buffer) = (0, vec![0; 1 << 20]);
        for &(ring, size) in rings.iter().chain([&(end, 0)]) {
            while at < ring {
                let piece = &mut buffer[..(ring - at).min(1 << 20) as usize];
                source.read_exact_at(piece, at)?;
                copy.write_all(piece)?;
                at += piece.len() as u64;
            }
            at += size;
        }
        let moved =
            |offset: u64| offset - rings.iter().filter(|(ring, _)| *ring < offset).map(|(_, size)| size).sum::<u64>();
        let mut summary = summary.clone();
        summary.blocks.iter_mut().for_each(|place| place.offset = moved(place.offset));
        copy.write_all(&self.tail(&summary, moved(end))?)?;
        copy.persist(&path)?;
        Ok(())
    }

    /// The index block and the trailer, for a file that has `offset` bytes before them.
    fn tail(&mut self, summary: &Summary, offset: u64) -> io::Result<Vec<u8>> {
        Ok([self.cold_block(block::INDEX, summary)?.as_slice(), &offset.to_le_bytes(), block::TRAILER_MAGIC].concat())
    }

    fn cold_block(&mut self, tag: Tag, contents: &impl serde::Serialize) -> io::Result<Vec<u8>> {
        let raw = bincode::serde::encode_to_vec(contents, block::cold_encoding()).map_err(io::Error::other)?;
        let mut stored = Vec::new();
        pack(&mut self.compressor, tag, self.blocks, &raw, &mut stored)?;
        Ok(stored)
    }

    /// Gives the offset that the bytes went to.
    fn append(&self, bytes: &[u8]) -> io::Result<u64> {
        let mut state = self.file.lock();
        let offset = state.end;
        state.append(bytes).map(|()| offset)
    }
}

fn pack(
    compressor: &mut zstd::bulk::Compressor<'_>,
    tag: Tag,
    sequence: u32,
    raw: &[u8],
    block: &mut Vec<u8>,
) -> io::Result<()> {
    block.clear();
    block.reserve(BlockHeader::BYTES + zstd::zstd_safe::compress_bound(raw.len()));
    block.resize(BlockHeader::BYTES, 0);
    let mut payload = io::Cursor::new(&mut *block);
    payload.set_position(BlockHeader::BYTES as u64);
    let stored_bytes = compressor.compress_to_buffer(raw, &mut payload)? as u32;
    let checksum = xxh3_64(&block[BlockHeader::BYTES..]);
    let header = BlockHeader { tag, stored_bytes, raw_bytes: raw.len() as u32, sequence, checksum };
    block[..BlockHeader::BYTES].copy_from_slice(&header.to_bytes());
    Ok(())
}
