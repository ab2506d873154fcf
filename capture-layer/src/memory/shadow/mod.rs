//! One host-visible allocation: the driver's bytes, the program's, and what tells which side has changed them.
//!
//! For most pages that is a [digest](super::digests) of each line, so they are held twice. A page that the device can
//! write has a third copy, the *reference*: what the two sides last agreed on. Whichever differs from it has written,
//! byte by byte. Spans are offsets here, unless they are called addresses.

mod pull;
mod push;
mod trapped;

use std::sync::{Arc, Mutex};

use vkreplay_formats::{Id, pages};

pub use self::push::Publish;
use super::arena::{Pages, Slot};
use super::digests::Digests;
use super::kernel::{Method, pages_around};
use super::mapping::Mapping;
use super::results::{Results, Writes};
use super::spans::{Cover, Span, Spans, cut, moved, overlap};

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
    /// Where the kernel is not asked.
    Private(Pages),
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
    own: usize,
    digests: Digests,
    reference: Option<Pages>,
    /// The pages that have a reference. Their digests are out of date.
    exact: Spans,
    /// The pages for which the kernel tells a write from a read.
    protected: Spans,
    /// Pages that the kernel has just reported, and that are still in the program's page tables.
    reported: Vec<Span>,
    /// Other pages that may have changed since the last push.
    unverified: Spans,
    /// Those of both kinds that were certainly written.
    written: Spans,
    /// The pages that the program can use without a fault, once the others are [`trapped`].
    resident: Option<Spans>,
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
    blank: Spans,
    /// Resources of plain use.
    plain: Cover,
    /// Where those are opaque images too.
    pub aliased: Spans,
    /// Where opaque images were.
    litter: Spans,
    /// What was pushed while `results.reading` was being read.
    overtaken: Spans,
    /// Held while the driver's side is read, which is done with no other lock.
    pub reader: Arc<Mutex<()>>,
}

/// # Safety
/// The addresses must be readable, and nothing that the slice is handed to may rely on their staying the same.
unsafe fn bytes_at<'a>(base: usize, span: &Span) -> &'a mut [u8] {
    // SAFETY: the callers pass spans of the layer's own pages, which only the holder of the shadow uses.
    unsafe { std::slice::from_raw_parts_mut((base + span.start) as *mut u8, span.len()) }
}

/// Copies the program's bytes, which its threads may be writing to.
///
/// # Safety
/// `to.len()` bytes must be readable at `address`.
unsafe fn copy_from(address: usize, to: &mut [u8]) {
    // SAFETY: the source is readable, and is never the layer's own buffer.
    unsafe { to.as_mut_ptr().copy_from_nonoverlapping(address as *const u8, to.len()) };
}

impl Contents {
    pub fn new(backing: Backing, size: usize) -> Self {
        let (program, own) = match &backing {
            Backing::Arena(slot) => (slot.view.start, slot.alias),
            Backing::Private(pages) => (pages.start, pages.start),
            Backing::Imported { start, .. } => (*start, *start),
        };
        let pages = pages_around(&(0..size));
        let [exact, mut protected, mut unverified, written] = <[Spans; 4]>::default();
        if let Backing::Imported { is_watched, .. } = backing {
            unverified.add(pages.clone());
            protected.extend(is_watched.then(|| pages.clone()));
        }
        let (digests, reference, reported, resident) = (Digests::new(pages.end), None, Vec::new(), None);
        Self { backing, program, own, digests, reference, exact, protected, reported, unverified, written, resident }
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
            litter: Spans::default(),
            overtaken: Spans::default(),
            reader: Arc::default(),
        }
    }

    /// The part from `offset` on that has at most `size` bytes.
    pub fn span(&self, offset: u64, size: u64) -> Span {
        let clamp = |at: u64| at.min(self.driver.size as u64) as usize;
        clamp(offset)..clamp(offset.saturating_add(size))
    }

    pub fn mapped_pages(&self) -> Spans {
        self.mapped.iter().map(|span| pages_around(&span)).collect()
    }

    /// Zeroes what is blank in `span` on the driver's side. To be followed by a flush.
    fn initialise(&mut self, span: &Span) {
        self.blank.within(span.clone()).for_each(|blank| self.driver.zero(&blank));
        self.blank.remove(span);
    }

    /// Gives the pages of `span` a reference, before the device can write to them.
    fn make_exact(&mut self, span: &Span) -> Result<(), String> {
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

    /// A line at either end of an image may be a neighbour's too, and must not be pushed as a whole.
    fn guard_ends(&mut self, image: &Span) -> Result<(), String> {
        let ends = [image.start, image.end].into_iter().filter(|end| end % pages::size() != 0);
        ends.into_iter().try_for_each(|end| self.make_exact(&(end - 1..end)))
    }

    /// The program gets to reach `span`. What it is to see there is then in `results.stale`.
    pub fn map(&mut self, span: Span, method: Method) -> Result<(), String> {
        self.mapped.add(span.clone());
        if !self.is_trapped() {
            let pending: Spans = self.results.pending().collect();
            pending.within(span.clone()).try_for_each(|pending| self.make_exact(&pending))?;
        }
        let images: Vec<Span> = self.results.images.spans.within(pages_around(&span)).collect();
        images.iter().try_for_each(|image| self.guard_ends(image))?;
        self.protect_results(span, method);
        Ok(())
    }

    /// Work that makes these writes is about to be submitted.
    pub fn begin(&mut self, serial: u64, writes: Arc<Writes>) -> Result<(), String> {
        for span in writes.all() {
            if !self.is_trapped() {
                Vec::from_iter(self.mapped.within(span.clone())).iter().try_for_each(|span| self.make_exact(span))?;
            }
            // Too late to zero, so the program is to see what the driver has.
            self.results.stale.extend(self.blank.within(span.clone()));
            self.blank.remove(&span);
            self.litter.remove(&span);
        }
        self.results.begin(serial, writes);
        Ok(())
    }

    /// Gives what the program can make sense of, now that the driver has copied to the image in `span`.
    pub fn overwrite_image(&mut self, span: &Span) -> Writes {
        self.blank.remove(span);
        let linear = self.results.images.spans.gaps(span.clone()).collect();
        Writes { possible: linear, aliased: self.aliased.within(span.clone()).collect(), ..Writes::default() }
    }

    fn find_aliases(&mut self, span: &Span) {
        self.aliased.remove(span);
        for image in self.results.images.spans.within(span.clone()) {
            self.aliased.extend(self.plain.spans.within(image));
        }
    }

    /// Gives what the program has yet to see because of the new resource.
    pub fn bind(&mut self, span: Span, used: Use, publish: Publish<'_>) -> Result<Writes, String> {
        let mut revealed = Writes::default();
        match used {
            Use::Structure => self.results.structures.add(span.clone()),
            Use::Opaque => {
                self.blank.remove(&span);
                self.results.images.change(span.clone(), 1);
                // An image that arrives first has its ends guarded when the memory is mapped.
                if self.mapped_pages().meets(&span) {
                    self.guard_ends(&span)?;
                }
            }
            Use::Plain => {
                self.plain.change(span.clone(), 1);
                let images = self.results.images.spans.within(span.clone());
                revealed.aliased = images.flat_map(|image| self.aliased.gaps(image)).collect();
                self.sweep(&span, publish);
            }
        }
        self.find_aliases(&span);
        Ok(revealed)
    }

    pub fn unbind(&mut self, span: Span, used: Use) {
        match used {
            // Its bytes stay what they are, and can still be used by their address.
            Use::Structure => return,
            Use::Opaque => {
                self.results.images.change(span.clone(), -1);
                self.litter.extend(self.plain.spans.gaps(span.clone()));
            }
            Use::Plain => {
                self.plain.change(span.clone(), -1);
                self.plain.spans.gaps(span.clone()).for_each(|gap| self.results.structures.remove(&gap));
            }
        }
        self.find_aliases(&span);
    }

    /// A difference only means something while the driver has what it was last given, and what a dead image left is
    /// another thing on every driver. Its contents are undefined, so the program's bytes are put back.
    fn sweep(&mut self, span: &Span, publish: Publish<'_>) {
        let mut litter: Spans = self.litter.within(span.clone()).collect();
        self.litter.remove(span);
        // An image that is still alive keeps its contents, and so do the device's results.
        let kept = self.results.images.spans.within(span.clone()).chain(self.results.stale.within(span.clone()));
        kept.for_each(|kept| litter.remove(&kept));
        for piece in litter.iter().flat_map(|span| cut(span, push::SLICE)) {
            let mut bytes = vec![0; piece.len()];
            self.read_pushed(piece.start, &mut bytes);
            self.driver.write(piece.start, &bytes);
            self.overtake(&piece);
            push::record(&self.holders, piece.start, &bytes, publish);
        }
        self.driver.flush();
    }

    fn overtake(&mut self, span: &Span) {
        self.overtaken.extend(self.results.reading.within(span.clone()));
    }

    /// What the two sides last agreed on. A line that the program has changed since is given as it is now, and is
    /// pushed again whatever becomes of it.
    fn read_pushed(&mut self, offset: usize, bytes: &mut [u8]) {
        let Some(contents) = &mut self.contents else { return bytes.fill(0) };
        let (wanted, mut copy) = (offset..offset + bytes.len(), vec![0; pages::size()]);
        for page in cut(pages_around(&wanted), pages::size()) {
            match &contents.reference {
                // SAFETY: the page is inside the reference.
                Some(reference) if contents.exact.meets(&page) => unsafe {
                    copy_from(reference.start + page.start, &mut copy)
                },
                _ if contents.digests.are_zeros(&page) => copy.fill(0),
                _ => {
                    // SAFETY: the page is inside the program's bytes.
                    unsafe { copy_from(contents.own + page.start, &mut copy) };
                    let changes = contents.digests.changes(page.start, &copy);
                    changes.iter().for_each(|(line, _)| contents.digests.forget(line));
                }
            }
            let part = overlap(&page, &wanted);
            bytes[moved(&part, offset, 0)].copy_from_slice(&copy[moved(&part, page.start, 0)]);
        }
    }

    /// Copies bytes as the device has them. False if that would take a long read of uncached memory.
    pub fn read(&mut self, offset: usize, bytes: &mut [u8]) -> bool {
        /// Quicker than a copy by the device.
        const MOST_UNCACHED: usize = 64 << 10;
        let span = offset..offset + bytes.len();
        if self.driver.is_cached {
            self.driver.read(offset, bytes);
            return true;
        }
        let Results { stale, reading, images, .. } = &self.results;
        let known = [stale, reading, &images.spans, &self.litter].into_iter().flat_map(|set| set.within(span.clone()));
        let doubtful: Spans = known.chain(self.results.pending().map(|pending| overlap(&pending, &span))).collect();
        let is_quick = doubtful.bytes() <= MOST_UNCACHED;
        if is_quick {
            self.read_pushed(offset, bytes);
            doubtful.iter().for_each(|part| self.driver.read(part.start, &mut bytes[moved(&part, offset, 0)]));
        }
        is_quick
    }
}
