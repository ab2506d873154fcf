//! Marks each buffer with the ways in which the device can write to it. See [`stores`].

use std::sync::atomic::Ordering;

use ash::vk::{self, DescriptorType, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::liveness::Fact;
use vkreplay_formats::codec::raw::slice;
use vkreplay_formats::codec::template;

use super::layouts::{Layout, is_storage};
use super::{Memory, stores};
use crate::details::Detail;
use crate::intercept::Call;
use crate::owner::Owner;

#[derive(Clone, Copy)]
pub struct Marker<'a> {
    pub owner: &'a Owner,
    pub memory: &'a Memory,
}

impl Marker<'_> {
    #[inline]
    pub fn mark(self, buffer: vk::Buffer, marks: u64) {
        let slot = (!buffer.is_null()).then(|| self.owner.capture.objects.slot(self.owner.id(buffer))).flatten();
        if let Some(slot) = slot.filter(|slot| slot.word.load(Ordering::Relaxed) & marks != marks) {
            slot.word.fetch_or(marks, Ordering::Relaxed);
            self.memory.epoch.fetch_add(1, Ordering::Release);
        }
    }

    fn written(self, buffer: vk::Buffer) {
        self.mark(buffer, stores::ALWAYS);
    }

    /// `layout` is that of the set, unless the write is pushed.
    unsafe fn write(self, write: &vk::WriteDescriptorSet, layout: Option<&Layout>) {
        let mut bindings = layout.map(|layout| layout.from(write.dst_binding, write.dst_array_element));
        let stays = write.descriptor_count == 1 && write.dst_array_element == 0;
        // SAFETY: the caller passes writes of storage buffers, which select this array.
        for info in unsafe { slice(write.p_buffer_info, write.descriptor_count) } {
            let number = bindings.as_mut().and_then(Iterator::next).map(|binding| binding.number);
            self.mark(
                info.buffer,
                number.or(stays.then_some(write.dst_binding)).map_or(stores::BINDINGS, stores::binding),
            );
        }
    }

    unsafe fn writes(self, writes: &[vk::WriteDescriptorSet], are_pushed: bool) {
        for write in writes.iter().filter(|write| is_storage(write.descriptor_type)) {
            // SAFETY: the write is valid, and of storage buffers.
            unsafe { self.write(write, (!are_pushed).then(|| Layout::of(self.owner, write.dst_set)).flatten()) };
        }
    }

    /// Whether a copy may put a storage buffer under another binding number than it was written to.
    fn moves(self, copy: &vk::CopyDescriptorSet) -> bool {
        let layouts = Layout::of(self.owner, copy.src_set).zip(Layout::of(self.owner, copy.dst_set));
        layouts.is_none_or(|(from, to)| {
            let pairs = from
                .from(copy.src_binding, copy.src_array_element)
                .zip(to.from(copy.dst_binding, copy.dst_array_element));
            pairs
                .take(copy.descriptor_count as usize)
                .take_while(|(from, _)| from.is_storage)
                .any(|(from, to)| from.number != to.number)
        })
    }

    unsafe fn template(self, template: vk::DescriptorUpdateTemplate, set: vk::DescriptorSet, data: u64) {
        let Some(Fact::Template(entries)) = self.owner.detail(template).map(|detail| detail.fact()) else { return };
        for entry in entries.iter().filter(|entry| is_storage(entry.descriptor_type)) {
            let mut arena = Arena::default();
            // SAFETY: the data is laid out by this template, and the write is used while the arena lasts.
            unsafe { self.write(&template::gather(entry, data as *const u8, &mut arena), Layout::of(self.owner, set)) };
        }
    }

    /// # Safety
    /// The call's arguments must be valid.
    #[inline]
    pub unsafe fn note(self, call: &Call<'_>) {
        use vk::BufferUsageFlags as Usage;
        // SAFETY: each arm reads the arguments as its command's prototype has them.
        unsafe {
            match call.command {
                Command::CmdFillBuffer | Command::CmdUpdateBuffer => self.written(call.handle(1)),
                Command::CmdCopyBuffer | Command::CmdWriteBufferMarkerAMD | Command::CmdWriteBufferMarker2AMD => {
                    self.written(call.handle(2));
                }
                Command::CmdCopyImageToBuffer => self.written(call.handle(3)),
                Command::CmdCopyQueryPoolResults => self.written(call.handle(4)),
                Command::CmdCopyBuffer2 => self.written(call.pointee::<vk::CopyBufferInfo2>(1).dst_buffer),
                Command::CmdCopyImageToBuffer2 => {
                    self.written(call.pointee::<vk::CopyImageToBufferInfo2>(1).dst_buffer)
                }
                Command::CmdBindTransformFeedbackBuffersEXT | Command::CmdEndTransformFeedbackEXT => {
                    call.array(2).iter().for_each(|buffer| self.written(*buffer));
                }
                Command::CmdBuildAccelerationStructureNV => self.written(call.handle(7)),
                Command::CmdBuildAccelerationStructuresKHR | Command::CmdBuildAccelerationStructuresIndirectKHR => {
                    for info in call.array::<vk::AccelerationStructureBuildGeometryInfoKHR>(1) {
                        self.at_address(info.scratch_data.device_address, stores::ALWAYS);
                    }
                }
                Command::CmdCopyAccelerationStructureToMemoryKHR => {
                    let info: &vk::CopyAccelerationStructureToMemoryInfoKHR = call.pointee(1);
                    self.at_address(info.dst.device_address, stores::ALWAYS);
                }
                Command::CreateAccelerationStructureKHR => {
                    self.written(call.pointee::<vk::AccelerationStructureCreateInfoKHR>(1).buffer);
                }
                Command::CreateBufferView => {
                    let buffer = call.pointee::<vk::BufferViewCreateInfo>(1).buffer;
                    if let Some(Detail::Buffer { usage, .. }) = self.owner.detail(buffer).as_deref()
                        && usage.contains(Usage::STORAGE_TEXEL_BUFFER)
                    {
                        self.mark(buffer, stores::TEXELS);
                    }
                }
                Command::GetDescriptorEXT => self.descriptor(call.pointee(1)),
                Command::UpdateDescriptorSets => {
                    self.writes(call.array(1), false);
                    if !self.memory.bindings_mix.load(Ordering::Relaxed)
                        && call.array(3).iter().any(|copy| self.moves(copy))
                    {
                        self.memory.bindings_mix.store(true, Ordering::Relaxed);
                        self.memory.epoch.fetch_add(1, Ordering::Release);
                    }
                }
                Command::CmdPushDescriptorSet => self.writes(call.array(4), true),
                Command::CmdPushDescriptorSet2 => {
                    let info: &vk::PushDescriptorSetInfoKHR = call.pointee(1);
                    self.writes(slice(info.p_descriptor_writes, info.descriptor_write_count), true);
                }
                Command::UpdateDescriptorSetWithTemplate => self.template(call.handle(2), call.handle(1), call.args[3]),
                Command::CmdPushDescriptorSetWithTemplate => {
                    self.template(call.handle(1), vk::DescriptorSet::null(), call.args[4])
                }
                Command::CmdPushDescriptorSetWithTemplate2 => {
                    let info: &vk::PushDescriptorSetWithTemplateInfoKHR = call.pointee(1);
                    self.template(info.descriptor_update_template, vk::DescriptorSet::null(), info.p_data as u64);
                }
                Command::CreateShadersEXT => {
                    let is_binary = |info: &vk::ShaderCreateInfoEXT| info.code_type != vk::ShaderCodeTypeEXT::SPIRV;
                    if call.array(1).iter().any(is_binary) {
                        self.memory.add_stores(stores::BINDINGS | stores::TEXELS | stores::ADDRESS);
                    }
                }
                _ => {}
            }
        }
    }

    unsafe fn descriptor(self, info: &vk::DescriptorGetInfoEXT) {
        let marks = match info.ty {
            DescriptorType::STORAGE_BUFFER => stores::BINDINGS,
            DescriptorType::STORAGE_TEXEL_BUFFER => stores::TEXELS,
            _ => return,
        };
        // SAFETY: both types select a pointer to an address, which may be null.
        if let Some(place) = unsafe { info.data.p_storage_buffer.as_ref() } {
            self.at_address(place.address, marks);
        }
    }

    fn at_address(self, address: u64, marks: u64) {
        crate::capture::lock(&self.memory.addresses).containing(address, |buffer| self.mark(buffer, marks));
    }
}
