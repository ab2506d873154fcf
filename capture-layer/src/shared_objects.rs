//! What the layer keeps of one device's objects that are shared by file descriptor. [`sharing`](crate::sharing) uses it.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use ash::vk;
use vkreplay_formats::Id;
use vkreplay_state::image::{ImageInfo, ImageLayouts};
use vkreplay_state::render_pass::RenderPasses;
use vkreplay_state::sharing::{FENCE_EXTENSION, MEMORY_EXTENSION, SEMAPHORE_EXTENSION};

use crate::context::Context;
use crate::readback::Readback;

/// The flags spare the lock to a program that enables the extensions and shares nothing.
#[derive(Default)]
pub struct SharedObjects {
    pub shares_memory: bool,
    /// It has a shared resource, semaphore or fence, or has had one.
    pub is_in_use: AtomicBool,
    /// The same for images, whose barriers are then followed.
    pub has_images: AtomicBool,
    /// Whether there are [`State::late`] readings.
    pub is_waiting: AtomicBool,
    /// Taken before the lock of the payloads.
    pub state: Mutex<State>,
}

impl SharedObjects {
    /// `None` for a device that can share nothing.
    pub fn of(device: &Context) -> Option<Self> {
        let can_share = [MEMORY_EXTENSION, SEMAPHORE_EXTENSION, FENCE_EXTENSION].iter().any(|it| device.enables(it));
        can_share.then(|| Self { shares_memory: device.enables(MEMORY_EXTENSION), ..Self::default() })
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Ordering::Acquire)
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting.load(Ordering::Acquire)
    }
}

#[derive(Default)]
pub struct State {
    /// Buffers, and linear images that the host can read.
    pub plain: BTreeMap<Id, Plain>,
    pub images: BTreeMap<Id, Image>,
    /// The views of those images, for the layouts that render passes leave them in.
    pub views: HashMap<Id, (Id, vk::ImageSubresourceRange)>,
    pub render_passes: RenderPasses<Id>,
    /// What each command buffer does to the images.
    pub steps: HashMap<vk::CommandBuffer, Vec<Step>>,
    /// Each timeline semaphore, with the highest value that a replay is sure to give it.
    pub timelines: HashMap<vk::Semaphore, u64>,
    /// Those that others can signal or wait for, and whether that ends at the next wait.
    pub semaphores: HashMap<vk::Semaphore, bool>,
    pub fences: HashSet<vk::Fence>,
    /// Readings that wait in a queue for a signal, oldest first.
    pub late: VecDeque<Reading>,
    pub spare: Vec<Readback>,
    pub has_missed: bool,
}

/// A resource whose bytes are stored.
#[derive(Clone)]
pub struct Plain {
    pub memory: Id,
    pub span: Range<usize>,
    /// Null for an image.
    pub buffer: vk::Buffer,
}

/// An image whose texels are stored.
pub struct Image {
    pub handle: vk::Image,
    pub info: ImageInfo,
    pub tiling: vk::ImageTiling,
    /// Null until it is bound.
    pub memory: Id,
    pub layouts: ImageLayouts,
    /// The queue family that last had a barrier for it.
    pub family: Option<u32>,
    /// `None` until the program first releases it to the outside.
    pub is_released: Option<bool>,
    /// Of the texels that a replay has, if that is known.
    pub hash: Option<u128>,
}

#[derive(Clone, Copy)]
pub struct Step {
    pub image: Id,
    /// `None` for a command that writes the image.
    pub change: Option<Change>,
}

/// A barrier or a render pass.
#[derive(Clone, Copy)]
pub struct Change {
    pub range: vk::ImageSubresourceRange,
    pub layouts: [vk::ImageLayout; 2],
    pub families: [u32; 2],
}

/// What is read of shared memory ahead of one submission.
pub struct Reading {
    pub queue: vk::Queue,
    /// Set once the device has been given the waits and the copies.
    pub readback: Option<Readback>,
    pub bytes: Vec<(Plain, Source)>,
    pub images: Vec<Texels>,
    /// The timeline values that the submission waits for and that come from outside.
    pub values: Vec<(vk::Semaphore, u64)>,
    /// Its place in the trace has passed, so it is only waited for.
    pub is_void: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Host,
    /// At this offset of the readback.
    Device(usize),
}

pub struct Texels {
    pub image: Id,
    pub handle: vk::Image,
    /// The layouts that the submission expects, each with whether the program takes it over from no layout.
    pub layouts: Vec<(vk::ImageSubresourceRange, vk::ImageLayout, bool)>,
    /// Those of the barrier that acquires it, if one does.
    pub families: Option<[u32; 2]>,
    /// Each with its layout, and in the order of their offsets.
    pub regions: Vec<(vk::BufferImageCopy, vk::ImageLayout)>,
    /// Their bytes in the readback.
    pub span: Range<usize>,
    /// Stored even if they are as before.
    pub is_forced: bool,
}
