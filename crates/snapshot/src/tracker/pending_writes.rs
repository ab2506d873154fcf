//! The usual descriptor writes, kept as their words until something has to read the set.
//!
//! A game rewrites or frees thousands of sets a frame, and a snapshot needs only what is in them at its own moment. So
//! a write costs a few words, in a table that is gone through in the order in which the game uses its sets. This is the
//! hottest code of a program that waits for its trigger, which is why it reads words and not typed views.

use std::ops::Range;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Id;
use vkreplay_formats::record::{halves, long};
use vkreplay_state::set::{Content, DescriptorSet, is_buffer};

/// The words before a kept write's descriptors: its place, and then the clock.
const HEAD_WORDS: usize = 6;
/// More than a draw's set needs. Each write searches its set's words.
const MOST_WORDS: usize = 384;

/// The words of a `VkWriteDescriptorSet` that has no chain and one array.
pub struct PlainWrite<'a> {
    /// The binding, the element, the count and the type.
    place: [u32; 4],
    descriptors: &'a [u32],
}

/// The words of one descriptor, and how many of a write's three arrays come before the one that its type selects.
#[inline(always)]
fn shape(ty: u32) -> Option<(usize, usize)> {
    match Type::from_raw(ty as i32) {
        Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE => Some((3, 0)),
        Type::STORAGE_IMAGE | Type::INPUT_ATTACHMENT => Some((3, 0)),
        Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Some((1, 2)),
        ty => is_buffer(ty).then_some((5, 1)),
    }
}

impl<'a> PlainWrite<'a> {
    #[inline(always)]
    pub fn take(words: &mut &'a [u32]) -> Option<Self> {
        let (&[_set, binding, element, count, ty], rest) = words.split_first_chunk()?;
        let (each, before) = shape(ty)?;
        let (nulls, rest) = rest.split_at_checked(before)?;
        let (pointer, rest) = rest.split_first()?;
        let (descriptors, rest) = rest.split_at_checked((count as usize).checked_mul(each)?)?;
        // The other arrays, and the end of the chain.
        let (ends, rest) = rest.split_at_checked(3 - before)?;
        *words = rest;
        let is_plain = pointer.checked_sub(1) == Some(count) && nulls.iter().chain(ends).all(|word| *word == 0);
        is_plain.then_some(Self { place: [binding, element, count, ty], descriptors })
    }

    pub fn apply(&self, set: &mut DescriptorSet<Id, u64>, clock: u64) {
        let ([binding, element, _, ty], id) = (self.place, |word| (word != Id::NULL.0).then_some(Id(word)));
        let content = |words: &[u32]| match *words {
            [sampler, view, layout] => {
                let layout = vk::ImageLayout::from_raw(layout as i32);
                Content::Image { sampler: id(sampler), view: id(view), layout }
            }
            [buffer, a, b, c, d] => Content::Buffer { buffer: id(buffer), offset: long(a, b), range: long(c, d) },
            _ => Content::Object(id(words[0])),
        };
        let contents = self.descriptors.chunks_exact(shape(ty).map_or(1, |(each, _)| each)).map(content);
        set.store((binding, element), Type::from_raw(ty as i32), contents, &clock);
    }
}

/// The writes that sets have yet to get. No two of one set are to the same place, and their clocks give their order.
#[derive(Default)]
pub struct PendingWrites {
    /// By id. The next set of an id takes its slab over.
    slabs: Vec<Slab>,
    words: Vec<u32>,
}

/// One set's part of the words.
#[derive(Clone, Copy, Default)]
struct Slab {
    start: usize,
    used: u32,
    room: u32,
}

impl Slab {
    #[inline(always)]
    fn used(self) -> Range<usize> {
        self.start..self.start + self.used as usize
    }
}

/// The length of the kept write that `words` start with.
#[inline(always)]
fn length(words: &[u32]) -> usize {
    HEAD_WORDS + words[2] as usize * shape(words[3]).map_or(0, |(each, _)| each)
}

/// Replaces the kept write of `ALL` words that `kept` start with, if it is to `place`, and gives its length.
#[inline(always)]
fn overwrite<const ALL: usize, const N: usize>(
    kept: &mut [u32],
    place: [u32; 4],
    clock: u64,
    descriptor: [u32; N],
) -> Option<usize> {
    let kept = kept.first_chunk_mut::<ALL>().filter(|kept| kept.first_chunk() == Some(&place))?;
    kept[4..HEAD_WORDS].copy_from_slice(&halves(clock));
    kept[HEAD_WORDS..].copy_from_slice(&descriptor);
    Some(ALL)
}

impl PendingWrites {
    /// Makes ready for a new set.
    pub fn begin(&mut self, set: Id) {
        self.slabs.resize(self.slabs.len().max(set.0 as usize + 1), Slab::default());
        self.slabs[set.0 as usize].used = 0;
    }

    /// Takes writes off the front of `words` while each has one descriptor, and is to the place that its set has next.
    ///
    /// That is how a game rewrites a set that it has used before. Every size is then known, and nothing is searched
    /// for. `named` is the set that the writes name, which with a template is none. `from` is as for
    /// [`PendingWrites::keep`]. It gives the number of writes.
    #[inline(always)]
    pub fn overwrite_run(&mut self, set: Id, named: u32, words: &mut &[u32], clock: &mut u64, from: &mut usize) -> u32 {
        let Some(slab) = self.slabs.get(set.0 as usize).filter(|slab| *from < slab.used as usize) else { return 0 };
        let (kept, mut count) = (&mut self.words[slab.used()], 0);
        while let Some(next) = kept.get_mut(*from..) {
            let (length, rest) = match (*words, next) {
                (&[to, binding, element, 1, ty, 0, 2, a, b, c, d, e, 0, 0, ref rest @ ..], next)
                    if to == named && is_buffer(Type::from_raw(ty as i32)) =>
                {
                    (overwrite::<11, 5>(next, [binding, element, 1, ty], *clock + 1, [a, b, c, d, e]), rest)
                }
                (&[to, binding, element, 1, ty, 2, a, b, c, 0, 0, 0, ref rest @ ..], next)
                    if to == named && shape(ty) == Some((3, 0)) =>
                {
                    (overwrite::<9, 3>(next, [binding, element, 1, ty], *clock + 1, [a, b, c]), rest)
                }
                _ => break,
            };
            let Some(length) = length else { break };
            (*words, *from, *clock, count) = (rest, *from + length, *clock + 1, count + 1);
        }
        count
    }

    /// Keeps a write in place of an earlier one to the same place; false if there is no room.
    ///
    /// The search begins at `from`, which is zero or what the set's last write left there: writes come in one order.
    #[inline(always)]
    pub fn keep(&mut self, set: Id, write: &PlainWrite<'_>, clock: u64, from: &mut usize) -> bool {
        let Some(slab) = self.slabs.get_mut(set.0 as usize) else { return false };
        let kept = &self.words[slab.used()];
        let is_at = |at: usize| kept.get(at..at + 4) == Some(&write.place);
        let mut at = if is_at(*from) { *from } else { 0 };
        while at < kept.len() && !is_at(at) {
            at += length(&kept[at..]);
        }
        let end = at + HEAD_WORDS + write.descriptors.len();
        if end > slab.used as usize {
            if end > MOST_WORDS {
                return false;
            }
            if end > slab.room as usize {
                grow(slab, end, &mut self.words);
            }
            slab.used = end as u32;
        }
        let (head, descriptors) = self.words[slab.start + at..slab.start + end].split_at_mut(HEAD_WORDS);
        head[..4].copy_from_slice(&write.place);
        head[4..].copy_from_slice(&halves(clock));
        // A copy of a known length needs no call.
        match (descriptors, write.descriptors) {
            ([a, b, c], &[x, y, z]) => (*a, *b, *c) = (x, y, z),
            (to, from @ [_, _, _, _, _]) => to[..5].copy_from_slice(from),
            (to, from) => to.copy_from_slice(from),
        }
        *from = end;
        true
    }

    /// The ids that have writes kept. Some may be no live set's.
    pub fn waiting(&self) -> Vec<Id> {
        (0..).zip(&self.slabs).filter(|(_, slab)| slab.used > 0).map(|(id, _)| Id(id)).collect()
    }

    pub fn apply(&mut self, id: Id, set: &mut DescriptorSet<Id, u64>) {
        let Some(slab) = self.slabs.get_mut(id.0 as usize) else { return };
        let (mut rest, mut writes) = (&self.words[slab.used()], Vec::new());
        while let Some(&[binding, element, count, ty, low, high]) = rest.first_chunk() {
            let (place, (write, later)) = ([binding, element, count, ty], rest.split_at(length(rest)));
            writes.push((long(low, high), PlainWrite { place, descriptors: &write[HEAD_WORDS..] }));
            rest = later;
        }
        writes.sort_unstable_by_key(|(clock, _)| *clock);
        writes.into_iter().for_each(|(clock, write)| write.apply(set, clock));
        slab.used = 0;
    }
}

/// A slab that has to move doubles, so what it leaves behind is less than it has.
#[cold]
fn grow(slab: &mut Slab, needed: usize, words: &mut Vec<u32>) {
    let mut room = needed;
    if slab.start + slab.room as usize != words.len() {
        let start = words.len();
        words.extend_from_within(slab.used());
        (slab.start, room) = (start, needed.max(2 * slab.room as usize));
    }
    slab.room = room as u32;
    words.resize(slab.start + room, 0);
}
