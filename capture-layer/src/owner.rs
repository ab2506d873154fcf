//! Instances and devices, found by the loader's dispatch pointer at the start of every dispatchable object.

use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use ash::vk::{self, Handle};
use vkreplay_formats::dispatch::Table;
use vkreplay_formats::{Command, Id};

use crate::capture::{Capture, lock};
use crate::details::Detail;
use crate::loader::LookUp;
use crate::memory::Memory;
use crate::objects::Scope;
use crate::readback::Readback;

/// An instance or a device.
pub struct Owner {
    pub capture: &'static Capture,
    pub scope: Scope,
    /// The next layer's functions.
    pub table: Table,
    /// The next layer's `vkGetInstanceProcAddr` or `vkGetDeviceProcAddr`.
    pub look_up: LookUp,
    /// The version that the program may use.
    pub api_version: u32,
    /// Those that the program enabled.
    pub extensions: Vec<String>,
    pub kind: Kind,
}

pub enum Kind {
    Instance(Box<Instance>),
    Device(Box<Device>),
}

pub struct Instance {
    pub next: ash::Instance,
    pub physical_look_up: Option<LookUp>,
}

pub struct Device {
    pub next: ash::Device,
    pub physical: vk::PhysicalDevice,
    pub memory_properties: vk::PhysicalDeviceMemoryProperties,
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    pub memory: Arc<Memory>,
    pub readback: Mutex<Readback>,
    pub pinning: crate::pinning::Pinning,
}

/// The list only grows; an entry whose owner is destroyed is used again.
#[derive(Default)]
struct Entry {
    key: AtomicUsize,
    /// The same owner as `held`, to be read without a lock.
    owner: AtomicPtr<Owner>,
    held: Mutex<Option<Arc<Owner>>>,
    next: OnceLock<Box<Entry>>,
}

static FIRST: OnceLock<Box<Entry>> = OnceLock::new();

fn entries() -> impl Iterator<Item = &'static Entry> {
    std::iter::successors(FIRST.get(), |entry| entry.next.get()).map(|entry| &**entry)
}

/// A number for a [`Scope`].
pub fn fresh_number() -> u32 {
    static LATEST: AtomicU32 = AtomicU32::new(0);
    LATEST.fetch_add(1, Ordering::Relaxed) + 1
}

/// # Safety
/// `dispatchable` must be a live instance, physical device, device, queue or command buffer.
#[inline]
pub unsafe fn key_of(dispatchable: u64) -> usize {
    // SAFETY: the loader's interface puts a pointer first in each of those.
    unsafe { *(dispatchable as *const usize) }
}

impl Owner {
    /// The owner of an object, which Vulkan has the program keep alive for the length of the call.
    ///
    /// # Safety
    /// As [`key_of`], or null. The reference must not outlive the call.
    #[inline]
    pub unsafe fn of<'a>(dispatchable: u64) -> Option<&'a Self> {
        // SAFETY: the caller's promise; an entry's owner is held until that owner's destruction.
        unsafe {
            let key = (dispatchable != 0).then(|| key_of(dispatchable))?;
            entries().find(|entry| entry.key.load(Ordering::Acquire) == key)?.owner.load(Ordering::Acquire).as_ref()
        }
    }

    pub fn register(self, key: usize) -> Arc<Self> {
        let (owner, mut link) = (Arc::new(self), &FIRST);
        // A loader that was unloaded with live instances has left their keys behind.
        Self::unregister(key);
        loop {
            let entry = link.get_or_init(Box::default);
            if let Ok(mut held) = entry.held.try_lock()
                && held.is_none()
            {
                entry.owner.store(Arc::as_ptr(held.insert(owner.clone())).cast_mut(), Ordering::Release);
                entry.key.store(key, Ordering::Release);
                return owner;
            }
            link = &entry.next;
        }
    }

    /// To be called before the driver destroys the owner, as its key may be used again at once.
    pub fn unregister(key: usize) -> Option<Arc<Self>> {
        let entry = entries().find(|entry| entry.key.load(Ordering::Acquire) == key)?;
        entry.key.store(0, Ordering::Release);
        lock(&entry.held).take()
    }

    #[inline]
    pub fn device(&self) -> Option<&Device> {
        if let Kind::Device(device) = &self.kind { Some(device) } else { None }
    }

    pub fn instance(&self) -> Option<&Instance> {
        if let Kind::Instance(instance) = &self.kind { Some(instance) } else { None }
    }

    pub fn enables(&self, extension: &str) -> bool {
        self.extensions.iter().any(|enabled| enabled == extension)
    }

    pub fn has(&self, command: Command) -> bool {
        self.table.get(command).is_some()
    }

    /// The id of one of this owner's objects, or [`Id::INVALID`].
    #[inline]
    pub fn id<H: Handle>(&self, handle: H) -> Id {
        self.capture.objects.id(self.scope, H::TYPE, handle.as_raw())
    }

    pub fn detail<H: Handle>(&self, handle: H) -> Option<Arc<Detail>> {
        self.capture.objects.detail(self.id(handle))
    }
}
