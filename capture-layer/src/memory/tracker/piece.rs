//! How allocations and resources refer to shadows.

use crate::memory::spans::Span;

/// Names a shadow. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(in crate::memory) u64);

/// A part of an allocation or a resource, and the part of a shadow that it is.
#[derive(Clone, PartialEq, Eq)]
pub struct Piece {
    pub offset: u64,
    pub shadow: Key,
    pub span: Span,
}

impl Piece {
    /// What it has of `size` bytes from `offset` on, counted from there.
    pub fn part(&self, offset: u64, size: u64) -> Option<Self> {
        let start = offset.max(self.offset);
        let end = offset.saturating_add(size).min(self.offset.saturating_add(self.span.len() as u64));
        let at = |place: u64| self.span.start + (place - self.offset) as usize;
        (start < end).then(|| Self { offset: start - offset, shadow: self.shadow, span: at(start)..at(end) })
    }
}
