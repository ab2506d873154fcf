//! One thread's queue of records, in shared memory that can outlive the process.
//!
//! Positions count words since the ring was made and never wrap. One thread writes between `head` and
//! `tail + CAPACITY`, one reads between `tail` and `head`, and a record is never split by the ring's end.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};

use crate::cpu;

/// Words of records.
pub const CAPACITY: usize = 512 << 10;
/// The largest page size that a ring's place in the file must be a multiple of.
pub(super) const ALIGNMENT: u64 = 64 << 10;
const PREFETCH_WORDS: u64 = 512;
pub(super) const CONTROL_BYTES: usize = 256;
pub(super) const BYTES: usize = CONTROL_BYTES + CAPACITY * 4;

/// The 64-bit words before the records, by index. The writer's and the reader's lie on different cache lines.
#[derive(Clone, Copy)]
pub(super) enum Control {
    Thread = 0,
    /// The end of the published records.
    Head = 1,
    /// One more than the position of the call that the thread is inside, or zero.
    InFlight = 2,
    /// The end of the records that are in blocks, once the file has `TailBlocks` of those.
    Tail = 16,
    TailBlocks = 17,
    /// The same for the block that is being written.
    NextTail = 18,
    NextTailBlocks = 19,
}

pub(super) struct Ring {
    map: MmapRaw,
    /// Whether the writer may have taken a step that it has yet to publish.
    pub is_stepping: AtomicBool,
}

impl Ring {
    pub fn in_file(file: &File, offset: u64, thread: u32) -> io::Result<Self> {
        Ok(Self::new(MmapOptions::new().offset(offset).len(BYTES).map_raw(file)?, thread))
    }

    pub fn in_memory(thread: u32) -> io::Result<Self> {
        Ok(Self::new(MmapOptions::new().len(BYTES).map_anon()?.into(), thread))
    }

    fn new(map: MmapRaw, thread: u32) -> Self {
        let ring = Self { map, is_stepping: false.into() };
        ring.set(Control::Thread, thread.into());
        ring
    }

    #[inline(always)]
    fn control(&self, word: Control) -> &AtomicU64 {
        // SAFETY: the mapping starts with the aligned control words, which are only ever accessed atomically.
        unsafe { &*self.map.as_ptr().cast::<AtomicU64>().add(word as usize) }
    }

    #[inline(always)]
    pub fn get(&self, word: Control) -> u64 {
        self.control(word).load(Ordering::Acquire)
    }

    #[inline(always)]
    pub fn set(&self, word: Control, value: u64) {
        self.control(word).store(value, Ordering::Release);
    }

    #[inline(always)]
    pub fn place(&self, position: u64) -> *mut u32 {
        self.map.as_mut_ptr().wrapping_add(CONTROL_BYTES).cast::<u32>().wrapping_add(position as usize % CAPACITY)
    }

    /// Asks for the memory that the writer will soon need. The reader's core has it, and each store would wait for it.
    #[inline(always)]
    pub fn prefetch(&self, position: u64) {
        cpu::prefetch_for_writing(self.place(position + PREFETCH_WORDS));
    }

    /// The published records from `from` on, before and after the ring's end.
    pub fn published(&self, from: u64) -> [&[u32]; 2] {
        let [first, second] = spans(from, self.get(Control::Head));
        // SAFETY: the writer leaves published words alone until the reader, who holds these slices, moves the tail.
        unsafe { [first, second].map(|span| std::slice::from_raw_parts(self.place(span.start as u64), span.len())) }
    }

    /// Moves words that are not yet published further on, short of the ring's end. Only the ring's writer may call it.
    #[inline]
    pub fn shift(&self, position: u64, words: usize, by: usize) {
        assert!(position as usize % CAPACITY + words + by <= CAPACITY);
        // SAFETY: both ranges are inside the mapping, and the reader does not look past the head.
        unsafe { self.place(position).copy_to(self.place(position).add(by), words) };
    }

    /// Writes words that are not yet published and do not cross the ring's end. Only the ring's writer may call it.
    #[inline]
    pub fn write(&self, position: u64, bytes: &[u8]) {
        assert!(position as usize % CAPACITY + bytes.len().div_ceil(4) <= CAPACITY);
        // SAFETY: the range is inside the mapping, and the reader does not look past the head.
        unsafe { self.place(position).cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }
}

/// The indices of the words between two positions at most a ring apart.
pub(super) fn spans(from: u64, to: u64) -> [std::ops::Range<usize>; 2] {
    let (start, count) = (from as usize % CAPACITY, (to.saturating_sub(from) as usize).min(CAPACITY));
    let first = count.min(CAPACITY - start);
    [start..start + first, 0..count - first]
}

/// The largest file that this process may write.
pub(super) fn file_size_limit() -> u64 {
    let mut limit = libc::rlimit64 { rlim_cur: libc::RLIM64_INFINITY, rlim_max: 0 };
    // SAFETY: the pointer is to a live `rlimit64`.
    unsafe { libc::getrlimit64(libc::RLIMIT_FSIZE, &mut limit) };
    limit.rlim_cur
}
