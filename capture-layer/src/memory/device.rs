//! What the layer keeps of one device's host-visible memory.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Once};

use ash::vk::{self, Handle};
use vkreplay_formats::Id;

use super::in_flight::InFlight;
use super::recent_marks::RecentMarks;
use super::resources::Resources;
use super::tracker::{Piece, SharedTracker};
use crate::context::Context;
use crate::locks::lock;
use crate::thread::Thread;

/// Set in the word of a buffer or an image that may lie in host-visible memory.
pub const IS_TRACKED: u64 = 1 << 63;

pub struct Memory {
    pub(super) context: Arc<Context>,
    pub(super) tracker: &'static SharedTracker,
    pub(super) types: vk::PhysicalDeviceMemoryProperties,
    pub(super) limits: vk::PhysicalDeviceLimits,
    /// Whether the device may be only threads of this process.
    pub(super) may_be_software: bool,
    pub(super) resources: Mutex<Resources>,
    pub(super) recent_marks: RecentMarks,
    pub(super) in_flight: Mutex<InFlight>,
    /// Whether work is in flight that can write to host-visible memory. If not, a wait has nothing to look at.
    pub(super) has_writers: AtomicBool,
    /// How often the program has waited for such work.
    pub(super) waits: AtomicU64,
    /// Descriptors were copied to other binding numbers, so those tell nothing.
    pub(super) bindings_mix: AtomicBool,
    /// Some pipeline stores through an address among its push constants.
    pub(super) follows_constants: AtomicBool,
    /// Held over a submission where the program may submit to one queue from several threads at once.
    pub(super) submitting: Mutex<()>,
    pub(super) ticker: Once,
    /// Whether it has had an allocation that is shared by file descriptor.
    pub(super) has_payloads: AtomicBool,
}

impl Memory {
    pub fn new(
        context: Arc<Context>,
        tracker: &'static SharedTracker,
        properties: &vk::PhysicalDeviceProperties,
        types: vk::PhysicalDeviceMemoryProperties,
    ) -> Arc<Self> {
        use vk::PhysicalDeviceType as Type;
        Arc::new(Self {
            context,
            tracker,
            types,
            limits: properties.limits,
            may_be_software: matches!(properties.device_type, Type::CPU | Type::VIRTUAL_GPU),
            resources: Mutex::default(),
            recent_marks: RecentMarks::default(),
            in_flight: Mutex::default(),
            has_writers: false.into(),
            waits: 0.into(),
            bindings_mix: false.into(),
            follows_constants: false.into(),
            submitting: Mutex::new(()),
            ticker: Once::new(),
            has_payloads: false.into(),
        })
    }

    #[inline]
    pub(super) fn is_tracked(&self, resource: Id) -> bool {
        self.context
            .capture
            .objects
            .slot(resource)
            .is_some_and(|slot| slot.word.load(Ordering::Relaxed) & IS_TRACKED != 0)
    }

    /// The tracked parts of `size` bytes of an allocation.
    pub(super) fn pieces(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> Vec<Piece> {
        if memory.is_null() {
            Vec::new()
        } else {
            lock(&self.resources).of_allocation(self.context.id(memory), offset, size)
        }
    }

    /// Brings what the program has written to the driver and into the trace.
    pub(super) fn push(&self, thread: &mut Thread) {
        self.tracker.lock().push_all(&mut thread.writes());
    }

    /// Copies bytes as the device has them. False if the allocation is not tracked or is too short, or if the device
    /// can copy them much faster.
    pub fn read(&self, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        if self.has_payloads.load(Ordering::Relaxed)
            && let Some(payload) = lock(&self.tracker.payloads).of(memory)
        {
            let read = payload.read(&(offset as usize..offset as usize + bytes.len()));
            return read.map(|read| bytes.copy_from_slice(&read)).is_some();
        }
        let pieces = lock(&self.resources).of_allocation(memory, offset, bytes.len() as u64);
        let mut tracker = self.tracker.lock();
        pieces.iter().map(|piece| piece.span.len()).sum::<usize>() == bytes.len()
            && pieces.iter().all(|piece| tracker.read(piece, &mut bytes[piece.offset as usize..][..piece.span.len()]))
    }
}
