//! What the opaque bytes in descriptor buffers and heaps stand for, and which calls gave them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::convert::Infallible;
use std::rc::Rc;

use ash::vk::{DescriptorType as Type, ObjectType};
use vkreplay_formats::Value;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_state::opaque::{self, Described, Request};
use vkreplay_state::set::{Content, TENSOR};

use super::report::Subresources;
use crate::budget::Charge;
use crate::device::Device;
use crate::mapped::SamplerState;
use crate::object::{Obj, Place, writes_buffer};
use crate::objects::{Objects, debug_name};

/// How many of the calls that gave the same bytes are remembered, and how many live meanings of those bytes.
const MOST_REMEMBERED: usize = 16;

pub(super) type Meaning = opaque::Meaning<Content<Obj>, Calls>;

/// What a descriptor for a heap has in place of a view or a sampler.
#[derive(Clone, Default)]
pub(super) struct Details {
    pub name: Option<String>,
    pub subresources: Option<Box<Subresources>>,
    pub sampler_state: Option<Box<SamplerState>>,
}

impl Details {
    /// About what they cost in memory at most.
    const BYTES: usize = SamplerState::BYTES + 256;

    fn of(described: Described<Value>) -> Option<Box<Self>> {
        let (name, view, sampler) = match described {
            Described::Resource(info) => {
                (info.chained::<view::DebugUtilsObjectNameInfoEXT>(), info.image().map(|it| it.view()), None)
            }
            Described::Sampler(info) => (info.chained::<view::DebugUtilsObjectNameInfoEXT>(), None, Some(info)),
        };
        (name.is_some() || view.is_some() || sampler.is_some()).then(|| {
            Box::new(Self {
                name: name.and_then(|name| debug_name(name.object_name())),
                subresources: view.map(|view| Box::new(Subresources::new(view))),
                sampler_state: sampler.map(|info| Box::new(SamplerState::new(info))),
            })
        })
    }
}

pub(super) struct Calls {
    pub details: Option<Box<Details>>,
    places: VecDeque<Place>,
    charge: Charge,
}

impl Calls {
    /// The call that made the bytes which were stored after call `stored`.
    pub fn made_before(&self, stored: u64) -> Option<Place> {
        self.places.iter().rev().find(|place| place.call <= stored).or(self.places.front()).copied()
    }

    fn push(&mut self, place: Place) {
        if self.places.len() == MOST_REMEMBERED {
            // The first stays, for bytes that were stored long ago.
            self.places.remove(1);
        }
        self.places.push_back(place);
        let details = if self.details.is_some() { Details::BYTES } else { 0 };
        self.charge.set(2 * size_of::<Meaning>() + details + self.places.capacity() * size_of::<Place>());
    }
}

#[derive(Default)]
pub(super) struct Dictionary {
    by_device: HashMap<(*const Device, Model), opaque::Dictionary<Content<Obj>, Calls>>,
    /// The first word of each descriptor for a heap, which makes searching one quick.
    starts: HashSet<[u8; 4]>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Model {
    Buffers,
    Heaps,
}

fn is_alive(meaning: &Meaning) -> bool {
    meaning.objects.objects().all(|object| object.is_alive())
}

impl Dictionary {
    pub fn get(&self, device: &Rc<Device>, ty: Type, bytes: &[u8]) -> Option<&Meaning> {
        self.meaning(device, Model::Buffers, ty, bytes)
    }

    pub fn get_for_heap(&self, device: &Rc<Device>, ty: Type, bytes: &[u8]) -> Option<&Meaning> {
        self.meaning(device, Model::Heaps, ty, bytes)
    }

    pub fn may_start_heap_descriptor(&self, bytes: &[u8]) -> bool {
        bytes.first_chunk().is_some_and(|start| self.starts.contains(start))
    }

    /// The newest meaning whose objects live, or else the newest.
    fn meaning(&self, device: &Rc<Device>, model: Model, ty: Type, bytes: &[u8]) -> Option<&Meaning> {
        let meanings = self.by_device.get(&(Rc::as_ptr(device), model))?.get(ty, bytes);
        meanings.iter().rfind(|meaning| is_alive(meaning)).or(meanings.last())
    }

    pub fn learn(&mut self, call: view::GetDescriptorEXT<Value>, place: Place, objects: &Objects) {
        let (request, device) = (Request::parse(call.descriptor_info()), objects.device_of(call.into()));
        self.add((device, Model::Buffers), request, call.descriptor(), objects).push(place);
    }

    /// Takes in a call that writes descriptors for heaps.
    pub fn learn_for_heaps(&mut self, call: Call<Value>, place: Place, objects: &Objects) {
        let device = objects.device_of(call);
        for (described, room) in opaque::written(call) {
            let request = described.request();
            let bytes = device.heaps().sizes.descriptor(request.ty, room);
            self.starts.extend(bytes.first_chunk::<4>());
            let calls = self.add((device, Model::Heaps), request, bytes, objects);
            calls.details = Details::of(described).or(calls.details.take());
            calls.push(place);
        }
    }

    fn add(
        &mut self,
        (device, model): (&Rc<Device>, Model),
        request: Request,
        bytes: &[u8],
        objects: &Objects,
    ) -> &mut Calls {
        let [sampler, view] = request.handles().map(|(ty, key)| objects.resolve(ty, key));
        let content = match request.addressed_type() {
            Some(ObjectType::BUFFER) => {
                let (buffer, offset) = objects.buffer_at(device, request.address, request.range).unzip();
                if let Some(buffer) = buffer.and_then(|it| it.buffer()).filter(|_| writes_buffer(request.ty)) {
                    buffer.exposed.set(true);
                }
                Content::Buffer { buffer: buffer.cloned(), offset: offset.unwrap_or(0), range: request.range }
            }
            Some(ty) => Content::Object(objects.at_address(ty, request.address)),
            None if request.ty == TENSOR => Content::Object(view),
            None => Content::Image { sampler, view, layout: request.layout },
        };
        let mut kept = 0;
        // Where an address has been given out again, the same bytes now mean another object.
        let stays = |earlier: &Meaning| {
            let may_stay = earlier.request.address == 0 && is_alive(earlier);
            kept += usize::from(may_stay);
            may_stay && kept < MOST_REMEMBERED
        };
        let calls =
            || Ok::<_, Infallible>(Calls { details: None, places: VecDeque::new(), charge: objects.ledger.charge(0) });
        let dictionary = self.by_device.entry((Rc::as_ptr(device), model)).or_default();
        let Ok(calls) = dictionary.learn(bytes, request, content, stays, calls);
        calls
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};
    use vkreplay_formats::typed::{Call, Issuer, Outgoing, Recorder};
    use vkreplay_formats::{Decoder, Id};

    use super::*;

    #[test]
    fn the_bytes_of_two_identical_samplers_mean_the_one_that_lives() {
        let mut program = Recorder::new(Id(1));
        let samplers = [(); 2].map(|()| program.create_sampler(&vk::SamplerCreateInfo::default()).unwrap());
        for sampler in &samplers {
            let info = vk::DescriptorGetInfoEXT::default().data(vk::DescriptorDataEXT { p_sampler: sampler });
            program.get_descriptor_ext(&info, &mut [7; 4]).unwrap();
        }
        samplers.iter().rev().for_each(|sampler| program.destroy(*sampler).unwrap());

        let (mut objects, mut dictionary, mut decoder) =
            (Objects::default(), Dictionary::default(), Decoder::default());
        let mut meant = Vec::new();
        for call in program.calls() {
            let (place, typed) =
                (Place { call: call.number, frame: 1, command: call.command }, decoder.typed(&call).unwrap());
            objects.apply(typed, place, call.words.len()).unwrap();
            if let Call::GetDescriptorEXT(call) = typed {
                dictionary.learn(call, place, &objects);
            }
            meant.extend(dictionary.get(objects.device_of(typed), Type::SAMPLER, &[7; 4]).map(|it| it.request.sampler));
        }
        let [first, second] = samplers.map(Handle::as_raw);
        assert_eq!(meant, [first, second, first, second]);
    }
}
