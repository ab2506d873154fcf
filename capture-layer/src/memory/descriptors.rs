//! Marks the ranges that descriptors name with the ways in which shaders can store to them. See [`stores`].

use std::sync::atomic::Ordering;

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::liveness::Fact;
use vkreplay_formats::codec::template;
use vkreplay_formats::typed::{Call, List, Native, Structure, view, view_of};
use vkreplay_state::layout::SetLayout;

use super::device::{IS_TRACKED, Memory};
use super::layouts;
use crate::device_writes::stores;
use crate::locks::lock;
use crate::object_info::ObjectInfo;

/// A buffer of up to this size is marked as a whole.
const SMALL: u64 = 4096;
/// The layer does not keep how many descriptors a set's last binding has. No valid update goes past them.
const ANY_VARIABLE_COUNT: u32 = u32::MAX;

fn is_storage(ty: Type) -> bool {
    matches!(ty, Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC)
}

impl Memory {
    #[inline]
    pub(super) fn mark_descriptors(&self, call: Call<Native<'_>>) {
        let no_set = vk::DescriptorSet::null();
        match call {
            Call::CreateBufferView(it) => {
                let (info, wanted) = (it.create_info(), vk::BufferUsageFlags::STORAGE_TEXEL_BUFFER);
                if self.context.buffer(info.buffer()).is_some_and(|(_, usage)| usage.contains(wanted)) {
                    self.mark(info.buffer(), info.offset(), info.range(), stores::TEXELS);
                }
            }
            Call::GetDescriptorEXT(it) => self.mark_address(it.descriptor_info()),
            Call::WriteResourceDescriptorsEXT(it) => it.resources().iter().for_each(|it| self.mark_for_heap(it)),
            Call::UpdateDescriptorSets(it) => self.mark_update(it),
            Call::CmdPushDescriptorSet(it) => self.mark_writes(it.descriptor_writes(), true),
            Call::CmdPushDescriptorSet2(it) => {
                self.mark_writes(it.push_descriptor_set_info().descriptor_writes(), true)
            }
            _ => {
                let (template, set, data) = match call {
                    Call::UpdateDescriptorSetWithTemplate(it) => {
                        (it.descriptor_update_template(), it.descriptor_set(), it.data_ptr())
                    }
                    Call::CmdPushDescriptorSetWithTemplate(it) => {
                        (it.descriptor_update_template(), no_set, it.data_ptr())
                    }
                    Call::CmdPushDescriptorSetWithTemplate2(it) => {
                        let info = it.push_descriptor_set_with_template_info();
                        (info.descriptor_update_template(), no_set, info.raw().p_data.cast_mut().cast())
                    }
                    _ => return,
                };
                let info = self.context.info(template);
                let Some(ObjectInfo::Fact(Fact::Template(entries))) = info.as_deref() else { return };
                for entry in entries.iter().filter(|entry| is_storage(entry.descriptor_type)) {
                    let mut arena = Arena::default();
                    // SAFETY: the call's data is laid out by its template, and the write is used while the arena lasts.
                    let write = unsafe { template::gather(entry, data, &mut arena) };
                    self.mark_write(view_of::<view::WriteDescriptorSet, _>(&write), layouts::of(&self.context, set));
                }
            }
        }
    }

    #[inline]
    pub fn mark_update(&self, update: view::UpdateDescriptorSets<Native<'_>>) {
        self.mark_writes(update.descriptor_writes(), false);
        if !self.bindings_mix.load(Ordering::Relaxed) && update.descriptor_copies().iter().any(|copy| self.moves(copy))
        {
            self.bindings_mix.store(true, Ordering::Relaxed);
        }
    }

    #[inline]
    fn mark_writes(&self, writes: List<Native<'_>, view::WriteDescriptorSet>, are_pushed: bool) {
        for write in writes.iter().filter(|write| is_storage(write.descriptor_type())) {
            self.mark_write(write, (!are_pushed).then(|| layouts::of(&self.context, write.dst_set())).flatten());
        }
    }

    /// For a write of storage buffers. `layout` is that of the set, unless the write is pushed.
    fn mark_write(&self, write: view::WriteDescriptorSet<Native<'_>>, layout: Option<&SetLayout>) {
        let (binding, element, count) = (write.dst_binding(), write.dst_array_element(), write.descriptor_count());
        let mut places = layout.map(|layout| layout.places(binding, element, count, ANY_VARIABLE_COUNT));
        let stays = count == 1 && element == 0;
        let is_dynamic = write.descriptor_type() == Type::STORAGE_BUFFER_DYNAMIC;
        let mut next_ways = || {
            let number = places.as_mut().and_then(Iterator::next).map(|(binding, _)| binding.number);
            number.or(stays.then_some(binding)).map_or(stores::BINDINGS, stores::binding)
        };
        // A long write to a bindless array stays in one binding, which then need not be found for each descriptor.
        let rolls_over =
            layout.is_some_and(|it| it.spans(binding, element, count, ANY_VARIABLE_COUNT).nth(1).is_some());
        let same_ways = (!rolls_over).then(&mut next_ways);
        for info in write.buffer_info().iter().map(Structure::raw) {
            let ways = same_ways.unwrap_or_else(&mut next_ways);
            self.mark(info.buffer, info.offset, if is_dynamic { u64::MAX } else { info.range }, ways);
        }
    }

    /// Whether a copy may put a storage buffer under another binding number than it was written to.
    fn moves(&self, copy: view::CopyDescriptorSet<Native<'_>>) -> bool {
        let both = layouts::of(&self.context, copy.src_set()).zip(layouts::of(&self.context, copy.dst_set()));
        both.is_none_or(|(from, to)| {
            let count = copy.descriptor_count();
            let from = from.places(copy.src_binding(), copy.src_array_element(), count, ANY_VARIABLE_COUNT);
            let to = to.places(copy.dst_binding(), copy.dst_array_element(), count, ANY_VARIABLE_COUNT);
            let storage = from.take_while(|(from, _)| is_storage(from.ty) || from.ty == Type::MUTABLE_EXT);
            storage.zip(to).any(|((from, _), (to, _))| from.number != to.number)
        })
    }

    /// The word of a buffer has the ways in which all of it can be reached, so that most marks take no lock.
    #[inline]
    fn mark(&self, buffer: vk::Buffer, offset: u64, size: u64, ways: u64) {
        let id = if buffer.is_null() { return } else { self.context.id(buffer) };
        let Some(slot) = self.context.capture.objects.slot(id) else { return };
        let word = slot.word.load(Ordering::Relaxed);
        if word & IS_TRACKED == 0 || word & ways == ways {
            return;
        }
        self.recent_marks.once([id.0.into(), offset, size, ways], || {
            let whole = self.context.buffer(buffer).map_or(0, |(size, _)| size);
            let is_whole = whole <= SMALL || offset == 0 && size >= whole;
            let (offset, size) = if is_whole { (0, u64::MAX) } else { (offset, size) };
            lock(&self.resources).mark(id, offset, size, ways);
            slot.word.fetch_or(if is_whole { ways } else { 0 }, Ordering::Relaxed);
        });
    }

    fn mark_address(&self, info: view::DescriptorGetInfoEXT<Native<'_>>) {
        let as_buffer = info.storage_buffer().map(|place| (place, stores::BINDINGS));
        if let Some((place, ways)) =
            as_buffer.or_else(|| info.storage_texel_buffer().map(|place| (place, stores::TEXELS)))
        {
            self.mark_range(place.address(), place.range(), ways);
        }
    }

    /// A descriptor may be copied to any place in a heap, and so stand behind any binding.
    fn mark_for_heap(&self, info: view::ResourceDescriptorInfoEXT<Native<'_>>) {
        let marked = match info.ty() {
            Type::STORAGE_BUFFER => info.address_range().zip(Some(stores::BINDINGS)),
            Type::STORAGE_TEXEL_BUFFER => info.texel_buffer().map(|it| (it.address_range(), stores::TEXELS)),
            _ => None,
        };
        marked.inspect(|(range, ways)| self.mark_range(range.address(), range.size(), *ways));
    }

    fn mark_range(&self, address: u64, size: u64, ways: u64) {
        self.recent_marks.once([0, address, size, ways], || lock(&self.resources).mark_address(address, size, ways));
    }
}
