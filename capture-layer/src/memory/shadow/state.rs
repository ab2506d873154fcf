//! What a shadow consists of, and the steps that all its uses share.

use std::sync::{Arc, Mutex};

use vkreplay_formats::{Id, pages};

use crate::memory::arena::{Pages, Slot};
use crate::memory::digests::Digests;
use crate::memory::mapping::Mapping;
use crate::memory::results::Results;
use crate::memory::spans::{Cover, Span, Spans, cut, moved, pages_around};

/// An allocation of the program's that some of the bytes are part of. Imports can give them several.
pub struct Holder {
    pub id: Id,
    pub span: Span,
    /// Where `span` starts in that allocation.
    pub offset: usize,
}

/// How a resource uses its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// A buffer or a linear image: its bytes mean something to the host.
    Plain,
    /// An image in the driver's own layout.
    Opaque,
    /// An acceleration structure, inside a buffer.
    Structure,
}

/// Where the program's bytes are.
pub enum Backing {
    Arena(Slot),
    /// Where the kernel is not asked, or the arena has no room.
    Private {
        pages: Pages,
        is_watched: bool,
    },
    /// The program's own memory, at this address.
    Imported {
        start: usize,
        is_watched: bool,
    },
}

/// The program's side, from the first time that it is mapped.
pub struct Contents {
    pub backing: Backing,
    /// The address that the program has for offset zero.
    pub program: usize,
    /// The layer's address for the same.
    pub(super) own: usize,
    pub(super) digests: Digests,
    pub(super) reference: Option<Pages>,
    /// The pages that have a reference. Their digests are out of date.
    pub(super) exact: Spans,
    /// The pages for which the kernel tells a write from a read.
    pub(super) protected: Spans,
    /// Pages that the kernel has just reported, and that are still in the program's page tables.
    pub(super) reported: Vec<Span>,
    /// Other pages that may have changed since the last push.
    pub(super) unverified: Spans,
    /// Those of both kinds that were certainly written.
    pub(super) written: Spans,
    /// The pages that the program can use without a fault, once the others are [trapped](super::trapped).
    pub(super) resident: Option<Spans>,
}

pub struct Shadow {
    pub driver: Mapping,
    /// The number of the device that it was made on.
    pub device: u32,
    pub holders: Vec<Holder>,
    pub contents: Option<Contents>,
    /// What the program can reach.
    pub mapped: Spans,
    pub results: Results,
    /// Where the driver still has whatever it started with, and the program and the trace have zeros.
    pub(super) blank: Spans,
    /// Resources of plain use.
    pub(super) plain: Cover,
    /// Where those are opaque images too.
    pub aliased: Spans,
    /// Where opaque images were.
    pub(super) image_remains: Spans,
    /// What was pushed while `results.reading` was being read.
    pub(super) overtaken: Spans,
    /// Held while the driver's side is read, which is done with no other lock.
    pub reader: Arc<Mutex<()>>,
}

/// # Safety
/// The addresses must be readable, and nothing that the slice is handed to may rely on their staying the same.
pub(super) unsafe fn bytes_at<'a>(base: usize, span: &Span) -> &'a mut [u8] {
    // SAFETY: the span is in the layer's own pages, which only the holder of the tracker's lock uses.
    unsafe { std::slice::from_raw_parts_mut((base + span.start) as *mut u8, span.len()) }
}

/// Copies the program's bytes, which its threads may be writing to.
///
/// # Safety
/// `to.len()` bytes must be readable at `address`.
pub(super) unsafe fn copy_from(address: usize, to: &mut [u8]) {
    // SAFETY: the source is readable, and is never the layer's own buffer.
    unsafe { to.as_mut_ptr().copy_from_nonoverlapping(address as *const u8, to.len()) };
}

impl Contents {
    pub fn new(backing: Backing, size: usize) -> Self {
        let (program, own) = match &backing {
            Backing::Arena(slot) => (slot.view.start, slot.alias),
            Backing::Private { pages, .. } => (pages.start, pages.start),
            Backing::Imported { start, .. } => (*start, *start),
        };
        let pages = pages_around(&(0..size));
        let [exact, mut protected, mut unverified, written] = <[Spans; 4]>::default();
        unverified.extend(matches!(backing, Backing::Imported { .. }).then(|| pages.clone()));
        if let Backing::Imported { is_watched, .. } | Backing::Private { is_watched, .. } = backing {
            protected.extend(is_watched.then(|| pages.clone()));
        }
        let (digests, reference, reported, resident) = (Digests::new(pages.end), None, Vec::new(), None);
        Self { backing, program, own, digests, reference, exact, protected, reported, unverified, written, resident }
    }

    /// Whether the program has it at an address of its own choice.
    pub fn is_placed(&self) -> bool {
        matches!(&self.backing, Backing::Arena(slot) if slot.view.start != self.program)
    }

    pub fn addresses(&self, span: &Span) -> Span {
        moved(span, 0, self.program)
    }

    pub fn offsets(&self, addresses: &Span) -> Span {
        moved(addresses, self.program, 0)
    }

    /// The kernel says that these pages were touched.
    pub fn report(&mut self, pages: Span, are_present: bool) {
        self.written.extend(self.protected.within(pages.clone()));
        if are_present { self.reported.push(pages) } else { self.doubt(pages) }
    }

    /// These pages may have changed.
    pub fn doubt(&mut self, pages: Span) {
        self.unverified.add(pages);
    }

    /// Whether new page tables for these pages would lose nothing but the note of which were touched.
    pub fn can_remap(&self, pages: &Span) -> bool {
        !self.protected.meets(pages) && self.resident.is_none()
    }

    /// Gives the program another address for the same bytes.
    pub fn move_to(&mut self, program: usize) {
        if std::mem::replace(&mut self.program, program) != program {
            self.protected = Spans::default();
        }
    }
}

impl Shadow {
    pub fn new(driver: Mapping, device: u32, is_zeroed: bool) -> Self {
        Self {
            blank: Spans::from(0..if is_zeroed { 0 } else { driver.size }),
            driver,
            device,
            holders: Vec::new(),
            contents: None,
            mapped: Spans::default(),
            results: Results::default(),
            plain: Cover::default(),
            aliased: Spans::default(),
            image_remains: Spans::default(),
            overtaken: Spans::default(),
            reader: Arc::default(),
        }
    }

    /// The part from `offset` on that has at most `size` bytes.
    pub fn span(&self, offset: u64, size: u64) -> Span {
        let clamp = |at: u64| at.min(self.driver.size as u64) as usize;
        clamp(offset)..clamp(offset.saturating_add(size))
    }

    pub fn is_trapped(&self) -> bool {
        self.contents.as_ref().is_some_and(|contents| contents.resident.is_some())
    }

    pub fn mapped_pages(&self) -> Spans {
        self.mapped.iter().map(|span| pages_around(&span)).collect()
    }

    /// Zeroes what is blank in `span` on the driver's side. To be followed by a flush.
    pub(super) fn initialise(&mut self, span: &Span) {
        self.blank.within(span.clone()).for_each(|blank| self.driver.zero(&blank));
        self.blank.remove(span);
    }

    /// Gives the pages of `span` a reference, before the device can write to them.
    pub(super) fn make_exact(&mut self, span: &Span) -> Result<(), String> {
        let Some(contents) = &mut self.contents else { return Ok(()) };
        let gaps: Vec<Span> = contents.exact.gaps(pages_around(span)).collect();
        if gaps.is_empty() {
            return Ok(());
        }
        if contents.reference.is_none() {
            contents.reference = Pages::new(self.driver.size, 1);
        }
        let reference = contents.reference.as_ref().ok_or("there is no memory left to track mapped memory")?.start;
        for page in gaps.iter().flat_map(|gap| cut(gap.clone(), pages::size())) {
            if contents.digests.are_zeros(&page) {
                continue;
            }
            // SAFETY: the page is inside the reference and the program's bytes.
            let copy = unsafe {
                copy_from(contents.own + page.start, bytes_at(reference, &page));
                bytes_at(reference, &page)
            };
            // The program has changed these since the last push, so only the driver has what they were.
            for (line, was_zeros) in contents.digests.changes(page.start, copy) {
                let old = &mut copy[moved(&line, page.start, 0)];
                if was_zeros { old.fill(0) } else { self.driver.read(line.start, old) }
            }
        }
        contents.exact.extend(gaps.iter().cloned());
        gaps.iter().for_each(|gap| self.initialise(gap));
        self.driver.flush();
        Ok(())
    }

    /// The driver has been given these bytes, so a read that is under way may have older ones.
    pub(super) fn overtake(&mut self, span: &Span) {
        self.overtaken.extend(self.results.reading.within(span.clone()));
    }
}
