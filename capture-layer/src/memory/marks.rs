//! Marks the ranges that descriptors name with the ways in which shaders can store to them. See [`stores`].

use std::sync::atomic::{AtomicU64, Ordering};

use ash::vk::{self, DescriptorType, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::liveness::Fact;
use vkreplay_formats::codec::raw::slice;
use vkreplay_formats::codec::template;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::layouts::{Layout, is_storage};
use super::objects::IS_TRACKED;
use super::{Memory, stores};
use crate::capture::lock;
use crate::details::Detail;
use crate::intercept::Call;
use crate::owner::Owner;

/// A buffer of up to this size is marked as a whole.
const SMALL: u64 = 4096;
const REMEMBERED: usize = 4096;

/// Hashes of the latest marks. Games write the same descriptors again in each frame, and then take no lock.
pub struct Marked {
    hashes: Box<[AtomicU64]>,
    generation: AtomicU64,
}

impl Default for Marked {
    fn default() -> Self {
        Self { hashes: (0..REMEMBERED).map(|_| AtomicU64::new(0)).collect(), generation: AtomicU64::new(0) }
    }
}

impl Marked {
    #[inline]
    fn once(&self, mark: [u64; 4], make: impl FnOnce()) {
        let hash = xxh3_64_with_seed(bytemuck::bytes_of(&mark), self.generation.load(Ordering::Acquire));
        let known = &self.hashes[hash as usize % REMEMBERED];
        if known.load(Ordering::Acquire) != hash {
            make();
            known.store(hash, Ordering::Release);
        }
    }

    /// An id or an address now stands for another buffer.
    pub fn forget(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }
}

#[derive(Clone, Copy)]
pub struct Marker<'a> {
    pub owner: &'a Owner,
    pub memory: &'a Memory,
}

impl Marker<'_> {
    /// The word of a buffer has the ways in which all of it can be reached, so that most marks take no lock.
    #[inline]
    fn mark(self, buffer: vk::Buffer, offset: u64, size: u64, ways: u64) {
        let id = if buffer.is_null() { return } else { self.owner.id(buffer) };
        let Some(slot) = self.owner.capture.objects.slot(id) else { return };
        let word = slot.word.load(Ordering::Relaxed);
        if word & IS_TRACKED == 0 || word & ways == ways {
            return;
        }
        self.memory.marked.once([id.0.into(), offset, size, ways], || {
            let detail = self.owner.detail(buffer);
            let whole = if let Some(Detail::Buffer { size, .. }) = detail.as_deref() { *size } else { 0 };
            let is_whole = whole <= SMALL || offset == 0 && size >= whole;
            let (offset, size) = if is_whole { (0, u64::MAX) } else { (offset, size) };
            lock(&self.memory.resources).mark(id, offset, size, ways);
            slot.word.fetch_or(if is_whole { ways } else { 0 }, Ordering::Relaxed);
        });
    }

    /// `layout` is that of the set, unless the write is pushed.
    unsafe fn write(self, write: &vk::WriteDescriptorSet, layout: Option<&Layout>) {
        let mut bindings = layout.map(|layout| layout.from(write.dst_binding, write.dst_array_element));
        let stays = write.descriptor_count == 1 && write.dst_array_element == 0;
        // SAFETY: the caller passes writes of storage buffers, which select this array.
        for info in unsafe { slice(write.p_buffer_info, write.descriptor_count) } {
            let number = bindings.as_mut().and_then(Iterator::next).map(|binding| binding.number);
            let ways = number.or(stays.then_some(write.dst_binding)).map_or(stores::BINDINGS, stores::binding);
            let is_dynamic = write.descriptor_type == DescriptorType::STORAGE_BUFFER_DYNAMIC;
            self.mark(info.buffer, info.offset, if is_dynamic { u64::MAX } else { info.range }, ways);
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
                Command::CreateBufferView => {
                    let info: &vk::BufferViewCreateInfo = call.pointee(1);
                    if let Some(Detail::Buffer { usage, .. }) = self.owner.detail(info.buffer).as_deref()
                        && usage.contains(Usage::STORAGE_TEXEL_BUFFER)
                    {
                        self.mark(info.buffer, info.offset, info.range, stores::TEXELS);
                    }
                }
                Command::GetDescriptorEXT => self.descriptor(call.pointee(1)),
                Command::UpdateDescriptorSets => {
                    self.writes(call.array(1), false);
                    if !self.memory.bindings_mix.load(Ordering::Relaxed)
                        && call.array(3).iter().any(|copy| self.moves(copy))
                    {
                        self.memory.bindings_mix.store(true, Ordering::Relaxed);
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
                _ => {}
            }
        }
    }

    unsafe fn descriptor(self, info: &vk::DescriptorGetInfoEXT) {
        let ways = match info.ty {
            DescriptorType::STORAGE_BUFFER => stores::BINDINGS,
            DescriptorType::STORAGE_TEXEL_BUFFER => stores::TEXELS,
            _ => return,
        };
        // SAFETY: both types select a pointer to an address, which may be null.
        if let Some(place) = unsafe { info.data.p_storage_buffer.as_ref() } {
            let mark = || lock(&self.memory.resources).mark_address(place.address, place.range, ways);
            self.memory.marked.once([0, place.address, place.range, ways], mark);
        }
    }
}
