//! The objects and the descriptor sets as they stand after the latest call.

use std::collections::HashMap;

use ash::vk::{self, ObjectType};
use vkreplay_formats::{Command, Id, Malformed, StructId, Value};

use crate::budget::Charge;
use crate::object::{Obj, Object, Place};
use crate::objects::Objects;
use crate::set::{self, DescriptorSet, Write};

/// The update that put a descriptor where it is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    pub place: Place,
    /// For a copy, the number of the call that first wrote the descriptor.
    pub copy_of: Option<u64>,
}

impl From<Place> for Stamp {
    fn from(place: Place) -> Self {
        Self { place, copy_of: None }
    }
}

pub(crate) type Set = DescriptorSet<Obj, Stamp>;
pub(crate) type Descriptor = set::Descriptor<Obj, Stamp>;

/// About what a written descriptor costs in a set's tree.
pub(crate) const DESCRIPTOR_BYTES: usize = size_of::<Descriptor>() * 2;

pub(crate) struct State {
    pub objects: Objects,
    sets: HashMap<Id, (Set, Charge)>,
    most_bytes: usize,
}

impl State {
    pub fn new(most_bytes: usize) -> Self {
        Self { objects: Objects::default(), sets: HashMap::new(), most_bytes }
    }

    /// The contents of a set that is still allocated.
    pub fn set(&self, object: &Object) -> Option<&Set> {
        self.sets.get(&object.id).filter(|_| object.is_alive()).map(|(set, _)| set)
    }

    /// The set that a handle stands for, and its contents.
    pub fn set_of(&self, handle: Value) -> Option<(&Obj, &Set)> {
        let object = self.objects.of(handle)?;
        Some((object, self.set(object)?))
    }

    pub fn check_size(&self) -> Result<(), Malformed> {
        match self.objects.ledger.total() <= self.most_bytes {
            true => Ok(()),
            false => Err(Malformed::Limit("the memory that its objects and descriptors take")),
        }
    }

    /// Takes in any call that is not recorded into a command buffer. `inspect` sees the state before each write or copy
    /// of descriptors, with the set that it goes to.
    pub fn apply(
        &mut self,
        call: Value,
        (place, words): (Place, usize),
        mut inspect: impl FnMut(&Self, Update),
    ) -> Result<(), Malformed> {
        self.objects.ended.clear();
        self.objects.apply(call, place, words)?;
        for ended in self.objects.ended.iter().filter(|ended| ended.ty == ObjectType::DESCRIPTOR_SET) {
            self.sets.remove(&ended.id);
        }
        match place.command {
            Command::AllocateDescriptorSets => self.allocate(call),
            Command::UpdateDescriptorSets => {
                for write in call.get("pDescriptorWrites").iter() {
                    inspect(self, Update::Write { set: write.get("dstSet"), write });
                    self.write(write.get("dstSet").id(), write, place);
                }
                for copy in call.get("pDescriptorCopies").iter() {
                    inspect(self, Update::Copy(copy));
                    self.copy(copy, place);
                    self.check_size()?;
                }
            }
            Command::UpdateDescriptorSetWithTemplate => {
                for write in call.get("pData").iter() {
                    inspect(self, Update::Write { set: call.get("descriptorSet"), write });
                    self.write(call.get("descriptorSet").id(), write, place);
                }
            }
            _ => {}
        }
        self.check_size()
    }

    fn allocate(&mut self, call: Value) {
        let info = call.get("pAllocateInfo");
        for (index, handle) in call.get("pDescriptorSets").iter().enumerate() {
            let layout = self.objects.of(info.get("pSetLayouts").at(index)).and_then(|layout| layout.set_layout());
            if let Some(layout) = layout.filter(|_| handle.id().is_object()) {
                let set = Set::new(layout.clone(), variable_counts(info).at(index).u32());
                self.sets.insert(handle.id(), (set, self.objects.ledger.charge(0)));
            }
        }
    }

    fn write(&mut self, id: Id, write: Value, place: Place) {
        if let Some((set, charge)) = self.sets.get_mut(&id) {
            set.write(&Write::parse(write, |ty, id| self.objects.resolve(ty, id)), &place.into());
            charge.set(set_bytes(set));
        }
    }

    fn copy(&mut self, copy: Value, place: Place) {
        let Some((source, _)) = self.sets.get(&copy.get("srcSet").id()) else { return };
        let restamp = |source: Option<&Stamp>| Stamp {
            place,
            copy_of: source.map(|source| source.copy_of.unwrap_or(source.place.call)),
        };
        let [from, to] = copy_ends(copy);
        let copied = source.copy_out(from, copy.get("descriptorCount").u32(), restamp);
        if let Some((set, charge)) = self.sets.get_mut(&copy.get("dstSet").id()) {
            set.copy_in(to, copied);
            charge.set(set_bytes(set));
        }
    }
}

/// One part of a call that updates sets.
#[derive(Clone, Copy)]
pub(crate) enum Update<'a> {
    Write { set: Value<'a>, write: Value<'a> },
    Copy(Value<'a>),
}

/// A tree's first node has room for several descriptors.
fn set_bytes(set: &Set) -> usize {
    (set.written_count() + 5) * DESCRIPTOR_BYTES
}

/// The binding and the element of a copy's source, and of its destination.
pub(crate) fn copy_ends(copy: Value) -> [(u32, u32); 2] {
    [("srcBinding", "srcArrayElement"), ("dstBinding", "dstArrayElement")]
        .map(|(binding, element)| (copy.get(binding).u32(), copy.get(element).u32()))
}

pub(crate) fn variable_counts(allocate_info: Value) -> Value {
    allocate_info.chained(StructId::DescriptorSetVariableDescriptorCountAllocateInfo).get("pDescriptorCounts")
}

/// The bytes that a range covers in a buffer of `size`, where it may be `VK_WHOLE_SIZE`.
pub(crate) fn resolve_range(offset: u64, range: u64, size: u64) -> u64 {
    if range == vk::WHOLE_SIZE { size.saturating_sub(offset) } else { range }
}
