//! From the bytes of a captured descriptor to the real one, for as long as its sampler and its view live.

use ash::vk::{self, DescriptorType as Type, Handle};
use rustc_hash::FxHashMap;
use vkreplay_state::opaque::{self, Request};

/// The serial numbers of a descriptor's sampler, view and buffer, since handles and addresses are used again.
type Serials = [u64; 3];
/// The real device's descriptor, if it has descriptor buffers.
type Bytes = Box<[u8]>;

pub type Found<'a> = opaque::Found<'a, Serials, Bytes>;

#[derive(Default)]
pub struct Dictionary {
    meanings: opaque::Dictionary<Serials, Bytes>,
    /// A serial number for each live sampler and view that has a descriptor.
    serials: FxHashMap<(vk::ObjectType, u64), u64>,
    clock: u64,
}

fn is_alive(meaning: &opaque::Meaning<Serials, Bytes>, serials: &FxHashMap<(vk::ObjectType, u64), u64>) -> bool {
    let mut objects = meaning.request.handles().into_iter().zip(meaning.objects);
    objects.all(|(object, serial)| object.1 == 0 || serials.get(&object) == Some(&serial))
}

impl Dictionary {
    /// `buffer` is the serial of the buffer at the request's address. `make` gives the real descriptor, and is called
    /// only if the meaning is new.
    pub fn learn<E>(
        &mut self,
        captured: &[u8],
        request: Request,
        buffer: u64,
        make: impl FnOnce() -> Result<Bytes, E>,
    ) -> Result<(), E> {
        self.clock += 1;
        let [sampler, view] = request.handles().map(|object| *self.serials.entry(object).or_insert(self.clock));
        // An address that has been given out again means only the newest buffer.
        let stays = |earlier: &opaque::Meaning<_, _>| earlier.request.address == 0 && is_alive(earlier, &self.serials);
        self.meanings.learn(captured, request, [sampler, view, buffer], stays, make).map(drop)
    }

    pub fn forget<H: Handle>(&mut self, handle: H) {
        let object = (H::TYPE, handle.as_raw());
        if object.1 != 0 && self.serials.remove(&object).is_some() {
            self.meanings.note_destruction();
        }
    }

    /// See [`opaque::Dictionary::find`].
    pub fn find(&mut self, bytes: &[u8], types: impl Iterator<Item = (Type, u64)>) -> Found<'_> {
        self.meanings.find(bytes, types, |meaning| is_alive(meaning, &self.serials))
    }

    /// See [`opaque::Dictionary::revision`].
    pub fn revision(&self) -> u64 {
        self.meanings.revision()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learn(dictionary: &mut Dictionary, bytes: &[u8], ty: Type, view: u64) {
        let request = Request { ty, view, ..Request::default() };
        dictionary.learn(bytes, request, 0, || Ok::<_, ()>(Box::default())).unwrap();
    }

    fn view(dictionary: &mut Dictionary, bytes: &[u8]) -> Option<u64> {
        match dictionary.find(bytes, [(Type::SAMPLED_IMAGE, 4), (Type::STORAGE_IMAGE, 2)].into_iter()) {
            Found::Alive(meaning) => Some(meaning.request.view),
            Found::Gone => Some(0),
            Found::Unknown => None,
        }
    }

    #[test]
    fn the_same_bytes_mean_whichever_identical_view_is_alive() {
        let mut dictionary = Dictionary::default();
        assert_eq!(view(&mut dictionary, b"abcd"), None);
        learn(&mut dictionary, b"abcd", Type::SAMPLED_IMAGE, 1);
        assert_eq!(dictionary.revision(), 1, "a set that missed it must look again");
        learn(&mut dictionary, b"abcd", Type::SAMPLED_IMAGE, 2);
        assert_eq!(view(&mut dictionary, b"abcd"), Some(2));
        dictionary.forget(vk::ImageView::from_raw(2));
        assert_eq!(view(&mut dictionary, b"abcd"), Some(1));
        dictionary.forget(vk::ImageView::from_raw(1));
        learn(&mut dictionary, b"wxyz", Type::SAMPLED_IMAGE, 1);
        assert_eq!(view(&mut dictionary, b"abcd"), Some(0), "the handle is another view's now");
    }

    #[test]
    fn a_short_descriptor_is_found_over_the_remains_of_a_long_one() {
        let mut dictionary = Dictionary::default();
        learn(&mut dictionary, b"abcd", Type::SAMPLED_IMAGE, 1);
        learn(&mut dictionary, b"xy", Type::STORAGE_IMAGE, 2);
        learn(&mut dictionary, b"ab", Type::STORAGE_IMAGE, 3);
        assert_eq!([b"xycd", b"abcd"].map(|bytes| view(&mut dictionary, bytes)), [Some(2), Some(1)]);
    }
}
