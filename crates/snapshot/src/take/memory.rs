//! The bytes of buffers and of mapped memory.
//!
//! They are stored by allocation, so that buffers which share memory are stored once, and a buffer that the frames
//! create finds what was there before it.

use ash::vk::{self, BufferUsageFlags as Usage, ImageLayout as Layout};
use rustc_hash::FxHashMap;
use vkreplay_formats::Id;
use vkreplay_formats::typed::Outgoing;
use vkreplay_state::image::{RAW_TEXELS_TAG, SubresourceState};
use vkreplay_state::ranges::common;

use super::reading::Source;
use super::restorer::Restorer;
use super::sharing::{Cover, Covers, StoredRange, stored_ranges};
use crate::need::{Loss, Need};
use crate::objects::Key;
use crate::objects::image::Image;
use crate::objects::memory::{Backing, Memory};
use crate::objects::state::State;
use crate::vulkan::device::{Created, PIECE_BYTES};
use crate::vulkan::transitions::{Resource, Transition};
use crate::vulkan::upload::{Piece, Target};

const WHOLE_USAGE: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());
const DESCRIPTOR_USAGE: u64 = (Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
    | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
    | vkreplay_state::heap::BUFFER_USAGE.as_raw()) as u64;

/// Bytes on the device that were copied aside: the buffer over them, the buffer that has the copy, and the two places.
pub(super) type Backup = Vec<(vk::Buffer, vk::Buffer, vk::BufferCopy)>;

impl Restorer<'_, '_> {
    /// Whether the trace can write to an allocation.
    pub(super) fn is_mapped(&self, memory: Key) -> bool {
        let is_visible = |index| self.out.facts.memory_flags(index).contains(vk::MemoryPropertyFlags::HOST_VISIBLE);
        self.tracker.objects.memory(memory).is_some_and(|memory| memory.is_mapped && is_visible(memory.type_index))
    }

    fn covers(&mut self) -> FxHashMap<Key, Covers> {
        let mut covers = FxHashMap::<Key, Covers>::default();
        for (key, object) in self.objects() {
            let mut cover = |memory, range, cover| covers.entry(memory).or_default().push((range, cover));
            match &object.state {
                State::Buffer(buffer) => {
                    if buffer.usage & u64::from(Usage::SHADER_DEVICE_ADDRESS.as_raw()) != 0 {
                        self.plan.link(Need::Pointers, Need::Contents(key));
                    }
                    for Backing { memory, bytes: range, at } in buffer.backing(0..buffer.size) {
                        if buffer.has_untracked_writes() {
                            cover(memory, range.clone(), Cover::Doubt);
                        }
                        self.plan.link(Need::Contents(key), Need::Bytes(memory, range.start, range.end));
                        cover(
                            memory,
                            range,
                            if buffer.is_protected { Cover::Unreadable } else { Cover::Buffer(key, at) },
                        );
                    }
                }
                State::Image(image) => {
                    let is_raw = self.is_stored_as_bytes(image);
                    let is_saved =
                        !self.queues.is_empty() && self.selection.is_intact(key) && self.has_texels_to_save(key, image);
                    let inherits = image.may_alias();
                    if image.sparse.is_some() {
                        self.plan.tiles.insert(key, image.tile());
                    }
                    for Backing { memory, bytes, .. } in image.backing() {
                        if inherits || !(is_saved || image.is_one_piece()) {
                            let need = if image.info.is_linear { Need::Bytes } else { Need::Texels };
                            self.plan.link(Need::Contents(key), need(memory, bytes.start, bytes.end));
                        }
                        if inherits || image.sparse.is_some() {
                            self.plan.aliases.entry(memory).or_default().push((bytes.clone(), key));
                        }
                        match () {
                            _ if is_raw => cover(memory, bytes, Cover::Texels),
                            _ if is_saved => {
                                cover(memory, bytes, Cover::Image { key, is_one_piece: image.is_one_piece() })
                            }
                            _ => {}
                        }
                    }
                }
                _ => {}
            }
        }
        let doubtful = self.structures_in_doubt();
        for (_, backing) in self.structures.iter().filter(|(key, _)| !doubtful.contains(key)) {
            if let Some(Backing { memory, bytes, .. }) = backing.clone() {
                covers.entry(memory).or_default().push((bytes, Cover::Unreadable));
            }
        }
        covers
    }

    pub(super) fn choose_stored_bytes(&mut self) {
        let mut covers = self.covers();
        for (key, object) in self.objects() {
            if let State::Memory(memory) = &object.state {
                self.stored.insert(key, stored_ranges(memory, covers.remove(&key).unwrap_or_default()));
            }
        }
    }

    /// What a stored piece under images has to come with, and what has to come with it.
    fn link_shared_chunk(&mut self, chunk: Need, memory: Key, images: &[Key]) {
        for key in images {
            let Some(image) = self.tracker.objects.image(*key) else { continue };
            // Of two images, neither is known to be the one to restore last.
            if images.len() > 1 {
                self.plan.link(Need::Contents(*key), chunk);
            }
            if let Some(Backing { memory, bytes, .. }) = image.planes.first().filter(|_| image.is_one_piece()) {
                self.plan.link(chunk, Need::Bytes(*memory, bytes.start, bytes.end));
            }
            // Its tiles are in this memory on any driver, so the bytes replace its texels.
            if image.sparse.is_some() {
                self.plan.link(chunk, Need::RawTexels(memory));
            }
            if !self.keeps_places {
                self.plan.link(chunk, Need::Loss(Loss::LastWriter));
            }
        }
    }

    /// The bytes under an image that may be another resource's.
    pub(super) fn bytes_in_doubt(&self, image: &Image) -> Vec<Backing> {
        let is_stored = |backing: &Backing| {
            let stored = self.stored.get(&backing.memory).map_or(&[][..], Vec::as_slice);
            let next = stored.get(stored.partition_point(|range| range.bytes.end <= backing.bytes.start));
            next.is_some_and(|range| range.bytes.start < backing.bytes.end)
        };
        image.backing().into_iter().filter(is_stored).collect()
    }

    /// Copies bytes aside on the device, before a change of layout that may write over them.
    pub(super) fn back_up(&mut self, ranges: &[Backing]) -> Backup {
        let (mut copies, mut total) = (Vec::new(), 0);
        for Backing { memory, bytes, .. } in ranges {
            let (id, end) = (self.selection.id(*memory), self.stored_end(*memory));
            if let Some(whole_buffer) = self.reading_whole_buffer(id).filter(|_| bytes.start < end) {
                let size = bytes.end.min(end) - bytes.start;
                copies.push((whole_buffer, vk::BufferCopy { src_offset: bytes.start, dst_offset: total, size }));
                total += size;
            }
        }
        if total == 0 {
            return Vec::new();
        }
        let host = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_CACHED;
        let aside = self.live.buffer(total, WHOLE_USAGE, host, &mut Default::default()).handle;
        let queue = self.live_queues[0];
        self.live.begin(queue);
        for (whole_buffer, copy) in &copies {
            self.live.copy(queue.commands, (*whole_buffer, copy.src_offset), (aside, copy.dst_offset), copy.size);
        }
        self.live.run(queue);
        copies.into_iter().map(|(whole_buffer, copy)| (whole_buffer, aside, copy)).collect()
    }

    pub(super) fn put_back(&mut self, backup: Backup) {
        let Some(&queue) = self.live_queues.first().filter(|_| !backup.is_empty()) else { return };
        self.live.begin(queue);
        for (whole_buffer, aside, copy) in backup {
            self.live.copy(queue.commands, (aside, copy.dst_offset), (whole_buffer, copy.src_offset), copy.size);
            self.live.barrier_between_transfers(queue.commands);
        }
        self.live.run(queue);
    }

    /// How far a buffer over the allocation has to reach.
    fn stored_end(&self, memory: Key) -> u64 {
        let Some(allocation) = self.tracker.objects.memory(memory) else { return 0 };
        let last = self.stored.get(&memory).and_then(|ranges| ranges.last());
        last.map_or(0, |range| range.bytes.end).max(allocation.used.end).min(allocation.size)
    }

    pub(super) fn restore_memory(&mut self) {
        let (mut pieces, mut whole_buffers) = (Vec::new(), Vec::new());
        for (key, object) in self.objects() {
            let State::Memory(memory) = &object.state else { continue };
            self.tag_raw_texels(key, memory);
            let (is_mapped, mut whole_buffer) = (self.is_mapped(key), None);
            for StoredRange { bytes: range, cover, images } in self.stored.get(&key).cloned().unwrap_or_default() {
                // The buffer to copy through: on the device, in the trace, what that needs, and the offset in it.
                let through = match cover {
                    _ if self.queues.is_empty() => None,
                    Cover::Buffer(buffer, offset) => {
                        let id = self.selection.id(buffer);
                        Some((self.live.handle(id), self.out.handle(id), Need::Exists(buffer), offset))
                    }
                    _ if is_mapped => None,
                    _ => {
                        let opened = *whole_buffer
                            .get_or_insert_with(|| self.open_whole_buffer(key, object.id, memory, &mut whole_buffers));
                        opened.map(|(live, out)| (live, out, Need::WholeBuffer(key), range.start))
                    }
                };
                // Replay translates descriptors best where it sees the host write them.
                let is_shareable = !matches!(cover, Cover::Buffer(buffer, _) if self.holds_descriptors(buffer));
                for start in (range.start..range.end.min(memory.size)).step_by(PIECE_BYTES as usize) {
                    let (need, size) = (Need::Chunk(key, start), PIECE_BYTES.min(range.end.min(memory.size) - start));
                    let ends = through
                        .map(|(live, out, _, at)| [live, out].map(|buffer| (buffer, at + (start - range.start))));
                    self.plan.chunks.entry(key).or_default().push(start..start + size);
                    self.link_shared_chunk(need, key, &images);
                    let (source, target) = match ends {
                        _ if is_mapped => {
                            let shared = ends.filter(|_| is_shareable).map(|[_, out]| out);
                            (
                                Source::Mapped(object.id, start, ends.map(|[live, _]| live)),
                                Target::Mapped(self.out.handle(object.id), start, shared),
                            )
                        }
                        Some([live, out]) => (Source::Buffer(live), Target::Buffer(out)),
                        // Nothing has run, or nothing else can be bound there.
                        None if self.queues.is_empty() || memory.is_dedicated => break,
                        None => {
                            self.plan.link(need, Need::Loss(Loss::Bytes));
                            continue;
                        }
                    };
                    through.into_iter().for_each(|(_, _, buffer, _)| self.plan.link(need, buffer));
                    pieces.push((source, Piece::new(need, target, size)));
                }
            }
        }
        self.transfer(pieces);
        self.whole_buffers.clear();
        self.live.destroy_created();
        for (memory, whole_buffer) in whole_buffers {
            self.section(Need::WholeBuffer(memory));
            self.out.destroy_all(whole_buffer);
        }
    }

    /// Notes the stored bytes that an image may take for texels, which only a driver with the same layout can read.
    fn tag_raw_texels(&mut self, key: Key, memory: &Memory) {
        let is_sparse = |image: &Key| self.tracker.objects.image(*image).is_some_and(|image| image.sparse.is_some());
        let stored = self.stored.get(&key).into_iter().flatten();
        for StoredRange { bytes, .. } in stored.filter(|it| it.images.is_empty() || it.images.iter().any(is_sparse)) {
            for raw in memory.held_texels.overlapping(bytes).filter_map(|held| common(held, bytes)) {
                self.plan.raw_texels.entry(key).or_default().insert(raw);
            }
        }
        if !self.plan.raw_texels.contains_key(&key) {
            return;
        }
        self.plan.link(Need::RawTexels(key), Need::Exists(key));
        if !self.keeps_places {
            self.plan.link(Need::RawTexels(key), Need::Loss(Loss::RawTexels));
        }
        let handle: vk::DeviceMemory = self.out.handle(self.selection.id(key));
        let tag = vk::DebugUtilsObjectTagInfoEXT::default().object_handle(handle).tag_name(RAW_TEXELS_TAG);
        self.section(Need::RawTexels(key));
        self.out.set_debug_utils_object_tag_ext(&tag.tag(b"raw texels"));
    }

    fn holds_descriptors(&self, buffer: Key) -> bool {
        self.tracker.objects.buffer(buffer).is_some_and(|buffer| buffer.usage & DESCRIPTOR_USAGE != 0)
    }

    /// A buffer over the used part of an allocation, on the device and in the trace, if such memory can hold one.
    fn open_whole_buffer(
        &mut self,
        key: Key,
        id: Id,
        memory: &Memory,
        whole_buffers: &mut Vec<(Key, Created)>,
    ) -> Option<(vk::Buffer, vk::Buffer)> {
        let (live, mut needs) = self.live_whole_buffer(id, memory)?;
        self.section(Need::WholeBuffer(key));
        let out = self.out.unbound_buffer(self.stored_end(key), WHOLE_USAGE, &mut needs);
        self.out.bind_buffer_memory(out, self.out.handle(id), 0);
        whole_buffers.push((key, self.out.take_created()));
        Some((live, out))
    }

    /// Such a buffer on the device alone, for mapped memory that the host does not read.
    pub(super) fn reading_whole_buffer(&mut self, id: Id) -> Option<vk::Buffer> {
        if let Some(known) = self.whole_buffers.get(&id) {
            return *known;
        }
        let memory = self.tracker.objects.memory(self.tracker.objects.key(id)?)?;
        let whole_buffer =
            if memory.is_imported || self.queues.is_empty() { None } else { self.live_whole_buffer(id, memory) };
        *self.whole_buffers.entry(id).or_insert(whole_buffer.map(|(buffer, _)| buffer))
    }

    fn live_whole_buffer(&mut self, id: Id, memory: &Memory) -> Option<(vk::Buffer, vk::MemoryRequirements)> {
        let size = self.stored_end(self.tracker.objects.key(id)?);
        let mut needs = self.live.buffer_needs(size, WHOLE_USAGE);
        let is_allowed = needs.memory_type_bits.checked_shr(memory.type_index).is_some_and(|bits| bits & 1 == 1);
        let is_protected = self.out.facts.memory_flags(memory.type_index).contains(vk::MemoryPropertyFlags::PROTECTED);
        if memory.is_dedicated || memory.is_shared || !is_allowed || is_protected || needs.size > memory.size {
            return None;
        }
        let live = self.live.unbound_buffer(size, WHOLE_USAGE, &mut needs);
        self.live.bind_buffer_memory(live, self.live.handle(id), 0);
        Some((live, needs))
    }

    /// Hands each buffer from the family that filled it to the one that owned it.
    pub(super) fn restore_buffer_owners(&mut self) {
        let mut transitions = Vec::new();
        for (key, object) in self.objects().filter(|(key, _)| self.selection.is_intact(*key)) {
            let State::Buffer(buffer) = &object.state else { continue };
            let (handle, need) = (self.out.handle(object.id), Need::Exists(key));
            let (main, owner) = (
                SubresourceState::new(Layout::GENERAL, vk::QUEUE_FAMILY_IGNORED),
                SubresourceState::new(Layout::GENERAL, buffer.family),
            );
            transitions.push(Transition {
                need,
                resource: Resource::Buffer(handle, 0, vk::WHOLE_SIZE),
                from: main,
                to: owner,
            });
            transitions.extend(buffer.released.iter().map(|release| {
                let from = SubresourceState::new(Layout::GENERAL, release.transfer.from);
                let to = SubresourceState { released: Some((Layout::GENERAL, release.transfer.to)), ..from };
                Transition { need, resource: Resource::Buffer(handle, release.offset, release.size), from, to }
            }));
        }
        self.out.perform(&self.queues, &transitions, Need::Exists(self.device));
    }
}
