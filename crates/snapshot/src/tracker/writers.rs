//! Who last wrote each byte of memory that resources share.
//!
//! Bytes can always be stored as they are, so only two things have to be known for sure: where an image of opaque
//! tiling wrote last, and where an acceleration structure did. A write by anything else takes the bytes from them. What
//! may write without a command that names it, such as a shader or the host, leaves them in doubt for as long as it lies
//! over them.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::Value;
use vkreplay_state::effects::{BufferWrite, Contents, result_size};
use vkreplay_state::ranges::sized;

use super::tracked::Tracker;
use crate::objects::Key;
use crate::objects::image::Image;
use crate::objects::memory::{Backing, Memory};
use crate::objects::state::{Built, State};

/// What a command does to the memory of a resource.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Write {
    Sure,
    /// Such as a pass that loads an attachment, or a change of layout that keeps the texels.
    Possible,
}

impl Write {
    pub fn sure_if(is_sure: bool) -> Self {
        if is_sure { Self::Sure } else { Self::Possible }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    /// One that is [in one piece](Image::is_one_piece).
    Image(Key),
    Structure,
    Other,
}

impl Tracker {
    pub(super) fn note_buffer_write(&mut self, write: &BufferWrite<'_, Value<'_>>) {
        let Some(buffer) = self.objects.buffer(self.key(write.buffer)) else { return };
        let is_contested = |backing: &Backing| self.objects.memory(backing.memory).is_some_and(Memory::is_contested);
        let backing = |size| buffer.backing(sized(write.offset, size)).filter(is_contested);
        if backing(write.size).next().is_none() {
            return;
        }
        let (sure, possible) = self.sizes_of(write);
        let writes = backing(sure).map(|backing| (backing, Write::Sure));
        let writes = writes.chain(backing(if possible > sure { possible } else { 0 }).map(|it| (it, Write::Possible)));
        for (backing, write) in Vec::from_iter(writes) {
            self.note_write(backing, Writer::Other, write);
        }
    }

    /// How many bytes are surely written, and how far the write can reach. Rows and strides may leave gaps.
    fn sizes_of(&self, write: &BufferWrite<'_, Value<'_>>) -> (u64, u64) {
        let exact = match &write.contents {
            Contents::Texels(copy) => self.objects.image(self.key(copy.image)).and_then(|image| {
                let (format, layers) = (image.info.format, image.info.layers);
                Some((copy.size(format, layers)?, !copy.has_gaps(format, layers)))
            }),
            Contents::QueryResults(copy) => match self.objects.state(copy.queries.pool) {
                Some(State::QueryPool(pool)) => pool.values.map(|values| {
                    let (each, others) =
                        (result_size(values, copy.flags), copy.queries.range.len().saturating_sub(1) as u64);
                    let is_whole = write.certain_size() > 0 && (others == 0 || copy.stride == each);
                    (copy.stride.saturating_mul(others).saturating_add(each), is_whole)
                }),
                _ => None,
            },
            _ => None,
        };
        match exact {
            Some((size, true)) => (size, size),
            Some((size, false)) => (write.certain_size(), size),
            None => (write.certain_size(), write.size),
        }
    }

    pub(super) fn note_image_write(&mut self, key: Key, write: Write) {
        let Some(image) = self.objects.image_mut(key) else { return };
        image.written = self.clock;
        // The others may write at any time, so there is nothing to note.
        if let Some(backing) = image.planes.first().filter(|_| image.is_one_piece()).cloned() {
            self.note_write(backing, Writer::Image(key), write);
        }
    }

    /// A barrier is no write. A change of layout may be, and one that discards the texels takes the memory over.
    pub(super) fn note_transition(&mut self, image: Key, old: vk::ImageLayout, new: vk::ImageLayout) {
        if old != new {
            self.note_image_write(image, Write::sure_if(old == vk::ImageLayout::UNDEFINED));
        }
    }

    /// Only the driver knows how much of its room a structure takes, so only the first byte is surely written.
    pub(super) fn note_structure_write(&mut self, key: Key, contents: Built) {
        if let Some(Backing { memory, bytes, .. }) = self.objects.memory_of_structure(key) {
            self.objects.memory_mut(memory).into_iter().for_each(|it| it.structures.remove(key));
            self.note_write(Backing { memory, bytes: sized(bytes.start, 1), at: 0 }, Writer::Structure, Write::Sure);
            if let Some(memory) = self.objects.memory_mut(memory) {
                memory.structures.insert(key, bytes);
                memory.has_had_structures = true;
            }
        }
        if let Some(structure) = self.objects.structure_mut(key) {
            (structure.contents, structure.built_at, structure.intact) = (contents, self.clock, structure.size);
            (structure.is_cut_by_data, structure.is_in_doubt) = (false, false);
        }
        self.make_holder(key);
    }

    /// The doubt that a resource casts on its memory outlasts it, and so may an image's texels.
    pub(super) fn note_end_of_resource(&mut self, key: Key) {
        let (doubtful, writer): (Vec<Backing>, _) = match self.objects.get(key).map(|object| &object.state) {
            Some(State::Buffer(buffer)) if buffer.has_untracked_writes() => {
                let holds_no_data = buffer.is_only_for_structures() && !self.has_pointer_stores;
                let writer = if holds_no_data { Writer::Structure } else { Writer::Other };
                (buffer.backing(0..buffer.size).collect(), writer)
            }
            Some(State::Image(image)) if image.has_untracked_writes() => (image.planes.clone(), Writer::Other),
            _ => (Vec::new(), Writer::Other),
        };
        doubtful.into_iter().for_each(|backing| self.note_write(backing, writer, Write::Possible));
        let leaves_texels = |image: &&Image| image.may_alias() && !image.info.is_linear && image.written != 0;
        for left in self.objects.image(key).filter(leaves_texels).map(|image| image.planes.clone()).unwrap_or_default()
        {
            self.objects.memory_mut(left.memory).into_iter().for_each(|it| it.held_texels.insert(left.bytes.clone()));
        }
    }

    fn note_write(&mut self, Backing { memory, bytes, .. }: Backing, writer: Writer, write: Write) {
        let Some(allocation) = self.objects.memory_mut(memory) else { return };
        let image = if let Writer::Image(image) = writer { Some(image) } else { None };
        let is_simple = allocation.aliases.is_empty() && !allocation.has_had_structures;
        if is_simple && image.is_some_and(|image| allocation.last_writers.is_by(&bytes, image)) {
            return;
        }
        let mut earlier = allocation.last_writers.replace(&bytes, image.filter(|_| write == Write::Sure));
        for alias in allocation.aliases.clone() {
            if let Some((other, bytes)) = self.objects.memory_mut(alias.other).zip(alias.across(&bytes)) {
                earlier.extend(other.last_writers.replace(&bytes, None));
                self.overwrite_structures(alias.other, bytes, writer, write);
            }
        }
        self.overwrite_structures(memory, bytes, writer, write);
        let shares_texels = image.and_then(|image| self.objects.image(image)).is_some_and(Image::may_alias);
        for loser in earlier.into_iter().filter(|loser| write == Write::Sure && Some(*loser) != image) {
            if let Some(loser) = self.objects.image_mut(loser).filter(|loser| !(shares_texels && loser.may_alias())) {
                loser.overwritten = self.clock;
            }
        }
    }

    fn overwrite_structures(&mut self, memory: Key, bytes: Range<u64>, writer: Writer, write: Write) {
        if write == Write::Sure {
            self.lose_remnants(memory, bytes.clone(), |_| true);
        }
        let Some(allocation) = self.objects.memory(memory) else { return };
        for (key, held) in Vec::from_iter(allocation.structures.overlapping(bytes.clone())) {
            let Some(structure) = self.objects.structure_mut(key) else { continue };
            if write == Write::Possible {
                structure.is_in_doubt |= writer != Writer::Structure;
                continue;
            }
            let intact = bytes.start.saturating_sub(held.start);
            (structure.intact, structure.is_cut_by_data) = (intact, writer != Writer::Structure);
            if intact == 0 {
                self.lose_structure(key);
                continue;
            }
            self.objects
                .memory_mut(memory)
                .into_iter()
                .for_each(|it| it.structures.insert(key, sized(held.start, intact)));
        }
    }
}
