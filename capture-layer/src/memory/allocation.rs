//! One host-visible allocation: what is bound to it, and so which of its bytes the device can change.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use vkreplay_formats::Id;

use super::shadow::{Mapping, Pages, Shadow};
use super::spans::{Span, Spans};
use super::stores;
use super::watch::Watch;
use crate::objects::Objects;
use crate::thread::Thread;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// The device can write to it as its marks say.
    Buffer,
    /// A linear image that the device only reads.
    ReadOnly,
    /// Something whose bytes mean something to the host, and that the device may write at any time.
    Writable,
    /// An image in the driver's own layout.
    Opaque,
}

/// What a step of tracking needs from its device.
pub struct Context<'a> {
    pub device: &'a ash::Device,
    pub objects: &'a Objects,
    /// The ways in which the device's shaders store, as [`stores`] has them.
    pub stores: u64,
    /// Changes whenever those or a buffer's marks do.
    pub epoch: u64,
    pub driver_watch: Option<&'static Watch>,
}

pub struct Allocation {
    id: Id,
    pub driver: Mapping,
    pub shadow: Option<Shadow>,
    /// What the driver has imported in place of the program's memory. It must outlast the driver's allocation.
    pub stand_in: Option<Pages>,
    /// What the program has mapped.
    pub mapped: Span,
    bound: HashMap<Id, (Span, Use)>,
    /// Bound to sparse resources, which are not followed one by one.
    sparse: Spans,
    /// The epoch that `writable` and `opaque` are of.
    known_at: Option<u64>,
    /// What the device can write and the host can make sense of.
    writable: Spans,
    opaque: Spans,
    /// What work that is already submitted can be writing.
    shared: Spans,
    is_shared_stale: bool,
    /// Was writable once, and has not been read back since.
    left: Spans,
    /// Held opaque images that are now gone.
    littered: Spans,
}

// SAFETY: the pointers lead to memory that belongs to the allocation, not to a thread.
unsafe impl Send for Allocation {}

impl Allocation {
    pub fn new(id: Id, driver: Mapping) -> Self {
        let [sparse, writable, opaque, shared, left, littered] = Default::default();
        Self {
            id,
            driver,
            shadow: None,
            stand_in: None,
            mapped: 0..0,
            bound: HashMap::new(),
            sparse,
            known_at: None,
            writable,
            opaque,
            shared,
            is_shared_stale: false,
            left,
            littered,
        }
    }

    /// The part of the allocation from `offset` on that has at most `size` bytes.
    pub fn span(&self, offset: u64, size: u64) -> Span {
        let clamp = |at: u64| at.min(self.driver.size as u64) as usize;
        clamp(offset)..clamp(offset.saturating_add(size))
    }

    pub fn bind(&mut self, context: &Context<'_>, thread: &mut Thread, resource: Id, span: Span, used: Use) {
        self.bound.insert(resource, (span.clone(), used));
        self.known_at = None;
        if used != Use::Opaque && self.littered.meets(&span) {
            self.sweep(context, thread, span);
        }
    }

    pub fn bind_sparse(&mut self, span: Span) {
        self.sparse.add(span);
        self.known_at = None;
    }

    pub fn unbind(&mut self, context: &Context<'_>, resource: Id) {
        let Some((span, used)) = self.bound.remove(&resource) else { return };
        self.known_at = None;
        if used == Use::Opaque {
            self.writable.within(span.clone()).for_each(|aliased| self.left.add(aliased));
            self.littered.add(span);
        } else if is_writable(context, resource, used) || self.opaque.meets(&span) {
            self.left.add(span);
        }
    }

    /// A difference from the reference only means something while the driver's bytes are the reference's, and what a
    /// dead image left is another thing on every driver. Its contents are undefined, so they are put back.
    fn sweep(&mut self, context: &Context<'_>, thread: &mut Thread, span: Span) {
        let mut litter: Spans = self.littered.within(span.clone()).collect();
        self.littered.remove(&span);
        for (id, (other, used)) in
            self.bound.iter().filter(|(_, (other, _))| other.start < span.end && span.start < other.end)
        {
            // An alias that is still alive keeps its contents.
            if *used == Use::Opaque || is_writable(context, *id, *used) && *other != span {
                litter.remove(other);
            }
        }
        self.sparse.iter().for_each(|sparse| litter.remove(&sparse));
        for span in litter.iter() {
            self.left.remove(&span);
            let publish = |offset, bytes: &[u8]| thread.publish_memory_write(self.id, offset, bytes);
            match &self.shadow {
                Some(shadow) => shadow.restore(context.device, span, publish),
                None => self.left.add(span),
            }
        }
    }

    fn refresh(&mut self, context: &Context<'_>) {
        if self.known_at.replace(context.epoch) == Some(context.epoch) {
            return;
        }
        let opaque = self.bound.values().filter(|(_, used)| *used == Use::Opaque);
        self.opaque = opaque.map(|(span, _)| span.clone()).collect();
        let mut writable = Vec::from_iter(self.sparse.iter());
        for (id, (span, used)) in self.bound.iter().filter(|(_, (_, used))| *used != Use::Opaque) {
            if is_writable(context, *id, *used) {
                writable.push(span.clone());
            } else {
                writable.extend(self.opaque.within(span.clone()));
            }
        }
        self.writable = writable.into_iter().collect();
        self.is_shared_stale = true;
    }

    /// Brings the program's writes in `span` to the driver and into the trace.
    pub fn push(&mut self, context: &Context<'_>, thread: &mut Thread, span: Span, is_idle: bool) {
        if let Some(shadow) = self.shadow.as_mut().filter(|_| !span.is_empty()) {
            let publish = |offset, bytes: &[u8]| thread.publish_memory_write(self.id, offset, bytes);
            shadow.push(context.device, span, if is_idle { &self.opaque } else { &self.shared }, publish);
        }
    }

    /// Work is being submitted: from now on the device may be writing to all that it can.
    pub fn share(&mut self, context: &Context<'_>) {
        self.refresh(context);
        if std::mem::take(&mut self.is_shared_stale) {
            self.shared = self.writable.iter().chain(self.opaque.iter()).collect();
        }
    }

    /// Brings the device's writes in `span` to the program.
    pub fn pull(&mut self, context: &Context<'_>, span: Span) {
        if span.is_empty() {
            return;
        }
        self.refresh(context);
        let spans: Vec<Span> = self.writable.within(span.clone()).chain(self.left.within(span.clone())).collect();
        if let Some(shadow) = self.shadow.as_mut().filter(|_| !spans.is_empty()) {
            shadow.pull(context.device, &spans, context.driver_watch);
            self.left.remove(&span);
        }
    }
}

fn is_writable(context: &Context<'_>, resource: Id, used: Use) -> bool {
    let marks = || context.objects.slot(resource).map_or(stores::ALWAYS, |slot| slot.word.load(Ordering::Relaxed));
    used == Use::Writable || context.stores == stores::UNKNOWN || used == Use::Buffer && marks() & context.stores != 0
}
