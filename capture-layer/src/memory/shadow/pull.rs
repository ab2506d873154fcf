//! Bringing the device's writes to the program.
//!
//! The driver's side is copied between [`Shadow::begin_pull`] and [`Shadow::end_pull`] with no lock that a submission
//! needs, because that can be slow.

use vkreplay_formats::pages;

use super::state::{Backing, Shadow};
use crate::memory::compare::{Grain, differences, merge, replace};
use crate::memory::mapping::Reach;
use crate::memory::method::Method;
use crate::memory::spans::{Span, Spans, cut, pages_around};

impl Shadow {
    /// Gives the bytes to copy `span` from; `None` if the program cannot reach it any more.
    pub fn begin_pull(&mut self, span: &Span) -> Option<Reach> {
        let reach = self.mapped.covers(span).then(|| self.driver.reach())??;
        self.results.stale.remove(span);
        (self.results.reading, self.overtaken) = (span.clone().into(), Spans::default());
        self.driver.invalidate(span);
        Some(reach)
    }

    /// `copy` has the driver's bytes, from the multiple of 8 at or before `span`. A byte that the program has changed
    /// too stays the program's. Gives whether the trace has overwritten one of these results.
    pub fn end_pull(&mut self, span: &Span, copy: &[u64], method: Method) -> Result<bool, String> {
        self.results.reading = Spans::default();
        if !self.mapped.covers(span) {
            self.results.stale.add(span.clone());
            return Ok(false);
        }
        assert!(size_of_val(copy) >= span.end - span.start / 8 * 8);
        self.make_exact(span)?;
        self.poll_import(span, method, true);
        let Some(contents) = &mut self.contents else { return Ok(false) };
        let Some(reference) = contents.reference.as_ref().map(|pages| pages.start as *mut u8) else { return Ok(false) };
        let (device, mut was_overwritten) = (copy.as_ptr().cast::<u8>().wrapping_sub(span.start / 8 * 8), false);
        for guess in self.results.guessed(span.clone()).flat_map(|guess| self.overtaken.gaps(guess)) {
            // The next push then records the result, which mends the replay from there on.
            let mend = |run: Span| {
                was_overwritten = true;
                contents.written.add(pages_around(&run));
                contents.doubt(pages_around(&run));
            };
            // SAFETY: the guess is inside the copy and the reference.
            unsafe { differences(device, reference, guess, Grain::Loose, mend) };
        }
        for part in self.overtaken.gaps(span.clone()).flat_map(|part| cut(part, pages::size())) {
            let take = if self.results.is_replaced(&part) { replace } else { merge };
            // SAFETY: the three are aligned to 8 bytes; the copy is whole words, and the others whole pages.
            if unsafe { take(device, reference, contents.own as *mut u8, part.clone()) } {
                self.results.note_change(part);
            }
        }
        self.poll_import(span, method, false);
        self.protect_results(span.clone(), method);
        Ok(was_overwritten)
    }

    /// Asks the kernel about imported or private pages. The layer has no other way to them than the program's, so what it finds
    /// after a pull may be its own writes. False if the kernel cannot tell.
    pub fn poll_import(&mut self, span: &Span, method: Method, are_programs: bool) -> bool {
        let (Some(contents), Method::Protect(_, pagemap)) = (&mut self.contents, method) else { return false };
        let (Backing::Imported { is_watched: true, .. } | Backing::Private { is_watched: true, .. }) = contents.backing
        else {
            return false;
        };
        pagemap.take_unprotected(contents.addresses(&pages_around(span)), |addresses| {
            let pages = contents.offsets(&addresses);
            if are_programs { contents.report(pages, false) } else { contents.doubt(pages) }
        })
    }

    /// From now on the kernel tells when the program writes to a page of results, even if it changes nothing.
    pub(super) fn protect_results(&mut self, span: Span, method: Method) {
        let (Some(contents), Some(faults)) = (&mut self.contents, method.faults()) else { return };
        if !matches!(contents.backing, Backing::Arena(_)) || contents.resident.is_some() {
            return;
        }
        let results: Spans = self.results.within(span).map(|results| pages_around(&results)).collect();
        for pages in Vec::from_iter(results.iter().flat_map(|pages| contents.protected.gaps(pages))) {
            if faults.protect(&contents.addresses(&pages)) {
                contents.protected.add(pages.clone());
            }
            // That has wiped out the note of an earlier write.
            contents.doubt(pages);
        }
    }
}
