//! Mapped memory, tracked with no signal handler.
//!
//! The program never gets the driver's mapping but a [`shadow`] of ordinary memory. What it wrote is *pushed* to the
//! driver and into the trace before the device can look: at every submit, signal, flush and unmap. What the device
//! wrote is *pulled* whenever the program learns that work is done, and never enters the trace. Only what the device
//! can write is pulled ([`stores`]).
//!
//! Writes are found as differences, so an allocation starts zeroed here and at replay.

mod addresses;
mod allocation;
mod busy;
mod compare;
mod hooks;
mod layouts;
mod marks;
mod shadow;
mod spans;
mod stores;
mod ticker;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Once};

use ash::vk;
pub use hooks::{Held, after, before, note_address, read_shaders};
use vkreplay_formats::{Id, pages};
pub use watch::Watch;

use self::addresses::Addresses;
use self::allocation::{Allocation, Context};
use self::busy::{Busy, Finished};
use self::shadow::{Mapping, Pages, Shadow};
use crate::capture::{self, Capture, lock};
use crate::settings::Tracking;
use crate::thread::Thread;

/// The host-visible memory of one device.
pub struct Memory {
    capture: &'static Capture,
    device: ash::Device,
    types: vk::PhysicalDeviceMemoryProperties,
    limits: vk::PhysicalDeviceLimits,
    /// Whether the device may be only threads of this process.
    may_be_software: bool,
    stores: AtomicU64,
    /// Descriptors were copied to other binding numbers, so those tell nothing.
    bindings_mix: AtomicBool,
    epoch: AtomicU64,
    /// How often the program has learnt that work is done.
    pulls: AtomicU64,
    ticker: Once,
    addresses: Mutex<Addresses>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    allocations: BTreeMap<vk::DeviceMemory, Allocation>,
    mapped: BTreeSet<vk::DeviceMemory>,
    busy: Busy,
    /// The allocations that each resource is bound to.
    homes: HashMap<Id, Vec<vk::DeviceMemory>>,
}

impl State {
    fn each_mapped(&mut self, mut step: impl FnMut(&mut Allocation)) {
        for memory in &self.mapped {
            self.allocations.get_mut(memory).map(&mut step);
        }
    }
}

impl Memory {
    pub fn new(
        capture: &'static Capture,
        device: ash::Device,
        properties: &vk::PhysicalDeviceProperties,
        types: vk::PhysicalDeviceMemoryProperties,
    ) -> Arc<Self> {
        use vk::PhysicalDeviceType as Type;
        Arc::new(Self {
            capture,
            device,
            types,
            limits: properties.limits,
            may_be_software: matches!(properties.device_type, Type::CPU | Type::VIRTUAL_GPU),
            stores: stores::ALWAYS.into(),
            bindings_mix: false.into(),
            epoch: 0.into(),
            pulls: 0.into(),
            ticker: Once::new(),
            addresses: Mutex::default(),
            state: Mutex::default(),
        })
    }

    fn watch(&self) -> Option<&'static Watch> {
        let capture = self.capture;
        (capture.settings.tracking != Tracking::Compare).then(|| capture.watch.get_or_init(Watch::open).as_ref())?
    }

    fn context(&self) -> Context<'_> {
        let (epoch, stores) = (self.epoch.load(Ordering::Acquire), self.stores.load(Ordering::Relaxed));
        let mixes = stores & stores::BINDINGS != 0 && self.bindings_mix.load(Ordering::Relaxed);
        let watches_driver = self.may_be_software && self.capture.settings.tracking == Tracking::Auto;
        let (epoch, stores) = match () {
            () if self.capture.has_panicked() => (!epoch, stores::UNKNOWN),
            () if mixes => (epoch, stores | stores::BINDINGS),
            () => (epoch, stores),
        };
        let driver_watch = watches_driver.then(|| self.watch()).flatten();
        Context { device: &self.device, objects: &self.capture.objects, stores, epoch, driver_watch }
    }

    fn add_stores(&self, stores: u64) {
        if self.stores.fetch_or(stores, Ordering::Relaxed) & stores != stores {
            self.epoch.fetch_add(1, Ordering::Release);
        }
    }

    fn flags(&self, type_index: u32) -> vk::MemoryPropertyFlags {
        self.types.memory_types.get(type_index as usize).map(|ty| ty.property_flags).unwrap_or_default()
    }

    /// Maps and zeroes a new allocation, if the host can see it.
    ///
    /// # Safety
    /// `memory` must just have been allocated with `info`.
    unsafe fn map_whole(&self, memory: vk::DeviceMemory, info: &vk::MemoryAllocateInfo) -> Option<Mapping> {
        use vk::MemoryPropertyFlags as Flags;
        let (flags, size) = (self.flags(info.memory_type_index), info.allocation_size as usize);
        if !flags.contains(Flags::HOST_VISIBLE) {
            return None;
        }
        let atom =
            (!flags.contains(Flags::HOST_COHERENT)).then_some(self.limits.non_coherent_atom_size.max(1) as usize);
        // SAFETY: nothing else knows of the allocation yet, and the mapping has its size.
        let start = unsafe {
            let start = self.device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).ok()?.cast::<u8>();
            let bytes = std::slice::from_raw_parts_mut(start, size);
            if self.may_be_software {
                pages::zero(bytes)
            } else {
                bytes.fill(0)
            }
            start
        };
        let mapping = Mapping { memory, start, size, atom };
        mapping.flush(&self.device, std::iter::once(0..size));
        Some(mapping)
    }

    /// Starts tracking an allocation. One that was `imported` from the program's memory is mapped for good.
    fn track(self: &Arc<Self>, id: Id, driver: Mapping, imported: Option<(*mut u8, Pages)>) {
        let (mut allocation, state) = (Allocation::new(id, driver), &mut *lock(&self.state));
        if let Some((program, stand_in)) = imported {
            (allocation.shadow, allocation.stand_in) = (Shadow::over(program, driver), Some(stand_in));
            allocation.mapped = 0..driver.size;
            state.mapped.insert(driver.memory);
            self.start_ticker();
        }
        state.allocations.insert(driver.memory, allocation);
    }

    fn start_ticker(self: &Arc<Self>) {
        let memory = Arc::downgrade(self);
        self.ticker.call_once(|| drop(capture::spawn("vkreplay-memory", move || ticker::run(&memory))));
    }

    /// Gives the program its pointer; `None` if the allocation is not tracked.
    fn map(self: &Arc<Self>, memory: vk::DeviceMemory, offset: u64, size: u64) -> Option<Result<*mut u8, vk::Result>> {
        let state = &mut *lock(&self.state);
        let allocation = state.allocations.get_mut(&memory)?;
        if allocation.shadow.is_none() {
            allocation.shadow = Shadow::new(allocation.driver, self.limits.min_memory_map_alignment, self.watch());
        }
        let Some(program) = allocation.shadow.as_ref().map(|shadow| shadow.program) else {
            return Some(Err(vk::Result::ERROR_MEMORY_MAP_FAILED));
        };
        let span = allocation.span(offset, size);
        if allocation.stand_in.is_none() {
            allocation.mapped = span.clone();
        }
        let context = self.context();
        allocation.share(&context);
        allocation.pull(&context, span.clone());
        state.mapped.insert(memory);
        self.start_ticker();
        Some(Ok(program.wrapping_add(span.start)))
    }

    /// False if the allocation is not tracked.
    fn unmap(&self, thread: &mut Thread, memory: vk::DeviceMemory) -> bool {
        let state = &mut *lock(&self.state);
        let Some(allocation) = state.allocations.get_mut(&memory) else { return false };
        allocation.push(&self.context(), thread, allocation.mapped.clone(), state.busy.is_idle());
        if allocation.stand_in.is_none() {
            allocation.mapped = 0..0;
            state.mapped.remove(&memory);
        }
        true
    }

    /// Pushes all that is mapped, for work that is about to start or be released.
    fn push_mapped(&self, thread: &mut Thread, submission: Option<(vk::Queue, vk::Fence)>) {
        let (state, context) = (&mut *lock(&self.state), self.context());
        let is_idle = state.busy.is_idle();
        submission.inspect(|(queue, fence)| state.busy.submit(*queue, *fence));
        state.each_mapped(|allocation| {
            allocation.push(&context, thread, allocation.mapped.clone(), is_idle);
            allocation.share(&context);
        });
    }

    /// Copies bytes as the device has them. False if the allocation is not tracked, or is too short.
    pub fn read(&self, memory: vk::DeviceMemory, offset: u64, bytes: &mut [u8]) -> bool {
        let state = lock(&self.state);
        let Some(allocation) = state.allocations.get(&memory) else { return false };
        let span = allocation.span(offset, bytes.len() as u64);
        if span.len() != bytes.len() {
            return false;
        }
        allocation.driver.invalidate(&self.device, std::iter::once(span.clone()));
        // SAFETY: the span is inside the mapping, which lasts while the state is locked.
        unsafe { allocation.driver.start.add(span.start).copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len()) };
        true
    }

    fn pull_mapped(&self, finished: Finished<'_>) {
        let (state, context) = (&mut *lock(&self.state), self.context());
        state.busy.finish(finished);
        state.each_mapped(|allocation| allocation.pull(&context, allocation.mapped.clone()));
    }
}
