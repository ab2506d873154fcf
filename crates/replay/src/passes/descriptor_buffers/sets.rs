//! Real descriptors in plain sets, for a device with no descriptor buffers.

use std::collections::HashMap;

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::dictionary::Source;
use super::instance::{Change, Value};
use super::layouts::Layout;
use crate::buffers::Buffers;
use crate::pass::{self, Below};
use crate::{Result, slots};

const DESCRIPTORS_PER_POOL: u64 = 1024;
const MOST_SETS_PER_POOL: u64 = 64;

#[derive(Default)]
pub struct Sets {
    /// By their layout's serial and their variable count.
    free: HashMap<(u64, u32), Vec<vk::DescriptorSet>>,
    /// The views of each buffer, by offset, range and format.
    views: HashMap<vk::Buffer, HashMap<(u64, u64, vk::Format), vk::BufferView>>,
    pub structures: HashMap<u64, vk::AccelerationStructureKHR>,
    /// Destroyed at the end: our pools, and what the program destroyed while held calls or our sets may need it.
    pub kept: Vec<(Command, u64)>,
}

fn variable_count(layout: &Layout, length: u64) -> Option<u32> {
    layout.bindings.last().filter(|last| last.is_variable()).map(|last| last.count_within(length))
}

impl Sets {
    /// A set for the first `length` captured bytes of a layout.
    pub fn allocate(&mut self, layout: &Layout, length: u64, below: &mut Below<'_>) -> Result<vk::DescriptorSet> {
        let variable = variable_count(layout, length);
        let free = self.free.entry((layout.serial, variable.unwrap_or(0))).or_default();
        if let Some(set) = free.pop() {
            return Ok(set);
        }
        let counts: Vec<u32> =
            layout.bindings.iter().map(|it| variable.filter(|_| it.is_variable()).unwrap_or(it.count).max(1)).collect();
        let total: u64 = counts.iter().copied().map(u64::from).sum();
        let sets = (DESCRIPTORS_PER_POOL / total.max(1)).clamp(1, MOST_SETS_PER_POOL) as u32;
        let size = |(binding, count): (&super::layouts::Binding, &u32)| vk::DescriptorPoolSize {
            ty: binding.ty,
            descriptor_count: count * sets,
        };
        let sizes: Vec<_> = layout.bindings.iter().zip(&counts).map(size).collect();
        let blocks = layout.bindings.iter().filter(|binding| binding.ty == Type::INLINE_UNIFORM_BLOCK).count() as u32;
        let mut inline =
            vk::DescriptorPoolInlineUniformBlockCreateInfo::default().max_inline_uniform_block_bindings(blocks * sets);
        let mut info = vk::DescriptorPoolCreateInfo::default().max_sets(sets);
        info = if blocks == 0 { info } else { info.push_next(&mut inline) };
        let arena = below.arena();
        (info.p_pool_sizes, info.pool_size_count) = (arena.copy(&sizes), sizes.len() as u32);
        let mut lengths = vk::DescriptorSetVariableDescriptorCountAllocateInfo {
            descriptor_set_count: sets,
            p_descriptor_counts: arena.copy(&vec![variable.unwrap_or(0); sets as usize]),
            ..Default::default()
        };
        let mut allocation = vk::DescriptorSetAllocateInfo {
            descriptor_set_count: sets,
            p_set_layouts: arena.copy(&vec![layout.handle; sets as usize]),
            ..Default::default()
        };
        allocation = if variable.is_none() { allocation } else { allocation.push_next(&mut lengths) };
        let mut made = vec![vk::DescriptorSet::null(); sets as usize];
        // SAFETY: each array is writable and as long as its count.
        unsafe {
            allocation.descriptor_pool = below.create(Command::CreateDescriptorPool, info)?;
            self.kept.push((Command::DestroyDescriptorPool, allocation.descriptor_pool.as_raw()));
            below.run(
                Command::AllocateDescriptorSets,
                &slots![below.device(), &raw mut allocation, made.as_mut_ptr()],
            )?;
        }
        free.extend(&made[1..]);
        Ok(made[0])
    }

    pub fn free(&mut self, set: vk::DescriptorSet, layout: &Layout, length: u64) {
        self.free.entry((layout.serial, variable_count(layout, length).unwrap_or(0))).or_default().push(set);
    }

    /// The buffer range of a source, unless its buffer is gone.
    fn range(source: &Source, buffers: &Buffers) -> Option<vk::DescriptorBufferInfo> {
        if source.address == 0 {
            return Some(vk::DescriptorBufferInfo::default().range(vk::WHOLE_SIZE));
        }
        let buffer = buffers.at(source.address)?;
        let offset = source.address - buffer.address;
        Some(vk::DescriptorBufferInfo { buffer: buffer.handle, offset, range: source.range.min(buffer.size - offset) })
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
        // SAFETY: the buffer is alive.
        let view = unsafe { below.create(Command::CreateBufferView, info) }?;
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
            let binding = &layout.bindings[change.binding];
            let mut write = vk::WriteDescriptorSet::default()
                .dst_set(set)
                .dst_binding(binding.number)
                .dst_array_element(change.element);
            let source = match &change.value {
                Value::Descriptor(source, _) => source,
                Value::InlineBlock(bytes) => {
                    let (data_size, p_data) = (bytes.len() as u32, below.arena().copy(bytes).cast_const().cast());
                    let block = vk::WriteDescriptorSetInlineUniformBlock { data_size, p_data, ..Default::default() };
                    write.p_next = below.arena().copy(&[block]).cast();
                    writes.push(write.descriptor_type(binding.ty).descriptor_count(data_size));
                    continue;
                }
            };
            match source.ty {
                Type::SAMPLER if binding.has_immutable_samplers || source.sampler.is_null() => continue,
                Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => {
                    let Some(range) = Self::range(source, buffers) else { continue };
                    write.p_buffer_info = below.arena().copy(&[range]);
                }
                Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                    let Some(range) = Self::range(source, buffers) else { continue };
                    let view = self.view(range, source.format, below)?;
                    write.p_texel_buffer_view = below.arena().copy(&[view]);
                }
                Type::ACCELERATION_STRUCTURE_KHR => {
                    let null = (source.address == 0).then(Default::default);
                    let Some(structure) = self.structures.get(&source.address).copied().or(null) else { continue };
                    let link = vk::WriteDescriptorSetAccelerationStructureKHR {
                        acceleration_structure_count: 1,
                        p_acceleration_structures: below.arena().copy(&[structure]),
                        ..Default::default()
                    };
                    write.p_next = below.arena().copy(&[link]).cast();
                }
                _ => {
                    let image = vk::DescriptorImageInfo {
                        sampler: source.sampler,
                        image_view: source.view,
                        image_layout: source.layout,
                    };
                    write.p_image_info = below.arena().copy(&[image]);
                }
            }
            writes.push(write.descriptor_type(source.ty).descriptor_count(1));
        }
        // SAFETY: all that the writes lead to is in the arena.
        unsafe { below.run(Command::UpdateDescriptorSets, &slots![below.device(), writes.len(), writes.as_mut_ptr()]) }
    }

    /// # Safety
    /// The device must be done with the buffer.
    pub unsafe fn destroy_views(&mut self, buffer: vk::Buffer, below: &mut Below<'_>) -> Result<()> {
        let mut views = self.views.remove(&buffer).unwrap_or_default().into_values();
        // SAFETY: the caller's promise.
        views.try_for_each(|view| unsafe { below.destroy_raw(Command::DestroyBufferView, view) })
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(&mut self, below: &mut Below<'_>) -> Result<()> {
        let buffers: Vec<_> = self.views.keys().copied().collect();
        // SAFETY: the caller's promise.
        unsafe {
            buffers.into_iter().try_for_each(|buffer| self.destroy_views(buffer, below))?;
            self.kept.drain(..).try_for_each(|(command, handle)| below.run(command, &slots![below.device(), handle]))
        }
    }
}

/// Makes a buffer fit for any plain descriptor that its address may have been given to.
///
/// # Safety
/// The create info must be valid and writable.
pub unsafe fn plain_buffer(info: &mut vk::BufferCreateInfo<'_>) {
    let plain = |usage: u64| {
        let addressable = usage & u64::from(Usage::SHADER_DEVICE_ADDRESS.as_raw()) != 0;
        let added = if addressable { Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER } else { Usage::empty() };
        usage & !u64::from(super::DESCRIPTOR_USAGE.as_raw()) | u64::from(added.as_raw())
    };
    // SAFETY: the caller's promise.
    match unsafe { raw::find_mut::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next) } {
        Some(wide) => wide.usage = vk::BufferUsageFlags2KHR::from_raw(plain(wide.usage.as_raw())),
        None => info.usage = Usage::from_raw(plain(info.usage.as_raw().into()) as u32),
    }
    info.flags &= !vk::BufferCreateFlags::DESCRIPTOR_BUFFER_CAPTURE_REPLAY_EXT;
}

/// Takes descriptor buffers out of the flags of pipelines, and lets command buffers be recorded again.
///
/// # Safety
/// As [`Pass::call`](pass::Pass::call).
pub unsafe fn plain_flags(command: Command, args: &Args) -> Result<()> {
    let plain = |flags: &mut vk::PipelineCreateFlags, next| {
        *flags &= !vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT;
        // SAFETY: the chain is the caller's.
        if let Some(wide) = unsafe { raw::find_mut::<vk::PipelineCreateFlags2CreateInfoKHR>(next) } {
            wide.flags &= !vk::PipelineCreateFlags2KHR::DESCRIPTOR_BUFFER_EXT;
        }
    };
    // SAFETY: the arguments are this command's.
    unsafe {
        match command {
            Command::CreateGraphicsPipelines => {
                let infos = raw::slice_mut(args[3] as *const vk::GraphicsPipelineCreateInfo, args[2] as u32);
                infos.iter_mut().for_each(|info| plain(&mut info.flags, info.p_next));
            }
            Command::CreateComputePipelines => {
                let infos = raw::slice_mut(args[3] as *const vk::ComputePipelineCreateInfo, args[2] as u32);
                infos.iter_mut().for_each(|info| plain(&mut info.flags, info.p_next));
            }
            Command::CreateRayTracingPipelinesKHR => {
                let infos = raw::slice_mut(args[4] as *const vk::RayTracingPipelineCreateInfoKHR, args[3] as u32);
                infos.iter_mut().for_each(|info| plain(&mut info.flags, info.p_next));
            }
            Command::CreateCommandPool => {
                pass::pointee::<vk::CommandPoolCreateInfo>(args[1])?.flags |=
                    vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
            }
            _ => {}
        }
    }
    Ok(())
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
