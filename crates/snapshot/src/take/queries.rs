//! Query pools.
//!
//! No call puts a number into a query. Here each is made available again, with any result; `prune::queries` then
//! corrects the copies that the frames make of them.

use ash::vk::{self, QueryResultFlags as ResultFlags, QueryType as Type};
use rustc_hash::FxHashMap;
use vkreplay_formats::Id;
use vkreplay_formats::typed::Outgoing;

use super::restorer::Restorer;
use crate::need::Need;
use crate::objects::Key;
use crate::objects::state::{Built, QueryPool, State};
use crate::plan::QueryResults;

const STRUCTURE_QUERIES: [Type; 4] = [
    Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR,
    Type::ACCELERATION_STRUCTURE_SERIALIZATION_SIZE_KHR,
    Type::ACCELERATION_STRUCTURE_SERIALIZATION_BOTTOM_LEVEL_POINTERS_KHR,
    Type::ACCELERATION_STRUCTURE_SIZE_KHR,
];

impl Restorer<'_, '_> {
    pub(super) fn restore_queries(&mut self) {
        let queue = self.queues[0];
        for (key, object) in self.objects() {
            let State::QueryPool(pool) = &object.state else { continue };
            if pool.ever_reset.is_empty() {
                continue;
            }
            let available = self.read_queries(object.id, pool);
            self.section(Need::Exists(key));
            self.out.begin(queue);
            let handle = self.out.handle(object.id);
            for queries in pool.ever_reset.iter() {
                self.out.cmd_reset_query_pool(queue.commands, handle, queries.start, queries.len() as u32);
            }
            let mut indices: Vec<u32> = available.keys().copied().collect();
            indices.sort_unstable();
            indices.into_iter().for_each(|index| self.make_available(key, handle, pool.ty, index));
            self.out.run(queue);
            if !available.is_empty() {
                self.plan.queries.insert(object.id, QueryResults { available });
            }
        }
    }

    fn read_queries(&mut self, id: Id, pool: &QueryPool) -> FxHashMap<u32, Vec<u64>> {
        let mut available = FxHashMap::default();
        let values = pool.values.filter(|_| pool.ty != Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_NV);
        let Some(values) = values.map(|values| values as usize) else { return available };
        let (handle, stride, flags) =
            (self.live.handle(id), values + 1, ResultFlags::TYPE_64 | ResultFlags::WITH_AVAILABILITY);
        for queries in pool.ever_reset.iter() {
            let mut results = vec![0u64; stride * queries.len()];
            let bytes = bytemuck::cast_slice_mut(&mut results);
            _ = self.live.get_query_pool_results(
                handle,
                queries.start,
                queries.len() as u32,
                bytes,
                stride as u64 * 8,
                flags,
            );
            let results = queries.clone().zip(results.chunks(stride)).filter(|(_, result)| result[values] != 0);
            available.extend(results.map(|(index, result)| (index, result[..values].to_vec())));
        }
        available
    }

    fn make_available(&mut self, key: Key, pool: vk::QueryPool, ty: Type, index: u32) {
        let commands = self.queues[0].commands;
        if ty == Type::TIMESTAMP {
            self.out.cmd_write_timestamp(commands, vk::PipelineStageFlags::BOTTOM_OF_PIPE, pool, index);
        } else if !STRUCTURE_QUERIES.contains(&ty) {
            self.out.cmd_begin_query(commands, pool, index, vk::QueryControlFlags::empty());
            self.out.cmd_end_query(commands, pool, index);
        } else if let Some((structure, id)) = self.structure_to_measure(ty) {
            self.plan.link(Need::Exists(key), Need::Contents(structure));
            self.out.cmd_write_acceleration_structures_properties_khr(
                commands,
                &[self.out.handle(id)],
                ty,
                pool,
                index,
            );
        }
    }

    fn structure_to_measure(&self, ty: Type) -> Option<(Key, Id)> {
        let is_measurable = |built: &Built| {
            let compactable = vk::BuildAccelerationStructureFlagsKHR::ALLOW_COMPACTION;
            matches!(built, Built::From { build, .. }
                if ty != Type::ACCELERATION_STRUCTURE_COMPACTED_SIZE_KHR || build.flags.contains(compactable))
        };
        let mut objects = self.objects().filter(|(key, _)| self.structures.contains_key(key));
        let found = objects.find(|(_, it)| matches!(&it.state, State::Structure(it) if is_measurable(&it.contents)));
        found.map(|(key, object)| (key, object.id))
    }
}
