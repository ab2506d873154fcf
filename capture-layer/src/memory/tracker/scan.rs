//! Finding the pages that the program has touched, at a cost that does not depend on how many it has.

use std::collections::BTreeMap;

use super::{Key, Tracker};
use crate::capture::{Capture, say};
use crate::memory::arena::table_span;
use crate::memory::kernel::{self, Faults, Method, Pagemap, pages_around};
use crate::memory::shadow::Publish;
use crate::memory::spans::{Span, Spans, cut};
use crate::settings::Tracking;

/// A page table that has had no touch for this many scans is dropped. By then scanning it has cost about as much as
/// that does.
const QUIET_SCANS: u64 = 96;
/// The kernel takes a page that was just touched out of the page tables only after going through much else.
const SWAPPING: u64 = 4 << 20;
/// Trapped shadows go back to digests when they have this much reference between them.
const MOST_SPARE_BYTES: usize = 64 << 20;

/// A page table's worth of addresses that was touched lately.
struct Recent {
    scan: u64,
    has_table: bool,
}

#[derive(Default)]
pub struct Scanner {
    /// Chosen when memory is first mapped.
    method: Option<Method>,
    /// Outlasts the method, as trapped pages do.
    pub faults: Option<Faults>,
    scans: u64,
    recent: BTreeMap<usize, Recent>,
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

    /// The kernel has refused a scan, as it does once the program has closed our descriptors.
    fn fail(&mut self) {
        if std::mem::replace(&mut self.has_failed, true) {
            say("the page map cannot be read, so writes to mapped memory are found by comparing all that is mapped");
            self.method = Some(Method::Compare);
        } else {
            self.method = Some(fall_back("the program has closed the layer's descriptors"));
        }
    }

    /// Whether the kernel may have taken touched pages out of the page tables since the last scan.
    fn has_swapped(&mut self) -> bool {
        let free = kernel::free_swap();
        std::mem::replace(&mut self.free_swap, free).abs_diff(free) >= SWAPPING
    }
}

impl Tracker {
    /// Notes touched pages in the shadows that they are part of.
    fn report(&mut self, addresses: &Span, are_present: Option<bool>) {
        for (key, part) in self.views_in(addresses) {
            let Some(contents) = self.contents(key) else { continue };
            let pages = contents.offsets(&part);
            match are_present {
                Some(are_present) => contents.report(pages, are_present),
                None => contents.doubt(pages),
            }
            self.due.insert(key);
        }
    }

    /// Drops the page table of these addresses, if nothing depends on it. They must then be compared as a whole, since
    /// a touch just before that leaves no trace.
    fn drop_table(&mut self, addresses: &Span, method: Method) -> bool {
        let can_remap = |(key, part): &(Key, Span)| {
            let contents = self.shadows.get(key).and_then(|shadow| shadow.contents.as_ref());
            contents.is_none_or(|contents| contents.can_remap(&contents.offsets(part)))
        };
        let mapping = self.arena.mapping(addresses).filter(|_| self.views_in(addresses).iter().all(can_remap));
        let is_dropped = mapping.is_some_and(|mapping| mapping.part(addresses.clone()).map_view(method));
        if is_dropped {
            self.report(addresses, None);
        }
        is_dropped
    }

    /// Asks the kernel about some of the arena's addresses.
    fn scan(&mut self, addresses: Span, method: Method) {
        let (mut touched, mut can_tell) = (Vec::new(), true);
        for part in self.trapped.gaps(addresses.clone()) {
            can_tell &= method.take_touched(part, |pages| touched.push(pages));
        }
        for pages in touched.into_iter().flat_map(|pages| cut(pages, table_span())) {
            let (table, scan) = (pages.start / table_span() * table_span(), self.scanner.scans);
            // What was filled in one go, as by an upload, is unlikely to be touched again soon.
            let is_upload = pages.len() == table_span() && !self.scanner.recent.contains_key(&table);
            let has_table = !(is_upload && self.drop_table(&pages, method));
            self.scanner.recent.insert(table, Recent { scan, has_table });
            if has_table {
                self.report(&pages, Some(matches!(method, Method::Protect(..))));
            }
        }
        if !can_tell {
            self.report(&addresses, None);
        }
        if !can_tell && !matches!(method, Method::Compare) {
            self.scanner.fail();
            self.doubt_all();
        }
    }

    fn doubt_all(&mut self) {
        Vec::from_iter(self.arena.used.iter()).iter().for_each(|used| self.report(used, None));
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
        // All the scans come first: each flushes the TLB of every core that runs this process, and publishing wakes one.
        for used in Vec::from_iter(self.arena.used.iter()) {
            let method = self.scanner.method(capture);
            self.scan(used, method);
        }
        let method = self.scanner.method(capture);
        let polled = Vec::from_iter(self.polled.iter().copied());
        polled.iter().for_each(|key| self.poll(*key, &(0..usize::MAX), method));
        self.drop_a_quiet_table(method);
        let spare = |key: &Key| self.shadows.get(key).map_or(0, |shadow| shadow.spare_bytes());
        let has_too_much_spare = !self.trapped.is_empty() && polled.iter().map(spare).sum::<usize>() > MOST_SPARE_BYTES;
        for key in std::mem::take(&mut self.due) {
            let Some(shadow) = self.shadows.get_mut(&key) else { continue };
            let sheds = has_too_much_spare && shadow.is_trapped();
            if sheds {
                shadow.evict(&(0..shadow.driver.size), method);
            }
            shadow.push(&mut self.scratch, publish);
            if sheds {
                shadow.drop_reference();
            }
        }
    }

    /// One at a time, so that no submission pays for many.
    fn drop_a_quiet_table(&mut self, method: Method) {
        let (scans, mut quiet) = (self.scanner.scans, None);
        self.scanner.recent.retain(|table, recent| {
            scans - recent.scan < QUIET_SCANS || recent.has_table && *quiet.get_or_insert(*table) != *table
        });
        quiet.map(|table| self.drop_table(&(table..table + table_span()), method));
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
            Spans::from_iter(mapped).iter().for_each(|addresses| self.scan(addresses, method));
        }
        if let Some(shadow) = self.shadows.get_mut(&key) {
            shadow.push(&mut self.scratch, publish);
        }
    }
}
