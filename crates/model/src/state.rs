//! The objects and the descriptor sets as they stand after the latest call.

use std::collections::HashMap;

use ash::vk::{self, ObjectType};
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Id, Malformed, Value};

use crate::budget::Charge;
use crate::object::{Obj, Object, Place};
use crate::objects::Objects;
use vkreplay_state::set::{self, DescriptorSet, Update, allocations, updates};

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

    /// The set that an id stands for, and its contents.
    pub fn set_of(&self, id: Id) -> Option<(&Obj, &Set)> {
        let object = self.objects.of::<vk::DescriptorSet>(id)?;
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
        call: Call<Value>,
        (place, words): (Place, usize),
        mut inspect: impl FnMut(&Self, Update<Value>),
    ) -> Result<(), Malformed> {
        self.objects.ended.clear();
        self.objects.apply(call, place, words)?;
        for ended in self.objects.ended.iter().filter(|ended| ended.ty == ObjectType::DESCRIPTOR_SET) {
            self.sets.remove(&ended.id);
        }
        if let Call::AllocateDescriptorSets(call) = call {
            self.allocate(call);
        }
        for update in updates(call) {
            inspect(self, update);
            match update {
                Update::Write(set, write) => self.write(set, write, place),
                Update::Copy(copy) => self.copy(copy, place),
            }
            self.check_size()?;
        }
        self.check_size()
    }

    fn allocate(&mut self, call: view::AllocateDescriptorSets<Value>) {
        for new in allocations(call).filter(|new| new.set.is_object()) {
            if let Some(layout) = self.objects.of::<vk::DescriptorSetLayout>(new.layout).and_then(|it| it.set_layout())
            {
                let set = Set::new(layout.clone(), new.variable_count);
                self.sets.insert(new.set, (set, self.objects.ledger.charge(0)));
            }
        }
    }

    fn write(&mut self, id: Id, write: view::WriteDescriptorSet<Value>, place: Place) {
        if let Some((set, charge)) = self.sets.get_mut(&id) {
            set.apply(write, |ty, key| self.objects.resolve(ty, key), &place.into());
            charge.set(set_bytes(set));
        }
    }

    fn copy(&mut self, copy: view::CopyDescriptorSet<Value>, place: Place) {
        let Some((source, _)) = self.sets.get(&copy.src_set()) else { return };
        let restamp = |source: Option<&Stamp>| Stamp {
            place,
            copy_of: source.map(|source| source.copy_of.unwrap_or(source.place.call)),
        };
        let copied = source.copy_out(copy, restamp);
        if let Some((set, charge)) = self.sets.get_mut(&copy.dst_set()) {
            set.copy_in(copy, copied);
            charge.set(set_bytes(set));
        }
    }
}

/// A tree's first node has room for several descriptors.
fn set_bytes(set: &Set) -> usize {
    (set.written_count() + 5) * DESCRIPTOR_BYTES
}

/// The bytes that a range covers in a buffer of `size`, where it may be `VK_WHOLE_SIZE`.
pub(crate) fn resolve_range(offset: u64, range: u64, size: u64) -> u64 {
    if range == vk::WHOLE_SIZE { size.saturating_sub(offset) } else { range }
}
