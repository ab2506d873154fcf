//! Finding the pages that the program has touched, at a cost that does not depend on how many it has.

use std::collections::{BTreeMap, BTreeSet};

use vkreplay_formats::pages;

use super::streams::SHORTEST_RUN;
use super::{Key, Tracker};
use crate::capture::{Capture, say};
use crate::memory::arena::{directory_span, table_span};
use crate::memory::kernel::{self, Faults, Method, Pagemap, pages_around};
use crate::memory::shadow::{Contents, Publish};
use crate::memory::spans::{Span, Spans, cut, overlap};
use crate::settings::Tracking;

/// A page table is dropped when it has had no touch for this many scans, and for one more for each of its pages. By
/// then scanning it has cost about as much as dropping it and taking the faults again.
const QUIET_SCANS: u64 = 12;
/// The kernel takes a page that was just touched out of the page tables only after going through much else.
const SWAPPING: u64 = 4 << 20;
/// Trapped shadows go back to digests when they have this much reference between them.
const MOST_SPARE_BYTES: usize = 64 << 20;

/// A page table that was touched lately.
#[derive(Default)]
struct Table {
    scan: u64,
    pages: usize,
    /// The long runs that were written in it.
    streamed: Spans,
    /// Some were written twice: it holds a small ring, whose pages had best stay where they are.
    is_ring: bool,
}

#[derive(Default)]
pub struct Scanner {
    /// Chosen when memory is first mapped.
    method: Option<Method>,
    /// Outlasts the method, as trapped pages do.
    pub faults: Option<Faults>,
    scans: u64,
    /// By their first addresses.
    tables: BTreeMap<usize, Table>,
    /// The tables of tables that may exist.
    directories: BTreeSet<usize>,
    free_swap: u64,
    has_failed: bool,
}

fn fall_back(cause: impl std::fmt::Display) -> Method {
    let (method, way) = match Pagemap::open() {
        Ok(pagemap) => (Method::Presence(pagemap), "through the page map, which is a little slower"),
        Err(_) => (Method::Compare, "by comparing all that is mapped, which is slow"),
    };
    say(format_args!("{cause}, so writes to mapped memory are found {way}"));
    method
}

impl Scanner {
    pub fn method(&mut self, capture: &Capture) -> Method {
        *self.method.get_or_insert_with(|| {
            if capture.settings.tracking == Tracking::Compare {
                return Method::Compare;
            }
            self.free_swap = kernel::free_swap();
            match Faults::open().and_then(|faults| Ok((faults, Pagemap::open()?))) {
                Ok((faults, pagemap)) => {
                    self.faults = Some(faults);
                    Method::Protect(faults, pagemap)
                }
                Err(error) => fall_back(format_args!("userfaultfd of Linux 6.7 is not usable ({error})")),
            }
        })
    }

    /// For what is mapped already.
    pub fn chosen(&self) -> Method {
        self.method.unwrap_or(Method::Compare)
    }

    /// The kernel has refused a scan, as it does once the program has closed our descriptors.
    fn fail(&mut self) {
        if std::mem::replace(&mut self.has_failed, true) {
            say("the page map cannot be read, so writes to mapped memory are found by comparing all that is mapped");
            self.method = Some(Method::Compare);
        } else {
            self.method = Some(fall_back("the program has closed the layer's descriptors"));
        }
    }

    /// These addresses have page tables now, in which up to `pages` pages each have been put.
    pub fn note_tables(&mut self, addresses: &Span, pages: usize) {
        for part in cut(addresses.clone(), table_span()) {
            let table = self.tables.entry(part.start / table_span() * table_span()).or_default();
            (table.scan, table.pages) = (self.scans, (table.pages + pages).min(table_span() / pages::size()));
            self.directories.insert(part.start / directory_span() * directory_span());
        }
    }

    fn is_in_ring(&self, addresses: &Span) -> bool {
        self.tables.range(addresses.start / table_span() * table_span()..addresses.end).any(|(_, table)| table.is_ring)
    }

    /// Takes note of a long run of writes. False if the program keeps coming back to these addresses.
    pub fn is_stream(&mut self, run: &Span) -> bool {
        for (start, table) in self.tables.range_mut(run.start / table_span() * table_span()..run.end) {
            let part = overlap(run, &(*start..start + table_span()));
            table.is_ring |=
                2 * table.streamed.within(part.clone()).map(|again| again.len()).sum::<usize>() > run.len();
            table.streamed.add(part);
        }
        !self.is_in_ring(run)
    }

    /// Addresses whose tables are no longer worth scanning. One at a time, so that no submission pays for many.
    fn take_quiet(&mut self) -> Option<Span> {
        let is_quiet = |(_, table): &(&usize, &Table)| self.scans - table.scan >= QUIET_SCANS + table.pages as u64;
        if let Some(start) = self.tables.iter().find(is_quiet).map(|(start, _)| *start) {
            self.tables.remove(&start);
            return Some(start..start + table_span());
        }
        let mut directories = self.directories.iter().map(|start| *start..start + directory_span());
        let empty = directories.find(|addresses| self.tables.range(addresses.clone()).next().is_none())?;
        self.directories.remove(&empty.start);
        Some(empty)
    }

    /// Whether the kernel may have taken touched pages out of the page tables since the last scan.
    fn has_swapped(&mut self) -> bool {
        let free = kernel::free_swap();
        std::mem::replace(&mut self.free_swap, free).abs_diff(free) >= SWAPPING
    }
}

impl Tracker {
    fn each_view(&mut self, addresses: &Span, step: impl Fn(&mut Contents, Span)) {
        for (key, part) in self.views_in(addresses) {
            let Some(contents) = self.contents(key) else { continue };
            step(contents, contents.offsets(&part));
            self.due.insert(key);
        }
    }

    /// These pages may have changed.
    pub(super) fn doubt(&mut self, addresses: &Span) {
        self.each_view(addresses, Contents::doubt);
    }

    /// Whether nothing depends on the page table entries of these addresses.
    pub(super) fn can_remap(&self, addresses: &Span) -> bool {
        self.views_in(addresses).iter().all(|(key, part)| {
            let contents = self.shadows.get(key).and_then(|shadow| shadow.contents.as_ref());
            contents.is_none_or(|contents| contents.can_remap(&contents.offsets(part)))
        })
    }

    /// Withdraws the long runs of written pages, which are streams or uploads and unlikely to be touched again soon.
    /// They are not protected first, as they would then fault in a window too. Gives where the other written pages are.
    fn withdraw_long_runs(&mut self, addresses: Span, pagemap: Pagemap, touched: &mut Vec<Span>) -> Option<Vec<Span>> {
        let (mut runs, mut rest) = (Vec::new(), Vec::<Span>::new());
        pagemap.written(addresses, |pages| runs.push(pages)).then_some(())?;
        for pages in runs {
            let is_long = pages.len() >= SHORTEST_RUN * pages::size()
                && !self.scanner.is_in_ring(&pages)
                && self.can_remap(&pages);
            if self.arena.slot(&pages).is_some_and(|slot| is_long && slot.withdraw(self.scanner.chosen())) {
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
    pub fn push_all(&mut self, capture: &Capture, publish: Publish<'_>) {
        if self.views.is_empty() {
            return;
        }
        self.scanner.scans += 1;
        if self.scanner.has_swapped() {
            self.doubt_all();
        }
        let method = self.scanner.method(capture);
        let closed = self.close_windows(&(0..usize::MAX), method);
        let mut touched = Vec::new();
        // All the scans come first: each flushes the TLB of every core that runs this process, and publishing wakes one.
        for used in Vec::from_iter(self.arena.used.iter()) {
            let method = self.scanner.method(capture);
            self.scan(used, method, &mut touched);
        }
        let method = self.scanner.method(capture);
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
    pub fn push_part(&mut self, capture: &Capture, key: Key, span: Span, publish: Publish<'_>) {
        let Some(shadow) = self.shadows.get(&key) else { return };
        let Some(contents) = &shadow.contents else { return };
        let method = self.scanner.method(capture);
        if self.polled.contains(&key) {
            self.poll(key, &span, method);
        } else {
            let mapped = shadow.mapped.within(span).map(|part| contents.addresses(&pages_around(&part)));
            for addresses in Spans::from_iter(mapped).iter() {
                self.close_windows(&addresses, method);
                self.scan(addresses, method, &mut Vec::new());
            }
        }
        if let Some(shadow) = self.shadows.get_mut(&key) {
            shadow.push(&mut self.scratch, publish);
        }
    }
}
