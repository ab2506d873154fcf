//! Spares a descriptor that is written again the lock of the resources.

use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::xxh3_64_with_seed;

const REMEMBERED: usize = 4096;

/// Hashes of the latest marks. Games write the same descriptors again in each frame, and then take no lock.
pub struct RecentMarks {
    hashes: Box<[AtomicU64]>,
    generation: AtomicU64,
}

impl Default for RecentMarks {
    fn default() -> Self {
        Self { hashes: (0..REMEMBERED).map(|_| AtomicU64::new(0)).collect(), generation: AtomicU64::new(0) }
    }
}

impl RecentMarks {
    #[inline]
    pub fn once(&self, mark: [u64; 4], make: impl FnOnce()) {
        let hash = xxh3_64_with_seed(bytemuck::bytes_of(&mark), self.generation.load(Ordering::Acquire));
        let known = &self.hashes[hash as usize % REMEMBERED];
        if known.load(Ordering::Acquire) != hash {
            make();
            known.store(hash, Ordering::Release);
        }
    }

    /// An id or an address now stands for another buffer.
    pub fn forget(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }
}
