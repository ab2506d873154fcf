//! The driver's side of an allocation.

use std::sync::Arc;

use ash::vk;
use vkreplay_formats::typed::Outgoing;

use super::address_space::{IS_SCARCE, OnDemand, Pin};
use super::spans::{Span, Spans, overlap};
use super::vector::copy_uncached;
use crate::context::Context;

/// What flushes and invalidations need.
pub struct NonCoherent {
    pub device: Arc<Context>,
    pub memory: vk::DeviceMemory,
    pub atom: usize,
}

/// The address of the driver's bytes, which holds for as long as this is kept.
pub struct Reach {
    pub start: usize,
    pin: Option<Pin>,
}

/// The driver's mapping of a whole allocation. Each method leaves out what lies past its end.
pub struct Mapping {
    /// Unless it is mapped on demand.
    start: usize,
    on_demand: Option<Box<OnDemand>>,
    /// Keeps such a mapping from a write until its flush.
    written: Option<Pin>,
    /// Keeps it for good.
    fixed: Option<Pin>,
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
        let (on_demand, written, fixed, unflushed) = Default::default();
        Self { start, on_demand, written, fixed, size, is_cached, non_coherent, unflushed }
    }

    /// Maps an allocation, at once unless addresses are scarce.
    ///
    /// # Safety
    /// The allocation must have `size` bytes, outlive the result, and be mapped by nothing else meanwhile.
    pub unsafe fn of(
        device: &Arc<Context>,
        memory: vk::DeviceMemory,
        size: usize,
        is_cached: bool,
        non_coherent: Option<NonCoherent>,
    ) -> Option<Self> {
        let on_demand = IS_SCARCE.then(|| Box::new(OnDemand { device: device.clone(), memory, size }));
        let map = || device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).ok();
        let start = if IS_SCARCE { 0 } else { map()?.expose_provenance() };
        // SAFETY: the mapping lasts until the allocation is freed, and one that is made on demand is pinned for each use.
        Some(Self { on_demand, ..unsafe { Self::new(start, size, is_cached, non_coherent) } })
    }

    /// `None` if the process has no room for the mapping.
    #[inline]
    pub fn try_reach(&self) -> Option<Reach> {
        let Some(on_demand) = self.on_demand.as_ref().filter(|_| IS_SCARCE) else {
            return Some(Reach { start: self.start, pin: None });
        };
        let pin = self.written.clone().or_else(|| on_demand.pin())?;
        Some(Reach { start: pin.start(), pin: Some(pin) })
    }

    /// The same for bytes that the trace cannot do without.
    #[inline]
    pub fn reach(&self) -> Option<Reach> {
        self.try_reach().or_else(|| {
            let cause = "this 32-bit process has no addresses left for mapped memory, so some of its writes are lost";
            self.on_demand.as_ref()?.device.capture.fail(cause);
            None
        })
    }

    /// An address that holds until the allocation is freed.
    pub fn fix(&mut self) -> Option<usize> {
        let Reach { start, pin } = self.try_reach()?;
        self.fixed = pin;
        Some(start)
    }

    #[inline]
    fn reach_until_flush(&mut self) -> Option<usize> {
        let Reach { start, pin } = self.reach()?;
        if IS_SCARCE {
            self.written = pin;
        }
        Some(start)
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
        let Some(start) = self.reach_until_flush() else { return };
        // SAFETY: the span is inside the mapping, and no longer than `bytes`.
        unsafe { ((start + span.start) as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), span.len()) };
        self.unflushed.add(self.atoms(&span));
    }

    /// To be followed by [`Mapping::flush`].
    pub fn zero(&mut self, span: &Span) {
        let span = self.clip(span);
        let Some(start) = self.reach_until_flush() else { return };
        // SAFETY: the span is inside the mapping.
        unsafe { ((start + span.start) as *mut u8).write_bytes(0, span.len()) };
        self.unflushed.add(self.atoms(&span));
    }

    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        let span = self.clip(&(offset..offset + bytes.len()));
        let Some(reach) = self.reach() else { return };
        self.invalidate(&span);
        // SAFETY: the span is inside the mapping, and no longer than `bytes`.
        unsafe { copy_uncached((reach.start + span.start) as _, bytes.as_mut_ptr(), span.len()) };
    }

    pub fn flush(&mut self) {
        let _mapped = self.written.take();
        let Some(NonCoherent { device, memory, .. }) = self.non_coherent.as_ref() else { return };
        let ranges: Vec<_> = std::mem::take(&mut self.unflushed).iter().map(|span| range(*memory, span)).collect();
        let _ = (!ranges.is_empty()).then(|| device.flush_mapped_memory_ranges(&ranges));
    }

    /// The caller must have a [`Reach`].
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
