//! From the bytes of captured heap descriptors to the real ones.

use ash::vk::{self, DescriptorType as Type, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_state::opaque::{Dictionary, Meaning, Request};
use xxhash_rust::xxh3::xxh3_64;

use crate::buffers::Buffers;

/// How many descriptors there may be before the first look for stale ones.
const FIRST_SWEEP: usize = 4096;

/// A hash of as many bytes as the shortest descriptor has. Zero if they are all zero.
pub type Prefix = u64;

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(4096).all(|chunk| *chunk == [0; 4096][..chunk.len()])
}

pub struct Real {
    pub bytes: Box<[u8]>,
    /// The bytes are the captured ones.
    pub is_unchanged: bool,
    prefix: Prefix,
}

/// Its objects are the serial number of its image or its buffer, since handles and addresses are used again.
pub type Known = Meaning<u64, Real>;

#[derive(Default)]
struct Image {
    serial: u64,
    /// Those of its descriptors whose bytes have another meaning too.
    contested: Vec<Prefix>,
}

/// The descriptors of one kind of heap.
pub struct Meanings {
    dictionary: Dictionary<u64, Real>,
    shortest: usize,
    /// The types so far, each with its captured size, and for each prefix a bit for the types that have it.
    types: Vec<(Type, usize)>,
    prefixes: FxHashMap<Prefix, u64>,
    images: FxHashMap<(ObjectType, u64), Image>,
    clock: u64,
    sweep_at: usize,
    /// Bytes that start so have come to mean something else. A program that writes them to where they already are
    /// leaves no sign of that in the trace.
    pub changed: Vec<Prefix>,
}

fn is_alive(known: &Known, images: &FxHashMap<(ObjectType, u64), Image>, buffers: &Buffers) -> bool {
    let request = &known.request;
    match request.addressed_type() {
        _ if request.image != 0 => images.get(&request.handles()[1]).is_some_and(|it| it.serial == known.objects),
        Some(ObjectType::BUFFER) if known.objects != 0 => buffers.at(request.address).is_some(),
        _ => true,
    }
}

impl Meanings {
    pub fn new(shortest: usize) -> Self {
        let (dictionary, types, prefixes, images, changed) = Default::default();
        Self { dictionary, shortest, types, prefixes, images, clock: 0, sweep_at: FIRST_SWEEP, changed }
    }

    pub fn prefix(&self, bytes: &[u8]) -> Prefix {
        let bytes = &bytes[..bytes.len().min(self.shortest)];
        if is_zero(bytes) { 0 } else { xxh3_64(bytes) | 1 }
    }

    fn serial(&mut self, request: &Request, buffers: &Buffers) -> u64 {
        if request.image == 0 {
            return buffers.at(request.address).map_or(0, |buffer| buffer.serial);
        }
        self.clock += 1;
        self.images.entry(request.handles()[1]).or_insert(Image { serial: self.clock, contested: Vec::new() }).serial
    }

    fn newest(&self, ty: Type, bytes: &[u8], buffers: &Buffers) -> Option<&Known> {
        self.dictionary.get(ty, bytes).iter().rfind(|known| is_alive(known, &self.images, buffers))
    }

    /// Whether the bytes already mean this. Where a driver has left the range out of them, the longest one serves.
    pub fn knows(&mut self, captured: &[u8], request: &Request, buffers: &Buffers) -> bool {
        let serial = self.serial(request, buffers);
        self.dictionary.get(request.ty, captured).last().is_some_and(|known| {
            known.request == Request { range: known.request.range.max(request.range), ..*request }
                && known.objects == serial
        })
    }

    /// Whether the bytes stand for a live image's descriptor that is not this one here.
    pub fn has_rival(&self, ty: Type, captured: &[u8], real: &[u8], buffers: &Buffers) -> bool {
        self.newest(ty, captured, buffers).is_some_and(|known| known.request.image != 0 && *known.data.bytes != *real)
    }

    pub fn learn(&mut self, captured: &[u8], request: Request, real: &[u8], buffers: &Buffers) {
        let (serial, prefix, kind) =
            (self.serial(&request, buffers), self.prefix(captured), (request.ty, captured.len()));
        if self.newest(request.ty, captured, buffers).is_none_or(|earlier| *earlier.data.bytes != *real) {
            self.changed.push(prefix);
        }
        // Only two images can have the same descriptor at one time.
        let stays = |earlier: &Known| {
            earlier.request.image != 0 && earlier.objects != serial && is_alive(earlier, &self.images, buffers)
        };
        let make = || Ok::<_, ()>(Real { bytes: real.into(), is_unchanged: real == captured, prefix });
        _ = self.dictionary.learn(captured, request, serial, stays, make);
        if self.dictionary.get(request.ty, captured).len() > 1
            && let Some(image) = self.images.get_mut(&request.handles()[1])
            && !image.contested.contains(&prefix)
        {
            image.contested.push(prefix);
        }
        if !self.types.contains(&kind) && self.types.len() < u64::BITS as usize {
            self.types.push(kind);
        }
        *self.prefixes.entry(prefix).or_default() |=
            self.types.iter().position(|it| *it == kind).map_or(0, |bit| 1 << bit);
        if self.dictionary.len() > self.sweep_at {
            self.dictionary.sweep(|known| is_alive(known, &self.images, buffers));
            let kept = self.dictionary.meanings().into_iter().map(|known| known.data.prefix);
            self.prefixes = kept.filter_map(|prefix| Some((prefix, *self.prefixes.get(&prefix)?))).collect();
            self.sweep_at = FIRST_SWEEP.max(self.dictionary.len() * 2);
        }
    }

    /// An image or a tensor is destroyed.
    pub fn forget<H: vk::Handle>(&mut self, handle: H) {
        self.changed.extend(self.images.remove(&(H::TYPE, handle.as_raw())).into_iter().flat_map(|it| it.contested));
    }

    /// The descriptors that `bytes` start with, one of each type at the most, each with its captured size.
    pub fn at<'a>(
        &'a self,
        bytes: &'a [u8],
        prefix: Prefix,
        buffers: &'a Buffers,
    ) -> impl Iterator<Item = (&'a Known, usize)> {
        let bits = self.prefixes.get(&prefix).copied().unwrap_or(0);
        let types = self.types.iter().take((u64::BITS - bits.leading_zeros()) as usize).enumerate();
        let candidates = types.filter(move |(bit, _)| bits >> bit & 1 != 0);
        candidates.filter_map(move |(_, &(ty, size))| Some((self.newest(ty, bytes.get(..size)?, buffers)?, size)))
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;

    use super::*;

    #[test]
    fn bytes_change_their_meaning_with_their_image() {
        let (mut meanings, buffers) = (Meanings::new(2), Buffers::default());
        let learn = |meanings: &mut Meanings, image, real: &[u8]| {
            meanings.learn(b"abcd", Request { ty: Type::SAMPLED_IMAGE, image, ..Request::default() }, real, &buffers)
        };
        let look = |meanings: &mut Meanings| {
            let found = meanings.at(b"abcdef", meanings.prefix(b"ab"), &buffers).next().map(|it| it.0.data.bytes[0]);
            (found, !std::mem::take(&mut meanings.changed).is_empty())
        };
        learn(&mut meanings, 1, b"1");
        assert_eq!([look(&mut meanings), look(&mut meanings)], [(Some(b'1'), true), (Some(b'1'), false)]);
        learn(&mut meanings, 2, b"2");
        assert_eq!(look(&mut meanings), (Some(b'2'), true));
        meanings.forget(vk::Image::from_raw(2));
        assert_eq!(look(&mut meanings), (Some(b'1'), true));
        meanings.forget(vk::Image::from_raw(1));
        assert_eq!(look(&mut meanings).0, None);
        learn(&mut meanings, 1, b"3");
        assert_eq!(look(&mut meanings), (Some(b'3'), true));
    }
}
