//! From the bytes of a captured descriptor to what it describes.

use rustc_hash::FxHashMap as HashMap;

use ash::vk::{self, DescriptorType as Type, Handle};
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// The arguments of `vkGetDescriptorEXT`. What does not apply is zero, and so is all of a null descriptor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Source {
    pub ty: Type,
    pub sampler: vk::Sampler,
    pub view: vk::ImageView,
    pub layout: vk::ImageLayout,
    pub address: u64,
    pub range: u64,
    pub format: vk::Format,
}

impl Source {
    /// # Safety
    /// The member of the union that the type selects must be null or valid.
    pub unsafe fn new(info: &vk::DescriptorGetInfoEXT<'_>) -> Self {
        let none = Self { ty: info.ty, ..Self::default() };
        // SAFETY: the caller's promise.
        let source = unsafe {
            match info.ty {
                Type::SAMPLER => info.data.p_sampler.as_ref().map(|&sampler| Self { sampler, ..none }),
                Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE | Type::INPUT_ATTACHMENT => {
                    let image = info.data.p_sampled_image.as_ref();
                    image.map(|it| Self { sampler: it.sampler, view: it.image_view, layout: it.image_layout, ..none })
                }
                Type::UNIFORM_TEXEL_BUFFER
                | Type::STORAGE_TEXEL_BUFFER
                | Type::UNIFORM_BUFFER
                | Type::STORAGE_BUFFER => {
                    let buffer = info.data.p_uniform_buffer.as_ref();
                    buffer.map(|it| Self { address: it.address, range: it.range, format: it.format, ..none })
                }
                Type::ACCELERATION_STRUCTURE_KHR => Some(Self { address: info.data.acceleration_structure, ..none }),
                _ => None,
            }
        };
        source.unwrap_or(none)
    }
}

#[derive(Debug)]
pub struct Meaning {
    pub source: Source,
    /// The real device's descriptor, if it has descriptor buffers.
    pub bytes: Box<[u8]>,
    /// Never zero, and different for each meaning.
    pub serial: u64,
    /// Which sampler, view and buffer it was, as handles and addresses are used again.
    lives: [u64; 3],
    /// When the program last asked for it.
    asked: u64,
}

pub enum Found<'a> {
    Alive(&'a Meaning),
    /// Its resource is destroyed, so no shader may read it.
    Gone,
    Unknown,
}

type Object = (vk::ObjectType, u64);

fn object<H: Handle>(handle: H) -> Object {
    (H::TYPE, handle.as_raw())
}

#[derive(Default)]
pub struct Dictionary {
    /// By a hash of type and bytes, the newest last. Drivers give twin views the same bytes, and a new resource those
    /// of a dead one. `None` marks bytes that were looked for in vain.
    entries: HashMap<u128, Option<Vec<Meaning>>>,
    /// A serial number for each live sampler and view that has a descriptor.
    lives: HashMap<Object, u64>,
    clock: u64,
    has_twins: bool,
    /// Goes up when bytes that were looked up may have come to mean something else.
    pub revision: u64,
}

fn key(ty: Type, bytes: &[u8]) -> u128 {
    xxh3_128_with_seed(bytes, ty.as_raw() as u64)
}

fn is_alive(meaning: &Meaning, lives: &HashMap<Object, u64>) -> bool {
    let objects = [object(meaning.source.sampler), object(meaning.source.view)];
    objects.iter().zip(meaning.lives).all(|(object, life)| object.1 == 0 || lives.get(object) == Some(&life))
}

impl Dictionary {
    /// `buffer` is the serial of the buffer at the source's address. `make` gives the real descriptor, and is called only
    /// if the meaning is new.
    pub fn learn<E>(
        &mut self,
        captured: &[u8],
        source: Source,
        buffer: u64,
        make: impl FnOnce() -> Result<Box<[u8]>, E>,
    ) -> Result<(), E> {
        self.clock += 1;
        let [sampler, view] =
            [object(source.sampler), object(source.view)].map(|it| *self.lives.entry(it).or_insert(self.clock));
        let (lives, key) = ([sampler, view, buffer], key(source.ty, captured));
        let is_news = !self.entries.contains_key(&key);
        let meanings = self.entries.entry(key).or_default().get_or_insert_default();
        if let Some(newest) = meanings.last_mut().filter(|newest| (newest.source, newest.lives) == (source, lives)) {
            newest.asked = self.clock;
            return Ok(());
        }
        // A twin that is known already serves as well as it did, but may be one whose image is gone.
        let twin = meanings.iter().position(|known| (known.source, known.lives) == (source, lives));
        let mut meaning = match twin {
            Some(index) => meanings.remove(index),
            None => Meaning { source, bytes: make()?, serial: self.clock, lives, asked: 0 },
        };
        meaning.asked = self.clock;
        meanings.retain(|known| known.source.address == 0 && is_alive(known, &self.lives));
        self.has_twins |= !meanings.is_empty();
        meanings.push(meaning);
        self.revision += u64::from(!is_news);
        Ok(())
    }

    pub fn forget(&mut self, handle: impl Handle) {
        let object = object(handle);
        if object.1 != 0 && self.lives.remove(&object).is_some() {
            self.revision += u64::from(self.has_twins);
        }
    }

    /// Looks up the start of `bytes` as each type, with its size. A longer match wins, and then a more recent one.
    pub fn find(&mut self, bytes: &[u8], types: impl Iterator<Item = (Type, u64)>) -> Found<'_> {
        let (mut best, mut was_known) = (None, false);
        for (ty, size) in types {
            let key = key(ty, &bytes[..bytes.len().min(size as usize)]);
            let Some(meanings) = self.entries.entry(key).or_default() else { continue };
            meanings.retain(|meaning| is_alive(meaning, &self.lives));
            best = best.max(meanings.last().map(|meaning| (size, meaning.asked, key)));
            was_known = true;
        }
        match best.and_then(|(_, _, key)| self.entries.get(&key)?.as_ref()?.last()) {
            Some(meaning) => Found::Alive(meaning),
            None if was_known => Found::Gone,
            None => Found::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learn(dictionary: &mut Dictionary, bytes: &[u8], ty: Type, view: u64) {
        let source = Source { ty, view: Handle::from_raw(view), ..Source::default() };
        dictionary.learn(bytes, source, 0, || Ok::<_, ()>(Box::default())).unwrap();
    }

    fn view(dictionary: &mut Dictionary, bytes: &[u8]) -> Option<u64> {
        match dictionary.find(bytes, [(Type::SAMPLED_IMAGE, 4), (Type::STORAGE_IMAGE, 2)].into_iter()) {
            Found::Alive(meaning) => Some(meaning.source.view.as_raw()),
            Found::Gone => Some(0),
            Found::Unknown => None,
        }
    }

    #[test]
    fn the_same_bytes_mean_whichever_twin_is_alive() {
        let mut dictionary = Dictionary::default();
        assert_eq!(view(&mut dictionary, b"abcd"), None);
        learn(&mut dictionary, b"abcd", Type::SAMPLED_IMAGE, 1);
        assert_eq!(dictionary.revision, 1, "a set that missed it must look again");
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
