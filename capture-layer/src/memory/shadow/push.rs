//! Bringing the program's writes to the driver and into the trace.

use vkreplay_formats::record::MEMORY_WRITE_BYTES;
use vkreplay_formats::{Id, pages};

use super::state::{Backing, Contents, Holder, Shadow, bytes_at, copy_from};
use crate::memory::compare::differences;
use crate::memory::results::Page;
use crate::memory::spans::{Span, Spans, cut, moved, overlap, pages_around};

/// Records a write to an allocation.
pub type Publish<'a> = &'a mut dyn FnMut(Id, usize, &[u8]);

/// As much as one record holds, which stays in the processor's cache.
pub const SLICE: usize = MEMORY_WRITE_BYTES;
/// The driver's side is zeroed in pieces of this size, which keeps the list of blank ones short.
const INITIALISED: usize = 32 << 10;

pub fn record(holders: &[Holder], offset: usize, bytes: &[u8], publish: Publish<'_>) {
    for holder in holders {
        let part = overlap(&holder.span, &(offset..offset + bytes.len()));
        if !part.is_empty() {
            publish(holder.id, part.start - holder.span.start + holder.offset, &bytes[moved(&part, offset, 0)]);
        }
    }
}

/// Adds a run that starts no earlier than the last.
fn append(runs: &mut Vec<Span>, run: Span) {
    match runs.last_mut() {
        Some(last) if last.end >= run.start => last.end = last.end.max(run.end),
        _ => runs.push(run),
    }
}

impl Contents {
    /// Leaves out pages that have never been touched.
    fn existing(&self, pages: Span) -> Vec<Span> {
        let Backing::Arena(slot) = &self.backing else { return vec![pages] };
        if cut(pages.clone(), pages::size()).all(|page| !self.digests.are_zeros(&page)) {
            return vec![pages];
        }
        let mut runs = Vec::new();
        let exist = slot.part(moved(&pages, 0, slot.view.start)).existing();
        for (page, exists) in cut(pages, pages::size()).zip(exist) {
            // One that was used may be in swap space.
            if exists || !self.digests.are_zeros(&page) || self.exact.meets(&page) {
                append(&mut runs, page);
            }
        }
        runs
    }
}

impl Shadow {
    /// Pushes the pages that were reported or doubted, and gives the long stretches in which the program has changed
    /// something on every page. `scratch` is room to work in.
    pub fn push(&mut self, scratch: &mut Vec<u8>, publish: Publish<'_>) -> Vec<Span> {
        let mapped = self.mapped_pages();
        let Some(contents) = &mut self.contents else { return Vec::new() };
        let (reported, unverified) = (std::mem::take(&mut contents.reported), std::mem::take(&mut contents.unverified));
        // Going through the program's own view spares the layer's the page faults.
        let view = if contents.resident.is_some() { contents.own } else { contents.program };
        let reported = reported.into_iter().flat_map(|pages| unverified.gaps(pages)).map(|pages| (view, pages));
        let mut work: Vec<(usize, Span)> = reported.collect();
        work.extend(unverified.iter().flat_map(|pages| contents.existing(pages)).map(|pages| (contents.own, pages)));
        let (written, exact) = (std::mem::take(&mut contents.written), contents.exact.clone());
        work.sort_unstable_by_key(|(_, pages)| pages.start);
        let mut changed: Vec<Span> = Vec::new();
        let mut note = |run: Span| match changed.last_mut() {
            Some(last) if run.start < last.end + pages::size() => last.end = run.end,
            Some(last) if last.len() < 2 * pages::size() => *last = run,
            _ => changed.push(run),
        };
        for (source, pages) in work {
            for mut rest in mapped.within(pages) {
                while !rest.is_empty() {
                    let (is_exact, until) = exact.at(rest.start);
                    let slice = rest.start..until.min(rest.end).min(rest.start + SLICE);
                    rest.start = slice.end;
                    if is_exact {
                        self.push_exact(source, slice, &written, publish);
                    } else {
                        self.push_lines(source, slice, scratch, publish).into_iter().for_each(&mut note);
                    }
                }
            }
        }
        self.driver.flush();
        changed
    }

    /// For pages that the device does not write: a line is pushed as a whole. Gives what has changed.
    fn push_lines(&mut self, source: usize, pages: Span, scratch: &mut Vec<u8>, publish: Publish<'_>) -> Vec<Span> {
        self.initialise(&(pages.start / INITIALISED * INITIALISED..pages.end.next_multiple_of(INITIALISED)));
        let Some(contents) = &mut self.contents else { return Vec::new() };
        scratch.resize(SLICE, 0);
        let copy = &mut scratch[..pages.len()];
        // The program may be writing next to what it has finished, so the digest, the driver and the trace all get
        // this one copy.
        // SAFETY: the pages are inside the program's bytes.
        unsafe { copy_from(source + pages.start, copy) };
        let (mut runs, images) = (Vec::new(), &self.results.images.spans);
        contents.digests.update(pages.start, copy, |line| {
            // Under an image the driver has other bytes, also where the program's have not changed.
            let is_under_image = !images.is_empty() && images.meets(&line);
            append(&mut runs, if is_under_image { pages_around(&line) } else { line });
        });
        for run in &runs {
            let bytes = &copy[moved(run, pages.start, 0)];
            self.driver.write(run.start, bytes);
            self.overtake(run);
            record(&self.holders, run.start, bytes, publish);
        }
        runs
    }

    /// For pages with a reference: no byte that the device may be writing is touched.
    fn push_exact(&mut self, source: usize, pages: Span, written: &Spans, publish: Publish<'_>) {
        let Some(reference) = self.contents.as_ref().and_then(|it| Some(it.reference.as_ref()?.start)) else { return };
        let (mut recorded, mut stretches, mut changes) = (Vec::new(), Vec::new(), Vec::<Span>::new());
        for page in cut(self.driver.clip(&pages), pages::size()) {
            let mut rest = page.clone();
            changes.clear();
            while !rest.is_empty() {
                let (stretch, first) = (self.results.stretch(rest.clone()), changes.len());
                rest.start = stretch.span.end;
                let [program, known] = [source, reference].map(|base| base as *const u8);
                // SAFETY: the stretch is inside the program's bytes and the reference.
                unsafe { differences(program, known, stretch.span.clone(), stretch.grain(), |run| changes.push(run)) };
                stretches.push((stretch, first..changes.len()));
            }
            for run in &changes {
                // SAFETY: the run is inside the program's bytes and the reference. The driver and the trace both get the one copy that went to the reference.
                let bytes = unsafe {
                    copy_from(source + run.start, bytes_at(reference, run));
                    bytes_at(reference, run)
                };
                self.driver.write(run.start, bytes);
                self.overtake(run);
            }
            let page = Page { size: pages::size(), has_changes: !changes.is_empty(), is_written: written.meets(&page) };
            for (stretch, own) in stretches.drain(..) {
                match self.results.overwritten(&stretch, &changes[own.clone()], page) {
                    Some(run) => append(&mut recorded, run),
                    None => changes[own].iter().for_each(|run| append(&mut recorded, run.clone())),
                }
            }
        }
        for run in recorded {
            // SAFETY: the run is inside the reference.
            record(&self.holders, run.start, unsafe { bytes_at(reference, &run) }, publish);
        }
    }
}
