//! What the opaque bytes in descriptor buffers stand for, learnt from each `vkGetDescriptorEXT`.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type, ObjectType};
use vkreplay_formats::{StructId, Value};

use crate::budget::Charge;
use crate::device::Device;
use crate::object::{Obj, Place};
use crate::objects::Objects;
use crate::set::{Content, TENSOR, TENSOR_VIEW};

/// How many of the calls that gave the same bytes are remembered.
const MOST_CALLS: usize = 16;

pub(super) struct Entry {
    pub content: Content<Obj>,
    /// Of a texel buffer.
    pub format: Option<vk::Format>,
    /// Of a buffer or an acceleration structure.
    pub address: Option<u64>,
    calls: VecDeque<Place>,
    _charge: Charge,
}

impl Entry {
    /// The call that made the bytes which were stored after call `stored`.
    pub fn made_before(&self, stored: u64) -> Option<Place> {
        self.calls.iter().rev().find(|place| place.call <= stored).or(self.calls.front()).copied()
    }
}

#[derive(Default)]
pub(super) struct Dictionary(HashMap<(*const Device, Type, Vec<u8>), Entry>);

impl Dictionary {
    pub fn get(&self, device: &Rc<Device>, ty: Type, bytes: &[u8]) -> Option<&Entry> {
        self.0.get(&(Rc::as_ptr(device), ty, bytes.to_vec()))
    }

    pub fn learn(&mut self, call: Value, place: Place, objects: &Objects) {
        let (info, bytes, device) =
            (call.get("pDescriptorInfo"), call.get("pDescriptor").bytes(), objects.device_of(call));
        let ty = Type::from_raw(info.get("type").i32());
        // The union has one live member, or none for a null descriptor.
        let data =
            info.fields().skip(1).map(|(_, member)| member).find(|member| !member.is_null()).unwrap_or(info.at(1));
        let member = |name| data.try_get(name).map_or(0, Value::u64);
        let (mut format, mut address) = (None, None);
        let content = match ty {
            Type::SAMPLER => Content::sampler(objects.of(data).cloned()),
            Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER | Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                let is_texels = matches!(ty, Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER);
                format = is_texels.then(|| vk::Format::from_raw(member("format") as i32));
                address = Some(member("address")).filter(|address| *address != 0);
                let (buffer, offset) = objects.buffer_at(device, member("address"), member("range")).unzip();
                if let Some(buffer) = buffer.and_then(|buffer| buffer.buffer()).filter(|_| super::is_writable(ty)) {
                    buffer.exposed.set(true);
                }
                Content::Buffer { buffer: buffer.cloned(), offset: offset.unwrap_or(0), range: member("range") }
            }
            Type::ACCELERATION_STRUCTURE_KHR | Type::ACCELERATION_STRUCTURE_NV => {
                address = Some(data.u64()).filter(|address| *address != 0);
                let kinds = [ObjectType::ACCELERATION_STRUCTURE_KHR, ObjectType::ACCELERATION_STRUCTURE_NV];
                Content::Object(
                    objects.at_address(kinds[usize::from(ty == Type::ACCELERATION_STRUCTURE_NV)], data.u64()),
                )
            }
            TENSOR => {
                let view = info.chained(StructId::DescriptorGetTensorInfoARM).get("tensorView");
                Content::Object(objects.resolve(TENSOR_VIEW, view.id()))
            }
            _ if data.try_get("imageView").is_some() => Content::image(data, |ty, id| objects.resolve(ty, id)),
            _ => Content::sampler(None),
        };
        let key = (Rc::as_ptr(device), ty, bytes.to_vec());
        // Where an address has been given out again, the same bytes now mean another object.
        let earlier = self.0.remove(&key).filter(|earlier| earlier.content == content);
        let mut calls = earlier.map(|earlier| earlier.calls).unwrap_or_default();
        if calls.len() == MOST_CALLS {
            // The first stays, for bytes that were stored long ago.
            calls.remove(1);
        }
        calls.push_back(place);
        let _charge =
            objects.ledger.charge(bytes.len() + 2 * size_of::<Entry>() + calls.capacity() * size_of::<Place>());
        self.0.insert(key, Entry { content, format, address, calls, _charge });
    }
}
