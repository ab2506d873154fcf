//! What mapping, binding and submitting mean for one shadow, and reading it for a snapshot.

use std::sync::Arc;

use vkreplay_formats::pages;

use super::push::{self, Publish};
use super::state::{Shadow, Use, copy_from};
use crate::memory::method::Method;
use crate::memory::results::{Results, Writes};
use crate::memory::spans::{Span, Spans, cut, moved, overlap, pages_around};

impl Shadow {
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
            self.image_remains.remove(&span);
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
                self.restore_image_remains(&span, publish);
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
                self.image_remains.extend(self.plain.spans.gaps(span.clone()));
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
    fn restore_image_remains(&mut self, span: &Span, publish: Publish<'_>) {
        let mut image_remains: Spans = self.image_remains.within(span.clone()).collect();
        self.image_remains.remove(span);
        // An image that is still alive keeps its contents, and so do the device's results.
        let kept = self.results.images.spans.within(span.clone()).chain(self.results.stale.within(span.clone()));
        kept.for_each(|kept| image_remains.remove(&kept));
        for piece in image_remains.iter().flat_map(|span| cut(span, push::SLICE)) {
            let mut bytes = vec![0; piece.len()];
            self.read_pushed(piece.start, &mut bytes);
            self.driver.write(piece.start, &bytes);
            self.overtake(&piece);
            push::record(&self.holders, piece.start, &bytes, publish);
        }
        self.driver.flush();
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
        let Some(_mapped) = self.driver.try_reach() else { return false };
        if self.driver.is_cached {
            self.driver.read(offset, bytes);
            return true;
        }
        let Results { stale, reading, images, .. } = &self.results;
        let known =
            [stale, reading, &images.spans, &self.image_remains].into_iter().flat_map(|set| set.within(span.clone()));
        let doubtful: Spans = known.chain(self.results.pending().map(|pending| overlap(&pending, &span))).collect();
        let is_quick = doubtful.bytes() <= MOST_UNCACHED;
        if is_quick {
            self.read_pushed(offset, bytes);
            doubtful.iter().for_each(|part| self.driver.read(part.start, &mut bytes[moved(&part, offset, 0)]));
        }
        is_quick
    }
}
