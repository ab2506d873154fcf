//! Memory for one decoded call, used again for the next.

const CHUNK_WORDS: usize = 8 << 10;

/// A bump allocator whose allocations stay in place until [`Arena::reset`].
#[derive(Default)]
pub struct Arena {
    current: Vec<u64>,
    full: Vec<Vec<u64>>,
    bytes: usize,
}

impl Arena {
    /// Ends every allocation, keeping the largest chunk unless it is huge.
    #[inline]
    pub fn reset(&mut self) {
        if self.bytes > CHUNK_WORDS * 8 / 2 {
            self.full.clear();
            self.current.clear();
            self.current.shrink_to(CHUNK_WORDS * 256);
        }
        self.current.clear();
        self.bytes = 0;
    }

    /// Bytes handed out since the last reset.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Zeroed memory, aligned to eight bytes and never null.
    #[inline(always)]
    pub fn zeroed(&mut self, bytes: usize) -> *mut u8 {
        let words = bytes.div_ceil(8);
        if self.current.capacity() - self.current.len() < words {
            self.grow(words);
        }
        let start = self.current.len();
        self.current.extend(std::iter::repeat_n(0, words));
        self.bytes += words * 8;
        self.current.as_mut_ptr().wrapping_add(start).cast()
    }

    #[cold]
    fn grow(&mut self, words: usize) {
        let larger = Vec::with_capacity(words.max(self.current.capacity() * 2).max(CHUNK_WORDS));
        self.full.push(std::mem::replace(&mut self.current, larger));
    }

    /// A copy of `items` that lasts until the next reset.
    pub fn copy<T: Copy>(&mut self, items: &[T]) -> *mut T {
        const { assert!(align_of::<T>() <= 8) };
        let copy = self.zeroed(size_of_val(items)).cast::<T>();
        // SAFETY: the allocation is fresh, aligned and as large as `items`.
        unsafe { copy.copy_from_nonoverlapping(items.as_ptr(), items.len()) };
        copy
    }
}
