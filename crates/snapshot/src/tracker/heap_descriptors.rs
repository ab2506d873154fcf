//! The descriptors that were written for heaps.
//!
//! The program may keep a descriptor anywhere and copy it into a heap at any later time. So each distinct one is kept,
//! as a call of its own, for as long as what it describes lives.

use std::convert::Infallible;

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, ObjectType};
use vkreplay_formats::record::halves;
use vkreplay_formats::typed::{Call, View};
use vkreplay_formats::{Call as EncodedCall, Command, Value};
use vkreplay_state::opaque::{self, Described, Dictionary, Request};

use super::opaque::{FIRST_SWEEP, OpaqueDescriptors};
use crate::devices::Devices;
use crate::objects::{Key, Objects};
use crate::words::some_elements;

/// The device, and then the image and its Y′CbCr conversion where there are any.
type Named = [Option<Key>; 3];
type Meaning = opaque::Meaning<Named, Written>;

pub struct Written {
    /// Of a call that writes this descriptor alone.
    words: Box<[u32]>,
    /// The clock at the latest such call. A buffer that came later is another, even at the same address.
    at: u64,
    /// What a buffer must be like to stand behind it. Several may, and the descriptor lives as long as any of them.
    demand: Demand,
}

#[derive(Clone, Copy, Default)]
struct Demand {
    size: u64,
    usage: Usage,
}

#[derive(Default)]
pub struct HeapDescriptors {
    dictionary: Dictionary<Named, Written>,
    sweep_at: usize,
}

/// A descriptor that a shader could still use.
pub struct LiveDescriptor<'a> {
    pub device: Key,
    pub command: Command,
    pub words: &'a [u32],
    /// The objects that it names, and those that hold its address.
    pub objects: Vec<Key>,
}

/// What tells whether a descriptor is still good.
pub struct Living<'a> {
    pub objects: &'a Objects,
    pub addresses: &'a OpaqueDescriptors,
}

impl Living<'_> {
    /// The buffers or acceleration structures at a descriptor's address.
    fn holders(&self, request: &Request, demand: Demand) -> impl Iterator<Item = Key> {
        let is_buffer = request.addressed_type() == Some(ObjectType::BUFFER);
        let index = if is_buffer { &self.addresses.buffers } else { &self.addresses.structures };
        let usage = u64::from(demand.usage.as_raw());
        let serves = move |key: &Key| self.objects.buffer(*key).is_none_or(|buffer| buffer.usage & usage == usage);
        index.holding(request.address, demand.size).map(|holder| holder.key).filter(serves)
    }

    /// What Vulkan demands, or as much of that as the program has kept to.
    fn demand(&self, request: &Request) -> Demand {
        let (size, usage) = match request.ty {
            Type::UNIFORM_BUFFER => (request.range, Usage::UNIFORM_BUFFER),
            Type::STORAGE_BUFFER => (request.range, Usage::STORAGE_BUFFER),
            Type::UNIFORM_TEXEL_BUFFER => (request.range, Usage::UNIFORM_TEXEL_BUFFER),
            Type::STORAGE_TEXEL_BUFFER => (request.range, Usage::STORAGE_TEXEL_BUFFER),
            _ => (1, Usage::empty()),
        };
        let (size, any) = (size.max(1), Demand { size: 1, usage: Usage::empty() });
        let is_met = |demand: &Demand| self.holders(request, *demand).next().is_some();
        [Demand { size, usage }, Demand { size, ..any }].into_iter().find(is_met).unwrap_or(any)
    }

    fn holders_since(&self, meaning: &Meaning) -> impl Iterator<Item = Key> {
        let at = meaning.data.at;
        self.holders(&meaning.request, meaning.data.demand).filter(move |key| *key <= at)
    }

    fn is_current(&self, meaning: &Meaning) -> bool {
        meaning.objects.iter().flatten().all(|key| self.objects.is_alive(*key))
            && (meaning.request.address == 0 || self.holders_since(meaning).next().is_some())
    }
}

impl HeapDescriptors {
    pub fn observe(
        &mut self,
        encoded: &EncodedCall<'_>,
        call: Call<Value<'_>>,
        living: &Living<'_>,
        devices: &Devices,
        now: u64,
    ) {
        let (device, infos) = match call {
            Call::WriteResourceDescriptorsEXT(call) => (call.device(), call.resources().value()),
            Call::WriteSamplerDescriptorsEXT(call) => (call.device(), call.samplers().value()),
            _ => return,
        };
        let Some(end) = call.value().result().position() else { return };
        let sizes = devices.get(device).map(|facts| &facts.heap_sizes);
        for (index, (described, room)) in opaque::written(call).enumerate() {
            let request = described.request();
            let bytes = sizes.map(|sizes| sizes.descriptor(request.ty, room)).filter(|bytes| !bytes.is_empty());
            let bytes = bytes.unwrap_or(room);
            // Key zero is never alive, so a descriptor of something unknown counts as stale.
            let key = |id| living.objects.key(id).unwrap_or(0);
            let mut named = [Some(key(device)), None, None];
            if let Described::Resource(info) = described
                && request.image != 0
            {
                let mut places = named[1..].iter_mut();
                info.value().each_handle(&mut |handle| {
                    if let Some(place) = handle.id().is_object().then(|| places.next()).flatten() {
                        *place = Some(key(handle.id()));
                    }
                });
            }
            let make = || {
                let words = with_one_result(some_elements(encoded.words, infos, &[index], end), bytes);
                let demand = if request.address == 0 { Demand::default() } else { living.demand(&request) };
                Ok::<_, Infallible>(Written { words, at: 0, demand })
            };
            let Ok(written) = self.dictionary.learn(bytes, request, named, |it| living.is_current(it), make);
            written.at = now;
        }
        if self.dictionary.len() > self.sweep_at {
            self.dictionary.sweep(|it| living.is_current(it));
            self.sweep_at = FIRST_SWEEP.max(self.dictionary.len() * 2);
        }
    }

    /// Those whose objects are intact, in the order in which the program last wrote them.
    pub fn live(&self, living: &Living<'_>, is_intact: impl Fn(Key) -> bool) -> Vec<LiveDescriptor<'_>> {
        let meanings = self.dictionary.meanings().into_iter();
        let live = meanings.filter_map(|meaning| {
            let mut objects: Vec<Key> = meaning.objects.iter().flatten().copied().collect();
            let device = *objects.first().filter(|_| objects.iter().all(|key| is_intact(*key)))?;
            if meaning.request.address != 0 {
                // Buffers at one address have the same bytes, so any of them brings those.
                objects.push(living.holders_since(meaning).filter(|key| is_intact(*key)).max()?);
            }
            let command = match meaning.request.ty {
                Type::SAMPLER => Command::WriteSamplerDescriptorsEXT,
                _ => Command::WriteResourceDescriptorsEXT,
            };
            Some(LiveDescriptor { device, command, words: &meaning.data.words, objects })
        });
        live.collect()
    }
}

/// Adds the result, and an array of one `VkHostAddressRangeEXT`, to the inputs of a call.
fn with_one_result(mut words: Vec<u32>, descriptor: &[u8]) -> Box<[u32]> {
    words.extend([vk::Result::SUCCESS.as_raw() as u32, 2, descriptor.len() as u32 + 1]);
    let start = words.len();
    words.resize(start + descriptor.len().div_ceil(4), 0);
    bytemuck::cast_slice_mut(&mut words[start..])[..descriptor.len()].copy_from_slice(descriptor);
    words.extend(halves(descriptor.len() as u64));
    words.into()
}
