//! The passes, and their order.

mod addresses;
pub(crate) mod aliases;
mod batches;
mod caches;
mod clipping;
mod depth;
mod descriptor_buffers;
mod host_copies;
mod idle_states;
mod lowering;
pub mod memory;
mod pools;
mod process;
mod queues;
mod templates;
mod unknown;
pub(crate) mod waits;

use crate::Result;
use crate::device::DevicePlan;
use crate::pass::Pass;

type Planner = fn(&mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>>;

/// From the top, which is next to the trace, to the bottom, which is next to the driver.
pub const PLANNERS: &[Planner] = &[
    // What every replay does in place of the program's waits and its process.
    waits::plan,
    process::plan,
    host_copies::plan,
    aliases::plan,
    // What holds addresses or opaque bytes of the capturing process.
    addresses::plan,
    descriptor_buffers::plan,
    // Features and alignments that the device lacks.
    lowering::forms::plan,
    lowering::host_images::plan,
    lowering::multi_draw::plan,
    lowering::shader_objects::plan,
    lowering::maintenance5::plan,
    lowering::rollover::plan,
    lowering::mutable::plan,
    lowering::draws::plan,
    // Pools, caches and formats.
    pools::plan,
    caches::plan,
    depth::plan,
    clipping::plan,
    idle_states::plan,
    // Queues.
    queues::plan,
    // Memory.
    memory::plan,
    // What the device does not know and nothing depends on.
    unknown::plan,
    // The forms that the decoder leaves for the driver's own.
    templates::plan,
];
