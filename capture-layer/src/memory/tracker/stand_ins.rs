//! The pages that the driver imports in place of the program's.

use crate::memory::arena::Pages;
use crate::memory::spans::{Span, moved, overlap};

/// No driver asks for more of an imported pointer.
const ALIGNMENT: usize = 64 << 10;
/// How far to either side of an import the addresses for later stand-ins are set aside, if there are that many.
const MARGIN: usize = 1 << (usize::BITS / 4 + 17);

/// Addresses of the program's, each with the pages that stand for them. They are kept for good; their contents are not.
#[derive(Default)]
pub struct StandIns(Vec<(Span, Pages)>);

impl StandIns {
    pub fn find(&self, addresses: &Span) -> Option<(&Pages, Span)> {
        let (covered, pages) = self.0.iter().find(|(covered, _)| overlap(covered, addresses) == *addresses)?;
        Some((pages, moved(addresses, covered.start, 0)))
    }

    pub fn open(&mut self, addresses: &Span) -> Option<usize> {
        if self.find(addresses).is_none() {
            let reserve = |margin: usize| {
                let start = addresses.start.saturating_sub(margin) / ALIGNMENT * ALIGNMENT;
                let covered = start..addresses.end.checked_add(margin)?;
                Pages::reserve(covered.len(), ALIGNMENT).map(|pages| (covered, pages))
            };
            self.0.push([MARGIN, MARGIN >> 8, 0].into_iter().find_map(reserve)?);
        }
        let (pages, span) = self.find(addresses)?;
        pages.open(&span).then_some(pages.start + span.start)
    }
}
