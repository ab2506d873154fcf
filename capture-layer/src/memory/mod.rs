//! Mapped memory, tracked with no signal handler, at a cost that follows what is touched.
//!
//! The program never gets the driver's mapping but a [`shadow`] of ordinary memory.
//!
//! - What it wrote is *pushed* to the driver and into the trace before the device can look: at every submit, signal,
//!   flush and unmap. The [`kernel`] tells which pages that is, and the [`arena`] makes asking cheap.
//! - What the device wrote is *pulled* when the program learns that the work has come that far ([`queues`]). A
//!   submission's [`recording`]s say which ranges it can write: the destinations of its [`commands`], and what the
//!   [`stores`] of its pipelines reach. Where that is very much, it is pulled on [`demand`].
//!
//! The [`tracker`] has the shadows of the whole process, and [`Memory`] the objects of one device. A thread may hold
//! a shadow's reader while it locks the tracker; it holds no two of the other locks at once.

mod arena;
mod commands;
mod compare;
mod demand;
mod digests;
mod hooks;
mod kernel;
mod layouts;
mod mapping;
mod marks;
mod objects;
mod pointers;
mod queues;
mod recording;
mod resources;
mod results;
mod shadow;
mod spans;
mod stores;
mod sync;
mod ticker;
mod tracker;

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, Once};

use ash::vk;
use vkreplay_formats::Id;

pub use self::hooks::{after, before, keep_in_order};
use self::marks::Marked;
pub use self::objects::note_address;
pub use self::recording::{Recording, SharedRecording};
use self::resources::Resources;
use self::sync::Schedule;
pub use self::tracker::Tracker;
use crate::capture::{Capture, lock};

/// The host-visible memory of one device.
pub struct Memory {
    capture: &'static Capture,
    device: Arc<ash::Device>,
    /// The device's number among those of the process.
    number: u32,
    types: vk::PhysicalDeviceMemoryProperties,
    limits: vk::PhysicalDeviceLimits,
    /// Whether the device may be only threads of this process.
    may_be_software: bool,
    resources: Mutex<Resources>,
    marked: Marked,
    schedule: Mutex<Schedule>,
    /// Whether work is in flight that can write to host-visible memory. If not, a wait has nothing to look at.
    has_writers: AtomicBool,
    /// How often the program has waited for such work.
    waits: AtomicU64,
    /// Descriptors were copied to other binding numbers, so those tell nothing.
    bindings_mix: AtomicBool,
    /// Some pipeline stores through an address among its push constants.
    follows_constants: AtomicBool,
    /// Held over a submission where the program may submit to one queue from several threads at once.
    submitting: Mutex<()>,
    ticker: Once,
}

impl Memory {
    pub fn new(
        capture: &'static Capture,
        device: ash::Device,
        number: u32,
        properties: &vk::PhysicalDeviceProperties,
        types: vk::PhysicalDeviceMemoryProperties,
    ) -> Arc<Self> {
        use vk::PhysicalDeviceType as Type;
        Arc::new(Self {
            capture,
            device: device.into(),
            number,
            types,
            limits: properties.limits,
            may_be_software: matches!(properties.device_type, Type::CPU | Type::VIRTUAL_GPU),
            resources: Mutex::default(),
            marked: Marked::default(),
            schedule: Mutex::default(),
            has_writers: false.into(),
            waits: 0.into(),
            bindings_mix: false.into(),
            follows_constants: false.into(),
            submitting: Mutex::new(()),
            ticker: Once::new(),
        })
    }

    /// Copies bytes as the device has them. False if the allocation is not tracked or is too short, or if the device
    /// can copy them much faster.
    pub fn read(&self, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        let pieces = lock(&self.resources).of_allocation(memory, offset, bytes.len() as u64);
        let mut tracker = lock(&self.capture.tracker);
        pieces.iter().map(|piece| piece.span.len()).sum::<usize>() == bytes.len()
            && pieces.iter().all(|piece| tracker.read(piece, &mut bytes[piece.offset as usize..][..piece.span.len()]))
    }
}
