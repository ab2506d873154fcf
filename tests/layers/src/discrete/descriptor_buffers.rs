//! Descriptor buffers with other descriptor sizes, binding offsets and alignment.
//!
//! Every descriptor of lavapipe takes 256 bytes, but one for a buffer or an acceleration structure uses only the
//! first 16. Programs get those shorter. Lavapipe never sees a program's descriptor buffer: when a set is chosen, and
//! again after each barrier, recorded copies spread its descriptors out in a buffer of ours.

use std::collections::HashMap;
use std::ffi::c_void;
use std::sync::Arc;

use ash::ext::descriptor_buffer::DeviceFn;
use ash::khr::maintenance6;
use ash::vk::{self, DescriptorType as Kind};

use super::{Card, REGISTRY};
use crate::loader::Below;
use crate::raw::{array, find};
use crate::refuse;

const REAL_SIZE: u64 = 256;
const ALIGNMENT: u64 = 64;
const RING_BYTES: u64 = 64 << 20;

type Allocator<'a> = Option<&'a vk::AllocationCallbacks<'a>>;

fn shown_size(kind: Kind) -> u64 {
    match kind {
        Kind::INLINE_UNIFORM_BLOCK => 1,
        Kind::ACCELERATION_STRUCTURE_KHR => 16,
        Kind::UNIFORM_BUFFER => 32,
        Kind::STORAGE_BUFFER => 64,
        _ => REAL_SIZE,
    }
}

pub fn describe(properties: &mut vk::PhysicalDeviceDescriptorBufferPropertiesEXT) {
    let [uniform, storage, structure] = [Kind::UNIFORM_BUFFER, Kind::STORAGE_BUFFER, Kind::ACCELERATION_STRUCTURE_KHR]
        .map(|kind| shown_size(kind) as usize);
    properties.descriptor_buffer_offset_alignment = ALIGNMENT;
    (properties.uniform_buffer_descriptor_size, properties.robust_uniform_buffer_descriptor_size) = (uniform, uniform);
    (properties.storage_buffer_descriptor_size, properties.robust_storage_buffer_descriptor_size) = (storage, storage);
    properties.acceleration_structure_descriptor_size = structure;
}

#[derive(Default)]
struct Layout {
    offsets: HashMap<u32, u64>,
    size: u64,
    real_size: u64,
    /// From the program's bytes to lavapipe's, each with whether lavapipe then writes an immutable sampler there.
    copies: Vec<(vk::BufferCopy, bool)>,
}

#[derive(Default)]
struct Recording {
    addresses: Vec<u64>,
    /// The copies to repeat after a barrier, by bind point or stages, and set.
    chosen: HashMap<(u32, u32), (vk::Buffer, Vec<vk::BufferCopy>)>,
}

pub struct DescriptorBuffers {
    below: DeviceFn,
    newer: maintenance6::DeviceFn,
    set_layouts: HashMap<vk::DescriptorSetLayout, Arc<Layout>>,
    pipeline_layouts: HashMap<vk::PipelineLayout, Vec<Arc<Layout>>>,
    recordings: HashMap<vk::CommandBuffer, Recording>,
    ring: Option<(vk::Buffer, vk::DeviceMemory, u64)>,
    ring_used: u64,
}

impl DescriptorBuffers {
    pub unsafe fn new(below: &Below) -> Self {
        Self {
            below: below.extension(|load| DeviceFn::load(load)),
            newer: below.extension(|load| maintenance6::DeviceFn::load(load)),
            set_layouts: HashMap::new(),
            pipeline_layouts: HashMap::new(),
            recordings: HashMap::new(),
            ring: None,
            ring_used: 0,
        }
    }

    pub unsafe fn destroy(&self, below: &Below) {
        if let Some((buffer, memory, _)) = self.ring {
            below.destroy_buffer(buffer, None);
            below.free_memory(memory, None);
        }
    }

    pub unsafe fn note_layout(
        &mut self,
        device: vk::Device,
        handle: vk::DescriptorSetLayout,
        info: &vk::DescriptorSetLayoutCreateInfo,
    ) {
        let mut layout = Layout { size: ALIGNMENT, ..Layout::default() };
        if info.flags.contains(vk::DescriptorSetLayoutCreateFlags::DESCRIPTOR_BUFFER_EXT) {
            (self.below.get_descriptor_set_layout_size_ext)(device, handle, &mut layout.real_size);
            let lists = find::<vk::MutableDescriptorTypeCreateInfoEXT>(info.p_next);
            let lists = lists
                .map_or(&[][..], |l| array(l.p_mutable_descriptor_type_lists, l.mutable_descriptor_type_list_count));
            let mut bindings: Vec<_> = array(info.p_bindings, info.binding_count).iter().enumerate().collect();
            bindings.sort_by_key(|(_, binding)| binding.binding);
            for (index, binding) in bindings {
                let (kind, count, mut real) = (binding.descriptor_type, u64::from(binding.descriptor_count), 0);
                (self.below.get_descriptor_set_layout_binding_offset_ext)(device, handle, binding.binding, &mut real);
                let kinds =
                    lists.get(index).map_or(&[][..], |list| array(list.p_descriptor_types, list.descriptor_type_count));
                let size = kinds.iter().map(|&kind| shown_size(kind)).max().unwrap_or(shown_size(kind));
                let immutable = [Kind::SAMPLER, Kind::COMBINED_IMAGE_SAMPLER].contains(&kind)
                    && !binding.p_immutable_samplers.is_null();
                let (pieces, piece) =
                    if size == REAL_SIZE || size == 1 { (count.min(1), count * size) } else { (count, size) };
                let copy = |n| vk::BufferCopy {
                    src_offset: layout.size + n * size,
                    dst_offset: real + n * REAL_SIZE,
                    size: piece,
                };
                layout.copies.extend((0..pieces).map(|n| (copy(n), immutable)));
                layout.offsets.insert(binding.binding, layout.size);
                layout.size = (layout.size + count * size).next_multiple_of(ALIGNMENT);
            }
        }
        self.set_layouts.insert(handle, Arc::new(layout));
    }

    /// The buffer that lavapipe reads descriptors from, and its address.
    unsafe fn ring(&mut self, below: &Below) -> (vk::Buffer, u64) {
        let (buffer, _, address) = *self.ring.get_or_insert_with(|| {
            let usage = vk::BufferUsageFlags::TRANSFER_DST | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
            let buffer =
                below.create_buffer(&vk::BufferCreateInfo::default().size(RING_BYTES).usage(usage), None).unwrap();
            let memory =
                below.allocate_memory(&vk::MemoryAllocateInfo::default().allocation_size(RING_BYTES), None).unwrap();
            below.bind_buffer_memory(buffer, memory, 0).unwrap();
            (buffer, memory, below.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer)))
        });
        (buffer, address)
    }

    /// Records the copies for each set of `info`, and gives the offsets of the results in the ring.
    unsafe fn spread(
        &mut self,
        card: &Card,
        commands: vk::CommandBuffer,
        key: u32,
        info: &vk::SetDescriptorBufferOffsetsInfoEXT,
    ) -> Vec<u64> {
        let ring = self.ring(&card.below).0;
        let recording = self.recordings.entry(commands).or_default();
        let chosen = array(info.p_buffer_indices, info.set_count).iter().zip(array(info.p_offsets, info.set_count));
        let mut offsets = Vec::new();
        for (set, (&index, &offset)) in (info.first_set..).zip(chosen) {
            let layout = &self.pipeline_layouts[&info.layout][set as usize];
            let address = recording.addresses[index as usize] + offset;
            let found = card.resources.lock().unwrap().buffer_at(address).filter(|_| offset.is_multiple_of(ALIGNMENT));
            let Some((source, start, size)) = found else {
                refuse("a descriptor set is misaligned or outside every buffer")
            };
            let place = if self.ring_used + layout.real_size > RING_BYTES { 0 } else { self.ring_used };
            self.ring_used = (place + layout.real_size).next_multiple_of(REAL_SIZE);
            // A binding of variable length may end early, with the buffer.
            let placed =
                layout.copies.iter().filter(|(copy, _)| start + copy.src_offset < size).map(|&(copy, immutable)| {
                    let (src_offset, dst_offset) = (start + copy.src_offset, place + copy.dst_offset);
                    (vk::BufferCopy { src_offset, dst_offset, size: copy.size.min(size - src_offset) }, immutable)
                });
            card.below.cmd_copy_buffer(
                commands,
                source,
                ring,
                &placed.clone().map(|(copy, _)| copy).collect::<Vec<_>>(),
            );
            let repeated = placed.filter(|(_, immutable)| !immutable).map(|(copy, _)| copy).collect();
            recording.chosen.insert((key, set), (source, repeated));
            offsets.push(place);
        }
        offsets
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "CreatePipelineLayout" => create_pipeline_layout,
        "GetDescriptorSetLayoutSize" => layout_size,
        "GetDescriptorSetLayoutBindingOffset" => binding_offset,
        "GetDescriptor" => descriptor,
        "BeginCommandBuffer" => begin,
        "CmdBindDescriptorBuffers" => bind_buffers,
        "CmdSetDescriptorBufferOffsets" => set_offsets,
        "CmdSetDescriptorBufferOffsets2" => set_offsets2,
        "CmdPipelineBarrier" => barrier,
        "CmdPipelineBarrier2" => barrier2,
    }
}

unsafe extern "system" fn create_pipeline_layout(
    device: vk::Device,
    info: &vk::PipelineLayoutCreateInfo,
    allocator: Allocator,
    out: &mut vk::PipelineLayout,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_pipeline_layout(info, allocator));
    let mut state = card.descriptor_buffers.lock().unwrap();
    let sets = array(info.p_set_layouts, info.set_layout_count).iter();
    let sets = sets.map(|layout| state.set_layouts.get(layout).cloned().unwrap_or_default()).collect();
    state.pipeline_layouts.insert(*out, sets);
    vk::Result::SUCCESS
}

unsafe extern "system" fn layout_size(device: vk::Device, layout: vk::DescriptorSetLayout, out: &mut u64) {
    *out = REGISTRY.device(device).descriptor_buffers.lock().unwrap().set_layouts[&layout].size;
}

unsafe extern "system" fn binding_offset(
    device: vk::Device,
    layout: vk::DescriptorSetLayout,
    binding: u32,
    out: &mut u64,
) {
    let card = REGISTRY.device(device);
    *out = card.descriptor_buffers.lock().unwrap().set_layouts[&layout].offsets.get(&binding).copied().unwrap_or(0);
}

unsafe extern "system" fn descriptor(
    device: vk::Device,
    info: &vk::DescriptorGetInfoEXT,
    size: usize,
    out: *mut c_void,
) {
    if size as u64 != shown_size(info.ty) {
        refuse(&format!("a descriptor of type {:?} does not have {size} bytes", info.ty));
    }
    let mut real = [0u64; REAL_SIZE as usize / 8];
    let get = REGISTRY.device(device).descriptor_buffers.lock().unwrap().below.get_descriptor_ext;
    get(device, info, REAL_SIZE as usize, real.as_mut_ptr().cast());
    out.cast::<u8>().copy_from_nonoverlapping(real.as_ptr().cast(), size);
}

unsafe extern "system" fn begin(commands: vk::CommandBuffer, info: &vk::CommandBufferBeginInfo) -> vk::Result {
    let card = REGISTRY.device(commands);
    card.descriptor_buffers.lock().unwrap().recordings.remove(&commands);
    (card.below.fp_v1_0().begin_command_buffer)(commands, info)
}

unsafe extern "system" fn bind_buffers(
    commands: vk::CommandBuffer,
    count: u32,
    infos: *const vk::DescriptorBufferBindingInfoEXT,
) {
    let card = REGISTRY.device(commands);
    let mut state = card.descriptor_buffers.lock().unwrap();
    if !state.recordings.contains_key(&commands) {
        let ring = vk::DescriptorBufferBindingInfoEXT::default().address(state.ring(&card.below).1);
        (state.below.cmd_bind_descriptor_buffers_ext)(commands, 1, &ring);
    }
    state.recordings.entry(commands).or_default().addresses =
        array(infos, count).iter().map(|info| info.address).collect();
}

unsafe extern "system" fn set_offsets(
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    layout: vk::PipelineLayout,
    first: u32,
    count: u32,
    indices: *const u32,
    offsets: *const u64,
) {
    let card = REGISTRY.device(commands);
    let mut state = card.descriptor_buffers.lock().unwrap();
    let info = vk::SetDescriptorBufferOffsetsInfoEXT::default().layout(layout).first_set(first);
    let info = info.buffer_indices(array(indices, count)).offsets(array(offsets, count));
    let (indices, offsets) = (vec![0; count as usize], state.spread(&card, commands, !point.as_raw() as u32, &info));
    (state.below.cmd_set_descriptor_buffer_offsets_ext)(
        commands,
        point,
        layout,
        first,
        count,
        indices.as_ptr(),
        offsets.as_ptr(),
    );
}

unsafe extern "system" fn set_offsets2(commands: vk::CommandBuffer, info: &vk::SetDescriptorBufferOffsetsInfoEXT) {
    let card = REGISTRY.device(commands);
    let mut state = card.descriptor_buffers.lock().unwrap();
    let (indices, offsets) =
        (vec![0; info.set_count as usize], state.spread(&card, commands, info.stage_flags.as_raw(), info));
    (state.newer.cmd_set_descriptor_buffer_offsets2_ext)(commands, &info.buffer_indices(&indices).offsets(&offsets));
}

/// Earlier commands may have changed the descriptors of the chosen sets.
unsafe fn copy_again(card: &Card, commands: vk::CommandBuffer) {
    let state = card.descriptor_buffers.lock().unwrap();
    if let (Some(recording), Some((ring, ..))) = (state.recordings.get(&commands), state.ring) {
        recording
            .chosen
            .values()
            .for_each(|(source, copies)| card.below.cmd_copy_buffer(commands, *source, ring, copies));
    }
}

unsafe extern "system" fn barrier(
    commands: vk::CommandBuffer,
    from: vk::PipelineStageFlags,
    to: vk::PipelineStageFlags,
    flags: vk::DependencyFlags,
    memory_count: u32,
    memory: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    let card = REGISTRY.device(commands);
    let (memory, buffers, images) =
        (array(memory, memory_count), array(buffers, buffer_count), array(images, image_count));
    card.below.cmd_pipeline_barrier(commands, from, to, flags, memory, buffers, images);
    copy_again(&card, commands);
}

unsafe extern "system" fn barrier2(commands: vk::CommandBuffer, info: &vk::DependencyInfo) {
    let card = REGISTRY.device(commands);
    card.below.cmd_pipeline_barrier2(commands, info);
    copy_again(&card, commands);
}
