//! For each ray pipeline, a hash table in device memory from captured group handles to real ones.

use std::collections::HashMap;

use ash::vk::{self, Handle};
use vkreplay_formats::typed::Decoded;

use crate::pass::{Below, Outgoing, SUCCESS, view};
use crate::spans::{Span, Spans};
use crate::{Error, Result};

/// Vulkan allows no other size.
pub const HANDLE_BYTES: usize = 32;
/// A slot has the captured handle, the real one, and a word that says that it is in use.
const SLOT_BYTES: usize = 128;
const MOST_GROUPS: usize = 1 << 20;

type GroupHandle = [u8; HANDLE_BYTES];

#[derive(Default)]
struct Pipeline {
    /// With those of its libraries.
    groups: usize,
    /// Handles may be asked of a library, before or after it is linked.
    libraries: Vec<vk::Pipeline>,
    handles: HashMap<GroupHandle, GroupHandle>,
    table: Span,
}

impl Pipeline {
    fn slots(&self) -> usize {
        (2 * self.groups + 1).next_power_of_two()
    }

    fn insert(&mut self, captured: GroupHandle, real: GroupHandle, spans: &mut Spans) {
        // One slot stays empty, which ends every search.
        if self.handles.len() + 1 >= self.slots() || self.handles.insert(captured, real).is_some() {
            return;
        }
        let words = captured.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        let hash = words.fold(0, |hash: u32, word| (hash ^ word).wrapping_mul(0x9E37_79B1));
        let slots = spans.bytes(self.table).as_chunks_mut::<SLOT_BYTES>().0;
        let mut index = (hash >> 8) as usize % self.slots();
        while slots[index][2 * HANDLE_BYTES] != 0 {
            index = (index + 1) % self.slots();
        }
        slots[index][..2 * HANDLE_BYTES].copy_from_slice([captured, real].as_flattened());
        slots[index][2 * HANDLE_BYTES] = 1;
    }
}

#[derive(Default)]
pub struct Groups {
    pipelines: HashMap<vk::Pipeline, Pipeline>,
}

impl Groups {
    /// The address of a pipeline's table, and the index of its last slot.
    pub fn table(&self, pipeline: vk::Pipeline) -> Option<(u64, u32)> {
        self.pipelines.get(&pipeline).map(|pipeline| (pipeline.table.address, pipeline.slots() as u32 - 1))
    }

    pub fn create(
        &mut self,
        call: view::CreateRayTracingPipelinesKHR<Decoded<'_>>,
        spans: &mut Spans,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let mut made = Vec::new();
        for info in call.create_infos() {
            let mut pipeline = Pipeline { groups: info.group_count() as usize, ..Pipeline::default() };
            let linked = info.library_info().into_iter().flat_map(|info| info.libraries());
            for (handle, library) in linked.filter_map(|handle| self.pipelines.get_key_value(&handle)) {
                pipeline.groups += library.groups;
                pipeline.libraries.extend(library.libraries.iter().chain([handle]));
                if pipeline.groups.max(pipeline.libraries.len()) > MOST_GROUPS {
                    return Err(Error::failed(format_args!("a ray pipeline has over {MOST_GROUPS} groups")));
                }
            }
            made.push(pipeline);
        }
        // Nothing here waits for a deferred operation, so the work is done at once.
        call.set_deferred_operation(vk::DeferredOperationKHR::null());
        let returned = below.forward(call)?;
        for (handle, mut pipeline) in call.pipelines().iter().zip(made).filter(|(handle, _)| !handle.is_null()) {
            pipeline.table = spans.allocate((pipeline.slots() * SLOT_BYTES) as u64, below.driver())?;
            spans.bytes(pipeline.table).fill(0);
            for library in pipeline.libraries.clone().iter().filter_map(|library| self.pipelines.get(library)) {
                library.handles.iter().for_each(|(captured, real)| pipeline.insert(*captured, *real, spans));
            }
            self.pipelines.insert(handle, pipeline);
        }
        Ok(returned)
    }

    /// Pairs the captured handles, which are in the query's output, with this device's.
    pub fn learn(
        &mut self,
        query: view::GetRayTracingShaderGroupHandlesKHR<Decoded<'_>>,
        spans: &mut Spans,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let (asked, first, count) = (query.pipeline(), query.first_group(), query.group_count());
        let groups = self.pipelines.get(&asked).map_or(0, |pipeline| pipeline.groups as u64);
        let captured: &[GroupHandle] = query.data().as_chunks().0;
        if u64::from(first) + u64::from(count) > groups || count as usize > captured.len() {
            return Err(Error::invalid("the program asks for the handles of groups that its pipeline does not have"));
        }
        let mut real = vec![GroupHandle::default(); count as usize];
        below.get_ray_tracing_shader_group_handles_khr(asked, first, count, real.as_flattened_mut())?;
        let users = self.pipelines.iter_mut().filter(|(handle, it)| **handle == asked || it.libraries.contains(&asked));
        for (_, pipeline) in users {
            captured.iter().zip(&real).for_each(|(captured, real)| pipeline.insert(*captured, *real, spans));
        }
        below.report.count("shader group handles made anew", count.into());
        Ok(SUCCESS)
    }

    pub fn remove(&mut self, handle: vk::Pipeline, spans: &mut Spans) {
        if let Some(pipeline) = self.pipelines.remove(&handle) {
            spans.free(pipeline.table);
            self.pipelines.values_mut().for_each(|other| other.libraries.retain(|library| *library != handle));
        }
    }
}
