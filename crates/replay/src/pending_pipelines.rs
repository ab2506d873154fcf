//! Handles that stand in for pipelines which another thread compiles.
//!
//! Such a handle is the address of its slot in one static table, so it equals no driver's handle, and
//! [`bind_pipeline`] can translate it on any thread. The table is static because a Vulkan function has no other state.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};

use ash::vk::{self, Handle};

/// Further pipelines are compiled at once, until some are destroyed.
const MOST_SLOTS: usize = 1 << 18;
const COMPILING: u64 = u64::MAX;

static SLOTS: [AtomicU64; MOST_SLOTS] = [const { AtomicU64::new(0) }; MOST_SLOTS];
static UNUSED: Mutex<Unused> = Mutex::new(Unused { from: 0, freed: Vec::new() });
static COMPILED: Condvar = Condvar::new();
/// The loader's own function, which finds the device of any command buffer.
pub static LOADERS_BIND_PIPELINE: OnceLock<vk::PFN_vkCmdBindPipeline> = OnceLock::new();

struct Unused {
    from: usize,
    freed: Vec<usize>,
}

fn unused() -> MutexGuard<'static, Unused> {
    UNUSED.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StandIn(usize);

impl StandIn {
    pub fn reserve() -> Option<Self> {
        let mut unused = unused();
        let index = unused.freed.pop().unwrap_or(unused.from);
        SLOTS.get(index)?.store(COMPILING, Release);
        unused.from = unused.from.max(index + 1);
        Some(Self(index))
    }

    /// `None` for a driver's handle.
    #[inline]
    pub fn of(pipeline: vk::Pipeline) -> Option<Self> {
        let index = pipeline.as_raw().wrapping_sub(SLOTS.as_ptr().addr() as u64) / size_of::<AtomicU64>() as u64;
        (index < MOST_SLOTS as u64).then_some(Self(index as usize))
    }

    pub fn handle(self) -> vk::Pipeline {
        vk::Pipeline::from_raw(std::ptr::from_ref(&SLOTS[self.0]).addr() as u64)
    }

    /// `real` is null if the driver failed.
    pub fn fulfil(self, real: vk::Pipeline) {
        let _waiters_look_under_it = unused();
        SLOTS[self.0].store(real.as_raw(), Release);
        COMPILED.notify_all();
    }

    #[inline]
    pub fn wait(self) -> vk::Pipeline {
        let slot = &SLOTS[self.0];
        if slot.load(Acquire) == COMPILING {
            drop(COMPILED.wait_while(unused(), |_| slot.load(Acquire) == COMPILING));
        }
        vk::Pipeline::from_raw(slot.load(Acquire))
    }

    /// It must be fulfilled, and no longer in use.
    pub fn release(self) {
        unused().freed.push(self.0);
    }
}

/// The driver's handle for any pipeline, once it is compiled.
#[inline]
pub fn real(pipeline: vk::Pipeline) -> vk::Pipeline {
    StandIn::of(pipeline).map_or(pipeline, StandIn::wait)
}

/// Takes the place of `vkCmdBindPipeline`, which is too hot to go through a pass.
///
/// # Safety
/// As `vkCmdBindPipeline`, but the pipeline may be a stand-in.
pub unsafe extern "system" fn bind_pipeline(
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    pipeline: vk::Pipeline,
) {
    if let Some(bind) = LOADERS_BIND_PIPELINE.get() {
        // SAFETY: the arguments are valid, now that the pipeline is the driver's.
        unsafe { bind(commands, point, real(pipeline)) }
    }
}
