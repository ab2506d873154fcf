//! The bytes of buffers and of mapped memory.
//!
//! They are stored by allocation, so that buffers which share memory are stored once, and a buffer that the frames
//! create finds what was there before it.

use std::ops::Range;

use ash::vk::{self, BufferUsageFlags as Usage, Handle, ImageLayout as Layout};
use rustc_hash::FxHashMap;
use vkreplay_formats::{Decoder, Id, StructId};

use super::Restorer;
use super::moves::{Move, Resource};
use super::upload::{PIECE_BYTES, Piece, Source, Target};
use crate::plan::Need;
use crate::tracker::image::Place;
use crate::tracker::objects::{Key, Object};
use crate::tracker::state::{Buffer, Memory, State};
use crate::vulkan::{Created, NONE, Port, call};

const WINDOW_USAGE: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());
const DESCRIPTOR_USAGE: u64 =
    (Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw() | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()) as u64;

/// What lies over a stretch of an allocation. Where several do, the earliest kind here counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cover {
    /// An acceleration structure or protected memory.
    Unreadable,
    /// A linear image that the host writes.
    Texels,
    /// A buffer, and the offset in it of the stretch's start.
    Buffer(Key, u64),
    /// An image that is stored as such.
    Image,
    /// Something was there once.
    Nothing,
}

type Covers = Vec<(Range<u64>, Cover)>;

/// Cuts the covers into stretches that do not overlap, in order, each with the cover that counts there.
fn stretches(mut covers: Covers) -> Covers {
    let mut cuts: Vec<u64> = covers.iter().flat_map(|(range, _)| [range.start, range.end]).collect();
    cuts.sort_unstable();
    cuts.dedup();
    covers.sort_by_key(|(range, _)| std::cmp::Reverse(range.start));
    let (mut open, mut stretches) = (Covers::new(), Covers::new());
    for (&start, &end) in cuts.iter().zip(&cuts[cuts.len().min(1)..]) {
        open.extend(std::iter::from_fn(|| covers.pop_if(|(range, _)| range.start <= start)));
        open.retain(|(range, _)| range.end > start);
        stretches.extend(open.iter().min_by_key(|(_, cover)| *cover).map(|(range, cover)| match *cover {
            Cover::Buffer(key, offset) => (start..end, Cover::Buffer(key, offset + (start - range.start))),
            other => (start..end, other),
        }));
    }
    stretches
}

/// The stretches of memory behind a buffer: the allocation, the bytes there, and where they start in the buffer.
fn backing(buffer: &Buffer) -> Vec<(Key, Range<u64>, u64)> {
    let sparse = buffer.sparse.iter().flat_map(|binds| &binds.stretches).map(|(at, it)| (it.binding, it.size, *at));
    let stretches = buffer.binding.map(|binding| (binding, buffer.size, 0)).into_iter().chain(sparse);
    let clamped = stretches.map(|(binding, size, at)| (binding, size.min(buffer.size.saturating_sub(at)), at));
    clamped
        .map(|(binding, size, at)| (binding.memory, binding.offset..binding.offset.saturating_add(size), at))
        .collect()
}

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
                State::Memory(memory) => cover(key, memory.used.clone(), Cover::Nothing),
                State::Buffer(buffer) => {
                    if buffer.usage & u64::from(Usage::SHADER_DEVICE_ADDRESS.as_raw()) != 0 {
                        self.plan.link(Need::Pointers, Need::Contents(key));
                    }
                    for (memory, range, at) in backing(buffer) {
                        self.plan.link(Need::Contents(key), Need::Bytes(memory, range.start, range.end));
                        cover(
                            memory,
                            range,
                            if buffer.is_protected { Cover::Unreadable } else { Cover::Buffer(key, at) },
                        );
                    }
                }
                State::Image(image) => {
                    for binding in &image.bindings {
                        let range = binding.offset..binding.offset.saturating_add(image.size);
                        let is_raw = self.is_stored_as_bytes(image);
                        if is_raw || image.flags.contains(vk::ImageCreateFlags::ALIAS) {
                            self.plan.link(Need::Contents(key), Need::Bytes(binding.memory, range.start, range.end));
                        }
                        if image.flags.contains(vk::ImageCreateFlags::ALIAS) {
                            self.plan.aliases.entry(binding.memory).or_default().push((range.clone(), key));
                        }
                        if is_raw || !self.is_displaced(key, image) {
                            cover(binding.memory, range, if is_raw { Cover::Texels } else { Cover::Image });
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

    pub(super) fn restore_memory(&mut self) {
        let (mut covers, mut pieces, mut windows) = (self.covers(), Vec::new(), Vec::new());
        for (key, object) in self.objects() {
            let State::Memory(memory) = &object.state else { continue };
            let (is_mapped, mut window) = (self.is_mapped(key), None);
            for (range, cover) in stretches(covers.remove(&key).unwrap_or_default()) {
                // The buffer to copy through: on the device, in the trace, what that needs, and the offset in it.
                let through = match cover {
                    Cover::Unreadable | Cover::Image => continue,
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
                    let (source, target) = match ends {
                        _ if is_mapped => {
                            let shared = ends.filter(|_| is_shareable).map(|[_, out]| out);
                            (
                                Source::Mapped(object.id, start, ends.map(|[live, _]| live)),
                                Target::Mapped(object.id.0.into(), start, shared),
                            )
                        }
                        Some([live, out]) => (Source::Buffer(live.0, live.1), Target::Buffer(out.0, out.1)),
                        None => break,
                    };
                    through.into_iter().for_each(|(_, _, buffer, _)| self.plan.link(need, buffer));
                    self.plan.chunks.entry(key).or_default().push(start..start + size);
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
        let out = self.out.unbound_buffer(memory.used.end, WINDOW_USAGE, &mut needs);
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
        let mut needs = self.live.buffer_needs(memory.used.end, WINDOW_USAGE);
        let is_allowed = needs.memory_type_bits.checked_shr(memory.type_index).is_some_and(|bits| bits & 1 == 1);
        let is_protected = self.out.facts.memory_flags(memory.type_index).contains(vk::MemoryPropertyFlags::PROTECTED);
        if memory.is_dedicated || !is_allowed || is_protected || needs.size > memory.size {
            return None;
        }
        let live = self.live.unbound_buffer(memory.used.end, WINDOW_USAGE, &mut needs);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_covers_become_stretches_with_the_right_offsets() {
        let covers = vec![
            (0..100, Cover::Nothing),
            (10..50, Cover::Buffer(1, 0)),
            (40..70, Cover::Buffer(2, 8)),
            (20..30, Cover::Unreadable),
        ];
        let expected = [
            (0..10, Cover::Nothing),
            (10..20, Cover::Buffer(1, 0)),
            (20..30, Cover::Unreadable),
            (30..40, Cover::Buffer(1, 20)),
            (40..50, Cover::Buffer(1, 30)),
            (50..70, Cover::Buffer(2, 18)),
            (70..100, Cover::Nothing),
        ];
        assert!(stretches(covers) == expected);
    }
}
