//! What each recorded command can write, and how each shader and pipeline stores.

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::liveness::GraphicsPipeline;
use vkreplay_formats::codec::raw::{find, slice};

use super::Memory;
use super::objects::{copied_bytes, is_tracked, known_image};
use super::recording::{BindPoint, Recording, Target};
use super::stores::Stores;
use crate::intercept::Call;
use crate::owner::Owner;

/// # Safety
/// The command buffer must be live, and no other thread may be recording into it.
pub unsafe fn recording_of<'a>(owner: &Owner, commands: vk::CommandBuffer) -> Option<&'a Recording> {
    // SAFETY: slots are never freed, and nothing writes to the recording meanwhile.
    unsafe { owner.capture.objects.recording(owner.id(commands)).as_ref() }
}

/// Keeps in a pool's word how many values each of its queries has, or zero if that is not known.
pub fn note_query_pool(owner: &Owner, info: &vk::QueryPoolCreateInfo, pool: vk::QueryPool) {
    let values = match info.query_type {
        vk::QueryType::PIPELINE_STATISTICS => info.pipeline_statistics.as_raw().count_ones(),
        vk::QueryType::TRANSFORM_FEEDBACK_STREAM_EXT => 2,
        vk::QueryType::PERFORMANCE_QUERY_KHR => 0,
        _ => 1,
    };
    owner.capture.objects.slot(owner.id(pool)).inspect(|slot| slot.word.store(values.into(), Ordering::Relaxed));
}

/// The bytes of one query's results.
pub fn result_bytes(owner: &Owner, pool: vk::QueryPool, flags: vk::QueryResultFlags) -> Option<u64> {
    use vk::QueryResultFlags as Flags;
    let values = owner.capture.objects.slot(owner.id(pool))?.word.load(Ordering::Relaxed);
    let all = values + u64::from(flags.intersects(Flags::WITH_AVAILABILITY | Flags::WITH_STATUS_KHR));
    (values > 0).then_some(all * if flags.contains(Flags::TYPE_64) { 8 } else { 4 })
}

struct Recorder<'a> {
    owner: &'a Owner,
    recording: &'a mut Recording,
}

impl Recorder<'_> {
    fn write<H: Handle + Copy>(&mut self, resource: H, offset: u64, size: u64, is_certain: bool) {
        if let Some(id) =
            (!resource.is_null()).then(|| self.owner.id(resource)).filter(|id| is_tracked(self.owner, *id))
        {
            self.recording.write(Target::Resource { id, offset, size, is_certain });
        }
    }

    fn some_of<H: Handle + Copy>(&mut self, resource: H) {
        self.write(resource, 0, u64::MAX, false);
    }

    fn image(&mut self, image: vk::Image) {
        if is_tracked(self.owner, self.owner.id(image)) && known_image(self.owner, image).is_none_or(|it| it.is_linear)
        {
            self.some_of(image);
        }
    }

    /// Each region is where it starts, the part and extent of the image, and the row length and image height.
    fn texels(
        &mut self,
        image: vk::Image,
        buffer: vk::Buffer,
        regions: impl Iterator<Item = (u64, vk::ImageSubresourceLayers, vk::Extent3D, [u32; 2])>,
    ) {
        for (offset, part, extent, pitches) in regions.filter(|_| is_tracked(self.owner, self.owner.id(buffer))) {
            let known = known_image(self.owner, image);
            // A swapchain's images are not described, and none has larger texels than this.
            let most = || {
                let [row, rows] = [pitches[0].max(extent.width), pitches[1].max(extent.height)].map(u64::from);
                (row * rows).saturating_mul(u64::from(part.layer_count) * 16)
            };
            let size = copied_bytes(known, part, extent, pitches);
            self.write(buffer, offset, size.unwrap_or_else(most), size.is_some());
            // The program may be writing between the rows.
            if let Some(size) = size.filter(|_| size != copied_bytes(known, part, extent, [0; 2])) {
                self.write(buffer, offset, size, false);
            }
        }
    }

    fn query_results(&mut self, pool: vk::QueryPool, buffer: vk::Buffer, [count, offset, stride, flags]: [u64; 4]) {
        match result_bytes(self.owner, pool, vk::QueryResultFlags::from_raw(flags as u32)) {
            Some(size) if stride == size => self.write(buffer, offset, count * size, true),
            Some(size) => (0..count).for_each(|index| self.write(buffer, offset + index * stride, size, true)),
            None => self.write(buffer, offset, u64::MAX, false),
        }
    }

    fn rest_of_buffer(&mut self, address: u64) {
        self.recording.write(Target::Address { address, size: u64::MAX });
    }

    fn query(&mut self, pool: u64, first: u64, count: u64) {
        self.recording.mark(pool, first as u32..(first as u32).saturating_add(count as u32));
    }
}

/// # Safety
/// The call's arguments must be valid, and its first a command buffer.
#[inline]
pub unsafe fn note(call: &Call<'_>, memory: &Memory) {
    let (owner, args) = (call.owner, call.args);
    let objects = &owner.capture.objects;
    // SAFETY: this thread is recording into the command buffer, and each arm reads the arguments as its command's
    // prototype has them.
    unsafe {
        let Some(recording) = objects.recording(owner.id(call.handle::<vk::CommandBuffer>(0))).as_mut() else { return };
        let (mut to, buffer) = (Recorder { owner, recording }, |index| call.handle::<vk::Buffer>(index));
        match call.command {
            Command::BeginCommandBuffer => to.recording.begin(memory.follows_constants.load(Ordering::Relaxed)),
            Command::CmdExecuteCommands => {
                let secondaries = call.array(1).iter().filter_map(|secondary| recording_of(owner, *secondary));
                secondaries.for_each(|secondary| to.recording.execute(secondary));
            }
            Command::CmdBindPipeline => {
                let point = BindPoint::named(vk::PipelineBindPoint::from_raw(args[1] as i32));
                to.recording.bind(point, Stores::of(objects, owner.id(call.handle::<vk::Pipeline>(2))));
            }
            Command::CmdBindShadersEXT => {
                let shaders = slice(args[3] as *const vk::ShaderEXT, args[1] as u32);
                for (stage, shader) in call.array(1).iter().zip(shaders).filter(|(_, shader)| !shader.is_null()) {
                    to.recording.bind_shader(*stage, Stores::of(objects, owner.id(*shader)));
                }
            }
            Command::CmdPushConstants => {
                let stages = vk::ShaderStageFlags::from_raw(args[2] as u32);
                to.recording.push_constants(stages, args[3] as u32, call.array(4));
            }
            Command::CmdPushConstants2 => {
                let info: &vk::PushConstantsInfoKHR = call.pointee(1);
                to.recording.push_constants(info.stage_flags, info.offset, slice(info.p_values.cast(), info.size));
            }

            Command::CmdFillBuffer | Command::CmdUpdateBuffer => to.write(buffer(1), args[2], args[3], true),
            Command::CmdWriteBufferMarkerAMD | Command::CmdWriteBufferMarker2AMD => {
                to.write(buffer(2), args[3], 4, true)
            }
            Command::CmdCopyBuffer => {
                call.array::<vk::BufferCopy>(3).iter().for_each(|it| to.write(buffer(2), it.dst_offset, it.size, true));
            }
            Command::CmdCopyBuffer2 => {
                let info: &vk::CopyBufferInfo2 = call.pointee(1);
                let regions = slice(info.p_regions, info.region_count);
                regions.iter().for_each(|it| to.write(info.dst_buffer, it.dst_offset, it.size, true));
            }
            Command::CmdCopyImageToBuffer => {
                let regions = call.array::<vk::BufferImageCopy>(4).iter().map(|it| {
                    (
                        it.buffer_offset,
                        it.image_subresource,
                        it.image_extent,
                        [it.buffer_row_length, it.buffer_image_height],
                    )
                });
                to.texels(call.handle(1), buffer(3), regions);
            }
            Command::CmdCopyImageToBuffer2 => {
                let info: &vk::CopyImageToBufferInfo2 = call.pointee(1);
                let regions = slice(info.p_regions, info.region_count).iter().map(|it| {
                    (
                        it.buffer_offset,
                        it.image_subresource,
                        it.image_extent,
                        [it.buffer_row_length, it.buffer_image_height],
                    )
                });
                to.texels(info.src_image, info.dst_buffer, regions);
            }
            Command::CmdCopyQueryPoolResults => {
                to.query_results(call.handle(1), buffer(4), [(args[3] as u32).into(), args[5], args[6], args[7]]);
            }
            Command::CmdBindTransformFeedbackBuffersEXT => {
                let [offsets, sizes] = [4, 5].map(|index| slice(args[index] as *const u64, args[2] as u32));
                for (index, (buffer, offset)) in call.array::<vk::Buffer>(2).iter().zip(offsets).enumerate() {
                    to.write(*buffer, *offset, sizes.get(index).copied().unwrap_or(u64::MAX), false);
                }
            }
            Command::CmdEndTransformFeedbackEXT => {
                let offsets = slice(args[4] as *const u64, args[2] as u32);
                for (index, counter) in call.array::<vk::Buffer>(2).iter().enumerate() {
                    to.write(*counter, offsets.get(index).copied().unwrap_or(0), 4, false);
                }
            }

            Command::CmdClearColorImage | Command::CmdClearDepthStencilImage => to.image(call.handle(1)),
            Command::CmdCopyBufferToImage => to.image(call.handle(2)),
            Command::CmdCopyImage | Command::CmdBlitImage | Command::CmdResolveImage => to.image(call.handle(3)),
            Command::CmdCopyBufferToImage2 => to.image(call.pointee::<vk::CopyBufferToImageInfo2>(1).dst_image),
            Command::CmdCopyImage2 => to.image(call.pointee::<vk::CopyImageInfo2>(1).dst_image),
            Command::CmdBlitImage2 => to.image(call.pointee::<vk::BlitImageInfo2>(1).dst_image),
            Command::CmdResolveImage2 => to.image(call.pointee::<vk::ResolveImageInfo2>(1).dst_image),

            Command::CmdBuildAccelerationStructureNV => to.write(buffer(7), args[8], u64::MAX, false),
            Command::CmdBuildAccelerationStructuresKHR | Command::CmdBuildAccelerationStructuresIndirectKHR => {
                for info in call.array::<vk::AccelerationStructureBuildGeometryInfoKHR>(1) {
                    to.some_of(info.dst_acceleration_structure);
                    to.rest_of_buffer(info.scratch_data.device_address);
                }
            }
            Command::CmdCopyAccelerationStructureKHR => {
                to.some_of(call.pointee::<vk::CopyAccelerationStructureInfoKHR>(1).dst);
            }
            Command::CmdCopyMemoryToAccelerationStructureKHR => {
                to.some_of(call.pointee::<vk::CopyMemoryToAccelerationStructureInfoKHR>(1).dst);
            }
            Command::CmdCopyAccelerationStructureToMemoryKHR => {
                to.rest_of_buffer(call.pointee::<vk::CopyAccelerationStructureToMemoryInfoKHR>(1).dst.device_address);
            }

            Command::CmdSetEvent | Command::CmdSetEvent2 => to.recording.mark(args[1], 0..1),
            Command::CmdEndQuery | Command::CmdEndQueryIndexedEXT => to.query(args[1], args[2], 1),
            Command::CmdWriteTimestamp | Command::CmdWriteTimestamp2 => to.query(args[2], args[3], 1),
            Command::CmdWriteAccelerationStructuresPropertiesKHR
            | Command::CmdWriteAccelerationStructuresPropertiesNV => {
                to.query(args[4], args[5], args[1]);
            }
            command => BindPoint::of(command).into_iter().for_each(|point| to.recording.draw(point)),
        }
    }
}

/// # Safety
/// The stages and the chain must be valid.
unsafe fn of_pipeline(
    owner: &Owner,
    stages: &[vk::PipelineShaderStageCreateInfo],
    libraries: Option<&vk::PipelineLibraryCreateInfoKHR>,
) -> Stores {
    let (mut all, objects) = (Stores::default(), &owner.capture.objects);
    // SAFETY: each array has the count beside it.
    unsafe {
        for stage in stages {
            match find::<vk::ShaderModuleCreateInfo>(stage.p_next).filter(|_| stage.module.is_null()) {
                Some(inline) => all.join(&Stores::of_code(slice(inline.p_code, (inline.code_size / 4) as u32))),
                None => Stores::of(objects, owner.id(stage.module)).into_iter().for_each(|stores| all.join(stores)),
            }
        }
        for library in libraries.map_or(&[][..], |it| slice(it.p_libraries, it.library_count)) {
            Stores::of(objects, owner.id(*library)).into_iter().for_each(|stores| all.join(stores));
        }
    }
    all
}

/// Notes how the shaders or pipelines that a call has made store.
///
/// # Safety
/// The call's outputs must be defined.
pub unsafe fn note_shaders(call: &Call<'_>, memory: &Memory) {
    let owner = call.owner;
    // The infos are the array at one argument, and the handles at the third after it.
    unsafe fn each<I, H: Handle + Copy>(call: &Call<'_>, memory: &Memory, index: usize, of: impl Fn(&I) -> Stores) {
        // SAFETY: all these commands take a count, infos, an allocator and room for as many handles.
        let (infos, made) =
            unsafe { (call.array(index), slice(call.args[index + 3] as *const H, call.args[index] as u32)) };
        for (stores, handle) in infos.iter().zip(made).filter(|(_, it)| !it.is_null()).map(|(info, it)| (of(info), it))
        {
            memory.follows_constants.fetch_or(!stores.pushed.is_empty(), Ordering::Relaxed);
            stores.attach(&call.owner.capture.objects, call.owner.id(*handle));
        }
    }
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match call.command {
            Command::CreateShaderModule => {
                let info: &vk::ShaderModuleCreateInfo = call.pointee(1);
                let stores = Stores::of_code(slice(info.p_code, (info.code_size / 4) as u32));
                stores.attach(&owner.capture.objects, owner.id(*call.pointee::<vk::ShaderModule>(3)));
            }
            Command::CreateShadersEXT => each::<vk::ShaderCreateInfoEXT, vk::ShaderEXT>(call, memory, 1, |info| {
                let code = || Stores::of_code(slice(info.p_code.cast(), (info.code_size / 4) as u32));
                if info.code_type == vk::ShaderCodeTypeEXT::SPIRV { code() } else { Stores::anywhere() }
            }),
            Command::CreateGraphicsPipelines => {
                each::<vk::GraphicsPipelineCreateInfo, vk::Pipeline>(call, memory, 2, |info| {
                    let view = vkreplay_formats::typed::view_of::<
                        vkreplay_formats::typed::view::GraphicsPipelineCreateInfo,
                        _,
                    >(info);
                    let count = GraphicsPipeline::new(view).stages().count() as u32;
                    of_pipeline(owner, slice(info.p_stages, count), find(info.p_next))
                })
            }
            Command::CreateComputePipelines => {
                each::<vk::ComputePipelineCreateInfo, vk::Pipeline>(call, memory, 2, |info| {
                    of_pipeline(owner, std::slice::from_ref(&info.stage), None)
                })
            }
            Command::CreateRayTracingPipelinesKHR => {
                each::<vk::RayTracingPipelineCreateInfoKHR, vk::Pipeline>(call, memory, 3, |info| {
                    of_pipeline(owner, slice(info.p_stages, info.stage_count), info.p_library_info.as_ref())
                })
            }
            _ => each::<vk::RayTracingPipelineCreateInfoNV, vk::Pipeline>(call, memory, 2, |info| {
                of_pipeline(owner, slice(info.p_stages, info.stage_count), None)
            }),
        }
    }
}
