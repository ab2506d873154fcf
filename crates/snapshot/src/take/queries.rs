//! Query pools.
//!
//! No call puts a number into a query. Here each is made available again, with any result; `prune::queries` then
//! corrects the copies that the frames make of them.

use ash::vk::{self, Handle, QueryResultFlags as ResultFlags, QueryType as Type};
use rustc_hash::FxHashMap;
use vkreplay_formats::Id;

use super::Restorer;
use crate::plan::{Need, QueryResults};
use crate::tracker::objects::Key;
use crate::tracker::state::{Built, QueryPool, State};
use crate::vulkan::{NONE, call};

const STRUCTURE_QUERIES: [Type; 4] = [
    Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR,
    Type::ACCELERATION_STRUCTURE_SERIALIZATION_SIZE_KHR,
    Type::ACCELERATION_STRUCTURE_SERIALIZATION_BOTTOM_LEVEL_POINTERS_KHR,
    Type::ACCELERATION_STRUCTURE_SIZE_KHR,
];

/// The first and the count of each run of queries that have been reset at some time.
fn readable_runs(pool: &QueryPool) -> Vec<(u32, u32)> {
    let mut first = 0;
    let runs = pool.was_reset.chunk_by(|one, other| one == other).map(|run| {
        first += run.len() as u32;
        (run[0], first - run.len() as u32, run.len() as u32)
    });
    runs.filter(|(was_reset, ..)| *was_reset).map(|(_, first, count)| (first, count)).collect()
}

impl Restorer<'_, '_> {
    pub(super) fn restore_queries(&mut self) {
        let lane = self.lanes[0];
        for (key, object) in self.objects() {
            let State::QueryPool(pool) = &object.state else { continue };
            let runs = readable_runs(pool);
            if runs.is_empty() {
                continue;
            }
            let available = self.read_queries(object.id, pool, &runs);
            self.section(Need::Exists(key));
            self.out.begin(lane);
            for (first, count) in runs {
                call!(self.out, CmdResetQueryPool, lane.commands, object.id.0, first, count);
            }
            let mut indices: Vec<u32> = available.keys().copied().collect();
            indices.sort_unstable();
            indices.into_iter().for_each(|index| self.make_available(key, object.id, pool.ty, index));
            self.out.run(lane);
            if !available.is_empty() {
                self.plan.queries.insert(object.id, QueryResults { available });
            }
        }
    }

    fn read_queries(&mut self, id: Id, pool: &QueryPool, runs: &[(u32, u32)]) -> FxHashMap<u32, Vec<u64>> {
        let mut available = FxHashMap::default();
        if [Type::PERFORMANCE_QUERY_KHR, Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_NV].contains(&pool.ty) {
            return available;
        }
        let (handle, stride) = (self.live.handle::<vk::QueryPool>(id).as_raw(), pool.values + 1);
        let flags = (ResultFlags::TYPE_64 | ResultFlags::WITH_AVAILABILITY).as_raw();
        for &(first, count) in runs {
            let mut results = vec![0u64; stride * count as usize];
            let (size, device) = (size_of_val(&results[..]) as u64, self.live.device);
            call!(
                self.live,
                GetQueryPoolResults,
                device,
                handle,
                first,
                count,
                size,
                &mut results[..],
                stride as u64 * 8,
                flags
            );
            let results = (first..).zip(results.chunks(stride)).filter(|(_, result)| result[pool.values] != 0);
            available.extend(results.map(|(index, result)| (index, result[..pool.values].to_vec())));
        }
        available
    }

    fn make_available(&mut self, key: Key, pool: Id, ty: Type, index: u32) {
        let commands = self.lanes[0].commands;
        if ty == Type::TIMESTAMP {
            call!(
                self.out,
                CmdWriteTimestamp,
                commands,
                vk::PipelineStageFlags::BOTTOM_OF_PIPE.as_raw(),
                pool.0,
                index
            );
        } else if !STRUCTURE_QUERIES.contains(&ty) {
            call!(self.out, CmdBeginQuery, commands, pool.0, index, NONE);
            call!(self.out, CmdEndQuery, commands, pool.0, index);
        } else if let Some((structure, id)) = self.structure_to_measure(ty) {
            self.plan.link(Need::Exists(key), Need::Contents(structure));
            let (handle, ty) = (u64::from(id.0), ty.as_raw() as u32);
            call!(self.out, CmdWriteAccelerationStructuresPropertiesKHR, commands, 1u32, &handle, ty, pool.0, index);
        }
    }

    fn structure_to_measure(&self, ty: Type) -> Option<(Key, Id)> {
        let is_measurable = |built: &Built| {
            let compactable = vk::BuildAccelerationStructureFlagsKHR::ALLOW_COMPACTION;
            matches!(built, Built::From { build, .. }
                if ty != Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR || build.flags.contains(compactable))
        };
        let mut objects = self.objects().filter(|(key, _)| self.cast.is_intact(*key));
        let found = objects.find(|(_, it)| matches!(&it.state, State::Structure(it) if is_measurable(&it.contents)));
        found.map(|(key, object)| (key, object.id))
    }
}
