//! The three copies of an allocation that the program has mapped, and the moves between them.

use std::sync::atomic::{AtomicU8, Ordering};

use ash::vk;
use memmap2::{MmapOptions, MmapRaw};
use vkreplay_formats::pages;

use super::compare::differences;
use super::spans::{Span, Spans, overlap};
use super::watch::{Watch, Watched};

/// Comparing this much is as quick as asking the kernel.
const WORTH_WATCHING: usize = 64 << 10;
/// Changes that are at most this far apart go into one record.
const GAP: usize = 64;
/// Even among the device's results: a program writes whole words, of which some bytes happen to stay the same.
const WORD: usize = 4;
const SMALLEST_PAGE: usize = 4096;
/// The grain in which the device's writes are remembered.
const STRETCH: usize = 64 << 10;

/// Zeroed pages that cost nothing until they are written.
pub struct Pages {
    _map: MmapRaw,
    pub start: *mut u8,
}

impl Pages {
    pub fn new(size: usize, alignment: usize) -> Option<Self> {
        let page = pages::size();
        let (size, alignment) = (size.checked_next_multiple_of(page)?, alignment.max(page));
        let map = MmapRaw::from(
            MmapOptions::new().len(size.checked_add(alignment - page)?).no_reserve_swap().map_anon().ok()?,
        );
        // One written byte would cost, and dirty, a whole huge page.
        let _ = map.advise(memmap2::Advice::NoHugePage);
        Some(Self { start: map.as_mut_ptr().wrapping_add(map.as_ptr().align_offset(alignment)), _map: map })
    }
}

/// The driver's mapping of a whole allocation.
#[derive(Clone, Copy)]
pub struct Mapping {
    pub memory: vk::DeviceMemory,
    pub start: *mut u8,
    pub size: usize,
    /// The size of a non-coherent atom; `None` for coherent memory.
    pub atom: Option<usize>,
}

impl Mapping {
    fn atoms(&self, spans: impl Iterator<Item = Span>) -> Vec<vk::MappedMemoryRange<'static>> {
        let Some(atom) = self.atom else { return Vec::new() };
        let whole: Spans =
            spans.map(|span| span.start / atom * atom..span.end.next_multiple_of(atom).min(self.size)).collect();
        let range = vk::MappedMemoryRange::default().memory(self.memory);
        whole.iter().map(|span| range.offset(span.start as u64).size(span.len() as u64)).collect()
    }

    pub fn flush(&self, device: &ash::Device, spans: impl Iterator<Item = Span>) {
        let ranges = self.atoms(spans);
        // SAFETY: the ranges are whole atoms of mapped memory.
        let _ = (!ranges.is_empty()).then(|| unsafe { device.flush_mapped_memory_ranges(&ranges) });
    }

    pub fn invalidate(&self, device: &ash::Device, spans: impl Iterator<Item = Span>) {
        let ranges = self.atoms(spans);
        // SAFETY: the ranges are whole atoms of mapped memory, and all that was written to them has been flushed.
        let _ = (!ranges.is_empty()).then(|| unsafe { device.invalidate_mapped_memory_ranges(&ranges) });
    }
}

/// The program writes to and reads from one copy, the device uses the driver's, and the reference is what the two last
/// agreed on. Whichever differs from the reference has been written.
pub struct Shadow {
    /// Declared first, so that watching ends before the pages go.
    program_watch: Option<Watched>,
    driver_watch: Option<Watched>,
    /// Pages that the kernel has reported and that were not yet compared as a whole.
    unread: Spans,
    /// Stretches in which the device was seen to write. Its results are to stay out of the trace.
    results: Spans,
    pub program: *mut u8,
    /// `None` where the program brought its own memory.
    _own_pages: Option<Pages>,
    reference: Pages,
    /// For each page of the reference, whether it is known to exist.
    exists: Vec<bool>,
    driver: Mapping,
}

impl Shadow {
    pub fn new(driver: Mapping, alignment: usize, watch: Option<&'static Watch>) -> Option<Self> {
        let pages = Pages::new(driver.size, alignment)?;
        let (watch, size) =
            (watch.filter(|_| driver.size > WORTH_WATCHING), driver.size.next_multiple_of(pages::size()));
        let shadow = Self::over(pages.start, driver)?;
        let program_watch = watch.and_then(|watch| Watched::new(watch, pages.start.addr(), size));
        Some(Self { program_watch, _own_pages: Some(pages), ..shadow })
    }

    /// For memory that the program already has.
    pub fn over(program: *mut u8, driver: Mapping) -> Option<Self> {
        let reference = Pages::new(driver.size, 1)?;
        let (unread, results) = Default::default();
        Some(Self {
            program_watch: None,
            driver_watch: None,
            unread,
            results,
            program,
            _own_pages: None,
            reference,
            exists: vec![false; driver.size.div_ceil(SMALLEST_PAGE)],
            driver,
        })
    }

    /// Brings the program's writes in `span` to the driver, and hands them to `publish`. Bytes in `shared` that the
    /// program did not change are left alone, as the device may be writing to them.
    pub fn push(&mut self, device: &ash::Device, span: Span, shared: &Spans, mut publish: impl FnMut(usize, &[u8])) {
        let (program, reference, driver) = (self.program, self.reference.start, self.driver);
        let (mut pending, mut written) = (0..0, Spans::default());
        let mut send = |run: Span| {
            // SAFETY: the run is inside the allocation. The program may be writing next to what it has finished, so
            // the driver and the trace both get the one copy that went to the reference.
            unsafe {
                reference.add(run.start).copy_from_nonoverlapping(program.add(run.start), run.len());
                driver.start.add(run.start).copy_from_nonoverlapping(reference.add(run.start), run.len());
                publish(run.start, std::slice::from_raw_parts(reference.add(run.start), run.len()));
            }
            driver.atom.inspect(|atom| written.add(run.start / atom * atom..run.end));
        };
        let mut compare = |span: Span| {
            let found = |run: Span| {
                let gap = pending.end..run.start;
                if !pending.is_empty()
                    && gap.start <= gap.end
                    && gap.len() <= GAP
                    && !shared.meets(&gap)
                    && (gap.len() < WORD || !self.results.meets(&gap))
                {
                    pending.end = run.end;
                } else if let done @ Span { end: 1.., .. } = std::mem::replace(&mut pending, run) {
                    send(done);
                }
            };
            // SAFETY: both copies are as large as the allocation.
            unsafe { differences(program, reference, overlap(&span, &(0..driver.size)), found) };
        };
        // The whole scan comes first: it flushes the TLB of every core that runs this process, and publishing wakes one.
        let mut reported = Vec::new();
        if self
            .program_watch
            .as_ref()
            .is_some_and(|watch| watch.take_written(span.clone(), |pages| reported.push(pages)))
        {
            for pages in reported {
                let pages = overlap(&pages, &(0..driver.size));
                for page in pages.start / SMALLEST_PAGE..pages.end.div_ceil(SMALLEST_PAGE) {
                    // Reading a page that does not exist yet, and then writing to it, costs two faults and such a flush.
                    if !std::mem::replace(&mut self.exists[page], true) {
                        // SAFETY: the byte is inside the reference, which only the holder of `self` uses.
                        let byte = unsafe { AtomicU8::from_ptr(reference.add(page * SMALLEST_PAGE)) };
                        byte.fetch_add(std::hint::black_box(0), Ordering::Relaxed);
                    }
                }
                compare(pages);
            }
        } else {
            self.program_watch = None;
            compare(span);
        }
        if !pending.is_empty() {
            send(pending);
        }
        driver.flush(device, written.iter());
    }

    /// Brings the device's writes in `spans` to the program. A byte that the program has changed too stays the
    /// program's. `watch` is for a device that is only threads of this process.
    pub fn pull(&mut self, device: &ash::Device, spans: &[Span], watch: Option<&'static Watch>) {
        self.driver.invalidate(device, spans.iter().cloned());
        let (base, size) = (self.driver.start.addr(), self.driver.size);
        if let Some(watch) = watch.filter(|_| self.driver_watch.is_none() && self.unread.is_empty())
            && spans.iter().map(Span::len).sum::<usize>() > 4 * WORTH_WATCHING
        {
            let first = base.next_multiple_of(pages::size());
            let is_private = pages::are_private(first..first + pages::size());
            self.driver_watch = is_private.then(|| Watched::new(watch, base, size)).flatten();
            self.unread.add(0..size);
        }
        let unread = &mut self.unread;
        if self.driver_watch.as_ref().is_some_and(|watch| !watch.take_written(0..size, |span| unread.add(span))) {
            self.driver_watch = None;
            self.unread.add(0..size);
        }
        for span in spans {
            if self.driver_watch.is_none() {
                self.pull_span(span.clone());
            } else {
                Vec::from_iter(self.unread.within(span.clone())).into_iter().for_each(|span| self.pull_span(span));
                self.unread.remove(span);
            }
        }
    }

    fn pull_span(&mut self, span: Span) {
        let mut noted = 0;
        let (program, reference, driver) = (self.program, self.reference.start, self.driver.start);
        // SAFETY: the span is inside the allocation, and only bytes that the device changed are written.
        unsafe {
            differences(driver, reference, span, |run| {
                if run.end > noted {
                    noted = run.end.next_multiple_of(STRETCH);
                    self.results.add(run.start / STRETCH * STRETCH..noted);
                }
                let mut from = run.start;
                let mut take = |until: usize, next: usize| {
                    reference.add(from).copy_from_nonoverlapping(driver.add(from), until - from);
                    program.add(from).copy_from_nonoverlapping(reference.add(from), until - from);
                    from = next;
                };
                differences(program, reference, run.clone(), |kept| take(kept.start, kept.end));
                take(run.end, run.end);
            });
        }
    }

    /// Puts back into the driver's memory what the program last saw there, and hands it to `publish`.
    pub fn restore(&self, device: &ash::Device, span: Span, publish: impl FnOnce(usize, &[u8])) {
        // SAFETY: the span is inside the allocation.
        unsafe {
            let bytes = std::slice::from_raw_parts(self.reference.start.add(span.start), span.len());
            self.driver.start.add(span.start).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            publish(span.start, bytes);
        }
        self.driver.flush(device, std::iter::once(span));
    }
}
