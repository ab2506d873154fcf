//! Gives acceleration structures storage of replay's own.
//!
//! A structure lives in memory, and a handle is only a way to it. So the storage belongs to a place in the program's
//! memory: all handles at that place share it, and it lasts as long as their buffers. It has room for the largest
//! [`shape`] that the [`demands`] have found there.
//!
//! Another device has other sizes, so there every place gets storage. On the capturing device only those of a snapshot
//! do. A snapshot cannot always tell whether a structure or data that a shader wrote over it came last, and has both.

mod demands;
mod pool;
mod shape;

use std::rc::Rc;

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;

pub use self::demands::Demands;
use self::pool::{Pool, Room};
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Outgoing, Structure, view};
use crate::setup::DevicePlan;

pub fn is_write(command: Command) -> bool {
    use Command::*;
    matches!(command, CmdBuildAccelerationStructuresKHR | CmdBuildAccelerationStructuresIndirectKHR)
        || matches!(command, CmdCopyAccelerationStructureKHR | CmdCopyMemoryToAccelerationStructureKHR)
}

/// Follows such a write. The program's own barriers may name only the buffer that it takes the structure to be in.
pub fn publish(commands: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
    let memory = vk::MemoryBarrier::default()
        .src_access_mask(Access::MEMORY_WRITE)
        .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE);
    below.cmd_pipeline_barrier(
        commands,
        Stage::ALL_COMMANDS,
        Stage::ALL_COMMANDS,
        Default::default(),
        &[memory],
        &[],
        &[],
    )
}

pub struct Storage {
    demands: Rc<Demands>,
    is_same_device: bool,
    /// By the indices of the demands.
    sizes: FxHashMap<usize, u64>,
    rooms: FxHashMap<usize, Room>,
    pool: Pool,
}

impl Storage {
    /// `known` keeps the demands for the next device, or the next pass of a loop.
    pub fn plan(plan: &mut DevicePlan<'_>, known: &mut Option<Rc<Demands>>) -> Option<Self> {
        use Command::{CreateAccelerationStructure2KHR, CreateAccelerationStructureKHR};
        let (is_same_device, needs) = (plan.is_same_device(), &plan.fit.needs);
        let has_structures = needs.uses(CreateAccelerationStructureKHR) || needs.uses(CreateAccelerationStructure2KHR);
        if !has_structures || is_same_device && !plan.trace.header().has_snapshot {
            return None;
        }
        let demands = known.get_or_insert_with(|| Rc::new(Demands::of(plan.trace))).clone();
        let (sizes, rooms, pool) = Default::default();
        Some(Self { demands, is_same_device, sizes, rooms, pool })
    }

    /// Moves the handle that the trace's call is about to make. One at which nothing is ever built stays where it is.
    pub fn place(
        &mut self,
        info: view::AccelerationStructureCreateInfoKHR<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(&index) = self.demands.creations.get(&below.position.call) else { return Ok(()) };
        let place = &self.demands.places[index];
        if place.contents.is_empty() || self.is_same_device && !place.is_restored {
            return Ok(());
        }
        if !self.rooms.contains_key(&index) {
            let mut most = if place.is_deserialized { place.room } else { 0 };
            for &(shape, is_compacted) in &place.contents {
                let size = match self.sizes.get(&shape) {
                    Some(size) => *size,
                    None => *self.sizes.entry(shape).insert_entry(self.demands.shapes[shape].size(below)?).get(),
                };
                // Only the device can tell what compaction saves, once it has run the build.
                most = most.max(if is_compacted && self.is_same_device { size.min(place.room) } else { size });
            }
            self.rooms.insert(index, self.pool.allocate(most, below.driver())?);
            below.report.count("acceleration structures given storage of their own", 1);
        }
        let room = self.rooms[&index];
        info.edit(|info| (info.buffer, info.offset, info.size) = (room.buffer, room.offset, room.size));
        Ok(())
    }

    /// The trace's call has destroyed a buffer or freed memory.
    pub fn release(&mut self, call: u64) {
        let ended = self.demands.ends.get(&call).into_iter().flatten();
        ended.filter_map(|place| self.rooms.remove(place)).for_each(|room| self.pool.free(room));
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.pool.destroy(driver)
    }
}
