//! Saving addresses in a 32-bit process, which has 4 GiB at most and whose program may need nearly all.
//!
//! A shadow takes as many addresses as the mapping that the program would have had. What the layer needs beyond that is
//! bounded: the [arena](super::arena), which maps its pages twice, stays small, and the driver's mappings are made when
//! they are used and given up again.

use std::sync::{Arc, Mutex};

use ash::vk;
use vkreplay_formats::typed::Outgoing;

use crate::context::Context;
use crate::locks::lock;

pub const IS_SCARCE: bool = usize::BITS == 32;
/// Past this, a shadow is private memory with one mapping.
pub const MOST_ARENA_BYTES: usize = if IS_SCARCE { 128 << 20 } else { usize::MAX };
/// The driver's mappings that are kept for their next use.
const MOST_KEPT_BYTES: usize = 128 << 20;
const MOST_KEPT: usize = 256;

/// The address of a driver's mapping, which stays for as long as any clone does.
#[derive(Clone)]
pub struct Pin(Arc<usize>);

impl Pin {
    pub fn start(&self) -> usize {
        *self.0
    }
}

struct Kept {
    device: Arc<Context>,
    memory: vk::DeviceMemory,
    size: usize,
    pin: Pin,
}

impl Drop for Kept {
    fn drop(&mut self) {
        let _ = self.device.unmap_memory(self.memory);
    }
}

/// The one that was used last comes last. Its lock keeps threads from mapping or unmapping one allocation at once.
static KEPT: Mutex<Vec<Kept>> = Mutex::new(Vec::new());

/// Unmaps what was used longest ago and is not pinned, until the rest is no more than `bytes` and has room for another.
fn shrink(kept: &mut Vec<Kept>, bytes: usize) {
    let (mut total, mut count) = (kept.iter().map(|it| it.size as u64).sum::<u64>(), kept.len());
    kept.retain(|it| {
        let stays = (total <= bytes as u64 && count < MOST_KEPT) || Arc::strong_count(&it.pin.0) > 1;
        if !stays {
            (total, count) = (total - it.size as u64, count - 1);
        }
        stays
    });
}

/// Gives up every mapping that is not pinned.
pub fn make_room() {
    shrink(&mut lock(&KEPT), 0);
}

/// An allocation that is mapped on demand. It must be dropped before the allocation is freed.
pub struct OnDemand {
    pub device: Arc<Context>,
    pub memory: vk::DeviceMemory,
    pub size: usize,
}

impl OnDemand {
    fn is(&self, kept: &Kept) -> bool {
        kept.memory == self.memory && Arc::ptr_eq(&kept.device, &self.device)
    }

    /// `None` if there is no room even with all else unmapped.
    pub fn pin(&self) -> Option<Pin> {
        let (kept, &Self { memory, size, .. }) = (&mut *lock(&KEPT), self);
        match kept.iter().rposition(|it| self.is(it)) {
            Some(index) => kept[index..].rotate_left(1),
            None => {
                let start = [MOST_KEPT_BYTES.saturating_sub(size), 0].into_iter().find_map(|others| {
                    shrink(kept, others);
                    self.device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).ok()
                })?;
                let pin = Pin(Arc::new(start.expose_provenance()));
                kept.push(Kept { device: self.device.clone(), memory, size, pin });
            }
        }
        kept.last().map(|it| it.pin.clone())
    }
}

impl Drop for OnDemand {
    fn drop(&mut self) {
        lock(&KEPT).retain(|it| !self.is(it));
    }
}
