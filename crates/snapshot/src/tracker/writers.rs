//! Who last wrote each byte of memory that resources share.
//!
//! Bytes can always be stored as they are, so only one thing has to be known for sure: where an image of opaque tiling
//! wrote last. A write by anything else takes the bytes from that image. What may write without a command that names
//! it, such as a shader or the host, leaves them in doubt for as long as it lies over them.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::{Id, Value};
use vkreplay_state::ranges::{RangeMap, sized};

use super::Tracker;
use super::objects::{Key, Object};
use super::state::{Backing, State};

/// The stretches of an allocation that an image is known to have written last.
#[derive(Default)]
pub struct LastWriters(RangeMap<u64, Key>);

impl LastWriters {
    /// Whether `image` wrote all of `range` last.
    pub fn is_by(&self, range: &Range<u64>, image: Key) -> bool {
        self.0.get_key_value(&range.start).is_some_and(|(written, by)| *by == image && range.end <= written.end)
    }

    /// Gives `range` to an image or to none, and returns the images that had parts of it.
    pub fn replace(&mut self, range: &Range<u64>, image: Option<Key>) -> Vec<Key> {
        let earlier = self.0.overlapping(range).map(|(_, by)| *by).collect();
        match image {
            Some(image) => self.0.insert(range.clone(), image),
            None => self.0.remove(range.clone()),
        }
        earlier
    }
}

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

impl Tracker {
    pub(super) fn note_buffer_write(&mut self, buffer: Value<'_>, offset: u64, size: u64, write: Write) {
        let Some(State::Buffer(buffer)) = self.objects.state(buffer.id()) else { return };
        let is_shared = |backing: &Backing| {
            matches!(self.objects.get(backing.memory), Some(Object { state: State::Memory(memory), .. })
                if !memory.last_writers.0.is_empty() || !memory.aliases.is_empty())
        };
        let shared: Vec<_> = buffer.backing(sized(offset, size)).filter(is_shared).collect();
        shared.into_iter().for_each(|backing| self.note_write(backing.memory, backing.bytes, None, write));
    }

    pub(super) fn note_image_write(&mut self, key: Key, write: Write) {
        let Some(Object { state: State::Image(image), .. }) = self.objects.get_mut(key) else { return };
        image.written = self.clock;
        // The others may write at any time, so there is nothing to note.
        if let Some(backing) = image.planes.first().filter(|_| image.is_one_piece()).cloned() {
            self.note_write(backing.memory, backing.bytes, Some(key), write);
        }
    }

    pub(super) fn note_view_write(&mut self, view: Id, write: Write) {
        if let Some(&State::View { image, .. }) = self.objects.state(view) {
            self.note_image_write(image, write);
        }
    }

    /// The doubt that a resource casts on its memory outlasts it.
    pub(super) fn note_end_of_resource(&mut self, key: Key) {
        let backing: Vec<Backing> = match self.objects.get(key).map(|object| &object.state) {
            Some(State::Buffer(buffer)) if buffer.is_written_unseen() => buffer.backing(0..buffer.size).collect(),
            Some(State::Image(image)) if image.is_written_unseen() => image.planes.clone(),
            _ => return,
        };
        backing.into_iter().for_each(|backing| self.note_write(backing.memory, backing.bytes, None, Write::Possible));
    }

    /// `image` is the writer, if that is an image in one piece.
    fn note_write(&mut self, memory: Key, bytes: Range<u64>, image: Option<Key>, write: Write) {
        let Some(allocation) = self.memory_mut(memory) else { return };
        if image.is_some_and(|image| allocation.last_writers.is_by(&bytes, image)) && allocation.aliases.is_empty() {
            return;
        }
        let mut earlier = allocation.last_writers.replace(&bytes, image.filter(|_| write == Write::Sure));
        for alias in allocation.aliases.clone() {
            if let Some((other, bytes)) = self.memory_mut(alias.other).zip(alias.across(&bytes)) {
                earlier.extend(other.last_writers.replace(&bytes, None));
            }
        }
        let may_share_texels =
            |state: &State| matches!(state, State::Image(image) if image.flags.contains(vk::ImageCreateFlags::ALIAS));
        let shares = image.and_then(|image| self.objects.get(image)).is_some_and(|it| may_share_texels(&it.state));
        for loser in earlier.into_iter().filter(|loser| write == Write::Sure && Some(*loser) != image) {
            if let Some(Object { state, .. }) = self.objects.get_mut(loser)
                && !(shares && may_share_texels(state))
                && let State::Image(loser) = state
            {
                loser.overwritten = self.clock;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_has_the_image_that_wrote_it_last() {
        let (mut writers, mut bytes, mut state) = (LastWriters::default(), [None; 24], 1u64);
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) % limit
        };
        for _ in 0..2000 {
            let (range, image) = (below(25)..below(25), Some(below(4)).filter(|key| *key != 0));
            let mut expected: Vec<Key> = range.clone().filter_map(|at| bytes[at as usize]).collect();
            range.clone().for_each(|at| bytes[at as usize] = image);
            let mut earlier = writers.replace(&range, image);
            for keys in [&mut earlier, &mut expected] {
                keys.sort_unstable();
                keys.dedup();
            }
            assert_eq!(earlier, expected);
            for (at, writer) in (0..).zip(bytes) {
                assert_eq!((1..4).find(|key| writers.is_by(&(at..at + 1), *key)), writer);
            }
        }
    }
}
