//! The driver's side of an allocation.

use std::sync::Arc;

use ash::vk;
use vkreplay_formats::typed::Outgoing;

use super::compare::copy_uncached;
use super::spans::{Span, Spans, overlap};
use crate::context::Context;

/// What flushes and invalidations need.
pub struct NonCoherent {
    pub device: Arc<Context>,
    pub memory: vk::DeviceMemory,
    pub atom: usize,
}

/// The driver's mapping of a whole allocation. Each method leaves out what lies past its end.
pub struct Mapping {
    pub start: usize,
    pub size: usize,
    /// Reading the other kind is slower by one or two orders of magnitude.
    pub is_cached: bool,
    non_coherent: Option<NonCoherent>,
    unflushed: Spans,
}

impl Mapping {
    /// # Safety
    /// `size` bytes at `start` must stay mapped for as long as the result is used.
    pub unsafe fn new(start: usize, size: usize, is_cached: bool, non_coherent: Option<NonCoherent>) -> Self {
        Self { start, size, is_cached, non_coherent, unflushed: Spans::default() }
    }

    pub fn is_coherent(&self) -> bool {
        self.non_coherent.is_none()
    }

    pub fn clip(&self, span: &Span) -> Span {
        overlap(span, &(0..self.size))
    }

    fn atoms(&self, span: &Span) -> Span {
        let atom = self.non_coherent.as_ref().map(|memory| memory.atom).filter(|_| !span.is_empty());
        atom.map_or(0..0, |atom| self.clip(&(span.start / atom * atom..span.end.next_multiple_of(atom))))
    }

    /// To be followed by [`Mapping::flush`].
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let span = self.clip(&(offset..offset + bytes.len()));
        // SAFETY: the span is inside the mapping, and no longer than `bytes`.
        unsafe { ((self.start + span.start) as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), span.len()) };
        self.unflushed.add(self.atoms(&span));
    }

    /// To be followed by [`Mapping::flush`].
    pub fn zero(&mut self, span: &Span) {
        let span = self.clip(span);
        // SAFETY: the span is inside the mapping.
        unsafe { ((self.start + span.start) as *mut u8).write_bytes(0, span.len()) };
        self.unflushed.add(self.atoms(&span));
    }

    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        let span = self.clip(&(offset..offset + bytes.len()));
        self.invalidate(&span);
        // SAFETY: the span is inside the mapping, and no longer than `bytes`.
        unsafe { copy_uncached((self.start + span.start) as _, bytes.as_mut_ptr(), span.len()) };
    }

    pub fn flush(&mut self) {
        let Some(NonCoherent { device, memory, .. }) = self.non_coherent.as_ref() else { return };
        let ranges: Vec<_> = std::mem::take(&mut self.unflushed).iter().map(|span| range(*memory, span)).collect();
        let _ = (!ranges.is_empty()).then(|| device.flush_mapped_memory_ranges(&ranges));
    }

    pub fn invalidate(&self, span: &Span) {
        let atoms = self.atoms(span);
        if let Some(NonCoherent { device, memory, .. }) = self.non_coherent.as_ref().filter(|_| !atoms.is_empty()) {
            // All that was written to these atoms has been flushed.
            let _ = device.invalidate_mapped_memory_ranges(&[range(*memory, atoms)]);
        }
    }
}

fn range(memory: vk::DeviceMemory, span: Span) -> vk::MappedMemoryRange<'static> {
    vk::MappedMemoryRange::default().memory(memory).offset(span.start as u64).size(span.len() as u64)
}
