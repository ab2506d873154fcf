//! Real descriptors in plain sets, for a device with no descriptor buffers.

use std::collections::HashMap;

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::opaque::Request;

use super::instance::{Change, Value};
use super::layouts::{Binding, Layout};
use crate::Result;
use crate::buffers::Buffers;
use crate::pass::{Below, Call, Issuer, Outgoing, SUCCESS, Structure, view};
use crate::passes::moved::mirror::DESCRIPTOR_USAGE;

const DESCRIPTORS_PER_POOL: u64 = 1024;
const MOST_SETS_PER_POOL: u64 = 64;

#[derive(Default)]
pub struct Sets {
    /// By their layout's serial and their variable count.
    free: HashMap<(u64, u32), Vec<vk::DescriptorSet>>,
    /// The views of each buffer, by offset, range and format.
    views: HashMap<vk::Buffer, HashMap<(u64, u64, vk::Format), vk::BufferView>>,
    /// The handles at each address, the newest last.
    structures: HashMap<u64, Vec<vk::AccelerationStructureKHR>>,
    /// Destroyed at the end: our pools, and what the program destroyed while held calls or our sets may need it.
    kept: Vec<(vk::ObjectType, u64)>,
}

fn variable_count(layout: &Layout, length: u64) -> Option<u32> {
    layout.variable().map(|last| last.count_within(length))
}

impl Sets {
    /// A set for the first `length` captured bytes of a layout.
    pub fn allocate(&mut self, layout: &Layout, length: u64, below: &mut Below<'_>) -> Result<vk::DescriptorSet> {
        let variable = variable_count(layout, length);
        let free = self.free.entry((layout.serial, variable.unwrap_or(0))).or_default();
        if let Some(set) = free.pop() {
            return Ok(set);
        }
        let size = |Binding { declared, .. }: &Binding| vk::DescriptorPoolSize {
            ty: declared.ty,
            descriptor_count: declared.count_in_set(variable.unwrap_or(0)).max(1),
        };
        let mut sizes: Vec<_> = layout.bindings.iter().map(size).collect();
        let total: u64 = sizes.iter().map(|size| u64::from(size.descriptor_count)).sum();
        let sets = (DESCRIPTORS_PER_POOL / total.max(1)).clamp(1, MOST_SETS_PER_POOL) as u32;
        sizes.iter_mut().for_each(|size| size.descriptor_count *= sets);
        let blocks = sizes.iter().filter(|size| size.ty == Type::INLINE_UNIFORM_BLOCK).count() as u32;
        let mut inline =
            vk::DescriptorPoolInlineUniformBlockCreateInfo::default().max_inline_uniform_block_bindings(blocks * sets);
        let info = vk::DescriptorPoolCreateInfo::default().max_sets(sets).pool_sizes(&sizes);
        let pool = below.create_descriptor_pool(&if blocks == 0 { info } else { info.push_next(&mut inline) })?;
        self.kept.push((vk::DescriptorPool::TYPE, pool.as_raw()));
        let (layouts, counts) = (vec![layout.handle; sets as usize], vec![variable.unwrap_or(0); sets as usize]);
        let mut counts = vk::DescriptorSetVariableDescriptorCountAllocateInfo::default().descriptor_counts(&counts);
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&layouts);
        let made =
            below.allocate_descriptor_sets(&if variable.is_none() { info } else { info.push_next(&mut counts) })?;
        free.extend(&made[1..]);
        Ok(made[0])
    }

    pub fn free(&mut self, set: vk::DescriptorSet, layout: &Layout, length: u64) {
        self.free.entry((layout.serial, variable_count(layout, length).unwrap_or(0))).or_default().push(set);
    }

    /// The buffer range of a request, unless its buffer is gone.
    fn range(request: &Request, buffers: &Buffers) -> Option<vk::DescriptorBufferInfo> {
        if request.address == 0 {
            return Some(vk::DescriptorBufferInfo::default().range(vk::WHOLE_SIZE));
        }
        let buffer = buffers.at(request.address)?;
        let offset = request.address - buffer.address;
        Some(vk::DescriptorBufferInfo { buffer: buffer.handle, offset, range: request.range.min(buffer.size - offset) })
    }

    fn view(
        &mut self,
        range: vk::DescriptorBufferInfo,
        format: vk::Format,
        below: &mut Below<'_>,
    ) -> Result<vk::BufferView> {
        if range.buffer.is_null() {
            return Ok(vk::BufferView::null());
        }
        let (views, key) = (self.views.entry(range.buffer).or_default(), (range.offset, range.range, format));
        if let Some(view) = views.get(&key) {
            return Ok(*view);
        }
        let info = vk::BufferViewCreateInfo::default()
            .buffer(range.buffer)
            .format(format)
            .offset(range.offset)
            .range(range.range);
        let view = below.create_buffer_view(&info)?;
        views.insert(key, view);
        Ok(view)
    }

    /// No pending work may use the set.
    pub fn write(
        &mut self,
        set: vk::DescriptorSet,
        layout: &Layout,
        changes: &[Change],
        buffers: &Buffers,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut writes = Vec::new();
        for change in changes {
            let binding = &layout.bindings[change.binding].declared;
            let mut write = vk::WriteDescriptorSet::default()
                .dst_set(set)
                .dst_binding(binding.number)
                .dst_array_element(change.element);
            let request = match &change.value {
                Value::Descriptor(request, _) => request,
                Value::InlineBlock(bytes) => {
                    let (data_size, p_data) = (bytes.len() as u32, below.arena().copy(bytes).cast_const().cast());
                    let block = vk::WriteDescriptorSetInlineUniformBlock { data_size, p_data, ..Default::default() };
                    write.p_next = below.arena().copy(&[block]).cast();
                    writes.push(write.descriptor_type(binding.ty).descriptor_count(data_size));
                    continue;
                }
            };
            match request.ty {
                Type::SAMPLER if binding.is_immutable() || request.sampler == 0 => continue,
                Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => {
                    let Some(range) = Self::range(request, buffers) else { continue };
                    write.p_buffer_info = below.arena().copy(&[range]);
                }
                Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                    let Some(range) = Self::range(request, buffers) else { continue };
                    let view = self.view(range, request.format, below)?;
                    write.p_texel_buffer_view = below.arena().copy(&[view]);
                }
                Type::ACCELERATION_STRUCTURE_KHR => {
                    let null = (request.address == 0).then(Default::default);
                    let Some(structure) =
                        self.structures.get(&request.address).and_then(|it| it.last().copied()).or(null)
                    else {
                        below.report.warn("a descriptor of an acceleration structure that has no handle is missing");
                        continue;
                    };
                    let link = vk::WriteDescriptorSetAccelerationStructureKHR {
                        acceleration_structure_count: 1,
                        p_acceleration_structures: below.arena().copy(&[structure]),
                        ..Default::default()
                    };
                    write.p_next = below.arena().copy(&[link]).cast();
                }
                _ => {
                    let image = vk::DescriptorImageInfo {
                        sampler: Handle::from_raw(request.sampler),
                        image_view: Handle::from_raw(request.view),
                        image_layout: request.layout,
                    };
                    write.p_image_info = below.arena().copy(&[image]);
                }
            }
            writes.push(write.descriptor_type(request.ty).descriptor_count(1));
        }
        below.update_descriptor_sets(&writes, &[])
    }

    /// The device must be done with the buffer.
    pub fn destroy_views(&mut self, buffer: vk::Buffer, below: &mut Below<'_>) -> Result<()> {
        self.views.remove(&buffer).unwrap_or_default().into_values().try_for_each(|view| below.destroy(view))
    }

    /// The device must be idle.
    pub fn destroy(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.views.drain().flat_map(|(_, views)| views.into_values()).try_for_each(|view| below.destroy(view))?;
        self.kept.drain(..).try_for_each(|(ty, handle)| below.destroy_as(ty, handle))
    }

    fn keep<H: Handle>(&mut self, handle: H) -> Result<u64> {
        self.kept.push((H::TYPE, handle.as_raw()));
        Ok(SUCCESS)
    }

    /// Sends down a call that makes or destroys an object, as it must be with plain sets.
    pub fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        macro_rules! clear_pipeline_flag {
            ($call:ident) => {
                for info in $call.create_infos() {
                    info.edit(|it| it.flags &= !vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT);
                    if let Some(wide) = info.chained::<view::PipelineCreateFlags2CreateInfo>() {
                        wide.edit(|it| it.flags &= !vk::PipelineCreateFlags2KHR::DESCRIPTOR_BUFFER_EXT);
                    }
                }
            };
        }
        match call {
            Call::DestroyDescriptorSetLayout(call) => return self.keep(call.descriptor_set_layout()),
            Call::DestroyPipelineLayout(call) => return self.keep(call.pipeline_layout()),
            Call::DestroyDescriptorUpdateTemplate(call) => return self.keep(call.descriptor_update_template()),
            Call::GetAccelerationStructureDeviceAddressKHR(call) => {
                let (structure, address) = (call.info().acceleration_structure(), below.forward(call)?);
                self.structures.entry(address).or_default().push(structure);
                return Ok(address);
            }
            Call::DestroyAccelerationStructureKHR(call) => {
                self.structures.retain(|_, handles| {
                    handles.retain(|handle| *handle != call.acceleration_structure());
                    !handles.is_empty()
                });
            }
            Call::CreateGraphicsPipelines(call) => clear_pipeline_flag!(call),
            Call::CreateComputePipelines(call) => clear_pipeline_flag!(call),
            Call::CreateRayTracingPipelinesKHR(call) => clear_pipeline_flag!(call),
            // Held calls are recorded again when their sets change.
            Call::CreateCommandPool(call) => {
                call.create_info().edit(|info| info.flags |= vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
            }
            _ => {}
        }
        below.forward(call)
    }
}

/// Makes a buffer fit for any plain descriptor that its address may have been given to.
pub fn plain_buffer(info: view::BufferCreateInfo<Decoded<'_>>) {
    let plain = |usage: u64| {
        let addressable = usage & u64::from(Usage::SHADER_DEVICE_ADDRESS.as_raw()) != 0;
        let added = if addressable { Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER } else { Usage::empty() };
        usage & !u64::from(DESCRIPTOR_USAGE.as_raw()) | u64::from(added.as_raw())
    };
    match info.chained::<view::BufferUsageFlags2CreateInfo>() {
        Some(wide) => wide.edit(|it| it.usage = vk::BufferUsageFlags2KHR::from_raw(plain(it.usage.as_raw()))),
        None => info.edit(|it| it.usage = Usage::from_raw(plain(it.usage.as_raw().into()) as u32)),
    }
    info.edit(|it| it.flags &= !vk::BufferCreateFlags::DESCRIPTOR_BUFFER_CAPTURE_REPLAY_EXT);
}

/// The commands other than recorded ones that must be seen only with plain sets.
pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR | CreateCommandPool
    ) || matches!(command, GetAccelerationStructureDeviceAddressKHR | DestroyAccelerationStructureKHR)
        || command == DestroyDescriptorUpdateTemplate
}
