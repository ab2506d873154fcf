//! The passes, and their order.
//!
//! What one pass decides for another is an argument of that one's `plan`, so an order in which it is not yet known does
//! not compile. While the trace plays, a pass reaches the lower ones only through [`Below`](crate::pass::Below).

mod address_commands;
mod addresses;
mod aliases;
mod batches;
mod caches;
mod clipping;
mod compiler;
mod depth;
mod descriptor_buffers;
mod descriptor_heaps;
mod draw_marks;
mod host_copies;
mod identifiers;
mod idle_states;
mod kept;
mod lowering;
mod memory;
mod moved;
mod names;
mod own_pipeline;
mod pipelines;
mod pools;
mod precision;
mod prescan;
mod process;
mod queues;
mod shader_code;
mod sharing;
mod templates;
mod topologies;
mod unknown;
mod waits;

use std::rc::Rc;

pub(crate) use self::aliases::AliasGroups;
use self::lowering::decisions::{Higher, Lowering};
use crate::Result;
use crate::pass::Pass;
use crate::present::{self, Screen};
use crate::setup::DevicePlan;

/// What passes have learnt by reading the trace beforehand, kept for the next device and the next pass of a loop.
#[derive(Default)]
pub(crate) struct Foresight {
    descriptors: moved::Outlooks,
    structures: Option<Rc<addresses::Demands>>,
}

/// The passes that a device needs, from the top, which is next to the trace, to the bottom, which is next to the driver.
pub(crate) fn plan(
    plan: &mut DevicePlan<'_>,
    screen: &Screen,
    alias_groups: &Rc<AliasGroups>,
    foresight: &mut Foresight,
) -> Result<Vec<Box<dyn Pass>>> {
    let mut chain = Vec::new();

    chain.extend(draw_marks::plan(plan));

    // What every replay does in place of the program's windows, its waits and its process.
    chain.extend(present::plan(plan, screen)?);
    chain.extend(waits::plan(plan)?);
    chain.extend(sharing::plan(plan, alias_groups.join_devices()));
    chain.extend(process::plan(plan)?);
    chain.extend(host_copies::plan(plan)?);
    chain.extend(aliases::plan(alias_groups));

    // What holds addresses or opaque bytes of the capturing process.
    chain.extend(address_commands::plan(plan));
    chain.extend(moved::plan(plan, &mut foresight.descriptors));
    let lookups = addresses::Lookups::default();
    chain.extend(addresses::plan(plan, &lookups, &mut foresight.structures)?);
    chain.extend(descriptor_heaps::plan(plan, &lookups)?.map(|pass| Box::new(pass) as Box<dyn Pass>));
    let descriptor_buffers = descriptor_buffers::plan(plan)?;
    let higher = Higher {
        lowers_descriptor_buffers: descriptor_buffers.as_ref().is_some_and(|pass| pass.lowers_to_sets()),
        merges_allocations: !alias_groups.members.is_empty(),
    };
    chain.extend(descriptor_buffers.map(|pass| Box::new(pass) as Box<dyn Pass>));

    // Features and alignments that the device lacks.
    let memory = memory::Strategy::decide(plan);
    let lowering = Lowering::decide(plan, higher, memory);
    chain.extend(lowering::older_commands::plan(plan, &lowering)?);
    chain.extend(lowering::host_images::plan(plan)?);
    chain.extend(lowering::zeroed_images::plan(plan));
    chain.extend(lowering::bare_passes::plan(plan));
    chain.extend(lowering::multi_draw::plan(plan)?);
    chain.extend(lowering::shader_objects::plan(plan)?);
    chain.extend(lowering::maintenance5::plan(plan)?);
    chain.extend(lowering::rollover::plan(&lowering));
    chain.extend(lowering::mutable::plan(plan, &lowering)?);
    chain.extend(lowering::draws::plan(plan, &lowering)?);

    chain.extend(precision::plan(plan));

    // Pools, caches and formats.
    chain.extend(pools::plan(plan)?);
    chain.extend(caches::plan(plan)?);
    chain.extend(depth::plan(plan)?);
    chain.extend(clipping::plan(plan)?);
    chain.extend(idle_states::plan(plan)?);
    chain.extend(topologies::plan(plan));

    chain.extend(queues::plan(plan, memory)?);
    chain.extend(memory::plan(plan, memory, lowering.rebuilds_sets())?);

    // What the device does not know and nothing depends on.
    chain.extend(unknown::plan(plan)?);
    // The forms that the decoder leaves for the driver's own.
    chain.extend(templates::plan(plan)?);
    chain.extend(names::plan(plan));
    Ok(chain)
}

/// The passes below all those, which stay with the real device when the trace is played again.
pub(crate) fn plan_lasting(plan: &DevicePlan<'_>) -> Vec<Box<dyn Pass>> {
    kept::plan(plan).into_iter().chain(compiler::plan(plan)).collect()
}
