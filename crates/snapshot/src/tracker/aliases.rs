//! Allocations that are the same bytes.

use std::ops::Range;

use vkreplay_formats::MemoryAlias;

use super::Tracker;
use super::objects::{Key, Object};
use super::state::{Memory, State};

/// Bytes of an allocation that another has too. That one may be gone.
#[derive(Clone, Copy)]
pub struct Alias {
    pub offset: u64,
    pub other: Key,
    pub other_offset: u64,
    pub size: u64,
}

impl Alias {
    /// Where the shared part of a range is in the other allocation.
    pub(super) fn across(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(self.offset).min(self.size));
        (start < end).then(|| self.other_offset.saturating_add(start)..self.other_offset.saturating_add(end))
    }
}

impl Tracker {
    pub(super) fn memory_mut(&mut self, key: Key) -> Option<&mut Memory> {
        let Object { state: State::Memory(memory), .. } = self.objects.get_mut(key)? else { return None };
        Some(memory)
    }

    /// Each of the two counts the shared bytes as used, and so stores them: either may outlive the other.
    pub(super) fn note_alias(&mut self, MemoryAlias { memory, offset, other, other_offset, size }: MemoryAlias) {
        let Some((memory, other)) = self.objects.key(memory).zip(self.objects.key(other)) else { return };
        let back = Alias { offset: other_offset, other: memory, other_offset: offset, size };
        for (key, alias) in [(memory, Alias { offset, other, other_offset, size }), (other, back)] {
            let mut aliases = self.memory_mut(key).map(|it| std::mem::take(&mut it.aliases)).unwrap_or_default();
            aliases.retain(|earlier| self.objects.is_alive(earlier.other));
            aliases.push(alias);
            if let Some(allocation) = self.memory_mut(key) {
                allocation.aliases = aliases;
                allocation.mark_used(alias.offset, size);
            }
        }
    }
}
