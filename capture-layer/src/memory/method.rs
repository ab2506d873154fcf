//! The ways to find which pages the program has touched.

use vkreplay_kernel::{Faults, Pagemap};

use super::spans::Span;

/// How the program's writes are found.
#[derive(Clone, Copy)]
pub enum Method {
    Protect(Faults, Pagemap),
    Presence(Pagemap),
    /// All that is mapped is looked at.
    Compare,
}

impl Method {
    pub fn faults(self) -> Option<Faults> {
        if let Self::Protect(faults, _) = self { Some(faults) } else { None }
    }

    pub fn pagemap(self) -> Option<Pagemap> {
        match self {
            Self::Protect(_, pagemap) | Self::Presence(pagemap) => Some(pagemap),
            Self::Compare => None,
        }
    }

    /// Hands on the pages of the arena that were touched. False if it cannot tell.
    pub fn take_touched(self, pages: Span, touched: impl FnMut(Span)) -> bool {
        match self {
            Self::Protect(_, pagemap) => pagemap.take_written(pages, touched),
            // SAFETY: the arena is shared memory.
            Self::Presence(pagemap) => unsafe { pagemap.take_present(pages, touched) },
            Self::Compare => false,
        }
    }
}
