//! Stands in for what the program shared by file descriptor, so that the device needs none of those extensions.
//!
//! The trace has what came from outside: see the layer's `sharing`. This pass makes shared [`images`] ordinary ones and
//! writes their texels, and keeps the [`signals`] of binary semaphores and fences in step. Lower passes do the rest:
//! `process` drops the calls that take descriptors, `aliases` joins allocations, and `memory` makes them mappable. Only
//! where two devices use one allocation does replay share memory itself, with descriptors of its own.

mod images;
mod signals;

use vkreplay_formats::Command;
use vkreplay_state::sharing::{FENCE_EXTENSION, MEMORY_EXTENSION, SEMAPHORE_EXTENSION};

use self::images::Images;
use self::signals::Signals;
use crate::Result;
use crate::pass::{Below, Call, Pass};
use crate::setup::DevicePlan;

/// With `joins_devices`, the trace has memory that two devices use.
pub fn plan(plan: &mut DevicePlan<'_>, joins_devices: bool) -> Option<Box<dyn Pass>> {
    let shares_memory = plan.enables(MEMORY_EXTENSION);
    let shares_signals = plan.enables(SEMAPHORE_EXTENSION) || plan.enables(FENCE_EXTENSION);
    let others = [
        "VK_EXT_external_memory_dma_buf",
        "VK_EXT_image_drm_format_modifier",
        "VK_EXT_external_memory_acquire_unmodified",
    ];
    [MEMORY_EXTENSION, SEMAPHORE_EXTENSION, FENCE_EXTENSION].into_iter().chain(others).for_each(|it| plan.disable(it));
    if shares_memory && joins_devices {
        match plan.real.offers(MEMORY_EXTENSION) {
            true => plan.enable(MEMORY_EXTENSION),
            false => plan.report.lack(format_args!("{MEMORY_EXTENSION}, for memory that two devices use")),
        }
    }
    let structures = [
        "VkExternalMemoryImageCreateInfo",
        "VkExternalMemoryBufferCreateInfo",
        "VkImageDrmFormatModifierListCreateInfoEXT",
    ];
    let has_images = shares_memory && structures.iter().any(|name| plan.fit.needs.structures.contains(name));
    let (images, signals) = (has_images.then(Images::default), shares_signals.then(Signals::default));
    (has_images || shares_signals).then(|| Box::new(Sharing { images, signals }) as _)
}

struct Sharing {
    images: Option<Images>,
    signals: Option<Signals>,
}

impl Pass for Sharing {
    fn claims(&self, command: Command) -> bool {
        self.images.is_some() && Images::follows(command) || self.signals.is_some() && Signals::follows(command)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match (&mut self.images, &mut self.signals) {
            (_, Some(signals)) if Signals::follows(call.command()) => signals.call(call, below),
            (Some(images), _) => images.call(call, below),
            _ => below.forward(call),
        }
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match &mut self.images {
            Some(images) => images.implied(call, below),
            None => below.implied(call),
        }
    }
}
