//! The bytes of buffers and of mapped memory.
//!
//! They are stored by allocation, so that buffers which share memory are stored once, and a buffer that the frames
//! create finds what was there before it.

use ash::vk::{self, BufferUsageFlags as Usage, Handle, ImageLayout as Layout};
use rustc_hash::FxHashMap;
use vkreplay_formats::{Decoder, Id, StructId};

use super::Restorer;
use super::moves::{Move, Resource};
use super::sharing::{Cover, Covers, Stretch, stored_stretches};
use super::upload::{PIECE_BYTES, Piece, Source, Target};
use crate::plan::{Loss, Need};
use crate::tracker::image::Image;
use crate::tracker::image::Place;
use crate::tracker::objects::{Key, Object};
use crate::tracker::state::{Backing, Memory, State};
use crate::vulkan::{Created, NONE, Port, call};

const WINDOW_USAGE: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());
const DESCRIPTOR_USAGE: u64 =
    (Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw() | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()) as u64;

/// Bytes on the device that were copied aside: the buffer over them, the buffer that has the copy, and the two places.
pub(super) type Backup = Vec<(u64, u64, vk::BufferCopy)>;

impl Restorer<'_, '_> {
    /// Whether the trace can write to an allocation.
    pub(super) fn is_mapped(&self, memory: Key) -> bool {
        matches!(self.tracker.objects.get(memory), Some(Object { state: State::Memory(memory), .. })
            if memory.is_mapped && self.out.facts.memory_flags(memory.type_index).contains(vk::MemoryPropertyFlags::HOST_VISIBLE))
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
                        if buffer.is_written_unseen() {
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
                        !self.lanes.is_empty() && self.cast.is_intact(key) && self.has_texels_to_save(key, image);
                    let inherits = image.flags.contains(vk::ImageCreateFlags::ALIAS);
                    if image.sparse.is_some() {
                        self.plan.tiles.insert(key, image.tile());
                    }
                    for Backing { memory, bytes, .. } in image.backing() {
                        if inherits || !(is_saved || image.is_one_piece()) {
                            self.plan.link(Need::Contents(key), Need::Bytes(memory, bytes.start, bytes.end));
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
                State::Structure(structure) => {
                    if let Some(Object { state: State::Buffer(buffer), .. }) =
                        self.tracker.objects.get(structure.buffer)
                        && let Some(binding) = buffer.binding.filter(|_| structure.is_built())
                    {
                        let start = binding.offset.saturating_add(structure.offset);
                        cover(binding.memory, start..start.saturating_add(structure.size), Cover::Unreadable);
                    }
                }
                _ => {}
            }
        }
        covers
    }

    pub(super) fn choose_stored_bytes(&mut self) {
        let mut covers = self.covers();
        for (key, object) in self.objects() {
            if let State::Memory(memory) = &object.state {
                self.stored.insert(key, stored_stretches(memory, covers.remove(&key).unwrap_or_default()));
            }
        }
    }

    /// What a stored piece under images has to come with, and what has to come with it.
    fn link_shared_chunk(&mut self, chunk: Need, images: &[Key], keeps_places: bool) {
        for key in images {
            let Some(Object { state: State::Image(image), .. }) = self.tracker.objects.get(*key) else { continue };
            // Of two images, neither is known to be the one to restore last.
            if images.len() > 1 {
                self.plan.link(Need::Contents(*key), chunk);
            }
            if let Some(Backing { memory, bytes, .. }) = image.planes.first().filter(|_| image.is_one_piece()) {
                self.plan.link(chunk, Need::Bytes(*memory, bytes.start, bytes.end));
            }
            if !keeps_places {
                self.plan.link(chunk, Need::Loss(Loss::LastWriter));
            }
        }
    }

    /// The bytes under an image that may be another resource's.
    pub(super) fn bytes_in_doubt(&self, image: &Image) -> Vec<Backing> {
        let is_stored = |backing: &Backing| {
            let stored = self.stored.get(&backing.memory).map_or(&[][..], Vec::as_slice);
            let next = stored.get(stored.partition_point(|stretch| stretch.bytes.end <= backing.bytes.start));
            next.is_some_and(|stretch| stretch.bytes.start < backing.bytes.end)
        };
        image.backing().into_iter().filter(is_stored).collect()
    }

    /// Copies bytes aside on the device, before a change of layout that may write over them.
    pub(super) fn back_up(&mut self, stretches: &[Backing]) -> Backup {
        let (mut copies, mut total) = (Vec::new(), 0);
        for Backing { memory, bytes, .. } in stretches {
            let (id, end) = (self.cast.id(*memory), self.stored_end(*memory));
            if let Some(window) = self.reading_window(id).filter(|_| bytes.start < end) {
                let size = bytes.end.min(end) - bytes.start;
                copies.push((window, vk::BufferCopy { src_offset: bytes.start, dst_offset: total, size }));
                total += size;
            }
        }
        if total == 0 {
            return Vec::new();
        }
        let host = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_CACHED;
        let aside = self.live.buffer(total, WINDOW_USAGE, host, &mut Default::default()).handle;
        let lane = self.live_lanes[0];
        self.live.begin(lane);
        for (window, copy) in &copies {
            self.live.copy(lane.commands, (*window, copy.src_offset), (aside, copy.dst_offset), copy.size);
        }
        self.live.run(lane);
        copies.into_iter().map(|(window, copy)| (window, aside, copy)).collect()
    }

    pub(super) fn put_back(&mut self, backup: Backup) {
        let Some(&lane) = self.live_lanes.first().filter(|_| !backup.is_empty()) else { return };
        self.live.begin(lane);
        for (window, aside, copy) in backup {
            self.live.copy(lane.commands, (aside, copy.dst_offset), (window, copy.src_offset), copy.size);
            self.live.barrier_between_transfers(lane.commands);
        }
        self.live.run(lane);
    }

    /// How far a window has to reach.
    fn stored_end(&self, memory: Key) -> u64 {
        let Some(Object { state: State::Memory(allocation), .. }) = self.tracker.objects.get(memory) else { return 0 };
        let last = self.stored.get(&memory).and_then(|stretches| stretches.last());
        last.map_or(0, |stretch| stretch.bytes.end).max(allocation.used.end).min(allocation.size)
    }

    pub(super) fn restore_memory(&mut self) {
        let (mut pieces, mut windows) = (Vec::new(), Vec::new());
        let keeps_places = self.live.port.0.keeps_places(self.live.id);
        for (key, object) in self.objects() {
            let State::Memory(memory) = &object.state else { continue };
            let (is_mapped, mut window) = (self.is_mapped(key), None);
            for Stretch { bytes: range, cover, images } in self.stored.get(&key).cloned().unwrap_or_default() {
                // The buffer to copy through: on the device, in the trace, what that needs, and the offset in it.
                let through = match cover {
                    _ if self.lanes.is_empty() => None,
                    Cover::Buffer(buffer, offset) => {
                        let id = self.cast.id(buffer);
                        Some((
                            self.live.handle::<vk::Buffer>(id).as_raw(),
                            u64::from(id.0),
                            Need::Exists(buffer),
                            offset,
                        ))
                    }
                    _ if is_mapped => None,
                    _ => {
                        let opened =
                            *window.get_or_insert_with(|| self.open_window(key, object.id, memory, &mut windows));
                        opened.map(|(live, out)| (live, out, Need::Window(key), range.start))
                    }
                };
                // Replay translates descriptors best where it sees the host write them.
                let is_shareable = !matches!(cover, Cover::Buffer(buffer, _) if self.holds_descriptors(buffer));
                for start in (range.start..range.end.min(memory.size)).step_by(PIECE_BYTES as usize) {
                    let (need, size) = (Need::Chunk(key, start), PIECE_BYTES.min(range.end.min(memory.size) - start));
                    let ends = through
                        .map(|(live, out, _, at)| [live, out].map(|buffer| (buffer, at + (start - range.start))));
                    self.plan.chunks.entry(key).or_default().push(start..start + size);
                    self.link_shared_chunk(need, &images, keeps_places);
                    let (source, target) = match ends {
                        _ if is_mapped => {
                            let shared = ends.filter(|_| is_shareable).map(|[_, out]| out);
                            (
                                Source::Mapped(object.id, start, ends.map(|[live, _]| live)),
                                Target::Mapped(object.id.0.into(), start, shared),
                            )
                        }
                        Some([live, out]) => (Source::Buffer(live.0, live.1), Target::Buffer(out.0, out.1)),
                        // Nothing has run, or nothing else can be bound there.
                        None if self.lanes.is_empty() || memory.is_dedicated => break,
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
        self.windows.clear();
        self.live.destroy_created();
        for (memory, window) in windows {
            self.section(Need::Window(memory));
            self.out.destroy(window);
        }
    }

    fn holds_descriptors(&self, buffer: Key) -> bool {
        matches!(self.tracker.objects.get(buffer), Some(Object { state: State::Buffer(buffer), .. }) if buffer.usage & DESCRIPTOR_USAGE != 0)
    }

    /// A buffer over the used part of an allocation, on the device and in the trace, if such memory can hold one.
    fn open_window(
        &mut self,
        key: Key,
        id: Id,
        memory: &Memory,
        windows: &mut Vec<(Key, Created)>,
    ) -> Option<(u64, u64)> {
        let (live, mut needs) = self.live_window(id, memory)?;
        self.section(Need::Window(key));
        let out = self.out.unbound_buffer(self.stored_end(key), WINDOW_USAGE, &mut needs);
        call!(self.out, BindBufferMemory, self.out.device, out, id.0, NONE);
        windows.push((key, self.out.take_created()));
        Some((live, out))
    }

    /// A window on the device alone, for mapped memory that the host does not read.
    pub(super) fn reading_window(&mut self, id: Id) -> Option<u64> {
        if let Some(known) = self.windows.get(&id) {
            return *known;
        }
        let Some(Object { state: State::Memory(memory), calls, .. }) = self.tracker.objects.live(id) else {
            return None;
        };
        // Only a buffer that is made for it may be bound to an import.
        let mut decoder = Decoder::default();
        let allocation = calls.first().and_then(|saved| decoder.decode(&saved.call.call()).ok())?;
        let is_import = !allocation.get("pAllocateInfo").chained(StructId::ImportMemoryHostPointerInfoEXT).is_null();
        let window = if is_import || self.lanes.is_empty() { None } else { self.live_window(id, memory) };
        *self.windows.entry(id).or_insert(window.map(|(buffer, _)| buffer))
    }

    fn live_window(&mut self, id: Id, memory: &Memory) -> Option<(u64, vk::MemoryRequirements)> {
        let size = self.stored_end(self.tracker.objects.key(id)?);
        let mut needs = self.live.buffer_needs(size, WINDOW_USAGE);
        let is_allowed = needs.memory_type_bits.checked_shr(memory.type_index).is_some_and(|bits| bits & 1 == 1);
        let is_protected = self.out.facts.memory_flags(memory.type_index).contains(vk::MemoryPropertyFlags::PROTECTED);
        if memory.is_dedicated || !is_allowed || is_protected || needs.size > memory.size {
            return None;
        }
        let live = self.live.unbound_buffer(size, WINDOW_USAGE, &mut needs);
        call!(
            self.live,
            BindBufferMemory,
            self.live.device,
            live,
            self.live.port.handle(vk::ObjectType::DEVICE_MEMORY, id),
            NONE
        );
        Some((live, needs))
    }

    /// Hands each buffer from the family that filled it to the one that owned it.
    pub(super) fn restore_buffer_owners(&mut self) {
        let mut moves = Vec::new();
        for (key, object) in self.objects().filter(|(key, _)| self.cast.is_intact(*key)) {
            let State::Buffer(buffer) = &object.state else { continue };
            let (handle, need) = (self.out.handle(object.id), Need::Exists(key));
            let (main, owner) =
                (Place::new(Layout::GENERAL, vk::QUEUE_FAMILY_IGNORED), Place::new(Layout::GENERAL, buffer.family));
            moves.push(Move { need, resource: Resource::Buffer(handle, 0, vk::WHOLE_SIZE), from: main, to: owner });
            moves.extend(buffer.released.iter().map(|release| {
                let from = Place::new(Layout::GENERAL, release.from);
                let to = Place { released: Some((Layout::GENERAL, release.to)), ..from };
                Move { need, resource: Resource::Buffer(handle, release.offset, release.size), from, to }
            }));
        }
        self.out.perform(&self.lanes, &moves, Need::Exists(self.device));
    }
}
