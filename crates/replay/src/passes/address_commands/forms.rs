//! The form that takes buffers, of each command that takes addresses.

use ash::vk::{self, BufferUsageFlags as Usage};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Decoded, List};
use vkreplay_state::ranges::sized;

use crate::buffers::{Buffer, Buffers};
use crate::pass::{Below, Call, Outgoing, Structure, view};
use crate::{Error, Result};

const COUNTED: &str = "device-address commands replayed with buffers";

type Addresses<'a> = view::DeviceAddressRangeKHR<Decoded<'a>>;
type Strided<'a> = view::StridedDeviceAddressRangeKHR<Decoded<'a>>;
type FeedbackRanges<'a> = List<Decoded<'a>, view::BindTransformFeedbackBuffer2InfoEXT>;
/// A buffer, and an offset in it.
type Place = (vk::Buffer, u64);

pub struct Forms<'a> {
    pub buffers: &'a Buffers,
}

impl Forms<'_> {
    /// Address zero is the null buffer. Vulkan promises that one of the buffers at any other has the usage.
    fn find(&self, address: u64, size: u64, usage: Usage) -> Result<Place> {
        if address == 0 {
            return Ok(Place::default());
        }
        // The largest of several is the likeliest to outlive the command buffer.
        let rank = |it: &&Buffer| (it.addresses().end - address >= size, it.usage.contains(usage), it.size, it.serial);
        let holder = self.buffers.overlapping(sized(address, 1)).max_by_key(rank);
        let just_past = || self.buffers.at(address - 1).filter(|_| size == 0);
        let buffer =
            holder.or_else(just_past).ok_or_else(|| Error::invalid("a command takes an address of no buffer"))?;
        Ok((buffer.handle, address - buffer.address))
    }

    fn place(&self, range: Addresses<'_>, usage: Usage) -> Result<Place> {
        self.find(range.address(), range.size(), usage)
    }

    fn strided(&self, range: Strided<'_>, usage: Usage) -> Result<Place> {
        self.find(range.address(), range.size(), usage)
    }

    fn places(&self, ranges: FeedbackRanges<'_>, usage: Usage) -> Result<(Vec<vk::Buffer>, Vec<u64>)> {
        ranges.iter().map(|range| self.place(range.address_range(), usage)).collect()
    }

    pub fn send(&self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::CmdPipelineBarrier2(it) => self.barriers(it.dependency_info(), below)?,
            Call::CmdSetEvent2(it) => self.barriers(it.dependency_info(), below)?,
            Call::CmdWaitEvents2(it) => it.dependency_infos().iter().try_for_each(|it| self.barriers(it, below))?,
            _ => {
                below.report.count(COUNTED, 1);
                return match call.command_buffer() {
                    Some(commands) => self.transfer(commands, call, below),
                    None => self.create(call, below),
                };
            }
        }
        below.forward(call).map(drop)
    }

    fn barriers(&self, dependency: view::DependencyInfo<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let Some(chained) = dependency.take::<view::MemoryRangeBarriersInfoKHR>() else { return Ok(()) };
        let mut all = Vec::from_iter(dependency.buffer_memory_barriers().iter().map(|barrier| barrier.raw()));
        for it in chained.memory_range_barriers().iter().filter(|it| it.address_range().size() != 0) {
            let (buffer, offset) = self.place(it.address_range(), Usage::empty())?;
            let barrier = vk::BufferMemoryBarrier2::default().buffer(buffer).offset(offset);
            let barrier = barrier.src_stage_mask(it.src_stage_mask()).src_access_mask(it.src_access_mask());
            let barrier = barrier.dst_stage_mask(it.dst_stage_mask()).dst_access_mask(it.dst_access_mask());
            let barrier = barrier.src_queue_family_index(it.src_queue_family_index());
            all.push(barrier.dst_queue_family_index(it.dst_queue_family_index()).size(it.address_range().size()));
        }
        let kept = below.arena().keep(&all);
        dependency.edit(|it| (it.buffer_memory_barrier_count, it.p_buffer_memory_barriers) = (all.len() as u32, kept));
        Ok(())
    }

    fn create(&self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let Call::CreateAccelerationStructure2KHR(call) = call else { return below.forward(call).map(drop) };
        let (info, range) = (call.create_info(), call.create_info().address_range());
        let (buffer, offset) = self.place(range, Usage::ACCELERATION_STRUCTURE_STORAGE_KHR)?;
        let older = vk::AccelerationStructureCreateInfoKHR::default().buffer(buffer).offset(offset).size(range.size());
        let older = older.create_flags(info.create_flags()).ty(info.ty());
        call.set_acceleration_structure(below.create_acceleration_structure_khr(&older)?);
        Ok(())
    }

    fn transfer(&self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::CmdCopyMemoryKHR(call) => {
                for region in call.copy_memory_info().into_iter().flat_map(|info| info.regions()) {
                    let (source, src_offset) = self.place(region.src_range(), Usage::TRANSFER_SRC)?;
                    let (target, dst_offset) = self.place(region.dst_range(), Usage::TRANSFER_DST)?;
                    let size = region.src_range().size();
                    if size != 0 {
                        let region = vk::BufferCopy { src_offset, dst_offset, size };
                        below.cmd_copy_buffer(commands, source, target, &[region])?;
                    }
                }
                Ok(())
            }
            Call::CmdCopyMemoryToImageKHR(call) => call.copy_memory_info().into_iter().try_for_each(|info| {
                info.regions().iter().try_for_each(|it| {
                    let (buffer, region) = self.texels(it, Usage::TRANSFER_SRC)?;
                    below.cmd_copy_buffer_to_image(commands, buffer, info.image(), it.image_layout(), &[region])
                })
            }),
            Call::CmdCopyImageToMemoryKHR(call) => call.copy_memory_info().into_iter().try_for_each(|info| {
                info.regions().iter().try_for_each(|it| {
                    let (buffer, region) = self.texels(it, Usage::TRANSFER_DST)?;
                    below.cmd_copy_image_to_buffer(commands, info.image(), it.image_layout(), buffer, &[region])
                })
            }),
            Call::CmdUpdateMemoryKHR(call) => {
                let (buffer, offset) = self.place(call.dst_range(), Usage::TRANSFER_DST)?;
                below.cmd_update_buffer(commands, buffer, offset, call.data())
            }
            Call::CmdFillMemoryKHR(call) if call.dst_range().size() == 0 => Ok(()),
            Call::CmdFillMemoryKHR(call) => {
                let (buffer, offset) = self.place(call.dst_range(), Usage::TRANSFER_DST)?;
                below.cmd_fill_buffer(commands, buffer, offset, call.dst_range().size(), call.data())
            }
            Call::CmdCopyQueryPoolResultsToMemoryKHR(call) => {
                let (buffer, offset) = self.strided(call.dst_range(), Usage::TRANSFER_DST)?;
                let (pool, first, count) = (call.query_pool(), call.first_query(), call.query_count());
                let (stride, flags) = (call.dst_range().stride(), call.query_result_flags());
                below.cmd_copy_query_pool_results(commands, pool, first, count, buffer, offset, stride, flags)
            }
            Call::CmdWriteMarkerToMemoryAMD(call) => {
                let (buffer, offset) = self.place(call.info().dst_range(), Usage::TRANSFER_DST)?;
                below.cmd_write_buffer_marker2_amd(commands, call.info().stage(), buffer, offset, call.info().marker())
            }
            _ => self.bind(commands, call, below),
        }
    }

    fn texels(
        &self,
        region: view::DeviceMemoryImageCopyKHR<Decoded<'_>>,
        usage: Usage,
    ) -> Result<(vk::Buffer, vk::BufferImageCopy)> {
        let (buffer, buffer_offset) = self.place(region.address_range(), usage)?;
        let older = vk::BufferImageCopy {
            buffer_offset,
            buffer_row_length: region.address_row_length(),
            buffer_image_height: region.address_image_height(),
            image_subresource: region.image_subresource(),
            image_offset: region.image_offset(),
            image_extent: region.image_extent(),
        };
        Ok((buffer, older))
    }

    fn bind(&self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let counters = Usage::TRANSFORM_FEEDBACK_COUNTER_BUFFER_EXT;
        match call {
            Call::CmdBindIndexBuffer3KHR(call) => {
                let (range, ty) = (call.info().address_range(), call.info().index_type());
                let (buffer, offset) = self.place(range, Usage::INDEX_BUFFER)?;
                // Without maintenance5 the rest of the buffer is bound, which only robust access can tell.
                match below.has(Command::CmdBindIndexBuffer2) {
                    true => below.cmd_bind_index_buffer2(commands, buffer, offset, range.size(), ty),
                    false => below.cmd_bind_index_buffer(commands, buffer, offset, ty),
                }
            }
            // Each binding says for itself whether it has a stride.
            Call::CmdBindVertexBuffers3KHR(call) => call.binding_infos().iter().zip(0..).try_for_each(|(info, nth)| {
                let (range, binding) = (info.address_range(), call.first_binding().saturating_add(nth));
                let (buffer, offset) = self.strided(range, Usage::VERTEX_BUFFER)?;
                let stride = info.set_stride().then_some(range.stride());
                below.cmd_bind_vertex_buffers2(
                    commands,
                    binding,
                    &[buffer],
                    &[offset],
                    &[range.size()],
                    stride.as_slice(),
                )
            }),
            Call::CmdBeginConditionalRendering2EXT(call) => {
                let info = call.conditional_rendering_begin();
                let (buffer, offset) = self.place(info.address_range(), Usage::CONDITIONAL_RENDERING_EXT)?;
                let older = vk::ConditionalRenderingBeginInfoEXT::default().buffer(buffer).offset(offset);
                below.cmd_begin_conditional_rendering_ext(commands, &older.flags(info.flags()))
            }
            Call::CmdBindTransformFeedbackBuffers2EXT(call) => {
                let (buffers, offsets) = self.places(call.binding_infos(), Usage::TRANSFORM_FEEDBACK_BUFFER_EXT)?;
                let sizes = Vec::from_iter(call.binding_infos().iter().map(|info| info.address_range().size()));
                below.cmd_bind_transform_feedback_buffers_ext(
                    commands,
                    call.first_binding(),
                    &buffers,
                    &offsets,
                    &sizes,
                )
            }
            Call::CmdBeginTransformFeedback2EXT(call) => {
                let (buffers, offsets) = self.places(call.counter_infos(), counters)?;
                below.cmd_begin_transform_feedback_ext(commands, call.first_counter_range(), &buffers, &offsets)
            }
            Call::CmdEndTransformFeedback2EXT(call) => {
                let (buffers, offsets) = self.places(call.counter_infos(), counters)?;
                below.cmd_end_transform_feedback_ext(commands, call.first_counter_range(), &buffers, &offsets)
            }
            _ => self.draw(commands, call, below),
        }
    }

    fn draw(&self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let usage = Usage::INDIRECT_BUFFER;
        macro_rules! draws {
            ($older:ident, $info:expr) => {{
                let ((buffer, offset), stride) =
                    (self.strided($info.address_range(), usage)?, $info.address_range().stride() as u32);
                below.$older(commands, buffer, offset, $info.draw_count(), stride)
            }};
        }
        macro_rules! counted_draws {
            ($older:ident, $info:expr) => {{
                let ((buffer, offset), stride) =
                    (self.strided($info.address_range(), usage)?, $info.address_range().stride() as u32);
                let (count, count_offset) = self.place($info.count_address_range(), usage)?;
                below.$older(commands, buffer, offset, count, count_offset, $info.max_draw_count(), stride)
            }};
        }
        match call {
            Call::CmdDrawIndirect2KHR(it) => draws!(cmd_draw_indirect, it.info()),
            Call::CmdDrawIndexedIndirect2KHR(it) => draws!(cmd_draw_indexed_indirect, it.info()),
            Call::CmdDrawMeshTasksIndirect2EXT(it) => draws!(cmd_draw_mesh_tasks_indirect_ext, it.info()),
            Call::CmdDrawIndirectCount2KHR(it) => counted_draws!(cmd_draw_indirect_count, it.info()),
            Call::CmdDrawIndexedIndirectCount2KHR(it) => counted_draws!(cmd_draw_indexed_indirect_count, it.info()),
            Call::CmdDrawMeshTasksIndirectCount2EXT(it) => {
                counted_draws!(cmd_draw_mesh_tasks_indirect_count_ext, it.info())
            }
            Call::CmdDispatchIndirect2KHR(it) => {
                let (buffer, offset) = self.place(it.info().address_range(), usage)?;
                below.cmd_dispatch_indirect(commands, buffer, offset)
            }
            Call::CmdDrawIndirectByteCount2EXT(it) => {
                let (buffer, offset) = self.place(it.counter_info().address_range(), usage)?;
                let (instances, first, start, stride) =
                    (it.instance_count(), it.first_instance(), it.counter_offset(), it.vertex_stride());
                below.cmd_draw_indirect_byte_count_ext(commands, instances, first, buffer, offset, start, stride)
            }
            _ => Err(Error::lacking(format_args!("the command {}", call.command().name()))),
        }
    }
}
