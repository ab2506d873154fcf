//! The method that finds the program's writes, and which page tables are worth scanning.

use std::collections::{BTreeMap, BTreeSet};

use vkreplay_formats::pages;
use vkreplay_kernel::{self as kernel, Faults, Pagemap};

use crate::log::say;
use crate::memory::arena::{directory_span, table_span};
use crate::memory::method::Method;
use crate::memory::spans::{Span, Spans, cut, overlap};
use crate::settings::Tracking;

/// A page table is dropped when it has had no touch for this many scans, and for one more for each of its pages. By
/// then scanning it has cost about as much as dropping it and taking the faults again.
const QUIET_SCANS: u64 = 12;
/// The kernel takes a page that was just touched out of the page tables only after going through much else.
const SWAPPING: u64 = 4 << 20;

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
    tracking: Tracking,
    /// Chosen when memory is first mapped.
    method: Option<Method>,
    /// Outlasts the method, as trapped pages do.
    pub faults: Option<Faults>,
    pub scans: u64,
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
    pub fn new(tracking: Tracking) -> Self {
        Self { tracking, ..Self::default() }
    }

    pub fn method(&mut self) -> Method {
        *self.method.get_or_insert_with(|| {
            if self.tracking == Tracking::Compare {
                return Method::Compare;
            }
            self.free_swap = kernel::free_swap();
            match kernel::open_write_tracking() {
                Ok((faults, pagemap)) => {
                    self.faults = Some(faults);
                    Method::Protect(faults, pagemap)
                }
                Err(error) => fall_back(format_args!("userfaultfd of Linux 6.7 is not usable ({error})")),
            }
        })
    }

    /// The kernel has refused a scan, as it does once the program has closed our descriptors.
    pub fn fail(&mut self) {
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

    pub fn is_in_ring(&self, addresses: &Span) -> bool {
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
    pub fn take_quiet(&mut self) -> Option<Span> {
        let is_quiet = |(_, table): &(&usize, &Table)| self.scans - table.scan >= QUIET_SCANS + table.pages as u64;
        if let Some(start) = self.tables.iter().find(is_quiet).map(|(start, _)| *start) {
            self.tables.remove(&start);
            return Some(start..start + table_span());
        }
        let mut directories = self.directories.iter().map(|start| *start..start.saturating_add(directory_span()));
        let empty = directories.find(|addresses| self.tables.range(addresses.clone()).next().is_none())?;
        self.directories.remove(&empty.start);
        Some(empty)
    }

    /// Whether the kernel may have taken touched pages out of the page tables since the last scan.
    pub fn has_swapped(&mut self) -> bool {
        let free = kernel::free_swap();
        std::mem::replace(&mut self.free_swap, free).abs_diff(free) >= SWAPPING
    }
}
