//! What the layer keeps for each instance and device, found by the dispatch key of any of their objects.

use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use ash::vk::Handle;
use vkreplay_formats::typed::{Native, view};

use crate::caches::Caches;
use crate::context::{Context, dispatch_key};
use crate::locks::lock;
use crate::memory::Memory;
use crate::readback::Readback;
use crate::shared_objects::SharedObjects;

pub struct LayerData {
    pub context: Arc<Context>,
    /// `None` for an instance, and where the capture is absent.
    pub device: Option<DeviceData>,
}

pub struct DeviceData {
    pub memory: Arc<Memory>,
    pub readback: Mutex<Readback>,
    /// Set if the driver gives [capture-replay addresses](crate::capture_replay). It is held over each call that takes
    /// or frees one, so that the trace frees an address before it uses that address again.
    pub address_order: Option<Mutex<()>>,
    /// Set if it can share objects by file descriptor.
    pub shared: Option<SharedObjects>,
    /// Set if it can make pipelines from identifiers or binaries.
    pub caches: Option<Caches>,
}

/// The list only grows; an entry whose instance or device is destroyed is used again.
#[derive(Default)]
struct Entry {
    key: AtomicUsize,
    /// The same data as `held`, to be read without a lock.
    data: AtomicPtr<LayerData>,
    held: Mutex<Option<Arc<LayerData>>>,
    next: OnceLock<Box<Entry>>,
}

static FIRST: OnceLock<Box<Entry>> = OnceLock::new();

fn entries() -> impl Iterator<Item = &'static Entry> {
    std::iter::successors(FIRST.get(), |entry| entry.next.get()).map(|entry| &**entry)
}

impl LayerData {
    /// # Safety
    /// `dispatchable` must be null, or an object that stays alive for as long as the reference is used.
    #[inline]
    pub unsafe fn of<'a>(dispatchable: u64) -> Option<&'a Self> {
        // SAFETY: the object is live, and an entry's data is held until its instance or device is destroyed.
        unsafe {
            let key = (dispatchable != 0).then(|| dispatch_key(dispatchable))?;
            entries().find(|entry| entry.key.load(Ordering::Acquire) == key)?.data.load(Ordering::Acquire).as_ref()
        }
    }

    /// That of the device which a call has just made.
    pub fn of_created(call: view::CreateDevice<Native<'_>>) -> Option<&Self> {
        // SAFETY: the program cannot destroy the device before the call has returned to it.
        unsafe { Self::of(call.device().as_raw()) }
    }

    /// That of every instance and device.
    pub fn all() -> impl Iterator<Item = Arc<Self>> {
        entries().filter_map(|entry| lock(&entry.held).clone())
    }

    pub fn register(self, key: usize) -> Arc<Self> {
        let (data, mut link) = (Arc::new(self), &FIRST);
        // A loader that was unloaded with live instances has left their keys behind.
        Self::unregister(key);
        loop {
            let entry = link.get_or_init(Box::default);
            if let Ok(mut held) = entry.held.try_lock()
                && held.is_none()
            {
                entry.data.store(Arc::as_ptr(held.insert(data.clone())).cast_mut(), Ordering::Release);
                entry.key.store(key, Ordering::Release);
                return data;
            }
            link = &entry.next;
        }
    }

    /// To be called before the driver destroys the instance or device, as its key may be used again at once.
    pub fn unregister(key: usize) -> Option<Arc<Self>> {
        let entry = entries().find(|entry| entry.key.load(Ordering::Acquire) == key)?;
        entry.key.store(0, Ordering::Release);
        lock(&entry.held).take()
    }
}
