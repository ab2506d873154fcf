//! Objects and calls that a cut adds.

use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Outgoing, Recorder};
use vkreplay_formats::{Call, Decoder, Id, Malformed};

use crate::call::{OwnedCall, dispatched_on};

pub(super) struct Maker {
    /// It gives out the ids after that of its own device, which stands for the real one.
    pub calls: Recorder,
    stand_in: Id,
    device: Id,
    /// An id that nothing else has, for a swapchain's image.
    pub spare_id: Id,
    /// For each query of memory requirements, the size and the memory type.
    answers: Vec<(u64, u32)>,
}

/// More than any device asks for.
const ALIGNMENT: u64 = 1 << 20;

impl Maker {
    pub fn new(device: Id, free_id: u32) -> Self {
        let stand_in = Id(free_id.saturating_add(1));
        Self { calls: Recorder::new(stand_in), stand_in, device, spare_id: Id(free_id), answers: Vec::new() }
    }

    /// A command buffer that has been begun.
    pub fn commands(
        &mut self,
        pool: vk::CommandPool,
        flags: vk::CommandBufferUsageFlags,
    ) -> Result<vk::CommandBuffer, Malformed> {
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = self.calls.allocate_command_buffers(&info)?[0];
        self.calls.begin_command_buffer(commands, &vk::CommandBufferBeginInfo::default().flags(flags))?;
        Ok(commands)
    }

    pub fn buffer(&mut self, size: u64, memory_type: u32) -> Result<vk::Buffer, Malformed> {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        let buffer = self.calls.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage))?;
        _ = self.calls.get_buffer_memory_requirements(buffer)?;
        let memory = self.memory(size, memory_type)?;
        self.calls.bind_buffer_memory(buffer, memory, 0).map(|()| buffer)
    }

    /// `bytes` are those of its texels.
    pub fn image(&mut self, info: &vk::ImageCreateInfo, bytes: u64, memory_type: u32) -> Result<vk::Image, Malformed> {
        let image = self.calls.create_image(info)?;
        _ = self.calls.get_image_memory_requirements(image)?;
        let memory = self.memory(bytes.saturating_mul(2), memory_type)?;
        self.calls.bind_image_memory(image, memory, 0).map(|()| image)
    }

    /// Replay finds another place for a resource that does not fit what the trace says.
    fn memory(&mut self, size: u64, memory_type: u32) -> Result<vk::DeviceMemory, Malformed> {
        let size = size.checked_next_multiple_of(ALIGNMENT).unwrap_or(size);
        self.answers.push((size, memory_type));
        self.calls
            .allocate_memory(&vk::MemoryAllocateInfo::default().allocation_size(size).memory_type_index(memory_type))
    }

    /// The calls that were made since the last time, with the number and the thread of `beside`.
    pub fn take(&mut self, beside: &Call) -> Result<Vec<OwnedCall>, Malformed> {
        let (mut all, mut decoder, mut answers) = (Vec::new(), Decoder::default(), self.answers.drain(..));
        for call in self.calls.calls() {
            let value = decoder.decode(&call)?;
            let needs = value.try_get("pMemoryRequirements");
            let mut owned = OwnedCall::from(&Call {
                number: beside.number,
                thread: beside.thread,
                implied: needs.is_some(),
                ..call
            });
            if dispatched_on(&call) == self.stand_in {
                owned.move_to(self.device, beside.thread);
            }
            if let Some((needs, (size, memory_type))) = needs.and_then(|needs| Some((needs, answers.next()?))) {
                owned.set_long(needs.get("size"), size);
                owned.set_long(needs.get("alignment"), ALIGNMENT);
                owned.set(needs.get("memoryTypeBits"), 1u32.checked_shl(memory_type).unwrap_or(1));
            }
            all.push(owned);
        }
        self.calls.clear();
        Ok(all)
    }
}

pub(super) fn id_of(handle: impl Handle) -> Id {
    Id(handle.as_raw() as u32)
}
