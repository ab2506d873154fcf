//! Reads bytes back through the program's own queues, and owns the command pools that the pass records from.

use std::time::Duration;

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use rustc_hash::FxHashMap;

use super::regions::{Region, Regions};
use super::watch::Watch;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Issuer, Outgoing};
use crate::{Error, Result};

const BYTES_AT_ONCE: u64 = 8 << 20;
/// A word after the bytes shows whether the device runs commands at all. A driver without hardware does not.
const MARK_BYTES: u64 = 4;
/// How long to wait for work that may itself wait for an event which the host sets later.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Reader {
    pub host_sets_events: bool,
    families: FxHashMap<vk::Queue, u32>,
    pools: FxHashMap<u32, vk::CommandPool>,
    /// The queues that have had work since the last read.
    busy: Vec<vk::Queue>,
    fence: Option<vk::Fence>,
    landing: Option<HostBuffer>,
    reads: u32,
}

impl Reader {
    pub fn add_queue(&mut self, queue: vk::Queue, family: u32) {
        self.families.insert(queue, family);
    }

    pub fn note_work(&mut self, queue: vk::Queue) {
        if !self.busy.contains(&queue) {
            self.busy.push(queue);
        }
    }

    /// The pool for command buffers of this queue.
    pub fn pool(&mut self, queue: vk::Queue, below: &mut Below<'_>) -> Result<vk::CommandPool> {
        let family = *self.families.get(&queue).ok_or_else(|| Error::invalid("it uses a queue that was never got"))?;
        if let Some(pool) = self.pools.get(&family) {
            return Ok(*pool);
        }
        let pool = below.create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(family))?;
        self.pools.insert(family, pool);
        Ok(pool)
    }

    /// Submits some command buffers, and waits for them and for all earlier work of the queue.
    fn finish(&mut self, queue: vk::Queue, commands: &[vk::CommandBuffer], below: &mut Below<'_>) -> Result<()> {
        let fence = match self.fence {
            Some(fence) => fence,
            None => *self.fence.insert(below.create_fence(&Default::default())?),
        };
        below.queue_submit(queue, &[vk::SubmitInfo::default().command_buffers(commands)], fence)?;
        let timeout = if self.host_sets_events { PATIENCE.as_nanos() as u64 } else { u64::MAX };
        if below.wait_for_fences(&[fence], true, timeout)? != vk::Result::SUCCESS {
            return Err(Error::failed(
                "descriptors that the device writes cannot be read back behind work that waits for the host to set an event",
            ));
        }
        below.reset_fences(&[fence])
    }

    /// Gives the lower passes what these bytes hold after all work so far, and says whether that was news to them.
    pub fn read(&mut self, queue: vk::Queue, regions: &Regions, watch: &Watch, below: &mut Below<'_>) -> Result<bool> {
        if regions.is_empty() {
            return Ok(false);
        }
        for other in std::mem::take(&mut self.busy).into_iter().filter(|other| *other != queue) {
            self.finish(other, &[], below)?;
        }
        let (mut copies, mut used, mut has_changed) = (Vec::new(), 0, false);
        for (buffer, first, Region { memory, bytes }) in regions.iter().flat_map(|region| watch.holders_of(region)) {
            for start in bytes.clone().step_by(BYTES_AT_ONCE as usize) {
                let size = BYTES_AT_ONCE.min(bytes.end - start);
                if used + size > BYTES_AT_ONCE {
                    has_changed |= self.copy(queue, &std::mem::take(&mut copies), below)?;
                    used = 0;
                }
                let copy = vk::BufferCopy { src_offset: first + (start - bytes.start), dst_offset: used, size };
                copies.push((buffer, copy, memory, start));
                used += size;
            }
        }
        Ok(self.copy(queue, &copies, below)? || has_changed)
    }

    /// Each copy comes with the allocation and the offset that its bytes are at.
    fn copy(
        &mut self,
        queue: vk::Queue,
        copies: &[(vk::Buffer, vk::BufferCopy, vk::DeviceMemory, u64)],
        below: &mut Below<'_>,
    ) -> Result<bool> {
        let landing = match &mut self.landing {
            Some(landing) => landing,
            none => none.insert(HostBuffer::for_reading(below.driver(), BYTES_AT_ONCE + MARK_BYTES)?),
        };
        let (target, memory, pool) = (landing.buffer, landing.memory, self.pool(queue, below)?);
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = below.allocate_command_buffers(&info)?[0];
        let barrier = |to: Stage, access: Access, below: &mut Below<'_>| {
            let memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE).dst_access_mask(access);
            below.cmd_pipeline_barrier(commands, Stage::ALL_COMMANDS, to, Default::default(), &[memory], &[], &[])
        };
        self.reads = self.reads.wrapping_add(1).max(1);
        below.begin_command_buffer(commands, &Default::default())?;
        barrier(Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE, below)?;
        for (source, copy, ..) in copies {
            below.cmd_copy_buffer(commands, *source, target, &[*copy])?;
        }
        below.cmd_update_buffer(commands, target, BYTES_AT_ONCE, &self.reads.to_le_bytes())?;
        barrier(Stage::HOST, Access::HOST_READ, below)?;
        below.end_command_buffer(commands)?;
        self.finish(queue, &[commands], below)?;
        below.free_command_buffers(pool, &[commands])?;
        let whole = vk::MappedMemoryRange::default().memory(memory).size(vk::WHOLE_SIZE);
        below.driver().invalidate_mapped_memory_ranges(&[whole])?;

        let Some(bytes) = self.landing.as_mut().map(HostBuffer::bytes) else { return Ok(false) };
        let mut has_changed = false;
        for (_, copy, memory, offset) in
            copies.iter().filter(|_| bytes[BYTES_AT_ONCE as usize..] == self.reads.to_le_bytes())
        {
            let read = &bytes[copy.dst_offset as usize..][..copy.size as usize];
            has_changed |= below.device_wrote(*memory, *offset, read)?;
            below.report.count("bytes of descriptors read back", copy.size);
        }
        Ok(has_changed)
    }

    /// The device must be idle.
    pub fn destroy(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.landing.take().into_iter().for_each(|landing| landing.destroy(below.driver()));
        self.pools.drain().try_for_each(|(_, pool)| below.destroy(pool))?;
        self.fence.take().map_or(Ok(()), |fence| below.destroy(fence))
    }
}
