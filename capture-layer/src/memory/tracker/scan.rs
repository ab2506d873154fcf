//! Finding the pages that the program has touched, at a cost that does not depend on how many it has.

use vkreplay_formats::pages;
use vkreplay_kernel::Pagemap;

use super::piece::Key;
use super::state::Tracker;
use super::streams::SHORTEST_RUN;
use crate::memory::arena::{directory_span, table_span};
use crate::memory::method::Method;
use crate::memory::shadow::Publish;
use crate::memory::spans::{Span, Spans, cut, pages_around};

/// Trapped shadows go back to digests when they have this much reference between them.
const MOST_SPARE_BYTES: usize = 64 << 20;

impl Tracker {
    /// Withdraws the long runs of written pages, which are streams or uploads and unlikely to be touched again soon.
    /// They are not protected first, as they would then fault in a window too. Gives where the other written pages are.
    fn withdraw_long_runs(&mut self, addresses: Span, pagemap: Pagemap, touched: &mut Vec<Span>) -> Option<Vec<Span>> {
        let (mut runs, mut rest) = (Vec::new(), Vec::<Span>::new());
        pagemap.written(addresses, |pages| runs.push(pages)).then_some(())?;
        for pages in runs {
            let is_long = pages.len() >= SHORTEST_RUN * pages::size()
                && !self.scanner.is_in_ring(&pages)
                && self.can_remap(&pages);
            if self.arena.slot(&pages).is_some_and(|slot| is_long && slot.withdraw(self.scanner.method())) {
                self.doubt(&pages);
                // The tables in between have gone with their pages.
                for part in cut(pages.clone(), directory_span()) {
                    [part.start, part.end - 1].into_iter().for_each(|end| self.scanner.note_tables(&(end..end + 1), 0));
                }
                touched.push(pages);
            } else if let Some(last) = rest.last_mut().filter(|last| pages.start - last.end < table_span()) {
                last.end = pages.end;
            } else {
                rest.push(pages);
            }
        }
        Some(rest)
    }

    /// Asks the kernel about some of the arena's addresses, in which no window is open, and adds those that were touched.
    fn scan(&mut self, addresses: Span, method: Method, touched: &mut Vec<Span>) {
        let (mut found, mut can_tell) = (Vec::new(), true);
        for part in Vec::from_iter(self.trapped.gaps(addresses.clone())) {
            let parts = match method {
                Method::Protect(_, pagemap) => self.withdraw_long_runs(part, pagemap, touched),
                _ => Some(vec![part]),
            };
            can_tell &=
                parts.is_some_and(|it| it.into_iter().all(|part| method.take_touched(part, |it| found.push(it))));
        }
        let are_present = matches!(method, Method::Protect(..));
        for pages in &found {
            self.scanner.note_tables(pages, if are_present { pages.len() / pages::size() } else { 0 });
            self.each_view(pages, |contents, pages| contents.report(pages, are_present));
        }
        touched.append(&mut found);
        if !can_tell {
            self.doubt(&addresses);
        }
        if !can_tell && !matches!(method, Method::Compare) {
            self.scanner.fail();
            self.doubt_all();
        }
    }

    fn doubt_all(&mut self) {
        Vec::from_iter(self.arena.used.iter()).iter().for_each(|used| self.doubt(used));
    }

    fn drop_quiet_tables(&mut self, method: Method) {
        let quiet = self.scanner.take_quiet().filter(|addresses| self.can_remap(addresses));
        if let Some((slot, pagemap)) = quiet.and_then(|addresses| self.arena.slot(&addresses)).zip(method.pagemap()) {
            slot.drop_tables(method, pagemap).iter().for_each(|pages| self.doubt(pages));
        }
    }

    /// Finds the touched pages of a shadow that is not in a scanned part of the arena.
    fn poll(&mut self, key: Key, span: &Span, method: Method) {
        let Some(shadow) = self.shadows.get_mut(&key) else { return };
        for part in Vec::from_iter(shadow.mapped.within(span.clone())) {
            if shadow.is_trapped() {
                shadow.poll_resident(&part, method);
            } else if !shadow.poll_import(&part, method, true) {
                shadow.contents.iter_mut().for_each(|contents| contents.doubt(pages_around(&part)));
            }
        }
        self.due.insert(key);
    }

    /// Brings all that the program has written to the driver and into the trace.
    pub fn push_all(&mut self, publish: Publish<'_>) {
        if self.views.is_empty() {
            return;
        }
        self.scanner.scans += 1;
        if self.scanner.has_swapped() {
            self.doubt_all();
        }
        let closed = self.close_windows(&(0..usize::MAX));
        let mut touched = Vec::new();
        // All the scans come first: each flushes the TLB of every core that runs this process, and publishing wakes one.
        for used in Vec::from_iter(self.arena.used.iter()) {
            let method = self.scanner.method();
            self.scan(used, method, &mut touched);
        }
        let method = self.scanner.method();
        let polled = Vec::from_iter(self.polled.iter().copied());
        polled.iter().for_each(|key| self.poll(*key, &(0..usize::MAX), method));
        self.drop_quiet_tables(method);
        let spare = |key: &Key| self.shadows.get(key).map_or(0, |shadow| shadow.spare_bytes());
        let has_too_much_spare = !self.trapped.is_empty() && polled.iter().map(spare).sum::<usize>() > MOST_SPARE_BYTES;
        let mut changed = Vec::new();
        for key in std::mem::take(&mut self.due) {
            let Some(shadow) = self.shadows.get_mut(&key) else { continue };
            let sheds = has_too_much_spare && shadow.is_trapped();
            if sheds {
                shadow.evict(&(0..shadow.driver.size), method);
            }
            let runs = shadow.push(&mut self.scratch, publish);
            changed.extend(shadow.contents.iter().flat_map(|contents| runs.iter().map(|run| contents.addresses(run))));
            if sheds {
                shadow.drop_reference();
            }
        }
        if method.pagemap().is_some() {
            self.open_windows(changed.into_iter().collect(), touched, closed);
        }
    }

    /// Pushes at least what the program has written to `span` of one shadow.
    pub fn push_part(&mut self, key: Key, span: Span, publish: Publish<'_>) {
        let Some(shadow) = self.shadows.get(&key) else { return };
        let Some(contents) = &shadow.contents else { return };
        let method = self.scanner.method();
        if self.polled.contains(&key) {
            self.poll(key, &span, method);
        } else {
            let mapped = shadow.mapped.within(span).map(|part| contents.addresses(&pages_around(&part)));
            for addresses in Spans::from_iter(mapped).iter() {
                self.close_windows(&addresses);
                self.scan(addresses, method, &mut Vec::new());
            }
        }
        if let Some(shadow) = self.shadows.get_mut(&key) {
            shadow.push(&mut self.scratch, publish);
        }
    }
}
