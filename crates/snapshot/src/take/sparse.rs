//! The memory of sparse resources.

use ash::vk::{self, ObjectType};
use vkreplay_formats::typed::Outgoing;

use super::restorer::Restorer;
use crate::need::Need;
use crate::objects::Key;
use crate::objects::sparse::SparseBinds;
use crate::objects::state::State;
use crate::vulkan::device::Queue;

impl Restorer<'_, '_> {
    pub(super) fn bind_sparse_memory(&mut self) {
        let can_bind = |queue: &Queue| self.family_flags(queue.family).contains(vk::QueueFlags::SPARSE_BINDING);
        let Some(queue) = self.queues.iter().copied().find(can_bind) else { return };
        for (key, object) in self.objects() {
            let binds = match &object.state {
                State::Buffer(buffer) => &buffer.sparse,
                State::Image(image) => &image.sparse,
                _ => continue,
            };
            let Some(binds) = binds else { continue };
            let (ranges, regions) = self.sparse_binds(key, binds);
            let buffer = [vk::SparseBufferMemoryBindInfo::default().buffer(self.out.handle(object.id)).binds(&ranges)];
            let opaque =
                [vk::SparseImageOpaqueMemoryBindInfo::default().image(self.out.handle(object.id)).binds(&ranges)];
            let boxes = [vk::SparseImageMemoryBindInfo::default().image(self.out.handle(object.id)).binds(&regions)];
            let info = match vk::BindSparseInfo::default() {
                info if ranges.is_empty() => info,
                info if object.ty == ObjectType::BUFFER => info.buffer_binds(&buffer),
                info => info.image_opaque_binds(&opaque),
            };
            let info = if regions.is_empty() { info } else { info.image_binds(&boxes) };
            self.section(Need::Exists(key));
            self.out.queue_bind_sparse(queue.handle, &[info], queue.fence);
            self.out.wait(queue);
        }
    }

    fn sparse_binds(
        &mut self,
        key: Key,
        binds: &SparseBinds,
    ) -> (Vec<vk::SparseMemoryBind>, Vec<vk::SparseImageMemoryBind>) {
        // Where the memory has been freed, nothing is bound.
        let mut memory = |memory: Key| {
            let is_alive = self.tracker.objects.is_alive(memory);
            self.plan.link(Need::Exists(key), Need::Exists(if is_alive { memory } else { key }));
            if is_alive { self.out.handle(self.selection.id(memory)) } else { vk::DeviceMemory::null() }
        };
        let ranges = binds.bound(0..u64::MAX).map(|(part, binding, flags)| vk::SparseMemoryBind {
            resource_offset: part.start,
            size: part.end - part.start,
            memory: memory(binding.memory),
            memory_offset: binding.offset,
            flags,
        });
        (ranges.collect(), binds.regions.iter().map(|region| region.bind.memory(memory(region.memory))).collect())
    }
}
